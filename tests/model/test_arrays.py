"""Conversion of NumPy, pandas and datetime arguments, and of results to pandas."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import elute
from support.chromatograms import THREE_PEAKS, TruePeak, get_areas, simulate_signal, write_csv

TIME_S, SIGNAL = simulate_signal(THREE_PEAKS)
DURATIONS = [timedelta(seconds=float(time_s)) for time_s in TIME_S]
TIMES = {
    "timedeltas": DURATIONS,
    "timedelta64 in ns": np.array(DURATIONS, "timedelta64[ns]"),
    "timedelta64 in ms": np.array(DURATIONS, "timedelta64[ms]"),
    "Series of timedeltas": pd.Series(DURATIONS, index=np.arange(TIME_S.size)[::-1]),
    "datetimes": [datetime(2026, 3, 1, tzinfo=UTC) + duration for duration in DURATIONS],
    "datetime64": np.datetime64("2026-03-01") + np.array(DURATIONS, "timedelta64[ms]"),
    "index with a time zone": pd.Timestamp("2026-03-29 01:58", tz="Europe/Paris")
    + pd.Index(DURATIONS),
}


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_durations_and_dates_are_converted_to_seconds(times):
    np.testing.assert_allclose(elute.Trace(times, SIGNAL).time_s, TIME_S, atol=1e-6)


def test_masked_and_null_values_are_converted_to_nan():
    is_missing = np.arange(SIGNAL.size) % 500 == 250
    masked = np.ma.array(np.where(is_missing, 1e6, SIGNAL), mask=is_missing)
    nullable = pd.Series(SIGNAL, dtype="Float64").mask(is_missing)
    for signal in (masked, nullable, nullable.astype(object)):
        np.testing.assert_array_equal(np.isnan(elute.Trace(TIME_S, signal).signal), is_missing)


@pytest.mark.parametrize("signal", [DURATIONS, SIGNAL * 1j, ["a"] * SIGNAL.size])
def test_non_real_signal_is_rejected(signal):
    with pytest.raises(elute.InputError, match="signal must be"):
        elute.Trace(TIME_S, signal)


def test_numpy_scalars_and_a_blank_path_are_accepted(tmp_path):
    trace = elute.read(write_csv(tmp_path / "a.csv"), channel=np.int64(1))
    write_csv(tmp_path / "b.csv", THREE_PEAKS[:1], seed=1)
    assert get_areas(elute.analyze(trace, blank=str(tmp_path / "b.csv"))) == pytest.approx(
        [3, 6], rel=0.02
    )
    (tmp_path / "s.csv").write_text("file,compound,rt_s,amount\na.csv,x,60,2\n")
    result = elute.analyze(
        trace,
        calibration=elute.calibrate(tmp_path / "s.csv", model="factor"),
        dilution=np.float32(10),
    )
    elute.write_results([result], tmp_path / "r.json")
    assert result.peaks[0].amount == pytest.approx(20)


@pytest.mark.parametrize("tau_s", [timedelta(seconds=1), np.timedelta64(10**9, "ns"), np.int8(1)])
def test_duration_is_accepted_only_for_an_argument_in_seconds(tau_s):
    trace = elute.Trace(TIME_S, SIGNAL)
    actual = elute.deconvolve(trace, time_constant_s=tau_s)
    expected = elute.deconvolve(trace, time_constant_s=1.0)
    np.testing.assert_array_equal(actual.signal, expected.signal)
    with pytest.raises(elute.InputError, match=r"dilution.*duration"):
        elute.analyze(trace, dilution=timedelta(seconds=1))


def test_result_table_converts_to_a_dataframe():
    frame = pd.DataFrame(elute.analyze(elute.Trace(TIME_S, SIGNAL)).table())
    assert list(frame.area) == pytest.approx([4, 3, 6], rel=0.01)
    assert frame.amount.dtype == float
    blank = elute.Trace(*simulate_signal([TruePeak(1, 1, 0)]))
    assert list(pd.DataFrame(elute.analyze(blank).table()).columns) == list(frame.columns)
