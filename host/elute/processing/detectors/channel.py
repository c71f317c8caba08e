"""Applies a method's channel settings to a trace: the delay and the detector conversion."""

from dataclasses import replace

from elute.model.errors import InputError
from elute.model.method import Method
from elute.model.method.control import Channel
from elute.model.trace import Conversion, Trace
from elute.model.units import find_conversion_factor
from elute.model.warnings import Code
from elute.processing.detectors.conversion import convert_trace, find_achiral_compound


def apply_channel_settings(
    trace: Trace, method: Method | None, other: Trace | None = None
) -> Trace:
    """Return `trace` with the delay and detector of its channel in `method` applied.

    A trace converted with different settings is converted again from its volts. `other` is the
    trace of the channel that `find_required_channel` names.
    """
    if not method or not method.channels:
        return trace
    provenance = trace.provenance
    if not (channel := _find_channel(trace, method)):
        if provenance.conversion or not any(candidate.detector for candidate in method.channels):
            return trace
        return _warn_detector_not_applied(
            trace, f"none of its channels is called {trace.channel!r}"
        )
    if not (detector := channel.detector):
        return _apply_delay(_warn_if_scale_differs(trace, channel), channel)
    if _is_converted(trace, channel, method):
        return trace
    previous_conversion = provenance.conversion
    is_raw = not (provenance.decoding or provenance.sharpening)
    trace = _apply_delay(
        previous_conversion.volts if previous_conversion and is_raw else trace, channel
    )
    if find_conversion_factor(trace.signal_unit, "V") and is_raw:
        channel_method = method.select_channel(channel.name)
        try:
            converted_trace = convert_trace(
                trace,
                channel,
                channel_method,
                _convert_companion_trace(other, channel, channel_method),
            )
        # a failed conversion must not prevent opening the run
        except InputError as error:
            converted_trace = _add_conversion_warning(
                trace, f"The trace was not converted from volts: {error}"
            )
        settings = _get_conversion_settings(channel, method)
        return converted_trace.with_provenance(conversion=Conversion(trace, channel, settings))
    if trace.signal_unit in detector.units and not previous_conversion:
        return trace
    remedy = "" if trace.signal_unit else ". If it is, name its column `signal (V)`"
    return _warn_detector_not_applied(trace, f"this trace is not raw volts{remedy}")


def find_required_channel(trace: Trace, method: Method | None) -> str | None:
    """Return the name of the second channel that `method` needs to convert `trace`, or None.

    That is the fluorescence channel for FDCD, or the absorbance channel for CD.
    """
    if not (method and (channel := _find_channel(trace, method))):
        return None
    companion = _find_companion_channel(channel, method)
    return companion.name if companion and not _is_converted(trace, channel, method) else None


def _get_conversion_settings(channel: Channel, method: Method) -> object:
    """Return the settings on which the conversion of `channel` depends, for comparison."""
    channel_method = method.select_channel(channel.name)
    return channel_method.channels, channel.detector and find_achiral_compound(
        channel.detector, channel_method
    )


def _is_converted(trace: Trace, channel: Channel, method: Method) -> bool:
    conversion = trace.provenance.conversion
    return bool(conversion and conversion.settings == _get_conversion_settings(channel, method))


def _find_channel(trace: Trace, method: Method) -> Channel | None:
    """Return the channel of `method` named like `trace`, or the only one if each has just one."""
    channel = method.get_channel(trace.channel)
    is_named = channel and channel.name.casefold() == (trace.channel or "").casefold()
    return channel if is_named or trace.channel_count == len(method.channels) == 1 else None


def _warn_if_scale_differs(trace: Trace, channel: Channel) -> Trace:
    """Return `trace`, with a warning if it was not recorded with the scale of `channel`.

    `units_per_v` is applied only during acquisition.
    """
    recorded_channel = trace.method and trace.method.get_channel(trace.channel)
    if recorded_channel and not recorded_channel.detector:
        differs = (recorded_channel.unit, recorded_channel.scale) != (channel.unit, channel.scale)
    else:
        differs = (
            bool(find_conversion_factor(trace.signal_unit, "V"))
            and trace.signal_unit != channel.unit
        )
    if not (differs and channel.units_per_v) or trace.provenance.is_replay:
        return trace
    return _add_conversion_warning(
        trace,
        "The method's units_per_v was not applied, because it applies only during acquisition. "
        f"The signal is in {trace.signal_unit}, as recorded.",
    )


def _find_companion_channel(channel: Channel, method: Method) -> Channel | None:
    """Return the other channel of `method` if the detector of `channel` needs its signal."""
    companion = next((candidate for candidate in method.channels if candidate is not channel), None)
    is_needed = (
        companion and channel.detector and channel.detector.requires_channel(companion.detector)
    )
    return companion if is_needed else None


def _convert_companion_trace(other: Trace | None, channel: Channel, method: Method) -> Trace | None:
    """Return `other` converted, or None if `channel` does not need it.

    Raises InputError if it is missing or in the wrong unit.
    """
    if not (companion := _find_companion_channel(channel, method)):
        return None
    if not other:
        raise InputError(f"its detector needs channel {companion.name!r} too, in the same file.")
    other = apply_channel_settings(other, method)
    if not find_conversion_factor(
        other.signal_unit, companion.detector.units[0] if companion.detector else "V"
    ):
        raise InputError(
            f"its detector needs channel {companion.name!r}, which is in another unit."
        )
    return other


def _apply_delay(trace: Trace, channel: Channel) -> Trace:
    """Return `trace` shifted by `channel.delay_s`.

    Only native runs are shifted: an exported trace does not record whether it already was.
    """
    shift_s = channel.delay_s - trace.provenance.delay_s
    if not (shift_s and trace.method and "delay_s" in channel.model_fields_set):
        return trace
    return replace(
        trace,
        time_s=trace.time_s - shift_s,
        gaps=tuple(
            gap._replace(start_s=gap.start_s - shift_s, end_s=gap.end_s - shift_s)
            for gap in trace.gaps
        ),
        suspect=tuple(
            span._replace(start_s=span.start_s - shift_s, end_s=span.end_s - shift_s)
            for span in trace.suspect
        ),
        provenance=replace(trace.provenance, delay_s=channel.delay_s),
    )


def _warn_detector_not_applied(trace: Trace, reason: str) -> Trace:
    return _add_conversion_warning(
        trace, f"The method's detector was not applied, because {reason}."
    )


def _add_conversion_warning(trace: Trace, message: str) -> Trace:
    return replace(
        trace, warnings=tuple(dict.fromkeys((*trace.warnings, Code.NOT_CONVERTED(message))))
    )
