"""The plots of the two-eluent report."""

from itertools import pairwise

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import ConnectionPatch

from elute.processing.signal.downsampling import downsample_min_max
from elute.report.run.plots import BASELINE_COLOR, FOREGROUND_COLOR, SERIES_COLORS
from elute.workflows.two_eluent.outcome import PROPERTIES, SliceResults, TwoEluentResult

_MAX_LABELLED_PEAKS = 40


def plot_pairing(result: TwoEluentResult) -> Figure:
    """Plot each eluent's chromatogram, or its areas as bars, and connect the paired peaks."""
    measurements = result._measured
    figure = Figure(figsize=(10, 2.1 * len(measurements.eluents) + 0.4), layout="constrained")
    panels = figure.subplots(len(measurements.eluents))
    apexes_by_eluent = []
    for eluent_index, (axes, name) in enumerate(zip(panels, measurements.eluents, strict=True)):
        areas = measurements.peaks[eluent_index]
        if measurements.runs:
            trace = measurements.runs[eluent_index][0].result.trace
            plot_indices = downsample_min_max(trace.signal)
            axes.plot(
                trace.time_s[plot_indices],
                trace.signal[plot_indices],
                color=FOREGROUND_COLOR,
                linewidth=0.8,
            )
            positions = np.array([area.rt_s for area in areas], dtype=float)
            heights = np.interp(positions, trace.time_s, trace.signal)
            axes.set(ylabel=f"In {name[:24]} ({trace.signal_unit or 'signal'})")
        else:
            positions = np.arange(1.0, len(areas) + 1)
            heights = np.array([area.area for area in areas])
            axes.vlines(positions, 0, heights, color=FOREGROUND_COLOR, linewidth=2)
            axes.axhline(0, color=FOREGROUND_COLOR, linewidth=0.6)
            axes.set(ylabel=f"Area in eluent {name}", xticks=[])
        axes.margins(y=0.2)
        apexes_by_eluent.append(list(zip(positions, heights, strict=True)))
        for number, end in enumerate(apexes_by_eluent[-1][:_MAX_LABELLED_PEAKS], 1):
            axes.annotate(str(number), end, (6, 0), textcoords="offset points")
    panels[-1].set_xlabel("Time (s)" if measurements.runs else "Peak")
    for number, peak in enumerate(result.peaks):
        color = colormaps["tab10"](number % 10)
        compound_apexes = [
            (eluent_index, apexes_by_eluent[eluent_index][peak_number - 1])
            for eluent_index, peak_number in enumerate(peak.numbers)
            if peak_number
        ]
        for eluent_index, end in compound_apexes:
            panels[eluent_index].plot(*end, "o", color=color, markersize=5)
        for (upper_index, start), (lower_index, end) in pairwise(compound_apexes):
            uncertainty_flags = {"pairing_uncertain"}
            if lower_index == 2:
                uncertainty_flags.add("third_uncertain")
            style = "--" if uncertainty_flags & set(peak.flags) else "-"
            transforms = panels[upper_index].transData, panels[lower_index].transData
            line = ConnectionPatch(start, end, *transforms, color=color, linestyle=style, alpha=0.7)
            figure.add_artist(line).set_in_layout(False)
    return figure


def plot_slices(result: TwoEluentResult, sliced: SliceResults) -> Figure:
    """Plot the aligned signals, and the amount, property and any moles of each slice."""
    measurements = result._measured
    panel_count = 3 if sliced.moles is None else 4
    figure = Figure(figsize=(10, 1.9 * panel_count + 0.5), layout="constrained")
    signal_axes, amount_axes, property_axes, *mole_panels = figure.subplots(
        panel_count, sharex=True
    )
    names = measurements.eluents[0][:24], f"{measurements.eluents[1][:24]}, aligned"
    lines = [
        signal_axes.plot(sliced.time_s, signal, color=color)[0]
        for signal, color in zip(sliced.signals, (FOREGROUND_COLOR, BASELINE_COLOR), strict=True)
    ]
    signal_axes.legend(lines, [f"in {name}" for name in names], frameon=False)
    signal_axes.set_ylabel("Baseline-corrected\nsignal")
    amount_axes.fill_between(
        sliced.time_s, sliced.amounts / sliced.width_s, color=SERIES_COLORS[0], alpha=0.6
    )
    amount_axes.set_ylabel(f"Amount ({measurements.unit or 'unit'}/s)")
    for edge_s in {edge_s for region in result.peaks for edge_s in (region.start_s, region.end_s)}:
        amount_axes.axvline(edge_s, color=FOREGROUND_COLOR, linewidth=0.6, linestyle=":")
    property_axes.plot(sliced.time_s, sliced.properties, ".", color=SERIES_COLORS[1], markersize=3)
    property_axes.set_ylabel(PROPERTIES[result.detector].capitalize())
    for axes in mole_panels:
        axes.plot(sliced.time_s, sliced.moles, color=SERIES_COLORS[2])
        axes.set_ylabel("Moles per slice")
    figure.axes[-1].set_xlabel(f"Time in {names[0]} (s)")
    figure.align_ylabels()
    return figure
