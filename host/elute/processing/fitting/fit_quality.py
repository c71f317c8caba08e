"""Fitted areas, their uncertainty and the acceptance criteria for a fit."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from elute.model.trace import Floats
from elute.processing.fitting.model_choice import ModelSelection
from elute.processing.fitting.peak_fit import PeakGroupFit

_MAX_RESIDUAL_FRACTION = 0.05  # of a peak's area, left unexplained under it
_MAX_AREA_RSD = 0.25
# Relative deviation of a real peak from its model over half its width, even if not observed.
_UNDETECTABLE_SHAPE_ERROR = 0.003
_MIN_MODEL_WEIGHT = 0.15


def estimate_areas(selection: ModelSelection) -> tuple[Floats, Floats]:
    """Return the areas, in row units, averaged over the fits in `selection` by evidence, and
    SDs.

    The SDs include the spread between the fits and the unexplained residual.
    """
    best = selection.best
    candidates = selection.candidates
    scores = np.array([candidate.neg_log_evidence for candidate in candidates])
    weights = np.exp(-(scores - scores.min()) / 2)
    area_fractions = np.array([candidate.areas / candidate.areas.sum() for candidate in candidates])
    areas = weights @ area_fractions / weights.sum() * best.areas.sum()
    # No shape is exact, so the evidence is overconfident: flatten the weights.
    excess_chi_squares = np.array([candidate.excess_chi_squared for candidate in candidates])
    weights = np.maximum(
        np.sqrt(weights),
        _MIN_MODEL_WEIGHT * (excess_chi_squares < 6 * best.excess_chi_squared),
    )
    shape_error = (
        _UNDETECTABLE_SHAPE_ERROR * np.sqrt(2 * best.outlines[:, 1].mean()) / best.window.sd
    )
    variances = [
        candidate.compute_area_sds(np.hypot(1, shape_error)) ** 2 + (candidate.areas - areas) ** 2
        for candidate, weight in zip(candidates, weights, strict=True)
        if weight > 0.005
    ]
    variance = np.average(variances, 0, weights[weights > 0.005])
    # Unequal widths may only compensate for a missing shape, so include the difference from the
    # most constrained fit.
    most_constrained = min(
        candidates,
        key=lambda candidate: (candidate.scatter_scale, candidate.excess_chi_squared),
    )
    return areas, np.sqrt(
        variance
        + _MIN_MODEL_WEIGHT * (most_constrained.areas - areas) ** 2
        + _compute_unexplained_areas(best) ** 2
    )


def describe_fit_failure(
    best: PeakGroupFit, sds: Floats, peak_indices: list[int], min_count: int
) -> str:
    """Return the reason to reject the fit `best`, or "" if it is acceptable.

    `sds` are its area SDs. `peak_indices` are the peaks to report, of which `min_count` are needed.
    """
    if len(peak_indices) < min_count or not best.is_valid:
        return "the fit did not resolve one of its peaks"
    if (
        _compute_unexplained_areas(best)[peak_indices]
        > _MAX_RESIDUAL_FRACTION * best.areas[peak_indices]
    ).any():
        return f"the residual is over {_MAX_RESIDUAL_FRACTION:.0%} of a peak's area"
    if (
        np.abs(best.residual).sum() - best.window.noise * best.residual.size
        > _MAX_RESIDUAL_FRACTION * best.areas.sum()
    ):
        return f"the residual is over {_MAX_RESIDUAL_FRACTION:.0%} of the group's area"
    if not (sds[peak_indices] <= _MAX_AREA_RSD * best.areas[peak_indices]).all():
        return f"an area would be uncertain by over {_MAX_AREA_RSD:.0%}"
    return ""


def _compute_unexplained_areas(fitted: PeakGroupFit) -> Floats:
    """Return the area of the residual in excess of noise under each peak."""
    curves = fitted.curves
    smoothing_sd = fitted.outlines[:, 1].min() / 2 + 0.3
    noise = fitted.window.noise / np.sqrt(2 * np.sqrt(np.pi) * smoothing_sd)
    excess_residual = np.maximum(
        np.abs(gaussian_filter1d(fitted.residual, smoothing_sd)) - 2 * noise, 0
    )
    return (
        curves / (curves.sum(axis=0) + 0.02 * curves.max(axis=1).min() + 1e-300) @ excess_residual
    )
