"""The method's section that overrides automatic integration."""

from collections.abc import Mapping
from typing import Literal, Self

from pydantic import Field, model_validator

from elute.model.method.region import Positive, Region
from elute.model.section import Name, Section

_REQUIRED_EVENT_KEYS = {
    "peak": {"start_s", "end_s"},
    "split": {"at_s"},
    "min_area": {"area"},
    "min_height": {"height"},
    "horizontal": {"start_s"},
    "merge": {"start_s", "end_s"},
    "remove": {"at_s"},
    "start": {"at_s", "to_s"},
    "end": {"at_s", "to_s"},
}


class Event(Region):
    """A timed integration event. Up to 500.

    It covers the peaks with an apex from `start_s` to `end_s`. A peak whose baseline or limits it
    sets is flagged `manual`. No area is counted twice.

    | `kind` | Requires | Effect |
    |---|---|---|
    | `off` | | Omits the peaks. Neighbours keep their areas. |
    | `min_area` | `area` | Overrides `min_area` under `[integration]`. |
    | `min_height` | `height` | Omits lower peaks. |
    | `negative_on`, `negative_off` | | Overrides `negative_peaks`. |
    | `valley` | | Draws the baseline from valley to valley. |
    | `horizontal` | `start_s` | Holds the baseline at the signal level at `start_s`. |
    | `merge` | `start_s`, `end_s` | Sums the peaks into one, without what lies between them. |
    | `skim` | | Tangent-skims each peak that is fused to a taller one. |
    | `drop` | | Separates each rider by a perpendicular drop; it takes the flank beyond it. |
    | `peak` | `start_s`, `end_s` | Forces one peak over a straight baseline between the times. |
    | `split` | `at_s` | Adds a perpendicular drop, or moves a close one, if nearer than the apex. |
    | `start`, `end` | `at_s`, `to_s` | Moves that limit of the peak at `at_s`. |
    | `remove` | `at_s` | Omits that peak. Neighbours keep their areas. |

    `merge` does not cross a peak of the opposite sign, and finding only one peak is no error. A
    peak beneath a forced `peak` keeps the area under its baseline. With `start` and `end`, a drop
    moves the neighbour's limit too, and a peak that is passed is absorbed; a baseline end lands on
    the trace, and the cluster's baseline pivots with it but crosses no valley.

    The order is: `baseline`; `merge`, `skim` and `drop` as written; `valley`, `horizontal`, `peak`,
    `split`, `start` and `end`, `remove`; then `off` and the minimums. There is a warning for an
    event that cannot be applied, and for a `peak` whose baseline starts on a flank or cuts the
    trace.
    """

    kind: Literal[
        "off",
        "valley",
        "horizontal",
        "peak",
        "split",
        "merge",
        "skim",
        "drop",
        "min_area",
        "min_height",
        "negative_on",
        "negative_off",
        "remove",
        "start",
        "end",
    ]
    """One of the kinds above."""
    at_s: float | None = None
    """Time of the split, or a time within the peak. For `skim` and `drop`, it selects one peak in
    place of a range.
    """
    to_s: float | None = None
    """`start`, `end`: the new limit."""
    offset: float | None = Field(None, gt=-1e30, lt=1e30)
    """`start`, `end`: height of the baseline above the trace at `to_s`."""
    area: float | None = Field(None, ge=0)
    """Minimum area, in signal unit × s."""
    height: float | None = Field(None, ge=0)
    """Minimum height, in signal units."""
    channel: Name | None = None
    """Restricts the event to this channel."""
    follows: Name | None = None
    """A compound on the same channel, not switched `off`. The event's times shift by its drift from
    `rt_s`. If it is not found, they stay as written, with a warning.
    """
    follows_rt_s: Positive | None = None
    """The retention time at which the times apply unshifted, in place of that compound's `rt_s`."""

    def shift_to_rt(self, rt_s: float) -> Self:
        """Return this event shifted by the drift of the compound that it follows, now at `rt_s`."""
        shift_s = rt_s - (self.follows_rt_s or rt_s)
        times_s = {key: getattr(self, key) for key in ("start_s", "end_s", "at_s", "to_s")}
        return self.model_copy(update={k: t + shift_s for k, t in times_s.items() if t is not None})

    @model_validator(mode="after")
    def _validate_keys(self) -> Self:
        required = _REQUIRED_EVENT_KEYS.get(self.kind, set())
        if self.kind in ("skim", "drop") and self.at_s is not None:
            required = {"at_s"}
        optional = {"channel"} if "at_s" in required else {"channel", "start_s", "end_s"}
        optional |= {"offset"} if "to_s" in required else set()
        optional |= {"follows", "follows_rt_s"} if self.follows else set()
        self._check_keys(self.kind, required, optional)
        return self


class Filter(Region):
    """A smoothing filter. Up to 50.

    Peak detection needs none. A filter broadens and lowers peaks and raises S/N, so keep it under a
    third of the narrowest peak's width. Over half, it can change areas, and gives a warning. A
    moving average as long as a pump stroke cancels its ripple.
    """

    kind: Literal["moving_average", "gaussian", "hamming", "savitzky_golay", "median"]
    """`"moving_average"`, `"gaussian"`, `"hamming"`, `"savitzky_golay"` (quadratic) or `"median"`.
    """
    width_s: Positive
    """Full window; for `gaussian`, the width at half height."""


class Integration(Section):
    """Overrides of the automatic integration. See docs/reference/integration.md."""

    baseline: Literal["auto", "drop", "valley"] = "auto"
    """`"auto"`; `"drop"`: fused peaks share one baseline and none is skimmed; or `"valley"`: valley
    to valley.
    """
    shoulders: bool = True
    """With `false`, a shoulder with no apex stays in its parent, which is flagged `unresolved`."""
    min_area: float = Field(0.0, ge=0)
    """Smaller peaks are omitted. In signal unit × s."""
    negative_peaks: bool = True
    """With `false`, negative peaks are omitted, but still do not pull the baseline down."""
    blank: str | None = None
    """A run to subtract, relative to the method. It must cover the run, in the same unit."""
    events: list[Event] = Field([], alias="event", max_length=500)
    """Timed integration events."""
    filters: list[Filter] = Field([], alias="filter", max_length=50)
    """Smoothing filters."""

    def anchor_events(self, rt_s: Mapping[str, float]) -> Self:
        """Return a copy whose events have `follows_rt_s` set from `rt_s`, which is by compound
        name.

        A calibration may later change the compounds' times, and must not move the events.
        """
        rts_by_key_s = {name.casefold(): time_s for name, time_s in rt_s.items()}
        events = []
        for event in self.events:
            if event.follows and not event.follows_rt_s:
                if event.follows.casefold() not in rts_by_key_s:
                    raise ValueError(
                        f"an event follows {event.follows!r}, and no [[compound]] has that name. "
                        "Check the spelling, or add it"
                    )
                event = event.model_copy(
                    update={"follows_rt_s": rts_by_key_s[event.follows.casefold()]}
                )
            events.append(event)
        return self.model_copy(update={"events": events})
