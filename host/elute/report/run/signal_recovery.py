"""Report sections on decoding, sharpening, curve fits, buried peaks and upper limits."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from elute.files.native.toml_file import resolve_method
from elute.model.result import Peak, Result
from elute.model.trace import Period
from elute.report.render.part import Part
from elute.report.run.amounts import format_amount
from elute.report.run.tables import (
    UNKNOWN,
    TableColumn,
    TextTable,
    format_channel_suffix,
    format_number,
    get_result_area_unit,
)
lazy from elute.report.run import signal_recovery_plots as plots

_MAX_PLOTTED_FITS = 12
_MAX_TRACKED_PEAKS = 7
_SHAPE_LABELS = {
    "gaussian": "Gaussian",
    "emg": "exponentially modified Gaussian",
    "two-tailed emg": "exponentially modified Gaussian with a second tail",
    "generalised": "two-sided generalised Gaussian",
    "standard": "standard's measured",
}


def build_signal_recovery_tables(result: Result) -> Iterator[tuple[str, TextTable]]:
    """Yield (heading, table) for the non-empty tables that the terminal shows."""
    for heading, table in (
        ("Upper limits (95%)", build_upper_limit_table(result)),
        ("Extra-column broadening", build_broadening_table(result)),
        ("Each period (* flagged, n.d. not found)", build_period_table(result)),
    ):
        if table.rows:
            yield heading, table


def build_upper_limit_table(result: Result, keep_empty_columns: bool = False) -> TextTable:
    """Return a row for each compound that was not found, with its upper limits."""
    columns = [
        TableColumn("Not found", is_number=False),
        TableColumn("Area limit", get_result_area_unit(result)),
        TableColumn("Assumed width", "s"),
        TableColumn("Amount limit"),
        TableColumn("Unit", is_number=False),
        TableColumn("Reason for no limit", is_number=False),
    ]
    rows = [
        [
            limit.name,
            format_number(limit.area, 2),
            format_number(limit.width_s, 3),
            format_number(limit.amount, 2),
            limit.amount_unit or UNKNOWN,
            limit.reason or UNKNOWN,
        ]
        for limit in result.upper_limits
    ]
    return TextTable(columns, rows).drop_empty_columns(
        start_index=len(columns) if keep_empty_columns else 2
    )


def build_broadening_table(result: Result) -> TextTable:
    """Return plate counts before and after sharpening; no rows if the run was not sharpened."""
    columns = [
        TableColumn("#"),
        TableColumn("Name", is_number=False),
        TableColumn("Plates", "before"),
    ]
    columns += [
        TableColumn("Plates", "after"),
        TableColumn("Extra-column variance", "%"),
    ]
    rows = [
        [
            str(number),
            peak.name or "",
            *(
                format_number(value, 3)
                for value in (peak.plates_before, peak.plates, peak.instrument_variance_percent)
            ),
        ]
        for number, peak in enumerate(result.peaks, 1)
        if result.trace.provenance.sharpening
        and "ghost" not in peak.flags
        and (peak.name or (peak.area_percent or 0) >= 1)
    ]
    return TextTable(columns, rows)


def build_period_table(result: Result) -> TextTable:
    """Return a row for each period, with amounts if calibrated and otherwise areas.

    The columns are the named peaks of the whole run, then its largest.
    """
    ranked_peaks = sorted(result.peaks, key=lambda peak: (not peak.name, -abs(peak.area)))
    tracked_peaks = sorted(ranked_peaks[:_MAX_TRACKED_PEAKS], key=lambda peak: peak.rt_s)
    columns = [TableColumn("From", "s"), TableColumn("To", "s")]
    columns += [
        TableColumn(
            peak.name or f"{peak.rt_s:.1f} s", peak.amount_unit or get_result_area_unit(result)
        )
        for peak in tracked_peaks
    ]
    rows = [
        [
            f"{period.start_s:.0f}",
            f"{period.end_s:.0f}",
            *(
                _format_amount_or_area(_find_matching_peak(peak, period_result), peak.amount_unit)
                for peak in tracked_peaks
            ),
        ]
        for period, period_result in zip(result.trace.periods, result.periods, strict=False)
    ]
    return TextTable(columns, rows)


def _find_matching_peak(peak: Peak, period_result: Result) -> Peak | None:
    """Return the peak of `period_result` with the name of `peak`, or else the nearest within it."""
    if peak.name:
        return next((other for other in period_result.peaks if other.name == peak.name), None)
    overlapping_peaks = (
        other for other in period_result.peaks if peak.start_s < other.rt_s < peak.end_s
    )
    same_sign_peaks = (other for other in overlapping_peaks if other.area * peak.area > 0)
    return min(same_sign_peaks, key=lambda other: abs(other.rt_s - peak.rt_s), default=None)


def build_upper_limit_summary_table(results: Sequence[Result], names: Sequence[str]) -> TextTable:
    """Return the upper limits of all `results`, labelled by their run `names`."""
    tables = [build_upper_limit_table(result, keep_empty_columns=True) for result in results]
    rows = [[name, *row] for name, table in zip(names, tables, strict=True) for row in table.rows]
    return TextTable(
        [TableColumn("Run", is_number=False), *tables[0].columns], rows
    ).drop_empty_columns(start_index=3)


def format_period_line(period: Period, result: Result) -> str:
    """Return a progress line for `period`: its named peaks or, if it has none, its largest."""
    named_peaks = [peak for peak in result.peaks if peak.name]
    listed_peaks = (
        named_peaks or sorted(result.peaks, key=lambda peak: -peak.area)[:_MAX_TRACKED_PEAKS]
    )
    peak_texts = (
        f"{peak.name or f'{peak.rt_s:.1f} s'}: {_format_amount_or_area(peak, peak.amount_unit)} "
        f"{peak.amount_unit or get_result_area_unit(result)}"
        for peak in sorted(listed_peaks, key=lambda peak: peak.rt_s)
    )
    time_range = f"{period.start_s:.0f} to {period.end_s:.0f} s"
    prefix = f"Preliminary result for {time_range}{format_channel_suffix(result)}"
    return f"{prefix}. {'; '.join(peak_texts) or 'No peaks'}."


def _format_amount_or_area(peak: Peak | None, amount_unit: str | None) -> str:
    if peak is None:
        return "n.d."
    text = (
        format_amount(peak.amount, peak.amount_sd) if amount_unit else format_number(peak.area, 4)
    )
    return text + "*" if peak.flags else text


def build_signal_recovery_parts(result: Result, is_detailed: bool) -> Iterator[Part]:
    """Yield the sections that apply to `result`. Figures are included only if `is_detailed`."""

    def build_figure_parts(
        draw: Callable[[Any], object], caption: str, subject: object = result
    ) -> list[Part]:
        return [Part("figure", partial(draw, subject), caption)] if is_detailed else []

    if (decoding := result.trace.provenance.decoding) and is_detailed:
        yield Part("heading", "Multiplexed record")
        yield from build_figure_parts(plots.plot_multiplexed_record, "Record before decoding")
        yield Part("note", f"The chromatogram above was decoded {decoding.description}.")
    if (periods := build_period_table(result)).rows:
        yield Part("heading", "Each period")
        yield from build_figure_parts(plots.plot_periods, "Each period's chromatogram")
        yield Part("table", periods)
        yield Part("note", "* The peak is flagged. n.d. means that no peak was found.")
    if result.trace.provenance.sharpening:
        yield Part("heading", "Extra-column broadening")
        yield from build_figure_parts(
            plots.plot_broadening, "Before and after the response was removed"
        )
        yield Part("table", build_broadening_table(result))
        yield Part(
            "note",
            "Extra-column variance is the variance of the instrument's response, as a percentage "
            "of the sum of that and the corrected peak's variance.",
        )
    if result.details.fits:
        yield Part("heading", "Fitted groups")
        yield Part("table", _build_fit_table(result))
        ranked_fits = sorted(result.details.fits, key=lambda fit: (bool(fit.failure), -fit.height))
        for fit in sorted(ranked_fits[:_MAX_PLOTTED_FITS], key=lambda fit: fit.apex_s):
            yield from build_figure_parts(
                plots.plot_group_fit, "A fitted group and its residual", fit
            )
    if settings := resolve_method(result.method).trace:
        yield Part("heading", "Buried peaks")
        if result.details.integral:
            yield from build_figure_parts(
                plots.plot_running_integral, "The trace and its running integral"
            )
            yield Part("table", _build_step_table(result))
        yield Part("note", _describe_buried_peak_search(result, settings.false_peaks_per_run))
    if result.upper_limits:
        yield Part("heading", "Upper limits (95%)")
        yield Part("table", build_upper_limit_table(result))


def _build_fit_table(result: Result) -> TextTable:
    columns = [TableColumn("From", "s"), TableColumn("To", "s"), TableColumn("Peaks")]
    columns += [TableColumn("Shape", is_number=False), TableColumn("Residual", "% of height")]
    rows = [
        [
            f"{fit.time_s[0]:.1f}",
            f"{fit.time_s[-1]:.1f}",
            str(len(fit.curves) or UNKNOWN),
            _SHAPE_LABELS.get(fit.shape, UNKNOWN),
            f"{100 * fit.misfit:.2f}" if fit.shape else UNKNOWN,
            f"NO: {fit.failure}" if fit.failure else "yes",
        ]
        for fit in result.details.fits
    ]
    return TextTable([*columns, TableColumn("Used", is_number=False)], rows)


def _build_step_table(result: Result) -> TextTable:
    unit = get_result_area_unit(result)
    columns = [TableColumn("#"), TableColumn("Name", is_number=False), TableColumn("RT", "s")]
    columns += [
        TableColumn("Area", unit),
        TableColumn("Step", unit),
        TableColumn("Improvement factor"),
    ]
    rows = [
        [
            str(number),
            peak.name or "",
            f"{peak.rt_s:.2f}",
            format_number(peak.area, 4),
            format_number(peak.step_height, 4),
            format_number(peak.improvement_factor, 3),
        ]
        for number, peak in enumerate(result.peaks, 1)
    ]
    return TextTable(columns, rows)


def _describe_buried_peak_search(result: Result, false_peaks_per_run: float) -> str:
    note = (
        f"The detection threshold allows on average at most {false_peaks_per_run:g} false peak(s) "
        "per run from noise."
    )
    if result.details.integral and (increase_s := result.details.integral.noise_increase_s):
        note += (
            f" Integration multiplies the noise by {increase_s:.3g} s, over windows of "
            f"{result.details.integral.window} points. Synovec's improvement factor is the peak's "
            "area-to-height ratio divided by that value. It overstates the gain, because "
            "integrated noise drifts: use the area's SD instead."
        )
    return note
