"""The tables and the report of a calibration."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from elute.processing.calibration.calibration import (
    CalibratedCompound,
    Calibration,
    QuantitationBasis,
    Standard,
)
from elute.processing.calibration.injection_volume import has_several_volumes
from elute.processing.calibration.regression import CONFIDENCE_PERCENT
from elute.report.render.part import Part
from elute.report.run.amounts import format_amount
from elute.report.run.tables import UNKNOWN, TableColumn, TextTable, format_number
lazy from elute.report.calibration.plots import build_calibration_panels
lazy from elute.report.render.panels import plot_panels

_SUMMARY_NOTE = (
    "RSE: relative standard error of the back-calculated standards; in a calibration by width, "
    "each is calculated from the others. LOD and LOQ: 3.3 and 10 times the SD of an amount near "
    "zero."
)
REGRESSION_TITLE = "Regression statistics"
_REGRESSION_NOTE = (
    "SE: standard error. The intervals use Student's t with df degrees of freedom. RSS: residual "
    "sum of squares. The RSS and residual SD of a weighted fit include its weights, 1/x or 1/x²."
)
_COMPARISON_NOTE = (
    "RMS relative error when each inner level in turn is omitted and calculated from the others, "
    "including saturated standards. A dash means too few levels, or a level that could not be "
    "calculated."
)


def _iter_labelled_compounds(calibration: Calibration) -> Iterator[tuple[str, CalibratedCompound]]:
    for channel_calibration in calibration.channels:
        suffix = f" ({channel_calibration.channel})" if calibration.other_channels else ""
        yield from (
            (compound.name + suffix, compound) for compound in channel_calibration.compounds
        )


def build_calibration_summary_table(calibration: Calibration) -> TextTable:
    """Return a row for each compound: its fit, range, LOD, LOQ and goodness of fit."""
    columns = [
        TableColumn("Compound", is_number=False),
        TableColumn("RT", "s"),
        TableColumn("Fit", is_number=False),
    ]
    columns += [TableColumn("From"), TableColumn("To"), TableColumn("LOD"), TableColumn("LOQ")]
    columns += [
        TableColumn("Unit", is_number=False),
        TableColumn("RSE", "%"),
        TableColumn("r"),
        TableColumn("R²"),
    ]
    rows = []
    for label, compound in _iter_labelled_compounds(calibration):
        amounts = [
            standard.load
            for standard in compound.standards
            if not (compound.curve and standard.profile.saturated)
        ]
        fit = (
            str(compound.curve.form).removeprefix("a ").removeprefix("the ")
            if compound.curve
            else "width"
        )
        range_cells = [
            f"{min(amounts):.4g}",
            f"{max(amounts):.4g}",
            format_number(compound.lod, 2),
            format_number(compound.loq, 2),
        ]
        goodness_cells = [
            format_number(compound.rse_percent, 2),
            *_format_correlation(compound, compound.by),
        ]
        rows.append(
            [label, _format_retention(compound), fit, *range_cells, compound.unit, *goodness_cells]
        )
    return TextTable(columns, rows)


def _format_correlation(compound: CalibratedCompound, by: QuantitationBasis) -> list[str]:
    """Return r and R², truncated and not rounded, so that 0.998996 does not appear as 0.999."""
    used_standards = (
        standard for standard in compound.standards if standard.error_percent is not None
    )
    points = np.array(
        [(standard.injected, standard.get_response(by)[0]) for standard in used_standards]
    ).reshape(-1, 2)
    coefficients = compound.curve.compute_correlation(*points.T) if compound.curve else None
    return (
        [f"{math.floor(1e5 * coefficient) / 1e5:.5f}" for coefficient in coefficients]
        if coefficients
        else [UNKNOWN] * 2
    )


def build_regression_table(calibration: Calibration) -> TextTable:
    """Return a row for each fitted coefficient. A compound's first row also has its residuals."""
    columns = [
        TableColumn("Compound", is_number=False),
        TableColumn("Term", is_number=False),
        TableColumn("Value"),
        TableColumn("SE"),
        TableColumn("Lower", f"{CONFIDENCE_PERCENT}%"),
        TableColumn("Upper", f"{CONFIDENCE_PERCENT}%"),
        TableColumn("Residual SD"),
        TableColumn("RSS"),
        TableColumn("df"),
    ]
    rows = []
    for label, compound in _iter_labelled_compounds(calibration):
        if not (regression := compound.regression):
            continue
        residual_cells = [
            format_number(regression.residual_sd, 4),
            format_number(regression.residual_sum_of_squares, 4),
            str(regression.degrees_of_freedom),
        ]
        for term in ("intercept", "slope", "quadratic"):
            if not (estimate := getattr(regression, term)):
                continue
            estimate_cells = [
                format_number(estimate.value),
                format_number(estimate.standard_error, 3),
                format_number(estimate.lower),
                format_number(estimate.upper),
            ]
            rows.append([label, term, *estimate_cells, *residual_cells])
            residual_cells = [""] * len(residual_cells)
    return TextTable(columns, rows)


def describe_reference_volume(calibration: Calibration) -> str:
    """Return a note on the injection volume, or "" if the standards state none."""
    if not calibration.injection_volume_ul:
        return ""
    return (
        "The curve, its range, LOD and LOQ are for an injection of "
        f"{calibration.injection_volume_ul:g} µL."
    )


def build_response_comparison_table(calibration: Calibration) -> TextTable:
    """Return each compound's cross-validation error by area, height and width."""
    metrics: tuple[QuantitationBasis, ...] = ("area", "height", "width")
    columns = [
        TableColumn("Compound", is_number=False),
        *(TableColumn(f"By {metric}", "%") for metric in metrics),
    ]
    rows = [
        [label, *(format_number(compound.errors_percent.get(metric), 2) for metric in metrics)]
        for label, compound in _iter_labelled_compounds(calibration)
    ]
    return TextTable(columns, rows)


def build_standard_addition_table(calibration: Calibration) -> TextTable:
    """Return the amount in the unspiked sample of each compound calibrated by standard addition."""
    columns = [TableColumn("Compound", is_number=False), TableColumn("Amount"), TableColumn("SD")]
    rows = [
        [
            label,
            format_amount(compound.native_amount, compound.native_amount_sd),
            format_number(compound.native_amount_sd, 2),
            compound.unit,
        ]
        for label, compound in _iter_labelled_compounds(calibration)
        if compound.native_amount
    ]
    return TextTable([*columns, TableColumn("Unit", is_number=False)], rows)


def build_calibration_parts(calibration: Calibration, title: str = "Calibration") -> Iterator[Part]:
    """Yield the report of `calibration`, under `title`."""
    standard_count = len(
        {
            source.file
            for channel_calibration in calibration.channels
            for source in channel_calibration.sources
        }
    )
    subtitle_items = (
        f"By {calibration.describe_bases()}",
        f"{standard_count} standards",
        calibration.created,
    )
    yield Part("title", title, " · ".join(subtitle_items))
    if calibration.warnings:
        yield Part("warnings", calibration.warnings)
    if (addition_table := build_standard_addition_table(calibration)).rows:
        yield from (
            Part("heading", "Amounts in the sample, by standard addition"),
            Part("table", addition_table),
        )
    yield from (
        Part("table", build_calibration_summary_table(calibration)),
        Part("note", _SUMMARY_NOTE),
    )
    if volume_note := describe_reference_volume(calibration):
        yield Part("note", volume_note)
    if (regression_table := build_regression_table(calibration)).rows:
        yield Part("heading", REGRESSION_TITLE)
        yield Part("table", regression_table)
        yield Part("note", _REGRESSION_NOTE)
    yield Part("heading", "Area, height and width compared")
    yield from (
        Part("table", build_response_comparison_table(calibration)),
        Part("note", _COMPARISON_NOTE),
    )
    calibrations_by_compound_id = {
        id(compound): channel_calibration
        for channel_calibration in calibration.channels
        for compound in channel_calibration.compounds
    }
    for label, compound in _iter_labelled_compounds(calibration):
        channel_calibration = calibrations_by_compound_id[id(compound)]
        yield Part("heading", label)
        yield Part("facts", _describe_curve(compound, channel_calibration))
        yield Part(
            "figure",
            partial(plot_panels, build_calibration_panels(compound, channel_calibration)),
            f"Calibration of {label}",
        )
        yield Part("table", _build_standard_table(compound, channel_calibration))
    yield Part("heading", "Data source")
    sources = (
        calibration.table,
        *(
            source
            for channel_calibration in calibration.channels
            for source in channel_calibration.sources
        ),
    )
    checksums = {source.file: f"SHA-256 {source.sha256}" for source in sources if source.sha256}
    yield Part("facts", checksums | {"Calibrated by": f"Elute {calibration.elute_version}"})


def _describe_curve(compound: CalibratedCompound, calibration: Calibration) -> dict[str, str]:
    descriptions = {"Fit": compound.chosen}
    if (curve := compound.curve) and (binding := curve.binding):
        c0, c1, binder = curve.coefficients
        descriptions["Curve"] = (
            f"{compound.by} = {c0:.6g} + {c1:.6g} × the amount bound to the reagent"
        )
        descriptions["Reagent"] = (
            f"{binding.reagent:g} {compound.unit}, K {binding.constant:g} per {compound.unit}"
        )
        if binding.binder_constant:
            descriptions["Binder"] = (
                f"{binder:.4g} {compound.unit}, K {binding.binder_constant:g} per {compound.unit}"
            )
        min_amount = min(standard.amount for standard in compound.standards)
        descriptions["Bound to the reagent"] = (
            f"{binding.compute_bound(min_amount, binder) / min_amount:.1%} of the lowest standard"
        )
    elif curve:
        term_suffixes = ("", " × amount", " × amount²")
        terms = (
            f"{curve.coefficients[power]:.6g}{term_suffixes[power]}" for power in curve.form.powers
        )
        descriptions["Curve"] = f"{compound.by} = {' + '.join(terms)}".replace("+ -", "− ")
    if has_several_volumes(compound):
        descriptions["Injection volume"] = (
            "Each amount is multiplied by its injection volume ÷ "
            f"{calibration.injection_volume_ul:g} µL."
        )
    if compound.internal_standard:
        descriptions["Internal standard"] = (
            f"{compound.internal_standard.name}. Each amount is multiplied by its recovery."
        )
    if compound.sign < 0:
        descriptions["Sign"] = "Negative peaks, shown as absolute values."
    if height := compound.widths.linear_height:
        descriptions["Detector"] = (
            f"Linear up to a height of about {height:.2g} {calibration.signal_unit or ''}"
        )
    return descriptions


def _build_standard_table(compound: CalibratedCompound, calibration: Calibration) -> TextTable:
    def build_row(standard: Standard) -> list[str]:
        back_calculated = (
            None
            if standard.error_percent is None
            else standard.amount * (1 + standard.error_percent / 100)
        )
        remarks = []
        if standard.profile.saturated:
            remarks.append("saturated")
        if standard.suspect:
            remarks.append("MAY BE BAD")
        volume_ul = calibration.sources[standard.source].injection_volume_ul
        return [
            calibration.sources[standard.source].file,
            f"{standard.amount:.6g}",
            format_number(standard.area),
            format_number(standard.height, 4),
            f"{volume_ul:g}" if volume_ul else UNKNOWN,
            f"{100 * standard.recovery:.1f}" if compound.internal_standard else UNKNOWN,
            format_number(back_calculated, 4),
            UNKNOWN if standard.error_percent is None else f"{standard.error_percent:+.1f}",
            ", ".join(remarks) or UNKNOWN,
        ]

    unit = calibration.signal_unit or "signal"
    columns = [TableColumn("Standard", is_number=False), TableColumn("Amount", compound.unit)]
    columns += [TableColumn("Area", f"{unit}·s"), TableColumn("Height", unit)]
    columns += [TableColumn("Injected", "µL"), TableColumn("Recovery", "%")]
    columns += [
        TableColumn("Found", compound.unit),
        TableColumn("Error", "%"),
        TableColumn("Note", is_number=False),
    ]
    return TextTable(columns, list(map(build_row, compound.standards))).drop_empty_columns(
        start_index=4
    )


def _format_retention(compound: CalibratedCompound) -> str:
    if compound.range:
        return f"{compound.range.start_s:.1f} to {compound.range.end_s:.1f}"
    return f"{compound.rt_s:.1f}"
