"""Multiplexed runs through the firmware and the virtual chromatograph."""

import numpy as np
import pytest

import elute
from elute.files.native.toml_file import parse_method
from elute.instrument.simulator.column import CraigColumn, build_adsorption_sites


def run_simulation(tmp_path, text, **options):
    path = tmp_path / f"{len(list(tmp_path.iterdir()))}.elute"
    return elute.analyze(elute.run(parse_method(text, "m.toml"), path, port="sim", **options))


def find_main_peak(result):
    return max(result.peaks, key=lambda peak: peak.area)


def test_511_slots_give_tenfold_signal_to_noise_under_drift(tmp_path):
    sample = '[[compound]]\nname = "a"\nrt_s = 95\n[simulation]\namount = 0.002\n'
    single = "[acquisition]\nduration_s = 255\n"
    drift = "drift_v_per_s = 3e-5"
    noiseless_peak = find_main_peak(run_simulation(tmp_path, single + sample + "noise_v = 0"))
    single_result = run_simulation(tmp_path, single + sample + drift)
    pattern = '[acquisition]\nduration_s = 511\n[injection]\nkind = "prbs"\nslots = 511\n'
    multiplexed_result = run_simulation(tmp_path, pattern + sample + drift)

    def measure_noise(result):
        time_s = result.trace.time_s
        is_baseline = result.trace.time_s > 130
        fit = np.polynomial.Polynomial.fit(time_s[is_baseline], result.trace.signal[is_baseline], 2)
        return (result.trace.signal - fit(time_s))[is_baseline].std()

    assert measure_noise(single_result) / measure_noise(multiplexed_result) > 10
    assert [peak.name for peak in multiplexed_result.peaks] == ["a"]
    assert multiplexed_result.peaks[0].flags == ()
    assert multiplexed_result.peaks[0].height == pytest.approx(noiseless_peak.height, rel=0.03)
    assert multiplexed_result.warnings == ()


@pytest.mark.parametrize(("isotherm", "loading"), [("langmuir", 4), ("two-site", 2)])
def test_fm_gives_symmetric_peak_on_overloaded_column(tmp_path, isotherm, loading):
    column = f'[simulation]\namount = 0.5\nisotherm = "{isotherm}"\nloading_percent = {loading}\n'
    column += '[[compound]]\nname = "a"\nrt_s = 60\nwindow_s = 30\n'
    single_peak = find_main_peak(
        run_simulation(tmp_path, "[acquisition]\nrate_hz = 10\nduration_s = 110\n" + column)
    )
    pattern = (
        '[acquisition]\nrate_hz = 10\nduration_s = 310\n[injection]\nkind = "fm"\nslot_s = 3.3\n'
    )
    result = run_simulation(tmp_path, pattern + column)
    assert single_peak.asymmetry > 2
    assert 0.9 < find_main_peak(result).asymmetry < 1.2
    assert find_main_peak(result).area == pytest.approx(single_peak.area, rel=0.02)
    assert all("ghost" in peak.flags for peak in result.peaks if not peak.name)


def test_linear_column_matches_craig_retention_and_plates():
    cells = 400
    k = 3
    time_s = np.arange(0, 200, 0.25)
    column = CraigColumn(cells, 20, build_adsorption_sites("linear", k, cells, 1), 1)
    column.inject(0, 1)
    fractions = np.array(
        [column.integrate(centre_s - 0.125, centre_s + 0.125) for centre_s in time_s]
    )
    mean_s = fractions @ time_s
    assert fractions.sum() == pytest.approx(1, rel=1e-3)
    assert mean_s == pytest.approx(20 * (1 + k), rel=1e-3)
    assert mean_s**2 / (fractions @ (time_s - mean_s) ** 2) == pytest.approx(
        cells * (1 + k) / k, rel=0.02
    )


def test_live_period_results_match_final_results(tmp_path):
    text = (
        '[acquisition]\nrate_hz = 10\nduration_s = 126\n[injection]\nkind = "prbs"\nslots = 63\n'
        "slot_s = 0.5\n[simulation]\namount = 0.05\nchange_percent_per_h = 500\n"
    )
    live_periods = []
    result = run_simulation(
        tmp_path,
        text,
        on_progress=elute.follow_periods(parse_method(text, "m"), live_periods.append),
    )
    live, final = (
        [find_main_peak(period_result) for period_result in results]
        for results in ([elute.analyze(period.trace) for period in live_periods], result.periods)
    )
    assert len(final) == 3
    assert [peak.area for peak in live] == pytest.approx(
        [peak.area for peak in final[: len(live)]], rel=0.005
    )
    assert [peak.rt_s for peak in live] == pytest.approx(
        [peak.rt_s for peak in final[: len(live)]], abs=0.01
    )
    growth = np.exp(5 * 63 / 3600)
    early, _, late = final
    ratio_sd = np.hypot(early.area_sd / early.area, late.area_sd / late.area)
    assert late.height / early.height == pytest.approx(growth, rel=0.01)
    assert late.area / early.area == pytest.approx(growth, rel=2 * ratio_sd)


@pytest.mark.parametrize(("slots", "gain"), [(31, 2.87), (511, 11.3)])
def test_plan_reports_published_gain(slots, gain):
    assert elute.plan(300, 2, 0.2, slots=slots).gain == pytest.approx(gain, rel=0.003)


@pytest.mark.parametrize("kind", ["prbs", "fm"])
def test_planned_method_respects_valve_limits_and_duration(tmp_path, kind):
    plan = elute.plan(30, 1, 0.4, kind=kind)
    trace = elute.run(parse_method(plan.method_text, "m"), tmp_path / "r.elute", port="sim")
    edges_s = np.array([edge.time_s for edge in trace.valve_edges])
    assert edges_s.size == 2 * plan.valve_cycles
    assert (edges_s[2::2] - edges_s[1:-1:2]).min() >= 0.4
    assert plan.period_s > 30
    assert trace.time_s[-1] == pytest.approx(plan.duration_s, abs=0.2)
