"""Aligns a blank with a sample's trace, for subtraction and for noise measurement."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from elute.model.errors import InputError
from elute.model.method import Method
from elute.model.trace import Floats, Trace
from elute.model.warnings import Code, CodedWarning
from elute.processing.pipeline.validation import build_grid
from elute.processing.signal.filters import apply_filters
from elute.processing.signal.grid import Grid

_MAX_STEP_RATIO = 1.5


def interpolate_blank(grid: Grid, trace: Trace, blank: Trace) -> Floats:
    """Return the signal of `blank` at the times of `grid`, the grid of `trace`.

    Raises InputError if the units differ, if the blank does not cover the trace, or if it may be an
    undecoded multiplexed record.
    """
    units = (trace.signal_unit, blank.signal_unit)
    if None not in units and units[0] != units[1]:
        raise InputError(
            f"the trace is in {units[0]} and the blank in {units[1]}. "
            "Use a blank from the same detector."
        )
    if trace.provenance.decoding and not (blank.provenance.decoding or blank.valve_edges):
        blank_duration_s = np.ptp(blank.time_s)
        if blank_duration_s > max(
            1.4 * np.ptp(trace.time_s), 0.7 * np.ptp(trace.provenance.decoding.record.time_s)
        ):
            raise InputError(
                "the blank is as long as the multiplexed record, so it may be undecoded. Decode "
                "it first with `elute deconvolve`, or trim it to the length of one chromatogram."
            )
    blank_grid = build_grid(blank)
    time_s = grid.get_times_s()
    blank_time_s = blank_grid.get_times_s()
    tolerance_s = 0.005 * np.ptp(time_s) + blank_grid.step_s
    if blank_time_s[0] > time_s[0] + tolerance_s or blank_time_s[-1] < time_s[-1] - tolerance_s:
        raise InputError(
            f"the blank covers {blank_time_s[0]:.1f} to {blank_time_s[-1]:.1f} s, and the trace "
            f"{time_s[0]:.1f} to {time_s[-1]:.1f} s. Use a blank as long as the run."
        )
    return np.interp(time_s, blank_time_s, blank_grid.signal)


def prepare_noise_grid(blank: Trace, trace: Trace, step_s: float, method: Method) -> Grid | None:
    """Return `blank` with the method's filters applied, as they are to `trace`.

    Returns None if the blank's noise is not comparable with the heights of `trace`: it has another
    unit, its sampling interval is far from `step_s`, only one of them was decoded, or `trace` was
    sharpened, which amplifies noise.
    """
    units = {trace.signal_unit, blank.signal_unit} - {None}
    if len(units) > 1 or trace.provenance.sharpening:
        return None
    if bool(trace.provenance.decoding) != bool(blank.provenance.decoding):
        return None
    grid = build_grid(blank)
    if not 1 / _MAX_STEP_RATIO < grid.step_s / step_s < _MAX_STEP_RATIO:
        return None
    try:
        return replace(grid, signal=apply_filters(grid, method.integration.filters))
    except InputError:  # the blank is too short for a filter's window
        return None


def generate_blank_warnings(blank: Trace, trace: Trace) -> Iterator[CodedWarning]:
    """Yield the warnings of `blank`, and any for a unit or volume that differs from `trace`."""
    yield from (
        warning.with_prefix("In the blank")
        for warning in blank.warnings
        if warning not in trace.warnings
    )
    if blank.signal_unit != trace.signal_unit:
        unit = blank.signal_unit or trace.signal_unit
        yield Code.UNIT_ASSUMED(
            f"Only one of the trace and its blank states a unit. Both were assumed to be in {unit}."
        )
    blank_volume_ul = blank.provenance.injection_volume_ul
    sample_volume_ul = trace.provenance.injection_volume_ul
    if blank_volume_ul and sample_volume_ul and blank_volume_ul != sample_volume_ul:
        yield Code.VOLUME_NOT_APPLIED(
            f"The blank's injection volume is {blank_volume_ul:g} µL, and this run's is "
            f"{sample_volume_ul:g} µL. The blank was subtracted unscaled, so any peak in it is "
            "over- or under-subtracted. Use a blank of the same volume."
        )


def describe_blank(blank: Trace) -> str:
    """Return the file name and SHA-256 of `blank`, as the result reports them."""
    if not blank.file:
        return "a trace given from Python"
    return f"{blank.file_name}, SHA-256 {blank.provenance.sha256}"
