"""Converts a column of times to strictly increasing seconds."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elute.files.text import clock, clock_jumps
from elute.files.text.labels import has_bracketed_text
from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.trace import Floats
from elute.model.units import get_conversion_factor
from elute.model.warnings import Code, CodedWarning
from elute.processing.signal.statistics import compute_quantile

_UNIT_NAMES = {
    "us": "microseconds",
    "ms": "milliseconds",
    "s": "seconds",
    "min": "minutes",
    "h": "hours",
    "d": "days",
}
_UNIX_TIME_RANGE_S = (6e8, 4.2e9)  # the years 1989 to 2103
_SERIAL_DAY_RANGE = (32_000, 75_000)  # a similar range, as serial day numbers
_PACKED_TIME_LABEL = re.compile(r"(?i)hhmm|mmss|min\.sec|mm\.ss")
_HHMMSS_LABEL = re.compile(r"(?i)mmss")
_MAX_IRREGULAR_FRACTION = 0.02  # of steps: more repeated or uneven ones are systematic


class TimeUnitConflictError(InputError):
    """The requested time unit differs from the one that the file states."""


class ConvertedTimes(NamedTuple):
    """Times in seconds, with the reason for their interpretation."""

    time_s: Floats
    reason: str
    warnings: tuple[CodedWarning, ...] = ()


def convert_numeric_times(
    times: Floats, label: str, stated_unit: str | None, requested_unit: str | None
) -> ConvertedTimes:
    """Convert `times`, the column headed `label`, to seconds.

    `stated_unit` is the file's and `requested_unit` the user's. With neither, the unit is inferred.
    Unix times and spreadsheet dates become times since the first point.
    """
    if stated_unit == "ms" and "MS" in label and np.ptp(times) < 1000:
        stated_unit = None  # no run lasts under 1 s, so MS means mass spectrometer
    if _PACKED_TIME_LABEL.search(label) or (
        not (stated_unit or requested_unit) and has_bracketed_text(label)
    ):
        raise InputError(
            f"its axis heading, {label!r}, has no recognised time unit. Write the times in "
            f"seconds or minutes, and specify {format_parameter('time_unit')} or name the column "
            "time_s."
        )
    if stated_unit and requested_unit and stated_unit != requested_unit:
        raise TimeUnitConflictError(
            f"it states that its times are in {_UNIT_NAMES[stated_unit]}, but "
            f"{format_parameter('time_unit')} specifies {_UNIT_NAMES[requested_unit]}. Omit that "
            "option, or correct the file's heading."
        )
    unit = stated_unit or requested_unit
    first_time = float(times[0])
    for candidate_unit in [unit] if unit else ["s", "ms", "us", "ns"]:
        if (
            _UNIX_TIME_RANGE_S[0]
            < first_time * get_conversion_factor(candidate_unit, "s")
            < _UNIX_TIME_RANGE_S[1]
        ):
            return _build_relative_times(
                (times - times.min()) * get_conversion_factor(candidate_unit, "s"),
                "are Unix timestamps",
            )
    if unit:
        origin = "the file states" if stated_unit else f"{format_parameter('time_unit')} specifies"
        return ConvertedTimes(
            times * get_conversion_factor(unit, "s"),
            f"Times are in {_UNIT_NAMES[unit]}, as {origin}.",
        )
    if are_spreadsheet_dates(times):
        return _build_relative_times((times - times.min()) * clock.DAY_S, "are spreadsheet dates")
    unit, evidence = _infer_time_unit(times)
    reason = (
        f"The file states no time unit. It was taken as {_UNIT_NAMES[unit]}, because {evidence}."
    )
    warning = Code.TIME_UNIT_ASSUMED(
        f"{reason} If that is wrong, specify {format_parameter('time_unit')}."
    )
    return ConvertedTimes(times * get_conversion_factor(unit, "s"), reason, (warning,))


def parse_hhmmss(values: Floats, label: str) -> Floats | None:
    """Return `values` as seconds if `label` or their own steps show them to be hhmmss."""
    if values.size and (_HHMMSS_LABEL.search(label) or clock_jumps.has_hhmmss_carries(values)):
        return clock_jumps.decode_hhmmss(values)
    return None


def convert_hhmmss_times(time_s: Floats) -> ConvertedTimes:
    """Return the times for the result of `parse_hhmmss`. From 00:10:00, they are times of day."""
    if time_s.min() >= clock.MIN_TIME_OF_DAY_S:
        return _build_relative_times(
            (time_s - time_s.min()).round(6), "are times of day, written as hhmmss"
        )
    reason = "The file's times were read as elapsed times in hhmmss format: 100 is one minute."
    return ConvertedTimes(time_s, reason, (Code.TIME_UNIT_ASSUMED(reason),))


def are_spreadsheet_dates(values: Floats) -> bool:
    """Return True if `values`, which have no unit, are a spreadsheet's serial days."""
    return bool(_SERIAL_DAY_RANGE[0] < values[0] < _SERIAL_DAY_RANGE[1] and np.ptp(values) < 8)


def convert_fixed_unit_times(times: Floats, unit: str) -> ConvertedTimes:
    """Convert `times` to seconds from `unit`, which the file format defines."""
    return ConvertedTimes(
        times * get_conversion_factor(unit, "s"),
        f"Times are in {_UNIT_NAMES[unit]}, as the file format defines.",
    )


def convert_clock_times(
    time_s: Floats, first_cell: str, label: str, requested_unit: str | None
) -> ConvertedTimes:
    """Interpret `time_s`, the clock times of the column headed `label`, starting at
    `first_cell`.

    Two-field times were parsed as mm:ss. They are rescaled if `label` or `requested_unit`, the unit
    of the last field, shows them to be hh:mm.
    """
    is_mm_ss = bool(re.search(r"(?i)(?<![h:])\b(mm?|min):(ss?|sec)", label))
    if is_mm_ss and first_cell.count(":") == 2 and not (time_s % 60).any():
        raise InputError(
            f"{label!r} holds hours and minutes, which is how a spreadsheet interprets 3:20. "
            "Write the times in seconds."
        )
    if not clock.has_unambiguous_unit(first_cell):
        last_field_unit = "s" if is_mm_ss else "min" if "h:mm" in label.lower() else requested_unit
        if last_field_unit not in ("s", "min"):
            raise InputError(
                f"{first_cell!r} could be minutes and seconds, or hours and minutes. Specify the "
                f"unit of its last part: {format_parameter('time_unit', 's')} or "
                f"{format_parameter('time_unit', 'min')}."
            )
        time_s = time_s * get_conversion_factor(last_field_unit, "s")
    if clock.is_time_of_day(first_cell):
        return _build_relative_times((time_s - time_s.min()).round(6), "are times of day")
    return ConvertedTimes(time_s, "Times are elapsed times in clock format.")


def _build_relative_times(time_s: Floats, description: str) -> ConvertedTimes:
    reason = f"The file's times {description}, so its first point was taken as the injection."
    return ConvertedTimes(time_s, reason, (Code.TIME_ZERO_ASSUMED(reason),))


def _is_round(value: float) -> bool:
    """Return True if `value` has two significant figures, or the digits 125 or 625."""
    digits = value / 10 ** np.floor(np.log10(value) - 1)
    return bool(
        min(abs(digits - candidate) for candidate in (round(digits), 12.5, 62.5)) < 3e-4 * digits
    )


def _infer_time_unit(times: Floats) -> tuple[str, str]:
    """Return the unit of `times` and the evidence for it. Raises InputError if it is ambiguous."""
    duration = float(times[-1] - times[0])
    step = duration / (times.size - 1)
    if step < 0.05 and times[-1] <= 300 and _is_round(60 * step) and not _is_round(step):
        return "min", f"the sampling interval is then a round {60 * step:.3g} s"
    # Integers may be row numbers or milliseconds.
    may_be_counter = not (times[:1000] % 1).any() and (
        duration > 20_000 or (step == 1 and times[0] < 2)
    )
    if step <= 5 and not may_be_counter and (duration > 600 or (duration >= 180 and step >= 0.1)):
        return "s", f"in minutes the run would last {duration / 60:.1f} hours"
    raise InputError(
        f"the file states no time unit, and none can be inferred from times of {times[0]:g} to "
        f"{times[-1]:g}. Set {format_parameter('time_unit')} to s, min, ms or h, or name the "
        "column time_s."
    )


def restore_uniform_times(times: Floats) -> Floats:
    """Return uniform times if `times` are uneven only from decimal rounding, else `times`."""
    steps = np.diff(times)
    median_step = compute_quantile(steps[:9999], 0.5)
    is_irregular = np.abs(steps - median_step) > 0.05 * abs(median_step)
    if is_irregular.mean() <= _MAX_IRREGULAR_FRACTION or steps.min() < 0:
        return times
    centered_indices = np.arange(times.size) - (times.size - 1) / 2
    uniform_times = times.mean() + centered_indices * (centered_indices @ times) / (
        centered_indices @ centered_indices
    )
    resolution = np.ptp(steps)
    is_power_of_ten = abs(np.log10(resolution) - round(np.log10(resolution))) < 1e-3
    return (
        uniform_times
        if is_power_of_ten and np.abs(times - uniform_times).max() <= 0.75 * resolution
        else times
    )


def normalize_time_order(
    times: Floats, signal: Floats, lines: NDArray[np.int32] | None = None
) -> tuple[Floats, Floats, list[CodedWarning]]:
    """Return `times` strictly increasing, `signal` to match, and any warnings.

    Points with no time and occasional repeated times are dropped, and a descending trace is
    reversed. Any other disorder raises InputError, which cites `lines`, the line numbers.
    """
    position_noun = "point" if lines is None else "line"
    lines = np.arange(1, times.size + 1, dtype=np.int32) if lines is None else lines
    if not (is_finite := np.isfinite(times)).all():
        times = times[is_finite]
        signal = signal[is_finite]
        lines = lines[is_finite]
    if times.size < 2 or not np.ptp(times):
        raise InputError("it holds fewer than two points. Export the whole trace.")
    if (np.diff(times) <= 0).all():
        times = times[::-1]
        signal = signal[::-1]
        lines = lines[::-1]
    times = restore_uniform_times(times)
    steps = np.diff(times)
    warnings = []
    repeated_indices = np.flatnonzero(steps == 0) + 1
    if steps.min() < 0 or repeated_indices.size > max(1, _MAX_IRREGULAR_FRACTION * times.size):
        bad_index = int(np.argmax(steps < 0 if steps.min() < 0 else steps == 0)) + 1
        location = f"{position_noun} {lines[bad_index]}"
        clock_jumps.check_counter_wrap(steps[bad_index - 1], float(np.median(steps)), location)
        raise InputError(
            f"the time on {location} ({times[bad_index]:g}) is not later than the one before. Put "
            "each run under its own heading, with its times in order and enough decimals to "
            "distinguish them."
        )
    if steps.size > 20 and steps.max() > 1000 * (times[-1] - times[0] - steps.max()):
        outlier_index = int(steps.argmax()) + (steps.argmax() > 0)
        raise InputError(
            f"the time on {position_noun} {lines[outlier_index]} is far from all the other times. "
            "Correct it."
        )
    if repeated_indices.size:
        warnings.append(
            Code.POINTS_LEFT_OUT(
                f"{repeated_indices.size} time(s) occur twice, first on {position_noun} "
                f"{lines[repeated_indices[0]]}. The first value of each was kept."
            )
        )
        times = np.delete(times, repeated_indices)
        signal = np.delete(signal, repeated_indices)
    return times, signal, warnings
