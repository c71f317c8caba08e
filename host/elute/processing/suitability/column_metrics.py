"""Peak metrics that depend on the column or on a neighbouring peak."""

from collections.abc import Sequence

from elute.model.method import Method
from elute.model.result import Peak, update_peak

_MIN_NEIGHBOUR_AREA_RATIO = 0.01  # Resolution from a smaller unnamed peak is not meaningful.


def compute_plate_count(rt_s: float, half_height_width_s: float) -> float:
    """Return the number of theoretical plates, by the half-height formula of USP <621>."""
    return 5.54 * (rt_s / half_height_width_s) ** 2


def compute_resolution(first: Peak, second: Peak) -> float | None:
    """Return the resolution from the half-height widths, or None if either is unknown."""
    if not first.width_s or not second.width_s:
        return None
    return 1.18 * abs(second.rt_s - first.rt_s) / (first.width_s + second.width_s)


def compute_base_resolution(first: Peak, second: Peak) -> float | None:
    """Return the resolution from the tangent base widths, or None if either is unknown."""
    if not first.base_width_s or not second.base_width_s:
        return None
    return 2 * abs(second.rt_s - first.rt_s) / (first.base_width_s + second.base_width_s)


def find_neighbour(peaks: Sequence[Peak], index: int, direction: int) -> Peak | None:
    """Return the nearest significant peak before (`direction` -1) or after (1) `peaks[index]`.

    A peak is significant if it is named, or has at least 1% of that peak's area.
    """
    min_area = _MIN_NEIGHBOUR_AREA_RATIO * abs(peaks[index].area)
    others = (
        peaks[other_index]
        for other_index in range(index + direction, len(peaks) if direction > 0 else -1, direction)
    )
    return next((peak for peak in others if peak.name or abs(peak.area) >= min_area), None)


def _find_reference_times_s(
    peaks: Sequence[Peak], method: Method
) -> dict[str | None, float | None]:
    """Return {compound name: reference time for its relative retention}; key None is the
    default.
    """
    rt_s_by_name = {peak.name.casefold(): peak.rt_s for peak in peaks if peak.name}
    references = {
        compound.name: compound.relative_to for compound in method.compounds if compound.relative_to
    }
    main = [method.impurities.main] if method.impurities else []
    default_reference = [
        *main,
        *references.values(),
        *(compound.name for compound in method.compounds if compound.reference),
        "",
    ][0]
    return {
        name: rt_s_by_name.get(reference.casefold())
        for name, reference in [(None, default_reference), *references.items()]
    }


def add_column_metrics(peaks: list[Peak], method: Method) -> list[Peak]:
    """Return `peaks` with retention factor, selectivity, plates, resolution and relative
    retention.

    `method` supplies the column's dead time and length, and the reference compounds.
    """
    column = method.column
    reference_times_s = _find_reference_times_s(peaks, method)

    def compute_retention_factor(peak: Peak | None) -> float | None:
        return peak.rt_s / column.dead_time_s - 1 if peak and column.dead_time_s else None

    updated_peaks = []
    for index, peak in enumerate(peaks):
        previous = find_neighbour(peaks, index, -1)
        plates = (
            compute_plate_count(peak.rt_s, peak.width_s) if peak.width_s and peak.rt_s > 0 else None
        )
        peak_k = compute_retention_factor(peak)
        previous_k = compute_retention_factor(previous)
        reference_s = reference_times_s.get(peak.name, reference_times_s[None])
        updated_peaks.append(
            update_peak(
                peak,
                k=peak_k,
                selectivity=peak_k / previous_k
                if peak_k and previous_k and previous_k > 0
                else None,
                plates=plates,
                plate_height_um=1e6 * column.length_m / plates
                if plates and column.length_m
                else None,
                resolution=compute_resolution(previous, peak) if previous else None,
                base_resolution=compute_base_resolution(previous, peak) if previous else None,
                effective_plates=plates * (peak_k / (1 + peak_k)) ** 2
                if plates and peak_k and peak_k > 0
                else None,
                relative_rt=peak.rt_s / reference_s if reference_s else None,
            )
        )
    return updated_peaks
