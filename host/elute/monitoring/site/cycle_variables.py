"""The `variables` table: a copy of each result's variables, which is quick to query."""

from collections.abc import Mapping
from typing import Any

from pydantic_core import from_json

from elute.model.json_text import to_json
from elute.monitoring.site.database import Site, decompress_json
from elute.monitoring.site.trends import is_format_1


def store_variables(site: Site, cycle_id: int, processing: int, result: Mapping[str, Any]) -> None:
    """Store the variables of `result`, the JSON object for `cycle_id` and `processing`."""
    site.execute("DELETE FROM variables WHERE cycle = ? AND processing = ?", cycle_id, processing)
    if variables := result.get("variables"):
        text = to_json(variables, compact=True)
        site.execute("INSERT INTO variables VALUES (?, ?, ?)", cycle_id, processing, text)


def load_variables(site: Site, clause: str, *values: Any) -> dict[int, dict[str, float]]:
    """Return the current variables, if any, of each cycle that matches the SQL `clause`, by id."""
    is_in_results = is_format_1(site)
    rows = site.execute(
        f"SELECT id, json FROM cycle CROSS JOIN {'result' if is_in_results else 'variables'} "
        f"AS stored ON (stored.cycle, stored.processing) = (id, cycle.processing) WHERE {clause}",
        *values,
    )
    if is_in_results:
        return {
            cycle_id: variables
            for cycle_id, data in rows
            if (variables := decompress_json(data).get("variables"))
        }
    return {cycle_id: from_json(text) for cycle_id, text in rows}
