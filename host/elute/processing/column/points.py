"""The data points of a column study, with the checks and tables common to all studies."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from elute.model.errors import InputError
from elute.model.study import Quantity, StudyTable
from elute.model.trace import Floats
from elute.model.warnings import Code, CodedWarning

_LEVEL_TOLERANCE = 0.005
_MAX_RSD = 0.25


class StudyPoints(NamedTuple):
    labels: Sequence[str]  # a line of a table, or a run's file
    files: Sequence[str | None]
    x: Floats
    y: Floats
    sds: Floats | None = None

    def check_levels(self, min_levels: int, variable_name: str) -> None:
        """Raise InputError unless `x`, described by `variable_name`, has `min_levels` distinct
        values.
        """
        ordered = np.sort(self.x)
        levels = 1 + np.count_nonzero(np.diff(ordered) > _LEVEL_TOLERANCE * np.abs(ordered[1:]))
        if levels < min_levels and np.unique(ordered).size < 10 * min_levels:
            raise InputError(
                f"this study needs {min_levels} or more different values of {variable_name}, and "
                f"there {'is 1' if levels == 1 else f'are {levels}'}. Add more points."
            )

    def build_curve_x(self) -> Floats:
        """Return log-spaced x values for plotting a fitted curve."""
        return np.geomspace(self.x.min(), self.x.max(), 200)

    def build_listing(self, headings: Mapping[str, tuple[str, str]], fitted: Floats) -> StudyTable:
        """Return a table of the points and `fitted` values. `headings` describes x and y."""
        x_key, y_key = headings
        rows = [
            {"file": file, x_key: x, y_key: y, "fitted": fitted_y}
            for file, x, y, fitted_y in zip(self.files, self.x, self.y, fitted, strict=True)
        ]
        all_headings = {"file": ("Run", ""), **headings, "fitted": ("Fitted", headings[y_key][1])}
        return StudyTable("Points", all_headings, rows)


def warn_if_imprecise(quantities: Sequence[Quantity]) -> Iterator[CodedWarning]:
    """Yield a warning that lists the `quantities` whose RSD exceeds `_MAX_RSD`."""
    imprecise_labels = [
        quantity.label
        for quantity in quantities
        if isinstance(quantity.value, float)
        and quantity.sd is not None
        and not quantity.sd <= _MAX_RSD * abs(quantity.value)
    ]
    if imprecise_labels:
        yield (
            Code.IMPRECISE(
                f"The RSD exceeds {_MAX_RSD:.0%} for: {'; '.join(imprecise_labels)}. Add points "
                "over a wider range."
            )
        )
