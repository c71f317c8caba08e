"""Selects a channel of a file by name, wavelength or number."""

from collections.abc import Sequence

from elute.files.source import Channel
from elute.model.channels import match_channels
from elute.model.errors import InputError


class ChannelNotFoundError(InputError):
    """No channel matches the selector. An ambiguous selector raises a plain InputError."""


def format_channel_names(channels: Sequence[Channel]) -> str:
    """Return the quoted names of `channels`, abbreviated if there are more than 12."""
    names = [repr(channel.name) for channel in channels]
    return ", ".join([*names[:11], "...", names[-1]] if len(names) > 12 else names)


def select_channel(channels: Sequence[Channel], selector: str | None) -> Channel:
    """Return the one channel that matches `selector`, or the first detector if that is None."""
    if selector is None:
        return next((channel for channel in channels if channel.is_detector), channels[0])
    matches = [
        channels[index]
        for index in match_channels([channel.name for channel in channels], selector)
    ]
    if not matches:
        raise ChannelNotFoundError(
            f"it has no channel {selector!r}. Choose from: {format_channel_names(channels)}."
        )
    if len(matches) > 1:
        raise InputError(
            f"more than one channel matches {selector!r}. Choose from: "
            f"{format_channel_names(matches)}."
        )
    return matches[0]
