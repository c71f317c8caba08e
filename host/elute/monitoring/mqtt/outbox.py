"""The queue of unsent MQTT messages. Each is added in the transaction whose change it reports."""

import uuid
from collections.abc import Mapping
from typing import NamedTuple

from elute.model.json_text import to_json
from elute.monitoring.site.database import Site

RESULT = "result"
ALARM = "alarm"
STATUS = "status"
FORMAT_VERSION = 1


class OutboxMessage(NamedTuple):
    id: int
    place: str
    kind: str
    json: str


def build_payload(body: Mapping[str, object]) -> str:
    return to_json({"id": str(uuid.uuid4()), "format": FORMAT_VERSION, **body})


def enqueue_message(site: Site, place: str, kind: str, body: Mapping[str, object]) -> None:
    if kind == STATUS:  # only the latest status is sent
        site.execute("DELETE FROM outbox WHERE kind = ? AND place = ?", kind, place)
    site.execute("INSERT INTO outbox VALUES (NULL, ?, ?, ?)", place, kind, build_payload(body))


def list_pending_messages(site: Site, after_id: int, max_count: int) -> list[OutboxMessage]:
    """Return up to `max_count` messages whose ids are above `after_id`, oldest first."""
    rows = site.execute(
        "SELECT * FROM outbox WHERE id > ? ORDER BY id LIMIT ?", after_id, max_count
    )
    return [OutboxMessage(*row) for row in rows]


def delete_messages(site: Site, message_ids: list[int]) -> None:
    with site.transaction():
        for message_id in message_ids:
            site.execute("DELETE FROM outbox WHERE id = ?", message_id)


def count_messages(site: Site) -> int:
    return int(site.query_value("SELECT count(*) FROM outbox"))
