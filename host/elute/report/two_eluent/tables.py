"""Text tables and CSV of a two-eluent result."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from elute.report.run.results_file import serialize_csv_records
from elute.report.run.tables import UNKNOWN, TableColumn, TextTable, format_number
from elute.workflows.two_eluent.outcome import PROPERTIES, Component, TwoEluentResult

_CSV_COLUMNS = (
    *("name", "amount", "amount_sd", "amount_unit", "property", "property_sd", "flags"),
    *("peaks", "rt_1_s", "rt_2_s", "warnings"),
)
_MAX_LISTED_PEAKS = 8  # in each row of the ranking


def build_two_eluent_tables(result: TwoEluentResult) -> Iterator[tuple[str, TextTable]]:
    """Yield (heading, table) for the regions, or for the amounts and the ranked pairings."""
    if result.total:
        yield "Regions", _build_amount_table(result, [*result.peaks, result.total])
        return
    yield "Amounts", _build_amount_table(result, result.peaks)
    if result.matching:
        yield (
            f"Pairings: {describe_matching(result.matching)}",
            _build_ranking_table(result.matching["ranking"]),
        )


def describe_matching(matching: dict[str, Any]) -> str:
    text = "decided" if matching["decided"] else "NOT DECIDED"
    if matching["decided"] and not matching["third_decided"]:
        text += " for eluents 1 and 2, but not for the third"
    if matching["confidence"] is not None:
        text += f"; Synovec's confidence {min(100 * matching['confidence'], 99.9):.3g}%"
    return text


def _format_peak_numbers(peak_numbers: list[int | None]) -> str:
    return ":".join(str(number or 0) for number in peak_numbers)


def _build_amount_table(result: TwoEluentResult, components: list[Component]) -> TextTable:
    unit = result._measured.unit or ""
    digits = 5 if result.detector == "ri" else 4
    columns = [
        TableColumn("Name", is_number=False),
        TableColumn("Amount", unit),
        TableColumn("SD", unit),
        TableColumn("Of total", "%"),
        TableColumn(PROPERTIES[result.detector].capitalize()),
        TableColumn("SD"),
        TableColumn("Moles", "mol"),
        TableColumn("Peaks"),
        TableColumn("RT in 1", "s"),
        TableColumn("RT in 2", "s"),
        TableColumn("Flags", is_number=False),
    ]
    is_paired = bool(result.matching or result._measured.runs) and not result.total
    rows = [
        [
            component.name,
            format_number(component.amount, 4),
            format_number(component.amount_sd, 2),
            UNKNOWN if component.fraction is None else f"{100 * component.fraction:.1f}",
            format_number(component.property, digits),
            format_number(component.property_sd, 2),
            format_number(component.moles, 3),
            _format_peak_numbers(component.numbers) if is_paired else UNKNOWN,
            *(UNKNOWN if rt_s is None else f"{rt_s:.1f}" for rt_s in component.rt_s[:2]),
            ", ".join(component.flags),
        ]
        for component in components
    ]
    return TextTable(columns, rows).drop_empty_columns(2)


def _build_ranking_table(ranking: list[dict[str, Any]]) -> TextTable:
    """Return a row for each pairing. Later rows list only the peaks that differ from the best."""
    best_peaks = ranking[0]["peaks"]
    rows = []
    keys = (
        "sigma_inst_percent",
        "sigma_inst_sd_percent",
        "sigma_stat_percent",
        "error_ratio",
        "area_ratio",
    )
    for rank, pairing in enumerate(ranking, 1):
        listed_peaks = [
            peak_numbers
            for peak_numbers in pairing["peaks"]
            if rank == 1 or peak_numbers not in best_peaks
        ]
        peak_text = "  ".join(map(_format_peak_numbers, listed_peaks[:_MAX_LISTED_PEAKS]))
        if len(listed_peaks) > _MAX_LISTED_PEAKS:
            peak_text += " ..."
        if rank > 1:
            peak_text = f"but {peak_text}"
        scores = [format_number(pairing[key], 3) for key in ("chi_squared", *keys)]
        rows.append([str(rank), peak_text, *scores])
    score_columns = [
        TableColumn("χ²"),
        TableColumn("σ inst", "%"),
        TableColumn("SD", "%"),
        TableColumn("σ stat", "%"),
        TableColumn("R"),
        TableColumn("r"),
    ]
    return TextTable(
        [TableColumn("Rank"), TableColumn("Peaks", is_number=False), *score_columns], rows
    ).drop_empty_columns(2)


def build_calibrant_table(result: TwoEluentResult) -> TextTable:
    measurements = result._measured
    columns = [
        TableColumn("Calibrant", is_number=False),
        TableColumn("Amount", measurements.unit or ""),
        TableColumn("Property"),
    ]
    columns += [TableColumn(f"Area in {name}") for name in measurements.eluents]
    rows = [
        [
            calibrant.name,
            f"{calibrant.amount:g}",
            UNKNOWN if calibrant.property is None else f"{calibrant.property:g}",
        ]
        + [
            format_number(area.area, 4) + (f" ± {format_number(area.sd, 2)}" if area.sd else "")
            for area in calibrant.areas
        ]
        for calibrant in measurements.calibrants
    ]
    return TextTable(columns, rows)


def describe_two_eluent_fits(result: TwoEluentResult) -> dict[str, str]:
    """Return the eluent properties, alignment and size calibration as text, by label."""
    descriptions = {}
    if None not in result.eluent_properties:
        property_text = " and ".join(format_number(value, 5) for value in result.eluent_properties)
        descriptions[f"The eluents' {PROPERTIES[result.detector]}"] = property_text
    if alignment := result.alignment:
        correlation_text = f", r {alignment['r']:.4f}" if alignment["r"] else ""
        fit = f"slope {alignment['slope']:.4f}, intercept {alignment['intercept_s']:.3g} s"
        fit += correlation_text
        descriptions["Alignment"] = (
            f"by the {alignment['by']}: {fit}. The regions' SDs exclude its error."
        )
    if size_calibration := result.size_calibration:
        descriptions["log10 molar volume"] = (
            f"{size_calibration['intercept']:.4f} − {-size_calibration['slope_per_s']:.4g} t, "
            f"r {size_calibration['r']:.4f}"
        )
    return descriptions


def serialize_two_eluent_csv(result: TwoEluentResult) -> str:
    """Return CSV text with a row for each slice or, if there are no slices, each peak."""
    if result._sliced:
        rows = result._sliced.rows()
        return serialize_csv_records(list(rows[0]), rows)
    common_fields = {"amount_unit": result._measured.unit, "warnings": result.warnings}
    peak_records = (
        {"peaks": " ".join(str(number or 0) for number in peak.numbers)}
        | dict(zip(("rt_1_s", "rt_2_s"), peak.rt_s, strict=False))
        | asdict(peak)
        for peak in result.peaks
    )
    return serialize_csv_records(_CSV_COLUMNS, (common_fields | record for record in peak_records))
