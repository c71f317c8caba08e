import csv

import numpy as np
import pytest

import elute


def test_main_peaks_agree_with_the_instruments_own_tables(data):
    errors = []
    for path in sorted((data / "vendor").glob("*.trace.csv")):
        with path.with_name(path.name.replace(".trace", ".peaks")).open(encoding="utf-8") as file:
            table = [
                (float(r["rt_s"]), abs(float(r["area"]))) for r in csv.DictReader(file) if r["area"]
            ]
        free = list(elute.analyze(elute.read(path)).peaks)
        for rt_s, area in sorted(table, key=lambda row: -row[1]):
            if area >= 0.01 * sum(row[1] for row in table):
                peak = min(free, key=lambda p: abs(p.rt_s - rt_s))
                is_found = abs(peak.rt_s - rt_s) <= max(1.5, 0.005 * rt_s)
                errors.append(abs(abs(peak.area) / area - 1) if is_found else np.inf)
                free = [p for p in free if p is not peak or not is_found]
    assert len(errors) == 184
    assert np.mean(np.isfinite(errors)) >= 0.97
    assert np.mean(np.less_equal(errors, 0.05)) >= 0.72
    assert np.median(errors) <= 0.014


def analyze_lab_run(data, name):
    """Return a run's result, and the areas in its instrument's table by retention time."""
    path = data / "labs" / f"{name}.trace.csv"
    with path.with_name(path.name.replace(".trace", ".peaks")).open(encoding="utf-8") as file:
        table = {round(float(r["rt_s"])): float(r["area"]) for r in csv.DictReader(file)}
    return elute.analyze(elute.read(path)), table


def find_peak(result, rt_s):
    peak = min(result.peaks, key=lambda peak: abs(peak.rt_s - rt_s))
    assert peak.rt_s == pytest.approx(rt_s, abs=3)
    return peak


@pytest.mark.parametrize(
    ("name", "times_s"),
    [("sec_appia/shim-3_B", (425, 472, 596)), ("lc_turbochrom/sum_009", (57,))],
    ids=["a broad cluster", "a peak between two clusters"],
)
def test_a_real_peak_keeps_its_area(data, name, times_s):
    result, table = analyze_lab_run(data, name)
    for rt_s in times_s:
        assert find_peak(result, rt_s).area == pytest.approx(table[rt_s], rel=0.05)


def test_real_wide_peak_next_to_narrow_peak_is_flagged(data):
    result, table = analyze_lab_run(data, "gc_bid_gases/R205.3_Ch2")
    assert find_peak(result, 393).area == pytest.approx(table[393], rel=0.02)
    assert "uncertain_baseline" in find_peak(result, 417).flags


def test_real_peaks_on_a_hump_leave_its_area(data):
    result, table = analyze_lab_run(data, "hplc_coffee/ristretto_A")
    mains = {rt_s: area for rt_s, area in table.items() if area > 0.01 * sum(table.values())}
    late = [find_peak(result, rt_s).area / area for rt_s, area in mains.items() if rt_s > 500]
    assert late == pytest.approx([1] * 7, abs=0.2)


@pytest.mark.parametrize("run", [1, 2, 3])
def test_real_ripple_on_bleed_is_no_row_of_peaks(data, run):
    result, _ = analyze_lab_run(data, f"gc_bid_gases/R205.{run}_Ch1")
    assert sum(peak.rt_s > 450 for peak in result.peaks) <= 5


@pytest.mark.parametrize(
    "name", ["hplc_coffee/ristretto_B", "hplc_reaction_gradient/006_rxn_C", "sec_appia/shim-4_A"]
)
@pytest.mark.parametrize("dropped", [1, 2, 5])
def test_real_areas_do_not_depend_on_the_first_points(data, name, dropped):
    complete, _ = analyze_lab_run(data, name)
    cut = elute.analyze(
        elute.Trace(complete.trace.time_s[dropped:], complete.trace.signal[dropped:])
    )
    mains = [peak for peak in complete.peaks if (peak.area_percent or 0) > 1]
    assert len(mains) > 5
    assert [find_peak(cut, p.rt_s).area for p in mains] == pytest.approx(
        [p.area for p in mains], rel=0.01
    )


@pytest.mark.parametrize("file", ["blanks/ASCIIData010.txt", "blanks/ASCIIData011.txt"])
def test_a_real_blank_has_no_peaks(data, file):
    assert elute.analyze(elute.read(data / file)).peaks == ()


def test_real_gradient_hump_is_not_a_peak(data):
    peaks = elute.analyze(elute.read(data / "formats/plain/gradient-blank.TXT")).peaks
    assert all(peak.signal_to_noise < 3 for peak in peaks)


@pytest.mark.parametrize("file", ["andi/CAL_3.CDF", "andi/SPA.CDF", "plain/saturated.TXT"])
def test_a_real_saturated_peak_is_flagged(data, file):
    assert (
        "clipped"
        in max(
            elute.analyze(elute.read(data / "formats" / file)).peaks, key=lambda p: p.height
        ).flags
    )
