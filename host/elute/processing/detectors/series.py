"""Two detectors in series: the delay between them, and the ratio of their signals."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.result import Peak, Result
from elute.model.study import Plot, PlotSeries, Quantity, Study, StudyTable
from elute.model.trace import Floats
from elute.model.warnings import Code
from elute.processing.signal.downsampling import downsample_min_max
from elute.processing.signal.least_squares import compute_mean_and_sd
from elute.processing.signal.pairing import match_nearest_first

_MAX_PEAKS = 60
_MIN_AREA_FRACTION = 0.002  # of the largest area
_AMBIGUOUS_SCORE_RATIO = 0.85  # of the best delay's score
# Thresholds for plotting the ratio.
_MIN_PLOT_HEIGHT_FRACTION = 0.1
_MIN_PLOT_NOISE_SDS = 30
_UNRELIABLE_FLAGS = ("clipped", "folded", "fused", "unresolved", "shoulder", "truncated", "gap")


def _estimate_width_s(peak: Peak) -> float:
    return peak.width_s or (peak.end_s - peak.start_s) / 4


def _select_main_peaks(result: Result) -> list[Peak]:
    """Return the named and the largest peaks of `result`, in retention order."""
    ranked = sorted(result.peaks, key=lambda peak: (not peak.name, -abs(peak.area)))
    min_area = _MIN_AREA_FRACTION * max((abs(peak.area) for peak in ranked), default=0)
    chosen = [peak for peak in ranked if peak.name or abs(peak.area) >= min_area][:_MAX_PEAKS]
    return sorted(chosen, key=lambda peak: peak.rt_s)


def _pair_peaks(
    first_peaks: list[Peak], second_peaks: list[Peak], delay_s: float
) -> dict[int, int]:
    """Return index pairs of peaks that coincide after `delay_s`, unless their names differ."""
    distances = (
        (
            abs(second_peak.rt_s - first_peak.rt_s - delay_s)
            / max(_estimate_width_s(first_peak), _estimate_width_s(second_peak)),
            i,
            j,
        )
        for i, first_peak in enumerate(first_peaks)
        for j, second_peak in enumerate(second_peaks)
        if not (
            first_peak.name
            and second_peak.name
            and first_peak.name.casefold() != second_peak.name.casefold()
        )
    )
    return match_nearest_first((distance, i, j) for distance, i, j in distances if distance < 0.6)


def _estimate_delay_s(
    first_peaks: list[Peak], second_peaks: list[Peak]
) -> tuple[float, float | None]:
    """Return the most likely delay, and an alternative that scores nearly as well, or None."""
    named_lags_s = [
        second_peak.rt_s - first_peak.rt_s
        for first_peak in first_peaks
        for second_peak in second_peaks
        if first_peak.name and first_peak.name == second_peak.name
    ]
    if named_lags_s:
        return float(np.median(named_lags_s)), None
    lags_s = np.array(
        [
            second_peak.rt_s - first_peak.rt_s
            for first_peak in first_peaks
            for second_peak in second_peaks
        ]
    )
    widths_s = np.array(
        [
            (_estimate_width_s(first_peak), _estimate_width_s(second_peak))
            for first_peak in first_peaks
            for second_peak in second_peaks
        ]
    )
    wider_s = widths_s.max(axis=1)
    width_ratios = widths_s.min(axis=1) / widths_s.max(axis=1)
    scores = np.array(
        [width_ratios @ np.exp(-(((lags_s - lag_s) / (0.3 * wider_s)) ** 2)) for lag_s in lags_s]
    )
    candidates = np.flatnonzero(scores >= _AMBIGUOUS_SCORE_RATIO * scores.max())
    best = candidates[np.abs(lags_s[candidates]).argmin()]  # prefer the shortest delay
    alternatives_s = [
        lags_s[index] for index in candidates if abs(lags_s[index] - lags_s[best]) > wider_s[best]
    ]
    return float(lags_s[best]), min(alternatives_s, key=abs, default=None)


def _sample_peak_heights(result: Result, time_s: Floats) -> Floats:
    """Return the height of the peaks of `result` above their baselines at `time_s`."""
    signal = np.zeros(time_s.size)
    for outline in result.details.outlines:
        first, end = np.searchsorted(time_s, outline.time_s[[0, -1]])
        signal[first:end] += np.interp(
            time_s[first:end], outline.time_s, outline.top - outline.baseline
        )
    return signal


def _get_detector_kind(result: Result) -> str:
    conversion = result.trace.provenance.conversion
    return conversion.channel.detector.kind if conversion and conversion.channel.detector else ""


def _get_unit_scale(result: Result) -> float:
    conversion = result.trace.provenance.conversion
    return conversion.channel.default_unit_factor if conversion else 1.0


def compare_channels(first: Result, second: Result, delay_s: float | None = None) -> Study:
    """Return the delay between the results `first` and `second`, and each peak's area ratio.

    The ratio is second over first, except that a CD signal is always the numerator. `delay_s` is
    estimated if None.
    """
    names = [result.trace.channel or "signal" for result in (first, second)]
    names = names if names[0] != names[1] else ["first", "second"]
    peaks = _select_main_peaks(first), _select_main_peaks(second)
    for name, channel_peaks in zip(names, peaks, strict=True):
        if not channel_peaks:
            raise InputError(f"channel {name!r} has no peak, so there is nothing to compare.")
    warnings = []
    sd_s = None
    is_delay_fixed = delay_s is not None
    applied_delay_s = second.trace.provenance.delay_s - first.trace.provenance.delay_s
    if delay_s is not None:
        delay_s -= applied_delay_s
    else:
        delay_s, alternative_s = _estimate_delay_s(*peaks)
        if alternative_s is not None:
            warnings.append(
                Code.ALIGNMENT_UNCERTAIN(
                    f"The delay is ambiguous: {alternative_s + applied_delay_s:.2f} s matches the "
                    "peaks about as well. Name a compound on both channels, or specify "
                    f"{format_parameter('delay_s')}."
                )
            )
    partners = _pair_peaks(*peaks, delay_s)
    lags_s = [peaks[1][j].rt_s - peaks[0][i].rt_s for i, j in partners.items()]
    if lags_s and not is_delay_fixed:
        delay_s, sd_s = compute_mean_and_sd(lags_s)
    elif not lags_s:
        warnings.append(
            Code.ALIGNMENT_UNCERTAIN(
                "No peaks coincide between the channels at this delay. Check "
                f"{format_parameter('delay_s')}."
            )
        )
    total_s = delay_s + applied_delay_s
    quantities = {"delay_s": Quantity(f"Delay of {names[1]} behind {names[0]}", total_s, sd_s, "s")}
    pairs: list[tuple[Peak | None, Peak | None]]
    pairs = [
        (first_peak, peaks[1][partners[i]] if i in partners else None)
        for i, first_peak in enumerate(peaks[0])
    ]
    pairs += [
        (None, second_peak) for j, second_peak in enumerate(peaks[1]) if j not in partners.values()
    ]
    numerator_index = 0 if _get_detector_kind(first) in ("cd", "fdcd") else 1
    results = first, second
    numerator = results[numerator_index]
    denominator = results[1 - numerator_index]
    is_dichroic = (_get_detector_kind(numerator), _get_detector_kind(denominator)) in (
        ("cd", "absorbance"),
        ("fdcd", ""),
    )
    scale = _get_unit_scale(denominator) / _get_unit_scale(numerator) if is_dichroic else 1.0
    units = [result.signal_unit or "signal" for result in results]
    title = "Ratio"
    unit = (
        "" if units[0] == units[1] else f"{units[numerator_index]} per {units[1 - numerator_index]}"
    )
    title, unit = ("Δε/ε", "") if is_dichroic else (title, unit)
    imbalance = numerator.trace.provenance.beam_imbalance if is_dichroic else None
    rows = sorted(
        (_build_ratio_row(pair, delay_s, numerator_index, scale, imbalance) for pair in pairs),
        key=lambda row: row["rt_s"],
    )
    headings = {"name": ("Name", ""), "rt_s": ("RT", "s"), "delay_s": ("Time difference", "s")}
    headings |= {
        f"area_{index + 1}": (f"Area, {names[index]}", f"{units[index]}·s") for index in (0, 1)
    }
    headings |= {"ratio": (title, unit), "ratio_sd": ("SD", unit)}
    note = (
        f"The ratio is {names[numerator_index]} over {names[1 - numerator_index]}. It is constant "
        "across a pure peak, unless the tubing between the detectors broadens the peak."
    )
    if imbalance is not None:
        note += (
            " Offset ÷ CD is the error that the beam imbalance would cause if it were not "
            "subtracted."
        )
        quantities["imbalance"] = Quantity("Beam imbalance", imbalance)
        headings |= {"offset_error": ("Offset ÷ CD", ""), "cd_share_percent": ("CD fraction", "%")}
    return Study(
        "Two channels",
        quantities,
        warnings=tuple(warnings),
        _listing=StudyTable("Ratios", headings | {"flags": ("Flags", "")}, rows),
        _plots=list(
            _build_plots(
                results,
                names,
                delay_s,
                numerator_index,
                scale,
                f"{title} ({unit})" if unit else title,
            )
        ),
        _note=note,
    )


def _build_ratio_row(
    pair: tuple[Peak | None, Peak | None],
    delay_s: float,
    numerator_index: int,
    scale: float,
    imbalance: float | None,
) -> dict[str, Any]:
    first_peak, second_peak = pair
    present = [peak for peak in pair if peak]
    row: dict[str, Any] = {
        "name": next((peak.name for peak in present if peak.name), None),
        "rt_s": first_peak.rt_s if first_peak else present[0].rt_s - delay_s,
        "delay_s": second_peak.rt_s - first_peak.rt_s - delay_s
        if first_peak and second_peak
        else None,
        "area_1": first_peak and first_peak.area,
        "area_2": second_peak and second_peak.area,
        **dict.fromkeys(("ratio", "ratio_sd", "offset_error", "cd_share_percent")),
        "flags": [
            flag for flag in _UNRELIABLE_FLAGS if any(flag in peak.flags for peak in present)
        ],
    }
    numerator = pair[numerator_index]
    denominator = pair[1 - numerator_index]
    if numerator and denominator and numerator.area and denominator.area:
        row["ratio"] = ratio = scale * numerator.area / denominator.area
        row["ratio_sd"] = abs(ratio) * math.hypot(
            *((peak.area_sd or 0) / peak.area for peak in present)
        )
        if imbalance is not None:  # Synovec (1986) eq. 95 and 108
            row["offset_error"] = abs(imbalance / ratio)
            row["cd_share_percent"] = 100 / (1 + row["offset_error"])
    return row


def _build_plots(
    results: tuple[Result, Result],
    names: list[str],
    delay_s: float,
    numerator_index: int,
    scale: float,
    label: str,
) -> Iterator[Plot]:
    """Yield plots of the aligned signals and of their point-by-point ratio."""
    time_s = results[0].trace.time_s
    signals = [
        _sample_peak_heights(channel_result, time_s + index * delay_s)
        for index, channel_result in enumerate(results)
    ]
    series = []
    for name, signal in zip(names, signals, strict=True):
        plot_indices = downsample_min_max(signal)
        series.append(
            PlotSeries(
                name, time_s[plot_indices], 100 * signal[plot_indices] / (np.abs(signal).max() or 1)
            )
        )
    yield Plot("Time (s), aligned", "Peaks (% of the tallest)", series)
    denominator = signals[1 - numerator_index]
    is_above_threshold = np.zeros(time_s.size, bool)
    shifted_s = time_s + (1 - numerator_index) * delay_s
    result = results[1 - numerator_index]
    for peak, outline in zip(result.peaks, result.details.outlines, strict=True):
        peak_slice = slice(*np.searchsorted(shifted_s, (peak.start_s, peak.end_s)))
        threshold = max(
            _MIN_PLOT_HEIGHT_FRACTION * abs(peak.height), _MIN_PLOT_NOISE_SDS * outline.noise
        )
        is_above_threshold[peak_slice] = np.abs(denominator[peak_slice]) > threshold
    ratio = np.full(time_s.size, np.nan)
    ratio[is_above_threshold] = (
        scale * signals[numerator_index][is_above_threshold] / denominator[is_above_threshold]
    )
    stride = time_s.size // 20_000 + 1
    yield Plot("Time (s), aligned", label, [PlotSeries("", time_s[::stride], ratio[::stride])])
