"""The method's sections for deconvolution, peak fitting and trace-level search."""

from itertools import pairwise
from typing import Literal, Self

from pydantic import Field, model_validator

from elute.model.method.region import Positive, Region
from elute.model.section import Section

MAX_PEAKS_PER_FIT = 12
ShapeName = Literal["auto", "gaussian", "emg", "generalised", "standard"]


class Response(Section):
    """The instrument response, to remove extra-column broadening. Set one of the keys.
    See docs/how-to/broadening.md.
    """

    file: str | None = None
    """A run recorded with no column, relative to the method."""
    time_constant_s: float | None = Field(None, ge=1e-6, le=1e4)
    """Time constant of an exponential response, 1 µs to 10,000 s."""

    @model_validator(mode="after")
    def _validate_source(self) -> Self:
        if bool(self.file) == bool(self.time_constant_s):
            raise ValueError("set either file or time_constant_s")
        return self


class FitGroup(Region):
    """Constraints on the fit of one group of peaks. Up to 200, which may not overlap."""

    start_s: float
    """Earliest apex in the group."""
    end_s: float
    """Latest apex in the group."""
    count: int | None = Field(None, ge=1, le=MAX_PEAKS_PER_FIT)
    """Number of peaks, 1 to 12."""
    min_width_s: Positive | None = None
    """Minimum width at half height."""
    max_width_s: Positive | None = None
    """Maximum width at half height."""
    shape: ShapeName | None = None
    """Overrides `shape` under `[fit]`."""

    @model_validator(mode="after")
    def _validate_widths(self) -> Self:
        if self.min_width_s and self.max_width_s and self.min_width_s > self.max_width_s:
            raise ValueError("min_width_s is more than max_width_s. Swap them")
        return self


class Fit(Section):
    """Curve fitting of overlapping peaks. An empty `[fit]` enables it.

    See docs/how-to/overlaps.md.
    """

    shape: ShapeName = "auto"
    """`"auto"`, `"gaussian"`, `"emg"`, `"generalised"` or `"standard"`."""
    standard: str | None = None
    """A run whose resolved peaks supply the shapes, relative to the method."""
    groups: list[FitGroup] = Field([], alias="group", max_length=200)
    """Constraints on particular groups."""

    @model_validator(mode="after")
    def _validate_no_overlap(self) -> Self:
        ordered = sorted(self.groups, key=lambda group: group.start_s)
        for earlier, later in pairwise(ordered):
            if later.start_s < earlier.end_s:
                raise ValueError(f"two groups overlap at {later.start_s:g} s. Merge them")
        return self


class TraceLevelSearch(Section):
    """Enables the search for peaks buried in noise. It is written `[buried]` or `[trace]`.
    See docs/how-to/buried-peaks.md.
    """

    false_peaks_per_run: float = Field(0.1, ge=1e-6, le=2)
    """Maximum mean number of false peaks from noise alone, 1e-6 to 2."""
