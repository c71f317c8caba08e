"""Plots a compound's calibration curve, residuals and sensitivity."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from elute.model.trace import Floats
from elute.processing.calibration.calibration import CalibratedCompound, Calibration
from elute.report.render.panels import Panel, PanelAxis, Series
from elute.report.run.plots import BASELINE_COLOR, SERIES_COLORS

_LOG_SCALE_RATIO = 30
_SHADED_SENSITIVITY_PERCENT = (95, 105)
_POINT_STYLES: dict[str, dict[str, Any]] = {
    "standard": {"color": SERIES_COLORS[0], "marker": "o"},
    "saturated": {"color": SERIES_COLORS[0], "marker": "o", "markerfacecolor": "white"},
    "suspect": {"color": "#dc2626", "marker": "X", "markersize": 8},
}


def build_calibration_panels(compound: CalibratedCompound, calibration: Calibration) -> list[Panel]:
    """Return the panels of the curve, the residuals and the sensitivity of `compound`."""
    standards = compound.standards
    is_log = _needs_log_scale([compound])
    amount_axis = PanelAxis(format_amount_label(compound), is_log)
    response_label = format_response_label(compound, calibration)
    curve_series = _build_curve_series(compound, calibration)
    if compound.curve:
        curve_panel = Panel("Curve", amount_axis, PanelAxis(response_label, is_log), curve_series)
    else:
        curve_panel = Panel(
            "Width at three heights",
            amount_axis._replace(is_log=True),
            PanelAxis(response_label, included_values=(0,)),
            curve_series,
            has_legend=True,
        )
    errors_percent = np.array([standard.error_percent for standard in standards], dtype=float)
    max_error_percent = float(np.nanmax(np.abs([1, *errors_percent])))
    residual_panel = Panel(
        "Residuals",
        amount_axis,
        PanelAxis("Relative error (%)", included_values=(-max_error_percent, max_error_percent)),
        _build_point_series(compound, errors_percent),
        reference_y=0,
    )
    sensitivities = _get_responses(compound) / [standard.injected for standard in standards]
    sensitivity_panel = Panel(
        "Sensitivity (±5% shaded)",
        amount_axis,
        PanelAxis(
            f"{_get_metric(compound).capitalize()} ÷ amount (% of lowest level)",
            included_values=_SHADED_SENSITIVITY_PERCENT,
        ),
        _build_point_series(compound, 100 * sensitivities / np.median(sensitivities[:3])),
        shaded_y=_SHADED_SENSITIVITY_PERCENT,
        has_legend=any(standard.suspect or standard.profile.saturated for standard in standards),
    )
    return [curve_panel, residual_panel, sensitivity_panel]


def draw_curve(
    axes: Axes, compound: CalibratedCompound, calibration: Calibration, color: str | None = None
) -> None:
    """Draw the curve and standards of `compound` in `color`, or its widths if it has no curve."""
    axes.set_ylabel(format_response_label(compound, calibration), parse_math=False)
    for x, y, style in _build_curve_series(compound, calibration, color):
        axes.plot(x, y, **style)
    if not compound.curve:
        axes.set_ylim(0)
        axes.legend(frameon=False, fontsize=8)


def _build_curve_series(
    compound: CalibratedCompound, calibration: Calibration, color: str | None = None
) -> list[Series]:
    if not compound.curve:
        return _build_width_series(compound, calibration.signal_unit or "signal")
    standards = compound.standards
    amounts = [standard.injected for standard in standards if not standard.profile.saturated]
    curve_amounts = (
        np.linspace(0, max(amounts))
        if compound.native_amount
        else np.geomspace(min(amounts), max(amounts))
    )
    style = {"color": color or BASELINE_COLOR, "linewidth": 1, "label": compound.name}
    return [
        Series(curve_amounts, compound.curve.compute_responses(curve_amounts), style),
        *_build_point_series(compound, _get_responses(compound), color),
    ]


def scale_curve_axes(axes: Axes, compounds: Sequence[CalibratedCompound]) -> None:
    """Make the scales of `axes` logarithmic if the amounts of `compounds` have a wide range."""
    if not all(compound.curve for compound in compounds):
        _set_log_x_scale(axes)
    elif _needs_log_scale(compounds):
        _set_log_x_scale(axes)
        axes.set_yscale("log")
        responses = np.concatenate(list(map(_get_responses, compounds)))
        if responses.max() < 100 * responses.min():
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())


def format_amount_label(compound: CalibratedCompound) -> str:
    return f"Amount ({compound.unit})" if compound.unit else "Amount"


def format_response_label(compound: CalibratedCompound, calibration: Calibration) -> str:
    if not compound.curve:
        return "Width (s)"
    unit = calibration.signal_unit or "signal"
    return f"Height ({unit})" if compound.by == "height" else f"Area ({unit}·s)"


def _get_metric(compound: CalibratedCompound) -> str:
    return "height" if compound.by == "height" else "area"


def _get_responses(compound: CalibratedCompound) -> Floats:
    metric = _get_metric(compound)
    return np.array([standard.get_response(metric)[0] for standard in compound.standards])


def _needs_log_scale(compounds: Sequence[CalibratedCompound]) -> bool:
    if any(compound.native_amount for compound in compounds):
        return False
    amounts = [standard.injected for compound in compounds for standard in compound.standards]
    return max(amounts) > _LOG_SCALE_RATIO * min(amounts)


def _set_log_x_scale(axes: Axes) -> None:
    axes.set_xscale("log")
    axes.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())


def _build_point_series(
    compound: CalibratedCompound, values: Floats, color: str | None = None
) -> list[Series]:
    """Return `values`, one for each standard, against amount, in the style of its status.

    `color` replaces that of the standards that are not suspect.
    """
    style_indices = np.array(
        [
            2 if standard.suspect else int(standard.profile.saturated)
            for standard in compound.standards
        ]
    )
    amounts = np.array([standard.injected for standard in compound.standards])
    series = []
    for style_index, (label, style) in enumerate(_POINT_STYLES.items()):
        if (mask := style_indices == style_index).any():
            if color and label != "suspect":
                style = style | {"color": color}
            style = style | {"linestyle": "", "label": label}
            series.append(Series(amounts[mask], values[mask], style))
    return series


def _build_width_series(compound: CalibratedCompound, unit: str) -> list[Series]:
    """Return peak width against amount, at three signal levels."""
    peak_heights = [standard.profile.top for standard in compound.standards]
    heights = 0.6 * np.geomspace(min(peak_heights), max(*peak_heights, 4 * min(peak_heights)), 3)
    if max(peak_heights) < 4 * min(peak_heights):
        heights /= 4
    amounts = np.array([standard.injected for standard in compound.standards])
    crossings = [standard.profile.find_crossings_s(heights) for standard in compound.standards]
    widths_s = np.array([back_s - front_s for front_s, back_s in crossings])
    return [
        Series(
            amounts,
            level_widths_s,
            {"marker": "o", "markersize": 4, "color": color, "label": f"at {height:.3g} {unit}"},
        )
        for height, level_widths_s, color in zip(heights, widths_s.T, SERIES_COLORS, strict=True)
    ]
