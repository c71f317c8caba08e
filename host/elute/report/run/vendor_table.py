"""Compares the peak table in a vendor's file with Elute's."""

from elute.model.result import Result
from elute.processing.integration.vendor_table import VendorComparison
from elute.report.run.tables import (
    UNKNOWN,
    TableColumn,
    TextTable,
    format_number,
    get_result_area_unit,
)

TITLE = "Comparison with the instrument's peak table"


def build_vendor_comparison_table(result: Result, comparison: VendorComparison) -> TextTable:
    """Return a row for each pair of peaks in `comparison`, in the area unit of `result`."""
    unit = get_result_area_unit(result)
    columns = [
        TableColumn("Name", is_number=False),
        *(TableColumn(title, "s") for title in ("Instrument RT", "Elute RT")),
        *(TableColumn(title, unit) for title in ("Instrument area", "Elute area")),
        TableColumn("Difference", "%"),
        TableColumn("Flags", is_number=False),
    ]
    rows = [
        [
            (pair.vendor and pair.vendor.name) or (pair.elute_peak and pair.elute_peak.name) or "",
            *(f"{peak.rt_s:.2f}" if peak else UNKNOWN for peak in pair),
            *(
                format_number(peak.area) if peak and peak.area == peak.area else UNKNOWN
                for peak in pair
            ),
            UNKNOWN if pair.difference_percent is None else f"{pair.difference_percent:+.1f}",
            ", ".join(pair.elute_peak.flags) if pair.elute_peak else "not found",
        ]
        for pair in comparison.pairs
    ]
    return TextTable(columns, rows)


def describe_vendor_comparison(comparison: VendorComparison) -> str:
    note = "{} of its {} main peaks (1% or more of the area) agree within 5%.".format(
        *comparison.count_agreeing()
    )
    if comparison.area_factor != 1:
        note += (
            " The file gives no unit for its areas, so they were multiplied by "
            f"{comparison.area_factor:.4g}"
        )
        fitted_suffix = ", which was fitted to Elute's. Only their proportions are compared."
        note += fitted_suffix if comparison.is_factor_fitted else "."
    return note
