import csv
import json

import numpy as np
import pytest

import elute
from support.chromatograms import TruePeak, get_areas, simulate_signal

METHOD = '[[compound]]\nname = "a"\nrt_s = 100\nwindow_s = 6\n'
# The first five are too slight to be split off, and the last two are not.
SHOULDERS = (0.24, 0.25, 0.26, 0.25, 0.24, 0.36, 0.37)


def run(shoulder, amount=10, stretch=1.0, more=(), seed=0):
    peaks = [TruePeak(100, 2, amount), TruePeak(105.5, 2, shoulder * amount), TruePeak(200, 3, 5)]
    moved = [p._replace(centre_s=stretch * p.centre_s) for p in (*peaks, *more)]
    return elute.Trace(*simulate_signal(moved, seed=seed))


def make_runs():
    return [run(shoulder, stretch=1 + 0.006 * n, seed=n) for n, shoulder in enumerate(SHOULDERS)]


def save_traces(directory, traces):
    directory.mkdir(exist_ok=True)
    for number, trace in enumerate(traces):
        elute.export(trace, directory / f"{number}.csv", to="csv")
    return directory


def count_peaks(results):
    return [len(result.peaks) for result in results]


def test_shoulder_follows_majority_despite_drift():
    assert count_peaks(map(elute.analyze, make_runs())) == [2] * 5 + [3] * 2
    merged = elute.analyze_together(make_runs())
    assert [result.peaks[0].area for result in merged] == pytest.approx(
        [10 + 10 * shoulder for shoulder in SHOULDERS], rel=0.005
    )
    assert all("unresolved" in result.peaks[0].flags for result in merged)
    split = elute.analyze_together(
        [run(shoulder, seed=n) for n, shoulder in enumerate((0.26, 0.36, 0.37))]
    )
    assert count_peaks(split) == [3] * 3


def test_the_order_of_the_runs_does_not_matter():
    backwards = elute.analyze_together(make_runs()[::-1])[::-1]
    assert list(map(get_areas, backwards)) == list(
        map(get_areas, elute.analyze_together(make_runs()))
    )


def test_a_peak_of_one_run_alone_and_a_deep_valley_are_kept():
    odd = [run(0.25, more=[TruePeak(150, 2, 1)]), run(0, more=[TruePeak(107, 2, 8)])]
    *_, extra, parted = elute.analyze_together([*make_runs(), *odd])
    assert get_areas(extra) == pytest.approx([12.5, 1, 5], rel=0.02)
    assert get_areas(parted) == pytest.approx([10, 8, 5], rel=0.03)


def test_an_impurity_that_has_grown_to_an_apex_of_its_own_is_split_off():
    batches = [
        run(0, 100, more=[TruePeak(106.5, 2, area)], seed=n) for n, area in enumerate((5, 5, 5, 20))
    ]
    assert count_peaks(elute.analyze_together(batches)) == [2, 2, 2, 3]


def test_a_run_that_tails_more_than_the_rest_keeps_its_tail():
    traces = [
        elute.Trace(*simulate_signal([TruePeak(100, 2, 100, tail)], noise=0.01))
        for tail in (2, 2, 2, 4)
    ]
    assert get_areas(elute.analyze_together(traces)[3]) == pytest.approx([100], rel=0.005)


def test_long_tail_ends_consistently_in_weak_and_strong_runs():
    def make_tailing_run(amount):
        peaks = [TruePeak(100, 2, amount, 0.5), TruePeak(100, 2, 0.15 * amount, 12)]
        return elute.Trace(*simulate_signal(peaks, seed=amount))

    traces = [make_tailing_run(2**n) for n in range(7)]
    alone = [elute.analyze(trace).peaks[0].end_s for trace in traces]
    together = [result.peaks[0].end_s for result in elute.analyze_together(traces)]
    assert np.ptp(together) < np.ptp(alone) / 3


def test_a_series_of_one_is_integrated_as_usual_and_paths_are_refused():
    assert get_areas(elute.analyze_together([run(0.3)])[0]) == get_areas(elute.analyze(run(0.3)))
    with pytest.raises(elute.InputError, match="list of Traces"):
        elute.analyze_together(["a.csv", "b.csv"])


def test_command_integrates_directory_together(tmp_path, elute_cli):
    save_traces(tmp_path / "runs", make_runs())
    process = elute_cli("analyze", tmp_path / "runs", "--together", "--json")
    lines = list(map(json.loads, process.stdout.splitlines()))
    assert [(len(line["peaks"]), line["together"]) for line in lines] == [(2, True)] * 7


def write_standards(directory, amounts, traces):
    save_traces(directory, traces)
    rows = [f"{number}.csv,a,100,{amount},mM" for number, amount in enumerate(amounts)]
    (directory / "s.csv").write_text("\n".join(["file,compound,rt_s,amount,unit", *rows]))
    return directory / "s.csv"


@pytest.mark.parametrize(("together", "amount"), [(True, 10 * 1.36 / 1.25), (False, 8.3)])
def test_a_calibration_carries_its_decisions_to_later_samples(tmp_path, together, amount):
    table = write_standards(tmp_path, (5, 10, 20), [run(0.25, a, seed=a) for a in (5, 10, 20)])
    elute.write_calibration(elute.calibrate(table, together=together), tmp_path / "c.json")
    peak = elute.analyze(run(0.36, stretch=1.01), calibration=tmp_path / "c.json").peaks[0]
    assert peak.amount == pytest.approx(amount, rel=0.01 if together else 0.1)


def test_a_sequence_is_integrated_together(tmp_path):
    save_traces(tmp_path, [run(0.25, 5), run(0.25, 20, seed=1), run(0.36, seed=2)])
    (tmp_path / "m.toml").write_text(METHOD)
    (tmp_path / "q.csv").write_text(
        "type,name,file,a\nstandard,low,0.csv,5\nstandard,high,1.csv,20\nsample,s,2.csv,\n"
    )
    sequence = elute.run_sequence(tmp_path / "q.csv", tmp_path / "m.toml", tmp_path / "out")
    assert sequence.injections[-1].result.peaks[0].amount == pytest.approx(10.88, rel=0.01)


def test_a_site_carries_its_decisions_on_until_it_is_reprocessed(tmp_path):
    def count_stored_peaks():
        return sorted(len(line["peaks"]) for line in elute.history(db))

    db, method = tmp_path / "site.db", tmp_path / "m.toml"
    method.write_text(METHOD)
    elute.import_runs(save_traces(tmp_path / "first", make_runs()), db, method, together=True)
    elute.import_runs(save_traces(tmp_path / "later", [run(0.36, seed=9)]), db, method)
    assert count_stored_peaks() == [2] * 8
    elute.reprocess(db, method)
    assert count_stored_peaks() == [2] * 5 + [3] * 3
    elute.reprocess(db, method, together=True)
    assert count_stored_peaks() == [2] * 8


@pytest.mark.parametrize(
    ("old_area", "has_files", "words"),
    [(1, True, None), (0.9, True, "a by up to 11%"), (1, False, "could not be integrated again")],
)
def test_an_earlier_integrators_calibration_is_warned_of_if_its_areas_would_change(
    tmp_path, old_area, has_files, words
):
    table = write_standards(tmp_path / "standards", (5, 20), [run(0, 5), run(0, 20)])
    elute.write_calibration(elute.calibrate(table, together=False), tmp_path / "new.json")
    fields = json.loads((tmp_path / "new.json").read_text("utf-8")) | {"format": 1}
    del fields["integrator_version"], fields["series"]
    fields["compounds"][0]["standards"][0]["area"] *= old_area
    (tmp_path / "old.json").write_text(json.dumps(fields))
    if not has_files:
        (tmp_path / "standards" / "0.csv").unlink()
    result = elute.analyze(run(0), calibration=tmp_path / "old.json")
    assert result.peaks[0].amount == pytest.approx(10, rel=0.01)
    warnings = [warning for warning in result.warnings if warning.code == "calibration_outdated"]
    assert [words in warning for warning in warnings] == [True] * bool(words)


def test_a_real_shouldered_peak_has_no_false_dips_in_its_trend(data):
    directories = [data / f"series/hp6890/001F01{number}.D" for number in range(19, 51)]
    results = elute.analyze_together(
        elute.read(directory, channel="FID") for directory in directories
    )
    for directory, result in zip(directories, results, strict=True):
        with (directory / "REPORT01.CSV").open(encoding="utf-16") as file:
            rows = [(60 * float(r[1]), float(r[4])) for r in csv.reader(file) if len(r) > 4]
        apex_s = max((area, rt_s) for rt_s, area in rows if abs(rt_s - 240) < 8)[1]
        expected = sum(area for rt_s, area in rows if apex_s <= rt_s < 275)
        actual = max(peak.area for peak in result.peaks if abs(peak.rt_s - 240) < 8)
        assert actual == pytest.approx(expected, rel=0.005)
