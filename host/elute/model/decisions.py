"""The integrator's choices for each peak, stored so that other runs of a series can repeat them."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import ConfigDict, Field, with_config


@with_config(ConfigDict(extra="forbid", allow_inf_nan=False))  # applies in a calibration's file
@dataclass(frozen=True)
class Decision:
    rt_s: float
    width_s: Annotated[float, Field(gt=0)]  # at half height
    share: Annotated[float, Field(ge=0)]  # approximate fraction of the run's total area
    front_s: Annotated[float, Field(ge=0)]  # from the apex to the peak's start
    tail_s: Annotated[float, Field(ge=0)]  # to its end
    is_rider: bool | None = None  # None if the peak is not on another's flank
    is_split: bool | None = None  # from a larger neighbour; None if there is no such neighbour


Decisions = tuple[Decision, ...]  # in order of time
