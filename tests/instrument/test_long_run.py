import numpy as np
import pytest

from elute.instrument.simulator.inputs import DetectorConnection
from support.rigs import acquire_trace, format_event, make_simulated_board

DAY_S = 86_400
READY_PULSE_S = 8e-6  # by the data sheet. The board times a result by the pulse's end
VOLTS_PER_COUNT = 4.096 / 2**23  # its 16 bits are the top of 24


class Sawtooth:
    """A signal whose sum over a day exceeds 2^40, and whose consecutive points all differ."""

    def inject(self, time_s):
        pass

    def read_mean_v(self, start_s, end_s):
        return 1.5 + start_s % 777 / 2000


def make_reads_block(board):
    """Make `board.read` wait up to 0.5 s for data, so that the host does not poll in between."""
    read = board.read

    def read_with_timeout():
        deadline_s = board.now_s() + 0.5
        data = read()
        while not data and board.now_s() < deadline_s:
            data = read()
        return data

    board.read = read_with_timeout


def test_times_and_sum_stay_exact_across_80_tick_wraps(tmp_path):
    """The ADS1115 has the slowest rate, and so the fewest conversions to simulate."""
    board = make_simulated_board(
        DetectorConnection(Sawtooth()), config={"adc": {"chip": "ads1115"}}, oscillator_error=0.017
    )
    make_reads_block(board)
    middles_s = []
    counts = []
    board.adc.on_conversion = lambda conversion: (
        middles_s.append(conversion.middle_s),
        counts.append(conversion.value),
    )
    table = format_event(DAY_S - 1201, "backflush", for_s=1200)
    settings = {"rate_hz": 2, "duration_s": DAY_S, "acquisition": "conversion_rate_hz = 8"}
    trace = acquire_trace(board, tmp_path / "r.elute", more=table, **settings)

    zero_s = board.edges[0][0]
    conversions_per_sample = 4
    true_s = np.array(middles_s) + READY_PULSE_S - zero_s
    first_index = np.searchsorted(true_s, trace.time_s[0]) - conversions_per_sample // 2
    used_slice = slice(first_index, first_index + conversions_per_sample * trace.time_s.size)
    true_counts = np.array(counts[used_slice]).reshape(-1, conversions_per_sample).sum(axis=1)
    assert (np.round(trace.signal * conversions_per_sample / VOLTS_PER_COUNT) == true_counts).all()
    assert (
        np.abs(
            trace.time_s - true_s[used_slice].reshape(-1, conversions_per_sample).mean(axis=1)
        ).max()
        < 2e-6
    )
    assert (
        trace.origin["Board's running sum"]
        == f"{sum(counts[used_slice]):,} counts, equal to the host's"
    )
    assert trace.time_s[-1] == pytest.approx(DAY_S, abs=0.5)
    planned_s = pytest.approx([DAY_S - 1201, DAY_S - 1], abs=2e-6, rel=0)
    assert [time_s - zero_s for time_s, _ in board.pins[6]] == planned_s
    assert [edge.time_s for edge in trace.events[2:]] == planned_s
    assert trace.warnings == ()
