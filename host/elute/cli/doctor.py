from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import elute
from elute.cli.options import Port, SimulatedBoard, SummaryJson
from elute.cli.output import print_json, print_warnings
from elute.model.errors import BoardError, InputError, escape_control_characters
lazy from elute.instrument.doctor import ChannelReading, DiagnosticReport


def doctor(
    method: Annotated[
        Path | None,
        Argument(help="Method, for its channels and devices. Its events are not run."),
    ] = None,
    port: Port = None,
    pulse: Annotated[
        str | None, Option(metavar="OUTPUT", help="Switch this output on, then off again.")
    ] = None,
    pulse_s: Annotated[float | None, Option(help="Pulse duration; 0.5 s by default.")] = None,
    as_json: SummaryJson = False,
    board: SimulatedBoard = None,
) -> None:
    """Check a board and its ADC, and measure noise and mains hum.

    No output is switched, unless you add --pulse, which needs no ADC.
    """
    if pulse_s is not None and pulse is None:
        raise InputError("--pulse-s requires an output. Add --pulse OUTPUT.")
    pulse_options = {} if pulse_s is None else {"pulse_s": pulse_s}
    checkup = elute.doctor(method, port=port, board=board, pulse=pulse, **pulse_options)
    if as_json:
        print_json(checkup.to_dict())
    else:
        for label, value in _format_checkup(checkup):
            print(escape_control_characters(f"{label:<10}{value}"))
    print_warnings(checkup.warnings)
    faults = [
        checkup.fault,
        *(device["state"] for device in checkup.devices if not device["works"]),
    ]
    if any(faults):
        raise BoardError("\n".join(filter(None, faults)))


def _format_checkup(checkup: DiagnosticReport) -> list[tuple[str, str]]:
    """Return (label, value) for each line of output."""
    lines = [
        ("Board", f"{checkup.board}, serial {checkup.serial}, on {checkup.port}"),
        ("Firmware", f"Elute {checkup.firmware} on {checkup.python}"),
        ("ADC", f"{checkup.adc}: {'NOT WORKING' if checkup.fault else 'working'}"),
    ]
    for output in checkup.outputs:
        pins = f"GP{output['pin']}"
        if output["return_pin"] is not None:
            pins += f" and GP{output['return_pin']}, in pulses of {output['coil_s']:g} s"
        limits = f"rests {output['rest']}, on for {output['max_on_s']:g} s at most"
        lines.append(("Output", f"{output['name']}: {pins}, {limits}"))
    gpio = {purpose: pin for pin, purpose in checkup.pins.items()}
    contact = f"{gpio['the start input']} is {'closed' if checkup.contact_closed else 'open'}"
    lines.append(("Start", f"contact on {contact}; ready is {gpio['the ready output']}"))
    for device in checkup.devices:
        lines.append(
            ("Device", f"{device['name']}: {device['state'] if device['works'] else 'NOT WORKING'}")
        )
    for reading in checkup.channels:
        lines += _format_reading(reading)
    return [*lines, ("Pulsed", checkup.pulsed)] if checkup.pulsed else lines


def _format_reading(reading: ChannelReading) -> list[tuple[str, str]]:
    hum = "none above the noise"
    if reading.hum_v:
        hum = f"{_format_volts(reading.hum_v)} RMS at {reading.mains_hz} Hz, before any filter"
    setting = f"{reading.input}, gain {reading.gain:g}, range {reading.range_v:g} V"
    return [
        ("Channel", f"{reading.name}: {setting}"),
        ("  level", f"{reading.mean_v:.6f} V" + (", SATURATED" if reading.saturated else "")),
        (
            "  noise",
            f"{_format_volts(reading.noise_v)} RMS at {reading.rate_hz:.4g} points a second",
        ),
        ("  hum", hum),
    ]


def _format_volts(volts: float) -> str:
    return f"{volts * 1e3:.3g} mV" if volts >= 0.9995e-3 else f"{volts * 1e6:.3g} µV"
