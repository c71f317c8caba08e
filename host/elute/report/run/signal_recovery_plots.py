"""Plots of decoding, sharpening, curve fits and the running integral."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from elute.model.result import GroupFit, Result
from elute.model.trace import Floats
from elute.processing.signal.downsampling import downsample_min_max
from elute.report.run.plots import BASELINE_COLOR, FOREGROUND_COLOR, SERIES_COLORS, VALVE_COLOR
from elute.report.run.tables import get_result_area_unit

_ENLARGED_INJECTION_COUNT = 40
_MAX_PLOTTED_PERIODS = 60
_GREY = "#94a3b8"


def _draw_line(axes: Axes, time_s: Floats, values: Floats, color: object, label: str = "") -> None:
    plot_indices = downsample_min_max(values, 1000)
    axes.plot(
        time_s[plot_indices], values[plot_indices], color=color, linewidth=0.8, label=label or None
    )
    axes.margins(x=0.01)


def _format_signal_label(result: Result) -> str:
    return f"Signal ({result.signal_unit})" if result.signal_unit else "Signal"


def plot_multiplexed_record(result: Result) -> Figure:
    """Plot the record before decoding, and its last injections enlarged."""
    figure = Figure(figsize=(10, 3), layout="constrained")
    record_axes, detail_axes = figure.subplots(1, 2, width_ratios=(2, 1))
    assert result.trace.provenance.decoding
    record = result.trace.provenance.decoding.record
    _draw_line(record_axes, record.time_s, record.signal, FOREGROUND_COLOR)
    record_axes.set(xlabel="Time (s)", ylabel=_format_signal_label(result))
    injection_times_s = [edge.time_s for edge in record.valve_edges if edge.on][
        -_ENLARGED_INJECTION_COUNT:
    ]
    detail_mask = (record.time_s >= injection_times_s[0]) & (
        record.time_s <= injection_times_s[-1] + np.ptp(injection_times_s) / 20
    )
    _draw_line(
        detail_axes, record.time_s[detail_mask], record.signal[detail_mask], FOREGROUND_COLOR
    )
    detail_axes.vlines(
        injection_times_s,
        0,
        0.06,
        VALVE_COLOR,
        transform=detail_axes.get_xaxis_transform(),
        linewidth=0.8,
    )
    detail_axes.set_xlabel(f"Time (s), with the last {len(injection_times_s)} injections")
    detail_axes.margins(y=0.12)
    return figure


def plot_periods(result: Result) -> Figure:
    """Overlay the chromatograms of the periods, colored by start time."""
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    axes = figure.subplots()
    periods = result.trace.periods
    color_scale = ScalarMappable(Normalize(periods[0].start_s, periods[-1].start_s), "winter")
    for index in range(0, len(periods), len(periods) // _MAX_PLOTTED_PERIODS + 1):
        trace = result.periods[index].trace
        _draw_line(
            axes, trace.time_s, trace.signal, color_scale.to_rgba(np.array(periods[index].start_s))
        )
    axes.set(xlabel="Time (s)", ylabel=_format_signal_label(result))
    figure.colorbar(color_scale, ax=axes, label="Start of the period (s)", pad=0.01)
    return figure


def plot_broadening(result: Result) -> Figure:
    """Plot the trace before and after the instrument response was removed."""
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    axes = figure.subplots()
    sharpened = result.trace
    assert sharpened.provenance.sharpening
    _draw_line(
        axes,
        sharpened.provenance.sharpening.before.time_s,
        sharpened.provenance.sharpening.before.signal,
        _GREY,
        "as recorded",
    )
    _draw_line(
        axes, sharpened.time_s, sharpened.signal, FOREGROUND_COLOR, "with the response removed"
    )
    axes.set(xlabel="Time (s)", ylabel=_format_signal_label(result))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_group_fit(fit: GroupFit) -> Figure:
    """Plot the signal and the component curves of `fit`, above its residual."""
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    fit_axes, residual_axes = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    _draw_line(fit_axes, fit.time_s, fit.signal, FOREGROUND_COLOR, "signal")
    total = fit.baseline + fit.sign * fit.curves.sum(axis=0)
    plot_slice = slice(None, None, fit.time_s.size // 400 + 1)
    time_s = fit.time_s[plot_slice]
    baseline = fit.baseline[plot_slice]
    for index, curve in enumerate(fit.curves):
        top = baseline + fit.sign * curve[plot_slice]
        fit_axes.fill_between(
            time_s, baseline, top, color=SERIES_COLORS[index % len(SERIES_COLORS)], alpha=0.3
        )
    fit_axes.set_ylabel("Signal")
    if len(fit.curves):
        fit_axes.plot(
            time_s,
            total[plot_slice],
            "--",
            color=BASELINE_COLOR,
            linewidth=1,
            label="sum of the fit",
        )
        _draw_line(
            residual_axes, fit.time_s, 100 * (fit.signal - total) / fit.height, FOREGROUND_COLOR
        )
    if fit.failure:
        fit_axes.set_title(f"Not used: {fit.failure}", color=BASELINE_COLOR, fontsize=9)
    fit_axes.legend(frameon=False)
    y_limit = max(0.5, *map(abs, residual_axes.get_ylim()))
    residual_axes.set(xlabel="Time (s)", ylabel="Residual\n(% of height)", ylim=(-y_limit, y_limit))
    return figure


def plot_running_integral(result: Result) -> Figure:
    """Plot the trace with its buried peaks, above the running integral with its steps."""
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    signal_axes, integral_axes = figure.subplots(2, sharex=True)
    trace = result.details.processed or result.trace
    integral = result.details.integral
    assert integral
    _draw_line(signal_axes, trace.time_s, trace.signal, _GREY, "signal")
    buried_outlines = [
        outline
        for peak, outline in zip(result.peaks, result.details.outlines, strict=True)
        if "buried" in peak.flags
    ]
    for index, outline in enumerate(buried_outlines):
        _draw_line(
            signal_axes,
            outline.time_s,
            outline.top,
            SERIES_COLORS[0],
            "" if index else "buried peaks",
        )
    if buried_outlines:  # scale to the buried peaks, not to the tallest peak
        low = min(float(outline.baseline.min() - 4 * outline.noise) for outline in buried_outlines)
        high = max(float(outline.top.max() + 4 * outline.noise) for outline in buried_outlines)
        bottom, top = signal_axes.get_ylim()
        signal_axes.set_ylim(max(bottom, 1.5 * low - 0.5 * high), min(top, 2 * high - low))
    signal_axes.set_ylabel(_format_signal_label(result))
    _draw_line(integral_axes, integral.time_s, integral.total, FOREGROUND_COLOR, "running integral")
    for index, step in enumerate(filter(None, integral.steps)):
        label = None if index else "plateaus and steps"
        integral_axes.plot(
            step.times_s, step.totals, color=BASELINE_COLOR, linewidth=1, label=label
        )
    integral_axes.set(
        xlabel="Time (s)",
        ylabel=f"Baseline-corrected\nintegral ({get_result_area_unit(result)})",
    )
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.align_ylabels()
    return figure
