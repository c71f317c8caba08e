"""Manual edits and their log. The peaks are Gaussian, so any partial area is known."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import load_workbook
from scipy.stats import norm

import elute
from elute.model.method import DEFAULT_METHOD, Event
from elute.processing.integration.integrate import propose
from elute.processing.pipeline.validation import build_grid
from support.chromatograms import TruePeak, simulate_signal, write_csv
from support.injections import list_codes
from support.sites_rig import format_compound, parse_site_method

PEAKS = [TruePeak(60, 2, 10), TruePeak(130, 2, 8), TruePeak(138, 2, 6), TruePeak(220, 3, 4)]
LOG = "elute-edits.jsonl"


def approximate(expected):
    return pytest.approx(expected, rel=0.01)


@pytest.fixture
def run(tmp_path):
    return write_csv(tmp_path / "run.csv", PEAKS, noise=1e-4)


def get_areas(result):
    return [peak.area for peak in result.peaks]


def analyze_file(run, *method, **options):
    return elute.analyze(elute.read(run), *method, **options)


def integrate_pair_until(time_s):
    """Return the area of the fused pair before `time_s`."""
    return 8 * norm.cdf(time_s, 130, 2) + 6 * norm.cdf(time_s, 138, 2)


AREA_BEFORE_VALLEY = integrate_pair_until(134.2)  # at the valley


@pytest.mark.parametrize(
    ("flags", "expected", "edited_indices"),
    [
        (
            "--split 62",
            [10 * norm.cdf(1), 10 * norm.sf(1), AREA_BEFORE_VALLEY, 14 - AREA_BEFORE_VALLEY, 4],
            [0, 1],
        ),
        ("--merge 125:140", [10, 14, 4], [1]),
        ("--remove 138", [10, AREA_BEFORE_VALLEY, 4], []),
        ("--peak 115:155", [10, 14, 4], [1]),
        (
            "--end 130:132",
            [10, integrate_pair_until(132), 14 - integrate_pair_until(132), 4],
            [1, 2],
        ),
        (
            "--start 138:136",
            [10, integrate_pair_until(136), 14 - integrate_pair_until(136), 4],
            [1, 2],
        ),
        ("--end 130:170", [10, 14, 4], [1]),
        ("--name 220:late", [10, AREA_BEFORE_VALLEY, 14 - AREA_BEFORE_VALLEY, 4], [3]),
    ],
)
def test_edit_persists_and_can_be_undone(run, elute_cli, flags, expected, edited_indices):
    original_bytes = run.read_bytes()
    automatic = analyze_file(run)
    assert elute_cli("edit", run, "--reason", "why", *flags.split()).returncode == 0
    edited = analyze_file(run)
    assert get_areas(edited) == approximate(expected)
    assert [
        index for index, peak in enumerate(edited.peaks) if "manual" in peak.flags
    ] == edited_indices
    assert [index for index, peak in enumerate(edited.peaks) if peak.edited] == edited_indices
    assert [warning.code for warning in edited.warnings] == ["edited"]
    assert analyze_file(run, edits=False).peaks == automatic.peaks
    elute_cli("edit", run, "--reason", "mistake", "--undo")
    assert analyze_file(run).peaks == automatic.peaks
    assert analyze_file(run).warnings == ()
    assert elute.edit(run, "redo", "not a mistake").peaks == edited.peaks
    assert run.read_bytes() == original_bytes


def test_baseline_endpoint_is_on_trace_or_at_requested_level(run):
    (peak, *_) = elute.edit(run, {"kind": "end", "at_s": 60, "to_s": 64}, "why").peaks
    area_below_baseline = 10 * norm.pdf(64, 60, 2) * (64 - peak.start_s) / 2
    assert (peak.area, peak.automatic_area) == approximate(
        [10 * norm.cdf(2) - area_below_baseline, 10]
    )
    lowered = elute.edit(run, {"kind": "end", "at_s": 60, "to_s": 80, "level": -0.1}, "why")
    assert lowered.plan.baselines[0].signal[-1] == approximate(-0.1)


def test_rider_can_be_dropped_and_skimmed_again(tmp_path):
    run = write_csv(tmp_path / "r.csv", [TruePeak(60, 2, 100, 5), TruePeak(85, 1, 1)], noise=1e-4)
    dropped = elute.edit(run, {"kind": "drop", "at_s": 85}, "why")
    skimmed = elute.edit(run, {"kind": "skim", "at_s": 85}, "why")
    assert get_areas(dropped)[1] > 5
    assert get_areas(skimmed)[1] == pytest.approx(1, rel=0.2)
    assert [sum(get_areas(edited_result)) for edited_result in (dropped, skimmed)] == approximate(
        [101, 101]
    )


GRID = build_grid(
    elute.Trace(*simulate_signal([*PEAKS, TruePeak(66, 0.5, 0.1), TruePeak(180, 2, -3)]))
)
PROPOSAL = propose(GRID, DEFAULT_METHOD, 0.0, ())
TIMES = st.sampled_from([0, 60, 66, 130, 134, 138, 180, 220, 299.9]) | st.floats(0, 299.9)
EDITS = st.one_of(
    st.builds(Event, kind=st.sampled_from(["split", "remove", "skim", "drop"]), at_s=TIMES),
    st.builds(
        Event,
        kind=st.sampled_from(["start", "end"]),
        at_s=TIMES,
        to_s=TIMES,
        offset=st.none() | st.floats(-1, 1),
    ),
    st.builds(
        lambda kind, start_s, by_s: Event(kind=kind, start_s=start_s, end_s=start_s + by_s),
        st.sampled_from(["peak", "merge"]),
        TIMES,
        st.floats(0.1, 100),
    ),
)


@settings(max_examples=300)
@given(st.lists(EDITS, max_size=6))
def test_edits_never_produce_overlapping_baseline_peaks(edits):
    peaks = PROPOSAL(edits).peaks
    index_ranges = sorted((peak.first, peak.last) for peak in peaks if not peak.is_raised)
    assert all(a[1] <= b[0] for a, b in pairwise(index_ranges))
    assert np.isfinite([(peak.area, peak.area_sd, peak.height) for peak in peaks]).all()


def test_audit_lists_author_reason_and_areas_after_file_is_renamed(run, elute_cli):
    elute.edit(run, {"kind": "merge", "start_s": 125, "end_s": 140}, "=one <b>peak", who="Zoë")
    other = write_csv(run.with_name("other.csv"), seed=1)
    renamed = run.rename(run.with_name("b.txt"))
    elute.edit(other, {"kind": "remove", "at_s": 60}, "noise")
    (entry,) = map(json.loads, elute_cli("audit", renamed, "--json").stdout.splitlines())
    assert entry["who"] == "Zoë"
    assert entry["reason"] == "=one <b>peak"
    assert entry["action"] == "merge"
    assert [sum(p["area"] for p in entry[key]) for key in ("before", "after")] == approximate(
        [14, 14]
    )
    assert len(elute.audit(run.parent).entries) == 2
    elute_cli("analyze", renamed, "--report", "r.html", "--out", "r.xlsx")
    page = run.with_name("r.html").read_text("utf-8")
    assert all(
        text in page
        for text in ("EDITED", "Zoë", "=one &lt;b&gt;peak", f"{AREA_BEFORE_VALLEY:.2f}")
    )
    assert load_workbook(run.with_name("r.xlsx"))["Edits"]["E2"].data_type == "s"


@pytest.mark.parametrize(
    "modify_lines",
    [
        lambda lines: [lines[0].replace("first", "worst"), *lines[1:]],
        lambda lines: lines[1:],
        lambda lines: lines[:-1],
        lambda lines: [lines[1], lines[0], lines[2]],
        lambda lines: [*lines[:2], lines[2][:50] + "\n"],
        lambda lines: [*lines, "more\n"],
        lambda lines: [],
    ],
)
def test_modified_edit_log_warns_and_rejects_append(run, elute_cli, modify_lines):
    for at_s, reason in ((62, "first"), (222, "second"), (218, "third")):
        elute.edit(run, {"kind": "split", "at_s": at_s}, reason)
    log = run.with_name(LOG)
    assert elute_cli("audit", run).returncode == 0
    log.write_text("".join(modify_lines(log.read_text().splitlines(keepends=True))))
    process = elute_cli("audit", run.parent)
    assert process.returncode == 1
    assert LOG in process.stderr
    assert not elute.audit(run.parent).intact
    assert "edit_log" in [warning.code for warning in analyze_file(run).warnings]
    with pytest.raises(elute.InputError, match=LOG):
        elute.edit(run, {"kind": "remove", "at_s": 130}, "why")


def test_truncated_line_and_changed_line_endings_keep_log_valid(run):
    elute.edit(run, {"kind": "split", "at_s": 62}, "why")
    log = run.with_name(LOG)
    complete_log = log.read_bytes()
    for size in range(1, len(complete_log) - 1, 7):
        log.write_bytes(complete_log + complete_log[:size])
        assert elute.audit(log).intact
        assert len(elute.audit(log).entries) == 1
    assert len(elute.edit(run, {"kind": "split", "at_s": 222}, "why").edits) == 2
    log.write_bytes(b"\xef\xbb\xbf" + log.read_bytes().replace(b"\n", b"\r\n"))
    assert elute.audit(log).intact
    assert len(analyze_file(run).edits) == 2


def test_concurrent_writers_produce_valid_hash_chain(run):
    with ThreadPoolExecutor(4) as pool:
        list(
            pool.map(
                lambda at_s: elute.edit(run, {"kind": "split", "at_s": at_s}, "why"),
                (58, 62, 218, 223),
            )
        )
    assert elute.audit(run).intact
    assert len(analyze_file(run).peaks) == 8


def test_inapplicable_edit_is_reported(run):
    elute.edit(run, {"kind": "split", "at_s": 222}, "why")
    result = analyze_file(
        run, blank=write_csv(run.with_name("b.csv"), PEAKS[3:], noise=1e-4, seed=1)
    )
    assert result.edits[0]["applied"] is False
    assert result.warnings[-1].code == "edit_misfit"


@pytest.mark.parametrize(
    ("flags", "expected_text"),
    [
        ("--split 30", "no peak"),
        ("--split 9000", "time 9000"),
        ("--split nan", "time nan"),
        ("--peak 70:50", "later"),
        ("--peak 50", "--peak"),
        ("--merge 50:70", "change no"),
        ("--undo", "to undo"),
        ("--split 62 --undo", "one edit"),
        ("--split 62 --reason=", "a reason"),
    ],
)
def test_no_op_edit_is_rejected_and_not_logged(run, elute_cli, flags, expected_text):
    process = elute_cli("edit", run, "--reason", "why", *flags.split())
    assert process.returncode == 2
    assert expected_text in process.stderr
    assert not run.with_name(LOG).exists()


def test_external_log_is_used_and_never_overwritten(run, tmp_path, elute_cli):
    elute_cli("edit", run, "--reason", "why", "--remove", "60", "--edits", "kept.csv")
    assert [len(analyze_file(run, edits=e).peaks) for e in (True, tmp_path / "kept.csv")] == [4, 3]
    assert elute_cli("analyze", run, "--edits", "kep.csv").returncode == 2
    assert elute_cli("analyze", run, "--out", "kept.csv", "--force").returncode == 2


def test_pass_that_depends_on_edit_warns(run):
    method = parse_site_method("[[group]]\nname = 'all'\nstart_s = 1\nlimits.max_area = 20")
    result = elute.edit(run, {"kind": "remove", "at_s": 60}, "why", method=method)
    assert result.passed
    assert not analyze_file(run, method, edits=False).passed
    assert list_codes(result.warnings) == ["edited", "edited"]  # the edit, and its effect


def test_every_command_applies_and_reports_edits(tmp_path, elute_cli):
    for amount in (1, 2, 4):
        write_csv(tmp_path / f"{amount}.csv", [TruePeak(60, 2, amount)], noise=1e-4, seed=amount)
        elute.edit(tmp_path / f"{amount}.csv", {"kind": "peak", "start_s": 55, "end_s": 65}, "why")
    fraction = 2 * norm.cdf(2.5) - 1 - 10 * norm.pdf(5, 0, 2)
    (tmp_path / "m.toml").write_text(format_compound("a", 60))
    (tmp_path / "s.csv").write_text("file,compound,amount\n1.csv,a,1\n2.csv,a,2\n")
    (tmp_path / "q.csv").write_text(
        "type,file,a\nstandard,1.csv,1\nstandard,2.csv,2\nsample,4.csv,"
    )
    for line in (
        "calibrate s.csv --method m.toml --out c.json --force",
        "sequence q.csv --method m.toml --force",
        "export 4.csv --to cdf --out 4.cdf --force",
    ):
        assert "edit" not in elute_cli(*line.split(), "--no-edits").stderr.replace(
            str(tmp_path), ""
        )
        assert "edit" in elute_cli(*line.split()).stderr.replace(str(tmp_path), "")
    standard = elute.load_calibration(tmp_path / "c.json").compounds[0].standards[0]
    assert standard.area == pytest.approx(fraction, rel=0.02)


def test_site_stores_edits_and_collects_later_ones(run, tmp_path):
    (tmp_path / "site").mkdir()
    db = tmp_path / "site/s.db"
    method = parse_site_method(format_compound("a", 130, "window_s = 3"))

    def read_first_value():
        return next(iter(elute.history(db)))["values"][0]["value"]

    elute.import_runs(run, db, method)
    elute.edit(run, {"kind": "merge", "start_s": 125, "end_s": 140}, "why")
    assert read_first_value() == approximate(AREA_BEFORE_VALLEY)
    elute.reprocess(db, method)
    assert read_first_value() == approximate(14)
    for file in tmp_path.glob(f"*{LOG}*"):
        file.unlink()
    elute.reprocess(db, parse_site_method(method.text + "# again"))
    assert read_first_value() == approximate(14)
    elute.reprocess(db, method, edits=False)
    assert read_first_value() == approximate(AREA_BEFORE_VALLEY)


def test_vendor_directory_is_unmodified_and_edits_are_per_detector(data, tmp_path):
    run = shutil.copytree(data / "series/hp6890/001F0130.D", tmp_path / "a.D")
    files = sorted(run.iterdir())
    elute.edit(run / "TCD2B.ch", {"kind": "remove", "at_s": 600}, "why")
    assert sorted(run.iterdir()) == files
    result = elute.analyze(elute.read(run.rename(tmp_path / "b.D"), channel="all"))
    assert [len(channel.edits) for channel in result.channels] == [0, 1]
    assert len(elute.audit(tmp_path / "b.D").entries) == 1


def test_merge_sums_peak_areas_and_excludes_gap(tmp_path):
    time_s, signal = simulate_signal([TruePeak(at_s, 2, 4) for at_s in (60, 110, 160)], noise=1e-4)
    curved_trace = elute.Trace(time_s, signal + 2e-5 * (time_s - 110) ** 2)
    elute.export(curved_trace, run := tmp_path / "r.csv", to="csv")
    first, last = get_areas(elute.edit(run, {"kind": "remove", "at_s": 110}, "why"))
    merged = elute.edit(run, {"kind": "merge", "start_s": 50, "end_s": 170}, "why")
    assert get_areas(merged) == pytest.approx([first + last], rel=1e-3)


def test_baseline_crossing_trace_warns_until_corrected(run):
    def edit_and_list_codes(level):
        change = {"kind": "end", "at_s": 60, "to_s": 80, "level": level}
        return [warning.code for warning in elute.edit(run, change, "why").warnings]

    assert edit_and_list_codes(0.3) == ["edit_misfit", "edited"]
    assert edit_and_list_codes(0) == ["edited"]


def test_compound_reassigned_to_another_peak_warns(run):
    method = parse_site_method(format_compound("a", 131, "window_s = 10"))
    result = elute.edit(run, {"kind": "remove", "at_s": 130}, "why", method=method)
    assert result.peaks[1].name == "a"
    assert result.peaks[1].automatic_area == approximate(AREA_BEFORE_VALLEY)
    assert result.warnings[-1].code == "edit_misfit"
    assert "138.0 s" in result.warnings[-1]
