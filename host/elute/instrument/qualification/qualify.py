"""Runs the qualification checks, in an order in which none disturbs the next."""

import platform
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from datetime import datetime

from elute.files.access import PathLike
from elute.files.native.toml_file import load_board_config
from elute.instrument.connection import SIMULATOR_PORT, open_real_port
from elute.instrument.link.port import Port
from elute.instrument.link.protocol import BoardFaultError
from elute.instrument.link.session import Session
from elute.instrument.planning.channels import plan_channels
from elute.instrument.qualification import analog, digital
from elute.instrument.qualification.bench import QualificationBench
from elute.instrument.qualification.outcome import CapturedSignal, CheckResult, Qualification
from elute.instrument.simulator.board import VirtualBoard
from elute.instrument.simulator.circuit import Circuit
from elute.instrument.simulator.inputs import AnalogInputs, DetectorConnection
from elute.model.arguments import convert_arguments
from elute.model.board_config import HEADER_GPIOS, BoardConfig
from elute.model.errors import BoardError, InputError
from elute.model.parameters import format_parameter
from elute.model.warnings import Code

SIGNAL_PIN = 14
LOOP_PIN = 15
_MIN_CLOCK_INTERVAL_S = 20  # between the two readings of the clock check


@convert_arguments
def qualify(
    *,
    port: str | None = None,
    board: PathLike | None = None,
    signal_pin: int = SIGNAL_PIN,
    loop_pin: int = LOOP_PIN,
    allow_return_pulse: bool = False,
    on_check: Callable[[CheckResult], None] | None = None,
) -> Qualification:
    """Qualify a board on the test circuit. See docs/how-to/qualify.md.

    No configured output switches, unless `allow_return_pulse` is set.

    Args:
        port: A serial port, `"sim"` for the simulator, or `None` to detect the board.
        board: The path of a board configuration, only for `port="sim"`.
        signal_pin: The spare GPIO that drives the RC network.
        loop_pin: The spare GPIO that is looped back to the start contact's pin.
        allow_return_pulse: Check the watchdog even if its reset would pulse a two-coil valve.
        on_check: Called with each check's result.

    Returns:
        An object with `passed`, `checks` and `to_dict()`, which `write_report` accepts. A check has
        `name`, `passed` (`None` if skipped), `found`, `remedy`, `value`, `limit` and `unit`.
    """
    pins = signal_pin, loop_pin
    virtual_board = (
        build_simulated_bench(load_board_config(board), *pins) if port == SIMULATOR_PORT else None
    )
    with closing(virtual_board or open_real_port(port, board)) as board_port:
        return run_qualification(board_port, pins, allow_return_pulse, on_check or (lambda _: None))


def build_simulated_bench(config: BoardConfig, signal_pin: int, loop_pin: int) -> VirtualBoard:
    """Return a simulated board with `config`, wired to the test circuit at the two pins."""
    (channel,) = plan_channels([], config)
    board = VirtualBoard(AnalogInputs([]), config, 0 if config.adc.chip == "ads1256" else 0.004, 0)
    circuit = Circuit(board.now_s)
    board.inputs.connections.append(
        DetectorConnection(circuit, channel.input.positive or 0, channel.input.negative)
    )
    circuit.connect_to(board, signal_pin, loop_pin)
    return board


def run_qualification(
    port: Port,
    pins: tuple[int, int],
    allow_return_pulse: bool,
    on_check: Callable[[CheckResult], None],
) -> Qualification:
    """Qualify the board at `port`. `pins` are the signal and loop pins; see `qualify`."""
    session = Session(port)
    start_time = datetime.now().astimezone()
    if session.board_info["injected"] and not session.board_info["deployed"]:
        raise BoardError("the board is busy with a run. Retry when it has ended.")
    _check_pins_unused(pins, session.config)
    session.stop_orphaned_run()
    bench = QualificationBench(session, *pins)
    checks = []
    captures = list[CapturedSignal]()
    try:
        for check in _run_checks(bench, allow_return_pulse, captures.append):
            checks.append(check)
            on_check(check)
    finally:
        with suppress(BoardError):
            session.link.perform_handshake()
    metadata = {key: session.board_info[key] for key in ("board", "serial", "python", "firmware")}
    metadata |= {"adc": bench.chip.name, "port": port.name, "computer": platform.platform()}
    return Qualification(
        start_time.isoformat(timespec="seconds"),
        metadata | {"configuration": bench.config.to_json()},
        _describe_circuit(bench),
        tuple(checks),
        tuple(map(Code.BOARD, session.warnings)),
        next(iter(captures), None),
    )


def _check_pins_unused(pins: tuple[int, int], config: BoardConfig) -> None:
    pin_uses = dict(config.get_pins()) | (
        {26: "the ADC's input"} if config.adc.chip == "onchip" else {}
    )
    parameters = format_parameter("signal_pin"), format_parameter("loop_pin")
    for pin, parameter in zip(pins, parameters, strict=True):
        if pin in pin_uses or pin not in HEADER_GPIOS:
            use = pin_uses.get(pin, "not on a Pico's header")
            raise InputError(f"GP{pin} is {use}. Specify an unused pin with {parameter}.")
        pin_uses[pin] = "the signal pin"


def _describe_circuit(bench: QualificationBench) -> str:
    (channel,) = plan_channels([], bench.config)
    positive, _, negative = channel.input_name.partition("-")
    grounding = f"{negative} to ground. " if negative else ""
    return (
        f"To {positive}: 47 kΩ from GP{bench.pins[0]}, 330 kΩ from 3V3, and 47 kΩ and 10 µF from "
        f"ground. {grounding}"
        f"1 kΩ from GP{bench.pins[1]} to GP{bench.config.start.pin}."
    )


def _skip_checks(names: tuple[str, ...], reason: str, remedy: str) -> Iterator[CheckResult]:
    return (CheckResult(name, None, reason, remedy) for name in names)


def _run_checks(
    bench: QualificationBench, allow_return_pulse: bool, on_peaks: Callable[[CapturedSignal], None]
) -> Iterator[CheckResult]:
    first_reading = digital.read_clock(bench)
    has_circuit = False
    yield from digital.check_resources(bench)
    yield (loop := digital.check_loopback(bench))
    try:
        yield (circuit := analog.check_circuit(bench))
    except BoardFaultError as error:
        yield CheckResult("ADC", False, "no data could be acquired", str(error))
        names = (*analog.CIRCUIT_CHECKS, "lost conversions", *digital.LOOPBACK_CHECKS)
        yield from _skip_checks(names, "requires a working ADC", "Correct the ADC fault first.")
    else:
        if has_circuit := bool(circuit.passed):
            bench.send_command("take_signal")
            yield from analog.check_baseline(bench)
            results, capture = analog.check_peaks(bench)
            on_peaks(capture)
            yield from results
        else:
            yield from _skip_checks(
                analog.CIRCUIT_CHECKS, "requires the test circuit", _describe_circuit(bench)
            )
        yield analog.check_max_rate(bench)
        if loop.passed:
            bench.send_command("take_loop")
            yield digital.check_valve_timing(bench)
            yield digital.check_start_contact(bench)
        else:
            yield from _skip_checks(digital.LOOPBACK_CHECKS, "requires the loopback", loop.remedy)
    bench.wait(first_reading.host_s + _MIN_CLOCK_INTERVAL_S - bench.now_s())
    yield digital.check_clock(first_reading, digital.read_clock(bench))
    if allow_return_pulse or all(output.return_pin is None for output in bench.config.outputs):
        yield digital.check_watchdog_stop(bench)
        yield digital.check_watchdog_reset(bench, has_circuit)
        bench.session.link.restart()  # otherwise `doctor` would report that reset
    else:
        watchdog_checks = (digital.WATCHDOG_STOP, digital.WATCHDOG_RESET)
        reason = "a reset would pulse a two-coil valve's return coil"
        remedy = f"If that is safe, specify {format_parameter('allow_return_pulse', True)}."
        yield from _skip_checks(watchdog_checks, reason, remedy)
