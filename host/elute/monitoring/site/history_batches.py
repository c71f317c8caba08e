"""Loads the results of many cycles with one query, for long histories."""

from collections import defaultdict
from collections.abc import Sequence

from elute.model.json_text import to_json
from elute.monitoring.site.cycles import Cycle
from elute.monitoring.site.database import Site

BATCH_CYCLE_COUNT = 1000


def load_compressed_results(site: Site, batch: Sequence[Cycle]) -> dict[int, dict[int, bytes]]:
    """Return the stored results of `batch`, by cycle id and then by ascending processing."""
    results: dict[int, dict[int, bytes]] = defaultdict(dict)
    for cycle_id, processing, data in site.execute(
        "SELECT cycle, processing, json FROM result "
        "WHERE cycle IN (SELECT value FROM json_each(?)) ORDER BY cycle, processing",
        to_json([cycle.id for cycle in batch]),
    ):
        results[cycle_id][processing] = data
    return results
