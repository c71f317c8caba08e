"""Determines which undetected compounds may have been present but were not measurable."""

from elute.model.flags import SATURATED
from elute.model.method import DEFAULT_METHOD
from elute.model.result import Result

# Logbooks store these strings, and the blank and alarm rules compare them. Do not reword them.
UNDER_SATURATION = "the signal is saturated where it is due"
REFERENCE_NOT_FOUND = "the peak that it is timed from was not found"
NOT_RECORDED = "the trace is missing where it is due"
DEVICE_FAULT = "an oven or an actuator was not as the method asks"
COVERED_BY_PEAK = "another peak covers the place where it is due"


def find_unmeasured_compounds(result: Result) -> dict[str, str]:
    """Return {name: reason} for the compounds that were not found and not measurable in
    `result`.
    """
    method = result.method or DEFAULT_METHOD
    trace = result.trace
    reasons = {}
    saturated_spans = [span[:2] for span in trace.suspect if span.flag == "clipped"]
    saturated_spans += [
        (peak.rt_s - half_width_s, peak.rt_s + half_width_s)
        for peak in result.peaks
        if SATURATED & set(peak.flags) and (half_width_s := (peak.width_s or 0) / 2)
    ]
    peak_spans = [
        (peak.rt_s - peak.width_s, peak.rt_s + peak.width_s)
        for peak in result.peaks
        if peak.width_s
    ]
    nominal_rt_s = method.compute_nominal_rts_s()
    for compound in method.compounds:
        if result.place_of(compound.name) is not None:
            continue
        rt_s = nominal_rt_s[compound.name]
        window_start_s = rt_s - compound.compute_tolerance_s(rt_s)
        window_end_s = rt_s + compound.compute_tolerance_s(rt_s)
        if any(
            start_s <= window_end_s and window_start_s <= end_s
            for start_s, end_s in saturated_spans
        ):
            reasons[compound.name] = UNDER_SATURATION
        elif any(
            span.flag == "device_fault" and span.start_s <= window_end_s for span in trace.suspect
        ):
            reasons[compound.name] = DEVICE_FAULT
        elif compound.relative_to and result.place_of(compound.relative_to) is None:
            reasons[compound.name] = REFERENCE_NOT_FOUND
        elif not trace.time_s[0] < rt_s < trace.time_s[-1] or any(
            gap.start_s <= rt_s <= gap.end_s for gap in trace.gaps
        ):
            reasons[compound.name] = NOT_RECORDED
        elif any(start_s <= rt_s <= end_s for start_s, end_s in peak_spans):
            reasons[compound.name] = COVERED_BY_PEAK
        elif (limit := result.limit_on(compound.name)) and limit.reason in (
            COVERED_BY_PEAK,
            NOT_RECORDED,
        ):
            reasons[compound.name] = limit.reason
    return reasons
