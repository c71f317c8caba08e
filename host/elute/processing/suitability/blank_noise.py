"""The noise h of USP <621>'s signal-to-noise ratio, measured in a blank injection."""

from elute.processing.signal.grid import Grid
from elute.processing.suitability.baseline import (
    MIN_WINDOW_POINTS,
    WINDOW_WIDTHS,
    measure_peak_to_peak,
)


def measure_blank_noise(blank: Grid, rt_s: float, half_height_width_s: float) -> float | None:
    """Return the blank's peak-to-peak noise over five half-height widths, centred on `rt_s`.

    Near either end of the blank, the window is shifted to fit. Returns None if the blank does not
    include `rt_s`, is shorter than the window, or has missing or constant samples there.
    """
    point_count = max(round(WINDOW_WIDTHS * half_height_width_s / blank.step_s), MIN_WINDOW_POINTS)
    centre_index = blank.get_index(rt_s)
    if point_count > blank.signal.size or not 0 <= centre_index < blank.signal.size:
        return None
    start_index = round(centre_index - (point_count - 1) / 2)
    start_index = min(max(start_index, 0), blank.signal.size - point_count)
    window = slice(start_index, start_index + point_count)
    if blank.missing[window].any():
        return None
    return measure_peak_to_peak(blank.signal[window]) or None
