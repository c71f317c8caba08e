"""The text table of an impurity profile."""

from collections.abc import Iterator

from elute.model.result import Result
from elute.report.render.part import Part
from elute.report.run.tables import UNKNOWN, TableColumn, TextTable, format_number

TITLE = "Impurities"


def build_impurity_table(result: Result) -> TextTable:
    columns = [
        TableColumn("Name", is_number=False),
        TableColumn("RT", "s"),
        TableColumn("RRT"),
        TableColumn("RRF"),
    ]
    columns += [TableColumn("Found", "%"), TableColumn("Reported", "%"), TableColumn("Limit", "%")]
    rows = [
        [
            impurity.name or "unknown",
            UNKNOWN if impurity.rt_s is None else f"{impurity.rt_s:.1f}",
            UNKNOWN if impurity.relative_rt is None else f"{impurity.relative_rt:.3f}",
            format_number(impurity.relative_response, 3),
            format_number(impurity.percent, 3),
            impurity.reported,
            impurity.limit or UNKNOWN,
            ", ".join(impurity.flags) or UNKNOWN,
        ]
        for impurity in result.impurities
    ]
    return TextTable([*columns, TableColumn("Flags", is_number=False)], rows).drop_empty_columns(
        start_index=6
    )


def describe_impurity_calculation(result: Result) -> str:
    """Return a note on the calculation, or "" if the method has no impurity settings."""
    if not (settings := result.method and result.method.impurities):
        return ""
    note = (
        f"Percent of the sum for {settings.main} and all impurities, calculated from "
        f"{result.details.impurity_basis}. Impurities of {settings.threshold_percent:g}% or less "
        "count toward that sum only. For comparison with a limit, a result is rounded half up to "
        f"{settings.decimals} decimals, or to the limit's decimals if the method quotes it as "
        "text. Totals are summed before rounding."
    )
    if settings.max_total_percent:
        note += f" The total's limit is {settings.max_total_percent}%."
    return note


def build_impurity_parts(result: Result) -> Iterator[Part]:
    if note := describe_impurity_calculation(result):
        yield Part("heading", TITLE)
        if (table := build_impurity_table(result)).rows:
            yield Part("table", table)
        yield Part("note", note)
