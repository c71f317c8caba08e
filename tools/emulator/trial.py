"""One run on the emulated Pico, compared with its actual pin edges and conversions."""

import json
from contextlib import closing
from pathlib import Path
from threading import Event
from typing import NamedTuple

import numpy as np

from elute.files.native import run_file
from elute.files.native.run_trace import read_run
from elute.files.native.toml_file import parse_method
from elute.instrument.acquisition import AcquisitionSource, record
from elute.instrument.live_signal import Progress
from elute.instrument.planning.plan import Plan, plan_run
from elute.instrument.simulator.bands import Band
from elute.instrument.simulator.chips.chip import Conversion
from elute.instrument.simulator.chromatograph import Chromatograph
from elute.instrument.simulator.inputs import AnalogInputs, DetectorConnection
from elute.model.board_config import BoardConfig
from emulator.instrument import Instrument
from emulator.pico import EmulatedPico

_MAIN_PATH = Path(__file__).parents[2] / "firmware" / "main.py"
_EVENT_STEP_S = 0.037  # no multiple of any period, so that edges fall at every phase

# Replaces the last line of main.py. It collects garbage in each iteration of the main loop, and
# locks the heap while it sleeps, so that an interrupt that allocates fails.
_GC_STRESS_CODE = """
from array import array
free = array("i", bytes(2000))
count = 0
def wait(timeout_ms):
    global count
    gc.collect()
    micropython.heap_lock()
    if board._run and board._run.state == "recording" and count < len(free):
        free[count] = gc.mem_free()
        count += 1
    time.sleep_ms(1)
    micropython.heap_unlock()
board._serial.wait = wait
board.serve()
"""


class Case(NamedTuple):
    chip: str
    rate_hz: float
    conversion_rate_hz: float | None = None
    channels: int = 1


class Trial(NamedTuple):
    conversions_hz: float
    cpu_fraction: float
    lost: int  # conversions that the chip replaced unread
    mismatches: int  # samples that are not the sum of the chip's own results
    edge_errors_us: list[float]
    collections: int
    free_bytes: tuple[int, int]  # the maximum in the run's first quarter, and in its last
    problems: list[str]  # the run's warnings, and data sheet violations


def _build_method_text(case: Case, duration_s: float, with_events: bool) -> str:
    """Return a method whose events switch all four outputs at once, or each alone, alternately."""
    text = f"[acquisition]\nrate_hz = {case.rate_hz}\nduration_s = {max(1, duration_s)}\n"
    if case.conversion_rate_hz:
        text += f"conversion_rate_hz = {case.conversion_rate_hz}\n"
    text += f'[injection]\npulse_s = 0.011\nstart = "{"contact" if with_events else "host"}"\n'
    text += "".join(f'[[channel]]\nname = "{name}"\n' for name in "ab"[: case.channels])
    names = ("inject", "load", "backflush", "divert")
    for step in range(1, min(40, int(duration_s / _EVENT_STEP_S)) if with_events else 0):
        for name in names if step % 2 else [names[step // 2 % 4]]:
            text += f'[[event]]\nat_s = {step * _EVENT_STEP_S}\noutput = "{name}"\nfor_s = 0.011\n'
    return text


def run_trial(case: Case, duration_s: float, collecting: bool, output_path: Path) -> Trial:
    """Record `case` for `duration_s` to `output_path`, and return its measurements.

    `collecting` adds a start contact, a table of events and constant garbage collection.
    """
    config = BoardConfig.model_validate({"adc": {"chip": case.chip}})
    method = parse_method(_build_method_text(case, duration_s, collecting), "trial.toml")
    plan = plan_run(method, config, duration_s)
    connections = [
        DetectorConnection(
            Chromatograph([Band(0.3, 0.05, 0, 0.002)], offset_v=0.2 + index),
            channel.input.positive or 0,
            channel.input.negative,
        )
        for index, channel in enumerate(plan.channels)
    ]
    pico = EmulatedPico()
    instrument = Instrument(
        pico, config, AnalogInputs(connections), 0 if case.chip == "ads1256" else 0.012
    )
    instrument.install(
        _MAIN_PATH.read_text().replace("board.serve()", _GC_STRESS_CODE) if collecting else None
    )
    conversions: list[Conversion] = []
    lost: list[int] = []
    busy_samples_ns: list[tuple[int, int]] = []

    def close_contact(_notice: str) -> None:
        pico.call_at(pico.now_ns + 40_000_000, lambda: instrument.set_contact(False))

    def record_conversion(conversion: Conversion) -> None:
        conversions.append(conversion)
        lost.append(instrument.chip.lost)

    instrument.chip.on_conversion = record_conversion

    def record_busy_time(progress: Progress) -> None:
        if progress.time_s < duration_s:
            busy_samples_ns.append((pico.now_ns, pico.busy_ns))

    with closing(run_file.RunWriter(output_path)) as writer:
        record(
            AcquisitionSource(pico, duration_s),
            method,
            writer,
            Event(),
            record_busy_time,
            close_contact,
        )
    first_ns, first_busy_ns = busy_samples_ns[0]
    last_ns, last_busy_ns = busy_samples_ns[-1]
    runs = [run_file.load_stored_run(output_path, index) for index in range(case.channels)]
    traces = [read_run(output_path, index) for index in range(case.channels)]
    free_bytes = json.loads(pico.execute("print(list(free[:count]))")) if collecting else [0]
    zero_s = next(edge.time_s for edge in instrument.edges if edge.gpio == config.outputs[0].pin)
    run_indices = [
        index
        for index, conversion in enumerate(conversions)
        if 0 <= conversion.middle_s - zero_s <= duration_s
    ]
    quarter = max(1, len(free_bytes) // 4)
    run_conversions = conversions[run_indices[0] : run_indices[-1]]
    period_s = float(np.median(np.diff([conversion.middle_s for conversion in run_conversions])))
    wrong_sample_count = 0
    for run, connection in zip(runs, connections, strict=True):
        counts = [item.value for item in conversions if item.positive == connection.positive]
        wrong_sample_count += _count_wrong_samples(run, counts)
    warnings = [
        warning
        for trace in traces
        for warning in trace.warnings
        if warning != plan.chip.accuracy_warning
    ]
    return Trial(
        1 / period_s,
        (last_busy_ns - first_busy_ns) / max(1, last_ns - first_ns),
        lost[run_indices[-1]] - lost[run_indices[0]],
        wrong_sample_count,
        _compute_edge_errors_us(instrument, plan, zero_s),
        len(free_bytes),
        (max(free_bytes[:quarter]), max(free_bytes[-quarter:])),
        [*instrument.chip.violations, *warnings],
    )


def _count_wrong_samples(run: run_file.StoredRun, conversion_counts: list[int]) -> int:
    """Return how many samples are not sums of consecutive conversions, at the best alignment."""
    conversions_per_sample = run.facts["settings"]["conversions_per_sample"]
    stored = np.frombuffer(b"".join(block.counts for block in run.blocks), "<i8")
    totals = np.cumsum([0, *conversion_counts])
    starts = range(len(conversion_counts) - conversions_per_sample * stored.size + 1)
    sums = (np.diff(totals[start::conversions_per_sample][: stored.size + 1]) for start in starts)
    return min(
        (int((expected != stored).sum()) for expected in sums),
        default=stored.size,
    )


def _compute_edge_errors_us(instrument: Instrument, plan: Plan, zero_s: float) -> list[float]:
    """Return each edge's actual minus planned time, relative to the injection at `zero_s`."""
    errors_us = []
    for index, output in enumerate(instrument.config.outputs):
        planned_us = [time_us for time_us, edge_output, _ in plan.edges if edge_output == index]
        actual_s = [edge.time_s - zero_s for edge in instrument.edges if edge.gpio == output.pin]
        errors_us += [
            time_s * 1e6 - time_us for time_s, time_us in zip(actual_s, planned_us, strict=True)
        ]
    return errors_us
