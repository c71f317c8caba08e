"""Keeps a compound's invalidations when its cycles are reprocessed under another name.

The log names compounds, and a method does not say which name replaces which. Every name that is new
to a cycle therefore takes the invalidations of those that it loses.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby

from elute.monitoring.site import validity, validity_log
from elute.monitoring.site.cycles import get_cycle
from elute.monitoring.site.database import Site
from elute.monitoring.site.generated_spans import append_place_span, build_span
from elute.monitoring.site.processings import load_rules
from elute.monitoring.site.rules import Rules
from elute.monitoring.site.validity_log import INVALIDATE

_OPERATOR = "reprocess"


def copy_renamed_invalidations(site: Site, cycle_ids: Sequence[int], rules: Rules) -> list[str]:
    """Log the invalidations that `cycle_ids` would lose under `rules`, and return warnings.

    Call it inside a transaction, while the cycles still have their earlier processing.
    """
    spans = validity_log.list_spans(site, -math.inf, math.inf)
    logged_labels = {label for span in spans for label in span.entry["compounds"]}
    labels = _list_labels(rules)
    if logged_labels <= set(labels):
        return []
    times_by_group = defaultdict[tuple[str, int], list[float]](list)
    for cycle_id in cycle_ids:
        cycle = get_cycle(site, cycle_id)
        if cycle.processing:
            times_by_group[cycle.place, cycle.processing].append(cycle.time_s)
    warnings: list[str] = []
    for (place, processing), times_s in times_by_group.items():
        earlier_labels = _list_labels(load_rules(site, processing))
        new_labels = [label for label in labels if label not in earlier_labels]
        for label in earlier_labels:
            if new_labels and label in logged_labels and label not in labels:
                warnings += _copy_invalidations(site, place, label, new_labels, sorted(times_s))
    return warnings


def _list_labels(rules: Rules) -> list[str]:
    compound_labels = [compound.label for compound in rules.compounds]
    return list(dict.fromkeys([*compound_labels, *(quantity.label for quantity in rules.figures)]))


def _copy_invalidations(
    site: Site, place: str, label: str, new_labels: list[str], times_s: list[float]
) -> Iterator[str]:
    """Invalidate `new_labels` at those of `times_s` where `label` is, and yield warnings."""
    spans = validity_log.list_spans(site, times_s[0], times_s[-1])
    rulings = validity.list_label_rulings(place, label, times_s, spans)
    new_rulings = [validity.list_label_rulings(place, new, times_s, spans) for new in new_labels]
    lost_invalidities = [
        None if all(new_ruling.invalidity for new_ruling in others) else ruling.invalidity
        for ruling, *others in zip(rulings, *new_rulings, strict=True)
    ]
    for invalidity, group in groupby(range(len(times_s)), lost_invalidities.__getitem__):
        if not invalidity:
            continue
        indices = list(group)
        start_s = round(times_s[indices[0]]) - 0.5
        end_s = round(times_s[indices[-1]]) + 0.5
        reason = f"it may replace {label}, which was {invalidity.reason}"
        span = build_span(
            INVALIDATE, start_s, end_s, new_labels, invalidity.null_code, reason, _OPERATOR
        )
        append_place_span(site, place, span)
        entry = span.entry
        yield (
            f"{label} was invalid at {place} from {entry['since']} to {entry['until']}, and is no "
            f"longer in the method. Its invalidation now applies to {', '.join(new_labels)}. "
            "Restore any of those that is another compound."
        )
