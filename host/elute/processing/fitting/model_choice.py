"""Selection of the peak shape and the number of peaks in a group, by Bayesian evidence."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from elute.model.trace import Floats
from elute.processing.fitting.model import FitWindow
from elute.processing.fitting.peak_fit import PeakGroupFit, build_initial_parameters, fit_peaks
from elute.processing.fitting.shapes import PeakShape
from elute.processing.signal.gaussian import WIDTH_SDS

# A real peak never matches a model exactly, so two components always fit better than one. A peak
# without its own apex must therefore meet all of the next five limits.
_MIN_EXCESS_CHI_SQUARED = 20.0
_MAX_REMAINING_EXCESS = 0.15  # fraction of the excess chi-squared left per added peak
_MIN_RESOLUTION = 0.42
_MIN_AREA_RATIO = 0.04  # of its neighbour's area
_MAX_WIDTH_RATIO = 1.6
# in larger groups the search is slow and inconclusive
_MAX_HIDDEN_PEAKS = 3
_MAX_PEAKS_WITH_HIDDEN = 5
_MAX_PEAKS_FOR_FULL_SEARCH = 2  # larger groups get fewer trial fits, for speed
_MAX_TRIAL_EXCESS = 0.5  # fraction of the excess left by a coarse fit with one more peak
_BEST_REFINEMENT_RATIO = 0.4  # fraction of that which a full search is assumed to leave, at best
_SHARED_SHAPE_SCALE = 0.005
_SCATTER_SCALES = (0.3, 1.2)


@dataclass(frozen=True)
class ModelSelection:
    best: PeakGroupFit
    candidates: list[PeakGroupFit]  # all fits with the same peak count


def select_model(
    window: FitWindow, initial_outlines: Floats, shapes: Sequence[PeakShape], count: int | None
) -> ModelSelection:
    """Return the best fit to `window` among `shapes`, adding hidden peaks if justified.

    `initial_outlines` has the apex, SD and height of each integrated peak. `count`, if given, fixes
    the number of peaks.
    """
    if count and count < len(initial_outlines):
        initial_outlines = initial_outlines[np.sort(np.argsort(-initial_outlines[:, 2])[:count])]
    selection = (_fit_single_peak if len(initial_outlines) == 1 else _fit_multiple_peaks)(
        window, initial_outlines, shapes
    )
    max_count = count or min(len(initial_outlines) + _MAX_HIDDEN_PEAKS, _MAX_PEAKS_WITH_HIDDEN)
    trial = selection
    while trial.best.count < max_count and (
        count or trial.best.excess_chi_squared > _MIN_EXCESS_CHI_SQUARED
    ):
        coarse_fit = _fit_additional_peak(window, trial.best, shapes)
        required_excess = (
            _MAX_REMAINING_EXCESS ** (coarse_fit.count - selection.best.count)
            * selection.best.excess_chi_squared
        )
        if not count and coarse_fit.excess_chi_squared > min(
            _MAX_TRIAL_EXCESS * trial.best.excess_chi_squared,
            required_excess / _BEST_REFINEMENT_RATIO,
        ):
            break
        trial = _fit_multiple_peaks(window, coarse_fit.outlines, shapes)
        if count or _is_added_peak_justified(trial.best, selection.best):
            selection = trial
        elif trial.best.count > selection.best.count + 1:
            break
    return selection


def _get_excess_chi_squared(fitted: PeakGroupFit) -> float:
    return fitted.excess_chi_squared


def _get_neg_log_evidence(fitted: PeakGroupFit) -> float:
    return fitted.neg_log_evidence


def _fit_single_peak(
    window: FitWindow, initial_outlines: Floats, shapes: Sequence[PeakShape]
) -> ModelSelection:
    """Fit each of `shapes` in turn, stopping when the residual is consistent with noise."""
    fits: list[PeakGroupFit] = []
    for shape in shapes:
        best_so_far = min(fits, key=_get_neg_log_evidence, default=None)
        fits.append(
            fit_peaks(
                window,
                shape,
                build_initial_parameters(
                    window, shape, best_so_far.outlines if best_so_far else initial_outlines
                ),
                1,
            )
        )
        if fits[-1].excess_chi_squared < _MIN_EXCESS_CHI_SQUARED:
            break
    return ModelSelection(min(fits, key=_get_excess_chi_squared), fits)


def _fit_multiple_peaks(
    window: FitWindow, start: Floats, shapes: Sequence[PeakShape]
) -> ModelSelection:
    """Fit each of `shapes` with equal peak shapes, then refit the best with unequal ones."""
    fits: list[PeakGroupFit] = []
    for shape in shapes:
        best_so_far = min(_list_valid_fits(fits), key=_get_neg_log_evidence, default=None)
        outlines = (
            best_so_far.outlines if best_so_far and best_so_far.excess_chi_squared < 1e3 else start
        )
        if not shape.is_fronting or any(map(_may_be_fronting, fits)) or not fits:
            fits.append(
                fit_peaks(
                    window,
                    shape,
                    build_initial_parameters(window, shape, outlines),
                    _SHARED_SHAPE_SCALE,
                )
            )
    is_large_group = len(start) > _MAX_PEAKS_FOR_FULL_SEARCH
    if is_large_group:
        shortlist = [min(fits, key=_get_neg_log_evidence)]
    else:
        shortlist = [fits[0], *sorted(fits[1:], key=_get_neg_log_evidence)[:2]]
    for shared_fit in shortlist:
        # Gaussians of unequal width too easily mimic a tailing pair.
        if (
            shared_fit.shape.parameters
            or shared_fit is min(fits, key=_get_neg_log_evidence)
            or shared_fit is fits[0]
        ):
            is_near = shared_fit.is_valid and _has_nearby_apexes(shared_fit, start)
            initial_parameters = (
                shared_fit.peaks
                if is_near
                else build_initial_parameters(window, shared_fit.shape, start)
            )
            fits += [
                fit_peaks(window, shared_fit.shape, initial_parameters, scatter_scale)
                for scatter_scale in _SCATTER_SCALES
            ]
    # Shape error is autocorrelated, so chi-squared overstates its significance and would favour
    # unequal peak shapes. Refit with the noise inflated.
    min_excess = min(map(_get_excess_chi_squared, _list_valid_fits(fits) or fits))
    if min_excess > _MIN_EXCESS_CHI_SQUARED:
        window = replace(
            window, noise_inflation=float(np.sqrt(1 + min_excess / (2 * len(start) + 2)))
        )
        competitive = sorted(
            (candidate for candidate in fits if candidate.excess_chi_squared < 20 * min_excess),
            key=_get_excess_chi_squared,
        )
        competitive = competitive[: 3 if is_large_group else 7]
        fits = [
            fit_peaks(window, candidate.shape, candidate.peaks, candidate.scatter_scale)
            for candidate in competitive
        ]
    return _select_by_evidence(fits)


def _may_be_fronting(fitted: PeakGroupFit) -> bool:
    """Return True if the shape allows tailing but a fitted peak shows almost none."""
    curves = fitted.curves
    centroid_offsets = (
        curves @ fitted.window.rows / (curves.sum(axis=1) + 1e-300) - fitted.outlines[:, 0]
    )
    return bool(fitted.shape.parameters) and bool(
        (centroid_offsets < 0.1 * fitted.outlines[:, 1]).any()
    )


def _has_nearby_apexes(fitted: PeakGroupFit, outlines: Floats) -> bool:
    """Return True if each fitted apex is within 1.5 SDs of that in `outlines`."""
    return bool((np.abs(fitted.outlines[:, 0] - outlines[:, 0]) < 1.5 * outlines[:, 1]).all())


def _select_by_evidence(fits: list[PeakGroupFit]) -> ModelSelection:
    valid_fits = _list_valid_fits(fits) or fits
    return ModelSelection(min(valid_fits, key=_get_neg_log_evidence), valid_fits)


def _list_valid_fits(fits: list[PeakGroupFit]) -> list[PeakGroupFit]:
    return [fitted for fitted in fits if fitted.is_valid]


def _fit_additional_peak(
    window: FitWindow, fitted: PeakGroupFit, shapes: Sequence[PeakShape]
) -> PeakGroupFit:
    """Return the best coarse fit with one more peak than `fitted`."""
    trial_shapes = [fitted.shape] if fitted.count > 1 else [shapes[0], fitted.shape]
    trials = [
        fit_peaks(
            window,
            shape,
            build_initial_parameters(window, shape, start),
            _SHARED_SHAPE_SCALE if len(start) == 2 else 0.3,
            is_coarse=True,
        )
        for start in _generate_split_outlines(fitted)
        for shape in dict.fromkeys(trial_shapes)
    ]
    return _select_by_evidence(trials).best


def _generate_split_outlines(fitted: PeakGroupFit) -> Iterator[Floats]:
    """Yield outlines with the worst-fitted peak split evenly, or with a rear or front shoulder."""
    outlines = fitted.outlines
    curves = fitted.curves
    squared_residual = gaussian_filter1d(fitted.residual, outlines[:, 1].min() / 2) ** 2
    index = int((curves / (curves.sum(axis=0) + 1e-3) @ squared_residual).argmax())
    apex, sd, height = outlines[index]
    others = np.delete(outlines, index, axis=0)
    for pair in (
        [(apex - 0.55 * sd, 0.6 * sd, 0.7 * height), (apex + 0.75 * sd, 0.6 * sd, 0.7 * height)],
        [(apex, 0.8 * sd, height), (apex + 1.9 * sd, 0.8 * sd, 0.2 * height)],
        [(apex - 1.9 * sd, 0.8 * sd, 0.2 * height), (apex, 0.8 * sd, height)],
    ):
        combined = np.vstack((others, pair))
        yield combined[np.argsort(combined[:, 0])]


def _is_added_peak_justified(larger_fit: PeakGroupFit, smaller_fit: PeakGroupFit) -> bool:
    """Return True if the additional peaks in `larger_fit` meet the limits for hidden peaks."""
    if (
        not larger_fit.is_valid
        or smaller_fit.excess_chi_squared - larger_fit.excess_chi_squared < _MIN_EXCESS_CHI_SQUARED
    ):
        return False
    if (
        larger_fit.excess_chi_squared
        > _MAX_REMAINING_EXCESS ** (larger_fit.count - smaller_fit.count)
        * smaller_fit.excess_chi_squared
    ):
        return False
    apexes, sds, _ = larger_fit.outlines.T
    # Compare each new peak with its nearest neighbour.
    matched = {int(np.abs(apexes - apex).argmin()) for apex in smaller_fit.outlines[:, 0]}
    for index in set(range(larger_fit.count)) - matched:
        resolutions = 1.18 * np.abs(apexes - apexes[index]) / (WIDTH_SDS * (sds + sds[index]))
        neighbour = int(np.argsort(resolutions)[1])
        area_ratio = larger_fit.areas[index] / larger_fit.areas[neighbour]
        width_ratio = sds[index] / sds[neighbour]
        if (
            resolutions[neighbour] < _MIN_RESOLUTION
            or min(area_ratio, 1 / area_ratio) < _MIN_AREA_RATIO
        ):
            return False
        if max(width_ratio, 1 / width_ratio) > _MAX_WIDTH_RATIO:
            return False
    return True
