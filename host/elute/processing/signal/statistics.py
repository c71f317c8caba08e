"""Reductions of short arrays, on which the argument handling of NumPy's own dominates the cost."""

import numpy as np

from elute.model.trace import Floats


def compute_quantile(values: Floats, fraction: float) -> float:
    """Return `np.quantile(values, fraction)`, for finite `values`."""
    index, weight = divmod(fraction * (values.size - 1), 1)
    upper_values = np.partition(values, int(index))[int(index) :]
    lower = upper_values.item(0)
    return lower + weight * (float(upper_values[1:].min()) - lower) if weight else lower


def integrate_trapezoid(values: Floats) -> float:
    """Return `np.trapezoid(values)`, for at least one value."""
    return float(values.sum()) - (values.item(0) + values.item(-1)) / 2
