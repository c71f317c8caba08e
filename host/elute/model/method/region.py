"""A time range of a run, which several of the method's sections extend."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from elute.model.section import Section

Positive = Annotated[float, Field(gt=0)]


class Region(Section):
    """A time range. An omitted limit is the start or the end of the run."""

    start_s: float | None = None
    """Start of the time range, if not the start of the run."""
    end_s: float | None = None
    """End of the time range, if not the end of the run."""

    @property
    def span_s(self) -> tuple[float, float]:
        start_s = -math.inf if self.start_s is None else self.start_s
        return start_s, math.inf if self.end_s is None else self.end_s

    def contains_time(self, time_s: float) -> bool:
        return self.span_s[0] <= time_s <= self.span_s[1]

    @model_validator(mode="after")
    def _validate_order(self) -> Self:
        if self.span_s[0] >= self.span_s[1]:
            raise ValueError("end_s must be later than start_s")
        return self
