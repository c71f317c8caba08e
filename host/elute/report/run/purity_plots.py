"""Peak shape plots for the purity tests, after Kadjo."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from elute.processing.calibration.shape import compute_local_sd_s
from elute.processing.purity.shape_tests import PurityAssessment
from elute.report.run.plots import BASELINE_COLOR, FOREGROUND_COLOR, SERIES_COLORS

_HEIGHT_FRACTIONS = np.linspace(0.05, 0.95, 46)
_FLANK_STYLES = (("front", SERIES_COLORS[0]), ("tail", SERIES_COLORS[2]))


def plot_peak_shape(purity: PurityAssessment) -> Figure:
    """Plot the fit, its residual, the half-widths, the local SD and the flank's straightness."""
    figure = Figure(figsize=(10, 5), layout="constrained")
    axes = figure.subplot_mosaic("AAABBB;CCDDEE")
    _draw_fit(axes["A"], axes["B"], purity)
    profile = purity.measurement.profile
    front_s, back_s = profile.find_crossings_s(profile.top * _HEIGHT_FRACTIONS)
    half_widths_s = (profile.apex_s - front_s, back_s - profile.apex_s)
    for half_width_s, (label, color) in zip(half_widths_s, _FLANK_STYLES, strict=True):
        axes["C"].plot(_HEIGHT_FRACTIONS, half_width_s, color=color, label=label)
        axes["D"].plot(
            _HEIGHT_FRACTIONS, compute_local_sd_s(half_width_s, _HEIGHT_FRACTIONS), color=color
        )
    axes["C"].set(
        title="Half-widths", xlabel="Fraction of peak height", ylabel="Half-width (s)", ylim=0
    )
    axes["C"].legend(frameon=False)
    axes["D"].set(
        title="Local SD (constant for a Gaussian)",
        xlabel="Fraction of peak height",
        ylabel="Local SD (s)",
    )
    axes["D"].set_ylim(0, 1.1 * axes["D"].get_ylim()[1])
    _draw_straightness(axes["E"], purity)
    for panel in axes.values():
        panel.title.set_fontsize(9)
    return figure


def _draw_fit(peak_axes: Axes, residual_axes: Axes, purity: PurityAssessment) -> None:
    profile = purity.measurement.profile
    overlay = purity.measurement.overlay
    fitted = purity.fit.compute_heights(profile.times_s)
    peak_axes.plot(
        profile.times_s, 100 * profile.values / profile.top, color=FOREGROUND_COLOR, label="peak"
    )
    peak_axes.plot(
        profile.times_s,
        100 * fitted / profile.top,
        "--",
        color=BASELINE_COLOR,
        label="two-sided fit",
    )
    peak_axes.set(title="Peak", xlabel="Time (s)", ylabel="% of peak height")
    peak_axes.legend(frameon=False)
    if overlay:
        residual_axes.plot(overlay.time_s, 100 * overlay.residual, color=FOREGROUND_COLOR)
        residual_axes.set_title("Residual from the standards' shape")
    else:
        residual_axes.plot(
            profile.times_s, 100 * (profile.values - fitted) / profile.top, color=FOREGROUND_COLOR
        )
        residual_axes.set_title("Residual from the fit")
    y_limit = max(0.5, *map(abs, residual_axes.get_ylim()))  # a floor, or noise would fill the plot
    residual_axes.set(
        xlabel="Time (s)",
        ylabel="% of peak height",
        xlim=peak_axes.get_xlim(),
        ylim=(-y_limit, y_limit),
    )


def _draw_straightness(axes: Axes, purity: PurityAssessment) -> None:
    profile = purity.measurement.profile
    excess = purity.measurement.excess
    if excess is None:
        axes.set_axis_off()
        return
    height_fractions = np.geomspace(max(0.01, 5 * profile.noise / profile.top), 0.92, 50)
    half_width_s = np.abs(
        profile.find_crossings_s(profile.top * height_fractions)[excess.side > 0] - profile.apex_s
    )
    label, color = _FLANK_STYLES[excess.side > 0]
    scale_s, exponent = excess.upper_flank
    axes.plot(np.log(height_fractions), (half_width_s / scale_s) ** exponent, color=color)
    axes.plot(
        np.log(height_fractions),
        np.log(excess.top / profile.top / height_fractions),
        "--",
        color=BASELINE_COLOR,
    )
    axes.set(
        title=f"Straightness of the {label}",
        xlabel="ln (fraction of peak height)",
        ylabel=f"Half-width to the power {exponent:.2f}",
    )
