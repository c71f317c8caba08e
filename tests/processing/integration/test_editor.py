import csv
from itertools import permutations

import numpy as np
import pytest
from scipy.stats import norm

import elute
from elute.files.native.toml_file import parse_method
from support.chromatograms import THREE_PEAKS, TruePeak, analyze_signal, get_areas, simulate_signal

PAIR = [TruePeak(90, 2, 5), TruePeak(98, 2, 5)]
RIDDEN = [TruePeak(100, 3, 500, 8), TruePeak(135, 1, 1)]
SHOULDERED = [TruePeak(100, 2, 10), TruePeak(105.4, 2, 3.3)]
CROWDED = [
    *(TruePeak(30, 1.5, 4), TruePeak(36, 1.5, 3), TruePeak(42, 1.5, 0.6)),
    *(TruePeak(80, 2, 300, 6), TruePeak(102, 0.8, 0.7), TruePeak(112, 0.8, 0.4)),
    *(TruePeak(220, 2, 10), TruePeak(225.4, 2, 3.3), TruePeak(270, 2, 2)),
]


def make_method(*events, settings="", more=""):
    tables = (
        "[[integration.event]]\n" + "".join(f"{key} = {value!r}\n" for key, value in keys.items())
        for keys in events
    )
    return parse_method(f"[integration]\n{settings}\n{''.join(tables)}{more}", "m")


def make_event(kind, start_s, end_s, **keys):
    return {"kind": kind, "start_s": start_s, "end_s": end_s, **keys}


def make_split(at_s, **keys):
    return {"kind": "split", "at_s": at_s, **keys}


def analyze_with_events(peaks, *events, **options):
    return analyze_signal(*simulate_signal(peaks), make_method(*events, **options))


def list_codes(result):
    return result.to_dict()["warning_codes"]


def test_a_peak_forced_on_a_rider_leaves_the_parent_its_tail():
    time_s = np.linspace(131.5, 138.5, 71)
    signal = sum(peak.compute_signal(time_s) for peak in RIDDEN)
    above = np.trapezoid(signal - np.linspace(signal[0], signal[-1], 71), time_s)
    result = analyze_with_events(RIDDEN, make_event("peak", 131.5, 138.5))
    assert get_areas(result) == [
        pytest.approx(501 - above, rel=0.005),
        pytest.approx(above, rel=0.02),
    ]


@pytest.mark.parametrize(
    ("peaks", "span_s", "expected"),
    [
        (RIDDEN, (132.5, 137.5), []),
        (RIDDEN, (125, 145), ["event_misplaced"]),
        (PAIR, (80, 94), ["event_misplaced"]),
        (PAIR, (80, 108), []),
        (THREE_PEAKS, (160, 180), []),
    ],
)
def test_a_forced_baseline_that_does_not_fit_the_trace_is_warned_of(peaks, span_s, expected):
    assert list_codes(analyze_with_events(peaks, make_event("peak", *span_s))) == expected


def test_a_peak_forced_on_a_parent_leaves_the_rider():
    assert get_areas(analyze_with_events(RIDDEN, make_event("peak", 80, 128)))[1] == pytest.approx(
        1, rel=0.05
    )


def test_overlapping_forced_peaks_share_the_area():
    time_s, signal = simulate_signal(PAIR, noise=0)
    line = np.where(
        time_s < 94, np.inf, np.interp(time_s, (94, 110), (2 * PAIR[0].compute_signal(94), 0))
    )
    under = np.trapezoid(np.minimum(signal, line), time_s)
    above = np.trapezoid((signal - line)[940:1101], time_s[940:1101])
    for events in permutations([make_event("peak", 78, 110), make_event("peak", 94, 110)]):
        assert get_areas(analyze_with_events(PAIR, *events)) == pytest.approx(
            [under, above], abs=0.6
        )
        assert sum(get_areas(analyze_with_events(PAIR, *events))) < 10


@pytest.mark.parametrize("drift_s", [-5, 5, 9])
def test_a_forced_peak_warns_of_drift_unless_it_follows_its_compound(drift_s):
    drifted, more = [TruePeak(100 + drift_s, 2, 5)], '[[compound]]\nname="A"\nrt_s=100\nwindow_s=12'
    assert "event_misplaced" in list_codes(
        analyze_with_events(drifted, make_event("peak", 92, 108), more=more)
    )
    result = analyze_with_events(drifted, make_event("peak", 92, 108, follows="a"), more=more)
    assert get_areas(result) == [pytest.approx(5, rel=0.01)]
    assert result.warnings == ()
    assert result.peaks[0].start_s == pytest.approx(92 + drift_s, abs=0.15)


def test_an_event_whose_compound_is_absent_or_misspelt_says_so():
    more = '[[compound]]\nname = "a"\nrt_s = 20'
    assert (
        "kept its written times"
        in analyze_with_events(PAIR, make_split(90, follows="a"), more=more).warnings[0]
    )
    with pytest.raises(elute.InputError, match=r"follows 'b'.*spelling"):
        make_method(make_split(90, follows="b"), more=more)


def write_standards(tmp_path):
    rows = ["file,compound,rt_s,amount,unit"]
    for amount in (1, 2, 4):
        trace = elute.Trace(*simulate_signal([TruePeak(102, 2, amount)], seed=amount))
        elute.export(trace, tmp_path / f"{amount}.csv", to="csv")
        rows.append(f"{amount}.csv,a,102,{amount},mM")
    (tmp_path / "t.csv").write_text("\n".join(rows))
    return tmp_path / "t.csv"


def test_a_calibration_carries_an_event_that_follows_to_its_samples(tmp_path):
    method = make_method(
        make_split(104, follows="a"), more='[[compound]]\nname="a"\nrt_s=100\nwindow_s=6'
    )
    elute.write_calibration(elute.calibrate(write_standards(tmp_path), method), tmp_path / "c.json")
    sample = elute.Trace(*simulate_signal([TruePeak(99, 2, 3)]))
    peak = elute.analyze(sample, calibration=tmp_path / "c.json").peaks[0]
    assert peak.end_s == pytest.approx(103, abs=0.15)
    assert peak.amount == pytest.approx(3, rel=0.01)
    assert "other_settings" not in peak.flags


@pytest.mark.parametrize("at_s", [93, 93.9, 94, 94.1, 95])
def test_split_near_valley_moves_drop(at_s):
    first = 5 * (norm.cdf(at_s, 90, 2) + norm.cdf(at_s, 98, 2))
    result = analyze_with_events(PAIR, make_split(at_s))
    assert get_areas(result) == pytest.approx([first, 10 - first], rel=0.003)
    assert result.warnings == ()


@pytest.mark.parametrize("peaks", [PAIR, RIDDEN, SHOULDERED, THREE_PEAKS])
def test_a_merge_makes_one_peak_of_the_whole_area(peaks):
    assert len(analyze_with_events(peaks).peaks) == len(peaks)
    (whole,) = analyze_with_events(peaks, make_event("merge", 50, 250)).peaks
    assert whole.area == pytest.approx(sum(peak.area for peak in peaks), rel=0.01)
    assert whole.flags == ("manual",)


def test_a_shoulder_can_be_left_in_its_parent():
    (whole,) = analyze_with_events(SHOULDERED, settings="shoulders = false").peaks
    assert whole.area == pytest.approx(13.3, rel=0.005)
    assert whole.flags == ("unresolved",)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_skim_is_a_tangent_and_gives_the_parent_what_is_under_it(side):
    peaks = [TruePeak(100, 2, 10), TruePeak(100 + 7 * side, 1.5, 2)]
    time_s, signal = simulate_signal(peaks, noise=0)
    parent, rider = analyze_with_events(peaks, make_event("skim", 80, 120)).peaks[::side]
    inside = (time_s > rider.start_s - 0.01) & (time_s < rider.end_s + 0.01)
    heights = signal[inside] - np.linspace(*signal[inside][[0, -1]], inside.sum())
    assert heights.min() > -0.003
    assert rider.area == pytest.approx(np.trapezoid(heights, time_s[inside]), rel=0.01)
    assert rider.baseline_code == "TT"
    assert parent.area == pytest.approx(12 - rider.area, rel=0.003)


@pytest.mark.parametrize(
    "method", [make_method(make_event("drop", 130, 140)), make_method(settings='baseline = "Drop"')]
)
def test_a_drop_gives_a_rider_the_tail_beyond_it(method):
    time_s, signal = simulate_signal(RIDDEN)
    parent, dropped = analyze_signal(time_s, signal, method).peaks
    beyond = time_s > dropped.start_s - 0.01
    assert dropped.rt_s == pytest.approx(135, abs=0.3)
    assert 129 < parent.end_s == dropped.start_s < 134
    assert dropped.area == pytest.approx(np.trapezoid(signal[beyond], time_s[beyond]), rel=0.02)


def test_a_valley_baseline_changes_fused_peaks_alone():
    peaks = [*PAIR, TruePeak(200, 2, 5)]
    *fused, lone = analyze_with_events(peaks, settings='baseline = "valley"').peaks
    assert [p.area for p in fused] == get_areas(
        analyze_with_events(peaks, make_event("valley", 80, 110))
    )[:2]
    assert max(p.area for p in fused) < 4
    assert lone.area == pytest.approx(5, rel=0.005)
    assert lone.flags == ()


def test_min_height_leaves_out_the_low_peaks_whatever_their_area():
    result = analyze_with_events(
        [TruePeak(60, 1, 2), TruePeak(150, 8, 6)], {"kind": "min_height", "height": 0.5}
    )
    assert get_areas(result) == [pytest.approx(2, rel=0.01)]


@pytest.mark.parametrize(
    "event",
    [make_event("merge", 240, 290), make_event("merge", 50, 180), make_event("skim", 50, 70)],
)
def test_an_event_that_cannot_do_its_work_says_so(event):
    assert list_codes(analyze_with_events([*THREE_PEAKS, TruePeak(170, 2, -3)], event)) == [
        "event_unused"
    ]


@pytest.mark.parametrize(("area", "expected"), [(0.5, [500.5]), (1.6, [500, 1.6]), (4, [500, 4])])
def test_with_no_shoulders_a_rider_is_still_skimmed_if_it_has_an_apex(area, expected):
    result = analyze_with_events([RIDDEN[0], TruePeak(135, 1, area)], settings="shoulders = false")
    assert get_areas(result) == pytest.approx(expected, rel=0.05)
    assert ("unresolved" in result.peaks[0].flags) == (len(expected) == 1)


def test_a_split_at_a_riders_foot_divides_the_parent():
    rider = analyze_with_events(RIDDEN).peaks[1]
    result = analyze_with_events(RIDDEN, make_split(rider.start_s + 0.4))
    assert sorted(get_areas(result))[0] == pytest.approx(1, rel=0.05)
    assert len(result.peaks) == 3
    assert sum(get_areas(result)) == pytest.approx(501, rel=0.005)


def test_a_peak_that_only_a_fit_finds_obeys_the_events_too():
    hidden = [TruePeak(100, 2, 10), TruePeak(104.4, 2, 3)]
    assert len(analyze_with_events(hidden).peaks) == 1
    assert get_areas(analyze_with_events(hidden, more="[fit]")) == pytest.approx([10, 3], rel=0.03)
    assert get_areas(analyze_with_events(hidden, make_event("off", 103, 110), more="[fit]")) == [
        pytest.approx(10, rel=0.03)
    ]


def generate_events(seed):
    random = np.random.default_rng(seed)
    near_s = random.choice([36, 100, 222])
    for kind in random.choice(["peak", "split", "merge", "skim", "drop", "valley"], 1 + seed % 5):
        start_s = float(near_s + random.uniform(-25, 12))
        end_s = start_s + float(random.uniform(1, 30))
        yield make_split(start_s) if kind == "split" else make_event(str(kind), start_s, end_s)


@pytest.mark.parametrize("seed", range(100))
def test_no_events_count_an_area_twice_or_change_a_peak_outside_them(seed):
    time_s, signal = simulate_signal(CROWDED, noise=2e-4)
    events = list(generate_events(seed))
    before, result = (
        analyze_signal(time_s, signal),
        analyze_signal(time_s, signal, make_method(*events)),
    )
    counted = np.zeros(time_s.size)
    for outline in result.details.outlines:
        at = np.searchsorted(time_s, outline.time_s[1:-1] - 0.01)
        counted[at] += (outline.top - outline.baseline)[1:-1].clip(0)
    assert (counted - signal).max() < 0.01  # the tallest peak is 20
    spans_s = [(e.get("start_s", e.get("at_s")), e.get("end_s", e.get("at_s"))) for e in events]
    touched = [p for p in before.peaks if any(a <= p.end_s and p.start_s <= b for a, b in spans_s)]
    if any(event["kind"] in ("skim", "split") for event in events):  # these move a shared drop
        spans_s += [(peak.start_s, peak.end_s) for peak in touched]
    if any(event["kind"] in ("drop", "valley") for event in events):  # and these a rider's footing
        spans_s += [(peak.start_s + 0.1, peak.end_s - 0.1) for peak in touched]
    outside = [p for p in before.peaks if all(b < p.start_s or p.end_s < a for a, b in spans_s)]
    assert outside
    assert {(p.rt_s, p.area) for p in outside} <= {(p.rt_s, p.area) for p in result.peaks}


@pytest.mark.parametrize(
    "method",
    [
        make_method(settings="shoulders = false"),
        make_method(
            make_event("merge", 235, 275, follows="x"),
            more='[[compound]]\nname = "x"\nrt_s = 240\nwindow_s = 8',
        ),
    ],
    ids=["no shoulders", "merge"],
)
def test_a_real_peak_with_a_shoulder_agrees_with_chemstation_through_a_series(data, method):
    errors = {}
    for number in range(19, 51):
        run = data / f"series/hp6890/001F01{number}.D"
        with (run / "REPORT01.CSV").open(encoding="utf-16") as file:
            rows = [(60 * float(r[1]), float(r[4])) for r in csv.reader(file) if len(r) > 4]
        peaks = elute.analyze(elute.read(run, channel="FID"), method).peaks
        ours = max(peak.area for peak in peaks if abs(peak.rt_s - 240) < 8)
        apex_s = max((area, rt_s) for rt_s, area in rows if abs(rt_s - 240) < 8)[1]
        # In run 43 alone, the shoulder has an apex, and a row of its own.
        last_s = 275 if method.integration.events else apex_s
        errors[number] = ours / sum(area for rt_s, area in rows if apex_s <= rt_s <= last_s) - 1
    print(f"the worst is {max(map(abs, errors.values())):.2%} off")
    assert max(map(abs, errors.values())) < 0.03
