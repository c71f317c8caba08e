"""The checks of the Pico itself: its pins, its clock, its watchdog, its flash and its memory."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from elute.instrument.qualification.analog import BIAS_RANGE_V
from elute.instrument.qualification.bench import QualificationBench
from elute.instrument.qualification.outcome import CheckResult, check_upper_limit
from elute_shared import commands

LOOPBACK_CHECKS = ("valve timing", "start contact")
WATCHDOG_STOP = "watchdog stop"
WATCHDOG_RESET = "watchdog reset"
_TICKS_PERIOD = 1 << 30
_PULSES_S = [(0.2 + 0.137 * number, 0.011 + 0.007 * number) for number in range(10)]
_MAX_EDGE_SPREAD_US = 1000  # the lateness at which a run warns
_MAX_CLOCK_ERROR_PPM = 500
_WATCHDOG_WAIT_S = 8  # the watchdog's period is 6 s
_MIN_HEAP_KB = 12  # with the qualification code loaded
_MIN_FLASH_KB = 80  # for one logbook file
_DEFAULT_REMEDY = (
    "Install the newest MicroPython, run `elute flash`, and report a bug if it persists."
)


class ClockReading(NamedTuple):
    host_s: float
    uncertainty_s: float
    ticks_us: int


def check_loopback(bench: QualificationBench) -> CheckResult:
    """Check that the loop pin is connected to the start contact's pin."""
    pin_names = f"GP{bench.pins[1]} and GP{bench.config.start.pin}"
    is_connected = bench.send_command("find_loop")["found"]
    description = f"{pin_names} are {'' if is_connected else 'not '}connected"
    return CheckResult(
        "loop",
        is_connected,
        description,
        f"Connect {pin_names} through 1 kΩ, and open any contact.",
    )


def check_valve_timing(bench: QualificationBench) -> CheckResult:
    """Check the timing of output edges, as timestamped through the loopback."""
    plan = bench.build_plan(2, _PULSES_S)
    bench.send_command("stamp_edges")
    bench.acquire(plan)
    measured_us = np.array(bench.send_command("stamp_edges", False)["ticks_us"])
    remedy = "Check the loopback wire. Otherwise: " + _DEFAULT_REMEDY
    if measured_us.size != len(plan.edges):
        return CheckResult(
            "valve timing", False, f"{measured_us.size} of {len(plan.edges)} edges", remedy
        )
    errors_us = (measured_us - measured_us[0]) % _TICKS_PERIOD - [edge[0] for edge in plan.edges]
    return check_upper_limit(
        "valve timing", np.ptp(errors_us), _MAX_EDGE_SPREAD_US, "µs of spread", remedy
    )


def check_start_contact(bench: QualificationBench) -> CheckResult:
    """Check that a run waits for the start contact, and begins when it closes."""
    hold_s = 2 * bench.config.start.debounce_s + 0.5
    times_s: dict[str, float] = {}

    def on_poll(has_begun: bool) -> bool:
        now_s = bench.now_s()
        if has_begun:
            times_s.setdefault("begun", now_s)
        if now_s > times_s.setdefault("waiting", now_s) + 2 * hold_s and "closed" not in times_s:
            bench.send_command("switch")
            times_s["closed"] = bench.now_s()
        return not has_begun and now_s < times_s.get("closed", now_s) + 20 * hold_s

    bench.acquire(replace(bench.build_plan(60), trigger=commands.AT_CONTACT), on_poll)
    bench.send_command("switch", False)
    description = "the run waited, and started when the contact closed"
    if not (has_passed := times_s.get("closed", np.inf) <= times_s.get("begun", -np.inf)):
        description = "the run started too early" if "begun" in times_s else "the run did not start"
    return CheckResult(
        "start contact", has_passed, description, "Fit the pull-up, and check `[start]`."
    )


def read_clock(bench: QualificationBench) -> ClockReading:
    """Return the board's and host's clocks, from the fastest of eight round trips."""
    readings = []
    for _ in range(8):
        request_s = bench.now_s()
        ticks_us = bench.send_command("ticks")["ticks_us"]
        half_round_trip_s = (bench.now_s() - request_s) / 2
        readings.append(ClockReading(request_s + half_round_trip_s, half_round_trip_s, ticks_us))
    return min(readings, key=lambda reading: reading.uncertainty_s)


def check_clock(first: ClockReading, last: ClockReading) -> CheckResult:
    """Check the board's clock rate against the host's, between readings `first` and `last`."""
    host_us = 1e6 * (last.host_s - first.host_s)
    error_us = (
        last.ticks_us - first.ticks_us - host_us + _TICKS_PERIOD / 2
    ) % _TICKS_PERIOD - _TICKS_PERIOD / 2
    limit = _MAX_CLOCK_ERROR_PPM + 1e12 * (first.uncertainty_s + last.uncertainty_s) / host_us
    remedy = (
        "Disable sleep mode and repeat. If it persists, the crystal is faulty: replace the Pico."
    )
    return check_upper_limit(
        "clock", 1e6 * abs(error_us) / host_us, limit, "ppm from the host clock", remedy
    )


def check_resources(bench: QualificationBench) -> Iterator[CheckResult]:
    """Yield the checks of interrupt priority, flash memory and free heap."""
    board_state = bench.send_command("facts")
    flash = bench.send_command("write_flash")
    description = "is set" if board_state["sets_priority"] else "does not read back"
    yield CheckResult(
        "interrupt priority",
        board_state["sets_priority"],
        f"its register {description}",
        _DEFAULT_REMEDY,
    )
    free_kb = flash["free_bytes"] / 1000
    description = "read back" if flash["is_same"] else "not read back"
    yield CheckResult(
        "flash",
        flash["is_same"] and free_kb >= _MIN_FLASH_KB,
        f"4 kB written and {description}; {free_kb:.0f} kB free, of at least {_MIN_FLASH_KB}",
        "Delete your own files from the board. If it is not full, it is worn: replace the Pico.",
    )
    if board_state["free_bytes"] is None:
        yield CheckResult("memory", None, "a simulated board has no heap", "Use a real board.")
        return
    free_kb = board_state["free_bytes"] / 1000
    description = f"{free_kb:.1f} kB free; at least {_MIN_HEAP_KB}"
    remedy = "Remove any boot.py from the board, and use a standard build of MicroPython."
    yield CheckResult(
        "memory", free_kb >= _MIN_HEAP_KB, description, remedy, free_kb, _MIN_HEAP_KB, "kB"
    )


def check_watchdog_stop(bench: QualificationBench) -> CheckResult:
    """Check that the watchdog can be stopped, which a firmware update requires."""
    bench.send_command("starve", False)
    bench.wait(_WATCHDOG_WAIT_S)
    has_passed = not bench.perform_handshake()["watchdog_reset"]
    description = (
        "no reset occurred after the watchdog was stopped"
        if has_passed
        else "the stopped watchdog reset the board"
    )
    return CheckResult(
        WATCHDOG_STOP, has_passed, description, "Hold BOOTSEL to update. " + _DEFAULT_REMEDY
    )


def check_watchdog_reset(bench: QualificationBench, has_circuit: bool) -> CheckResult:
    """Check that a hang resets the board and returns its outputs to rest.

    If `has_circuit`, the signal pin is first switched on, in place of a valve.
    """
    if has_circuit:
        bench.send_command("take_signal")
        bench.send_command("switch")
    bench.send_command("starve")
    bench.wait(_WATCHDOG_WAIT_S)
    faults = (
        [] if bench.perform_handshake()["watchdog_reset"] else ["a hang did not reset the board"]
    )
    if has_circuit and bench.measure_level_v() > BIAS_RANGE_V[1]:
        faults.append(f"GP{bench.pins[0]} stayed on")
    faults += [f"output {name!r} is not at rest" for name in bench.send_command("facts")["away"]]
    description = "; ".join(faults) or "a hang reset the board, and its outputs are at rest"
    remedy = (
        "Check that pin for a short circuit. Connect no valve until this passes. " + _DEFAULT_REMEDY
    )
    return CheckResult(WATCHDOG_RESET, not faults, description, remedy)
