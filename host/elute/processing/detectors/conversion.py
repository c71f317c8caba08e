"""Conversion of a trace from volts to its detector's unit, with range warnings."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
lazy from scipy.interpolate import CubicSpline

from elute.model.method import Method
from elute.model.method.compound import Compound
from elute.model.method.control import Channel
from elute.model.method.detector import Detector
from elute.model.trace import Floats, Gap, Span, Trace
from elute.model.units import get_conversion_factor
from elute.model.warnings import Code, CodedWarning
from elute.processing.detectors import fringe, responses
from elute.processing.signal.windows import find_true_runs

_INITIAL_BASELINE_FRACTION = 0.03  # of a run, at its start, in which nothing has eluted
_MAX_LINEAR_CD_AU = 0.1  # here 1 + 2.303 A is 2% short of 10^A
_MAX_IMBALANCE_ERROR = 0.02
_MIN_ACHIRAL_HEIGHT_SDS = 20


def convert_trace(trace: Trace, channel: Channel, method: Method, other: Trace | None) -> Trace:
    """Return `trace`, which is in volts, converted by the detector of `channel` in `method`.

    `other` is the fluorescence trace for FDCD, or the absorbance trace for CD.
    """
    detector = channel.detector
    assert detector is not None
    # the chopper already subtracted the dark level
    if trace.method and trace.method.chopper:
        detector = detector.model_copy(update={"dark_v": 0.0})
    per_v = get_conversion_factor("V", trace.signal_unit)
    volts = trace.signal / per_v
    finite_volts = volts[np.isfinite(volts)]
    if not finite_volts.size:
        return trace
    baseline_v = float(
        np.median(finite_volts[: max(5, int(_INITIAL_BASELINE_FRACTION * finite_volts.size))])
    )
    auxiliary = np.zeros(volts.size)
    imbalance = detector.imbalance
    suspect = [*(other.suspect if other else ())]
    if other and detector.kind == "fdcd":
        fluorescence_v = _resample_to_trace(trace, other) / get_conversion_factor(
            "V", other.signal_unit
        )
        if achiral := find_achiral_compound(detector, method):
            imbalance = _measure_beam_imbalance(
                trace, volts / detector.lock_in_gain, fluorescence_v, method, achiral
            )
        auxiliary = (imbalance or 0) * fluorescence_v
    elif other:
        auxiliary = _resample_to_trace(trace, other) / get_conversion_factor(
            detector.units[0], other.signal_unit
        )
    elif detector.kind == "michelson":
        light_fraction = responses.compute_light_fraction(detector, volts, baseline_v)
        dark = fringe.fit_dark_level(light_fraction)
        auxiliary = dark - responses.compute_light_fraction(
            detector, np.array(baseline_v), baseline_v
        )
        suspect += _convert_mask_to_spans(
            fringe.mark_near_dark_peaks(light_fraction - dark), trace.time_s, "near_dark"
        )

    def convert_volts(volts: Floats, auxiliary: Floats) -> Floats:
        return channel.default_unit_factor * responses.convert_to_units(
            detector, volts, baseline_v, auxiliary
        )

    def convert_gap(gap: Gap) -> Gap:
        length_s = gap.end_s - gap.start_s
        middle_s = np.array([(gap.start_s + gap.end_s) / 2])
        mean_v = np.array([gap.area / per_v / length_s])
        mean = convert_volts(mean_v, np.interp(middle_s, trace.time_s, auxiliary))
        return gap._replace(area=float(mean[0]) * length_s)

    signal = convert_volts(volts, auxiliary)
    out_of_range = _find_out_of_range_spans(detector, volts, baseline_v, trace.time_s)
    warnings = [*_generate_warnings(detector, trace, baseline_v, out_of_range, auxiliary)]
    if detector.kind == "fdcd" and imbalance is None:
        remedy = (
            f"{detector.achiral} was not found"
            if detector.achiral
            else "Set detector.achiral to an achiral compound"
        )
        warnings.append(
            Code.BEAM_IMBALANCE(
                "The beam imbalance was not subtracted, and may account for an entire peak. "
                f"{remedy}."
            )
        )
    return replace(
        trace,
        signal=signal,
        signal_unit=channel.signal_unit,
        gaps=tuple(map(convert_gap, trace.gaps)),
        suspect=(*trace.suspect, *out_of_range, *suspect),
        warnings=(*trace.warnings, *warnings),
        provenance=replace(
            trace.provenance,
            detector=_describe_detector(detector, baseline_v, imbalance),
            beam_imbalance=imbalance,
        ),
    )


def _resample_to_trace(trace: Trace, other: Trace) -> Floats:
    """Return the signal of `other` at the times of `trace`.

    The channels are sampled alternately. A spline is used as linear interpolation lowers peaks.
    """
    is_finite = np.isfinite(other.signal)
    time_s = other.time_s[is_finite]
    signal = other.signal[is_finite]
    if other.gaps or time_s.size < 2:
        return np.interp(trace.time_s, time_s, signal)
    return CubicSpline(time_s, signal)(trace.time_s.clip(time_s[0], time_s[-1]))


def find_achiral_compound(detector: Detector, method: Method) -> Compound | None:
    """Return the compound of `method` that `detector.achiral` names, or None."""
    name = (detector.achiral or "").casefold()
    return next(
        (compound for compound in method.compounds if compound.name.casefold() == name), None
    )


def _measure_beam_imbalance(
    trace: Trace, volts: Floats, fluorescence_v: Floats, method: Method, compound: Compound
) -> float | None:
    """Return the beam imbalance from the achiral `compound`, or None if it has no peak.

    Synovec (1986) eq. 107: the signal under an achiral peak is due to the imbalance alone.
    """
    rt_s = method.compute_nominal_rts_s()[compound.name]
    in_window = (np.abs(trace.time_s - rt_s) <= compound.compute_tolerance_s(rt_s)) & np.isfinite(
        volts
    )
    fluorescence = fluorescence_v[in_window]
    if (
        fluorescence.size < 8
        or np.ptp(fluorescence)
        <= _MIN_ACHIRAL_HEIGHT_SDS * np.median(np.abs(np.diff(fluorescence, 3))) / 3
    ):
        return None
    design = np.column_stack(
        (fluorescence, np.ones(fluorescence.size), trace.time_s[in_window] - rt_s)
    )
    return float(np.linalg.lstsq(design, volts[in_window])[0][0])


def _find_out_of_range_spans(
    detector: Detector, volts: Floats, baseline_v: float, time_s: Floats
) -> list[Span]:
    """Return the spans in which the light level is outside the measurable range."""
    if detector.kind not in ("absorbance", "critical-angle", "michelson"):
        return []
    light_fraction = responses.compute_light_fraction(detector, volts, baseline_v)
    is_out_of_range = (light_fraction <= responses.MIN_LIGHT_FRACTION) & (
        detector.kind != "michelson"
    )
    is_out_of_range |= (light_fraction >= 0.99) & (detector.kind != "absorbance")
    return _convert_mask_to_spans(is_out_of_range, time_s, "clipped")


def _convert_mask_to_spans(mask: NDArray[np.bool_], time_s: Floats, flag: str) -> list[Span]:
    runs = find_true_runs(mask)
    return [Span(float(time_s[first]), float(time_s[end - 1]), flag) for first, end in runs]


def _generate_warnings(
    detector: Detector, trace: Trace, baseline_v: float, out_of_range: list[Span], auxiliary: Floats
) -> Iterator[CodedWarning]:
    if out_of_range:
        yield (
            Code.OUT_OF_RANGE(
                "The light level is outside the measurable range, first at "
                f"{out_of_range[0].start_s:.1f} s. Inject less, and check the lamp, lit_v and "
                "dark_v."
            )
        )
    if detector.kind == "absorbance" and abs(baseline_v - detector.dark_v) < 0.02:
        yield Code.OUT_OF_RANGE(
            "The baseline is within 20 mV of the dark level. Check the lamp, and dark_v."
        )
    if trace.gaps and not responses.compute_units_per_v(detector):
        yield Code.MISSING_POINTS(
            "The detector's response is nonlinear, so the area across a gap is approximate."
        )
    if detector.kind == "cd":
        if detector.absorbance + auxiliary.max() > _MAX_LINEAR_CD_AU:
            yield (
                Code.NON_LINEAR(
                    f"The absorbance exceeds {_MAX_LINEAR_CD_AU} AU, so the CD signal is at least "
                    "2% low. Inject less."
                )
            )
        error = abs((detector.imbalance or 0) / (detector.dissymmetry or math.inf))
        # otherwise it was divided out
        if error > _MAX_IMBALANCE_ERROR and not auxiliary.any():
            yield Code.BEAM_IMBALANCE(
                f"The beam imbalance can cause an error of {error:.0%} in CD areas. Balance the "
                "beams."
            )


def _describe_detector(detector: Detector, baseline_v: float, imbalance: float | None) -> str:
    """Return a description of `detector` and its operating point, for the trace's provenance."""
    baseline_fraction = float(
        responses.compute_light_fraction(detector, np.array(baseline_v), baseline_v)
    )
    if detector.kind == "absorbance":
        lit_v = baseline_v if detector.lit_v is None else detector.lit_v
        return f"photodiode, {lit_v:.5g} V lit and {detector.dark_v:.5g} V dark"
    if detector.kind == "michelson":
        noise = np.array(abs(baseline_fraction) * detector.flicker_percent / 100)
        return (
            f"Michelson interferometer, extinction {baseline_fraction:.2g}; detection limit "
            f"{responses.compute_michelson_absorbance(noise):.2g} AU at "
            f"{detector.flicker_percent:g}% flicker"
        )
    if detector.kind == "critical-angle":
        critical_rad = math.asin((detector.eluent_index or 0) / (detector.window_index or 1))
        inside_deg = math.degrees(
            critical_rad - responses.compute_incidence_rad(detector, baseline_fraction)
        )
        return (
            f"critical-angle cell, {baseline_fraction:.1%} transmitted, "
            f"{inside_deg:.2g}° inside that angle"
        )
    if detector.kind in ("cd", "fdcd"):
        name = "circular dichroism" if detector.kind == "cd" else "fluorescence-detected CD"
        source = f", from {detector.achiral}" if detector.achiral else ""
        return name + ("" if imbalance is None else f", beam imbalance {imbalance:.3g}{source}")
    per_v = responses.compute_units_per_v(detector)
    unit = detector.units[0]
    return f"{detector.kind.replace('-', ' ')}, {per_v:.5g} {unit} a volt"
