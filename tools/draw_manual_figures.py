"""Draws the figures of the tutorial and the how-to pages into docs/images, from simulated runs."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import elute

OUTPUT_DIRECTORY = Path(__file__).parents[1] / "docs" / "images"
SIGNAL_COLOR = "#1f2937"
BASELINE_COLOR = "#c2410c"
MARKER_COLOR = "#2479bd"
FILL_COLORS = ("#9cc3e6", "#f5c877")

# The method and the sequence of docs/tutorial/first-day.md.
TUTORIAL_METHOD = """
acquisition = { rate_hz = 10, duration_s = 120 }
compound = [{ name = "chloride", rt_s = 50 }, { name = "nitrate", rt_s = 95 }]
"""
TUTORIAL_SEQUENCE = """type,name,chloride (mg/L),nitrate (mg/L)
standard,low,1,1
standard,middle,5,5
standard,high,20,20
sample,tap,,
"""
OVERLAP_METHOD = """
acquisition = { rate_hz = 10, duration_s = 160 }
compound = [{ name = "A", rt_s = 95, window_s = 2 }, { name = "B", rt_s = 100, window_s = 2 }]
"""


def write_method(directory: Path, name: str, text: str) -> Path:
    """Write `text` to the method file `name`.toml in `directory`, and return its path."""
    path = directory / f"{name}.toml"
    path.write_text(text, "utf-8")
    return path


def simulate_run(method_path: Path) -> elute.Trace:
    """Record the method at `method_path` on the simulator."""
    return elute.run(elute.load_method(method_path), method_path.with_suffix(".elute"), port="sim")


def create_figure(height_inches: float = 3.4) -> Figure:
    return Figure(figsize=(8, height_inches), dpi=110, layout="constrained")


def label_axes(axes: Axes, x_label: str = "Time (s)", y_label: str = "Signal (V)") -> None:
    axes.set_xlabel(x_label)
    axes.set_ylabel(y_label)
    axes.spines[["top", "right"]].set_visible(False)


def draw_dimension(axes: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    """Draw a double-headed arrow between the data coordinates `start` and `end`."""
    style = {"arrowstyle": "<->", "color": MARKER_COLOR, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=style)


def draw_callout(
    axes: Axes, text: str, point: tuple[float, float], offset_points: tuple[float, float]
) -> None:
    """Draw `text` at `offset_points` from the data coordinates `point`, with a leader line."""
    style = {"arrowstyle": "-", "color": "grey", "linewidth": 0.8}
    axes.annotate(text, point, offset_points, textcoords="offset points", arrowprops=style)


def draw_chromatogram(result: elute.Result) -> Figure:
    """Draw a run, with the quantities of the peak table labelled."""
    figure = create_figure()
    axes = figure.subplots()
    axes.plot(result.trace.time_s, result.trace.signal, color=SIGNAL_COLOR, linewidth=1)
    for peak, outline, color in zip(
        result.peaks, result.details.outlines, FILL_COLORS, strict=True
    ):
        axes.fill_between(outline.time_s, outline.baseline, outline.top, color=color)
        axes.plot(outline.time_s, outline.baseline, color=BASELINE_COLOR)
        axes.text(peak.rt_s, outline.top.max() + 0.02, str(peak.name), ha="center")

    first, second = result.peaks
    baseline_v = float(result.details.outlines[0].baseline.mean())
    apex_v = baseline_v + first.height
    draw_dimension(axes, (0, apex_v), (first.rt_s, apex_v))
    axes.text(first.rt_s / 2, apex_v - 0.06, "Retention time (RT)", ha="center")
    draw_dimension(axes, (first.rt_s + 5, baseline_v), (first.rt_s + 5, apex_v))
    axes.text(first.rt_s + 6, apex_v / 2, "Height")
    draw_callout(axes, "Area", (second.rt_s, second.height / 2), (35, 20))
    draw_callout(axes, "Baseline", (second.rt_s, baseline_v), (45, 25))
    axes.set_xlim(0, 120)
    axes.set_ylim(top=apex_v + 0.1)
    label_axes(axes)
    return figure


def draw_calibration(directory: Path) -> Figure:
    """Draw the chloride curve of the tutorial's standards, and its residuals."""
    table = directory / "standards.csv"
    table.write_text(TUTORIAL_SEQUENCE, "utf-8")
    method = elute.load_method(write_method(directory, "standards", TUTORIAL_METHOD))
    sequence = elute.run_sequence(table, method, directory / "results", port="sim")
    compound = sequence.calibrations[0].compounds[0]
    assert compound.curve is not None
    amounts = np.array([standard.amount for standard in compound.standards])
    areas = np.array([standard.area for standard in compound.standards])
    errors_percent = np.array([standard.error_percent for standard in compound.standards])

    figure = create_figure(3)
    curve_axes, residual_axes = figure.subplots(1, 2)
    curve_amounts = np.linspace(0, amounts.max(), 50)
    curve_axes.plot(
        curve_amounts, compound.curve.compute_responses(curve_amounts), color=SIGNAL_COLOR
    )
    curve_axes.plot(amounts, areas, "o", color=MARKER_COLOR)
    label_axes(curve_axes, "Chloride (mg/L)", "Area (V·s)")
    residual_axes.axhline(0, color=SIGNAL_COLOR, linewidth=1)
    residual_axes.plot(amounts, errors_percent, "o", color=MARKER_COLOR)
    residual_axes.set_ylim(-1, 1)
    label_axes(residual_axes, "Chloride (mg/L)", "Residual (%)")
    return figure


def draw_suitability(result: elute.Result) -> Figure:
    """Draw the widths from which the suitability parameters of the last peak are calculated."""
    peak = result.peaks[-1]
    outline = result.details.outlines[-1]
    time_s = outline.time_s
    height_percent = 100 * (outline.top - outline.baseline) / peak.height
    apex_index = int(height_percent.argmax())

    figure = create_figure(3.8)
    axes = figure.subplots()
    axes.plot(time_s, height_percent, color=SIGNAL_COLOR)
    axes.axhline(0, color=BASELINE_COLOR, linewidth=1)
    axes.vlines(peak.rt_s, 0, 100, color="grey", linestyle=":")
    axes.text(peak.rt_s, 102, "tR", ha="center")
    for level_percent, text, offset_points in (
        (50, "W at 50%: plates, resolution", (30, 15)),
        (10, "10%: asymmetry", (25, 35)),
        (5, "5%: tailing", (35, 15)),
    ):
        front_s = np.interp(level_percent, height_percent[:apex_index], time_s[:apex_index])
        back_s = np.interp(level_percent, height_percent[:apex_index:-1], time_s[:apex_index:-1])
        draw_dimension(axes, (float(front_s), level_percent), (float(back_s), level_percent))
        draw_callout(axes, text, (float(back_s), level_percent), offset_points)

    slopes = np.gradient(height_percent, time_s)
    intercepts_s = []
    for index in (slopes.argmax(), slopes.argmin()):
        levels_percent = np.array([0, 95])
        tangent_s = time_s[index] + (levels_percent - height_percent[index]) / slopes[index]
        axes.plot(tangent_s, levels_percent, color="grey", linestyle="--", linewidth=0.8)
        intercepts_s.append(float(tangent_s[0]))
    draw_dimension(axes, (intercepts_s[0], -4), (intercepts_s[1], -4))
    axes.text(float(np.mean(intercepts_s)), -12, "Wb: tangent width", ha="center")
    axes.set_xlim(peak.rt_s - 6, peak.rt_s + 9)
    axes.set_ylim(-16, 110)
    label_axes(axes, y_label="Height (%)")
    return figure


def draw_overlaps(directory: Path) -> Figure:
    """Draw two fused peaks and their fitted components."""
    trace = simulate_run(write_method(directory, "overlaps", OVERLAP_METHOD))
    (fit,) = elute.analyze(trace, fit=True).details.fits

    figure = create_figure(3)
    axes = figure.subplots()
    axes.plot(fit.time_s, fit.signal, color=SIGNAL_COLOR, label="Signal")
    for name, curve, color in zip("AB", fit.curves, FILL_COLORS, strict=True):
        top = fit.baseline + curve
        label = f"Fitted peak {name}"
        axes.fill_between(fit.time_s, fit.baseline, top, color=color, alpha=0.7, label=label)
    axes.set_xlim(88, 112)
    axes.legend(frameon=False)
    label_axes(axes)
    return figure


def draw_multiplexing(directory: Path) -> Figure:
    """Draw the raw record of the portable-gc example, and its decoded chromatogram."""
    record = simulate_run(elute.write_example(directory / "portable-gc.toml", "portable-gc"))
    result = elute.analyze(record)
    y_label = f"Signal ({record.signal_unit})"

    figure = create_figure(4.4)
    record_axes, decoded_axes = figure.subplots(2)
    record_axes.plot(record.time_s, record.signal, color=SIGNAL_COLOR, linewidth=0.4)
    record_axes.set_title("Raw record: three periods", loc="left")
    label_axes(record_axes, y_label=y_label)
    decoded_axes.plot(result.trace.time_s, result.trace.signal, color=SIGNAL_COLOR, linewidth=0.4)
    decoded_axes.set_title("Decoded chromatogram", loc="left")
    for peak in result.peaks:
        if peak.name:
            is_in_peak = abs(result.trace.time_s - peak.rt_s) < 2
            top = result.trace.signal[is_in_peak].max()
            decoded_axes.text(peak.rt_s, top, peak.name, ha="center", va="bottom")
    decoded_axes.margins(y=0.15)
    label_axes(decoded_axes, y_label=y_label)
    return figure


def main() -> None:
    with TemporaryDirectory() as directory_name:
        directory = Path(directory_name)
        result = elute.analyze(simulate_run(write_method(directory, "water", TUTORIAL_METHOD)))
        figures = {
            "chromatogram": draw_chromatogram(result),
            "calibration-curve": draw_calibration(directory),
            "suitability": draw_suitability(result),
            "overlaps": draw_overlaps(directory),
            "multiplexing": draw_multiplexing(directory),
        }
    for name, figure in figures.items():
        figure.savefig(OUTPUT_DIRECTORY / f"{name}.png")


if __name__ == "__main__":
    main()
