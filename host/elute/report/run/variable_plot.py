"""Plots groups and formulas against a variable, such as a reactor temperature."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure

from elute.model.result import Result
from elute.report.run.derived import iter_derived_values
from elute.report.run.plots import SERIES_COLORS

_MAX_PLOTS = 8


def plot_against_variable(results: Sequence[Result], variable: str) -> Figure:
    """Plot each derived value of `results` against `variable`, in its own panel."""
    series: dict[str, list[tuple[float, float, float, bool]]] = {}
    for result in (run for run in results if variable in run.variables):
        for derived_value in iter_derived_values(result):
            if derived_value.value is not None:
                point = (
                    result.variables[variable],
                    derived_value.value,
                    derived_value.sd or 0,
                    bool(derived_value.flags),
                )
                label = (
                    f"{derived_value.name} ({derived_value.unit})"
                    if derived_value.unit
                    else derived_value.name
                )
                series.setdefault(label, []).append(point)
    plotted_series = list(series.items())[-_MAX_PLOTS:]  # formulas come last
    row_count = max(1, math.ceil(len(plotted_series) / 2))
    figure = Figure(figsize=(10, 2.7 * row_count + 0.3), layout="constrained")
    for panel_number, (label, points) in enumerate(plotted_series, 1):
        axes = figure.add_subplot(row_count, min(2, len(plotted_series)), panel_number)
        for is_flagged, fill in ((False, SERIES_COLORS[0]), (True, "white")):
            if matching_points := [point[:3] for point in points if point[3] == is_flagged]:
                x, y, sd = zip(*matching_points, strict=True)
                axes.errorbar(
                    x, y, sd, fmt="o", ms=4, color=SERIES_COLORS[0], mfc=fill, elinewidth=0.8
                )
        axes.set(xlabel=variable, ylabel=label if len(label) <= 36 else label[:35] + "…")
    figure.supxlabel("Error bars: ±1 SD. Open markers: flagged values.", fontsize="medium")
    return figure
