"""Sequences with response factors, replicates, and a stop at the first failure."""

import pytest

import elute
from support.chromatograms import TruePeak, write_csv
from support.sites_rig import format_compound, parse_site_method

FACTOR = 'response_factor = 2\nunit = "ppm"\n'


def run_table(directory, rows, compound_keys=FACTOR, **options):
    """Each row is its type, name, true amount and stated amount."""
    lines = ["type,name,file,x (ppm)"]
    for index, (kind, name, true_amount, stated_amount) in enumerate(rows):
        write_csv(
            directory / f"{index}.csv",
            [TruePeak(60, 1.5, 2 * true_amount)],
            duration_s=120,
            seed=index,
        )
        lines.append(f"{kind},{name},{index}.csv,{stated_amount}")
    (directory / "q.csv").write_text("\n".join(lines))
    method = parse_site_method(format_compound("x", 60, compound_keys))
    return elute.run_sequence(directory / "q.csv", method, directory / "out", **options)


def test_response_factors_need_no_standards_and_are_verified_by_checks(tmp_path):
    sequence_result = run_table(tmp_path, [("sample", "s", 3, ""), ("check", "c", 4, 5)])
    peak = sequence_result.injections[0].peak("x")
    assert peak.amount == pytest.approx(3, rel=0.01)
    assert peak.flags == ("check_failed",)
    assert sequence_result.calibrations == ()
    assert not sequence_result.passed


STANDARDS = [("standard", f"level {amount}", amount, amount) for amount in (1, 5)]
LATER_SAMPLES = [("sample", "s", 3, ""), ("sample", "t", 3, "")]


@pytest.mark.parametrize(
    ("rows", "compound_keys", "expected_count"),
    [
        ([*STANDARDS, ("check", "c", 5, 5)], "", 5),
        ([*STANDARDS, ("check", "c", 4, 5)], "", 3),
        ([("blank", "b", 0.5, ""), *STANDARDS], "", 3),
        (STANDARDS, "limits.min_plates = 1e6", 1),
        (
            [*(("standard", "r", amount, 5) for amount in (4.8, 5.2, 5)), *STANDARDS],
            "limits.max_area_rsd_percent = 2",
            3,
        ),
    ],
)
def test_sequence_stops_at_first_failure_with_partial_results(
    tmp_path, rows, compound_keys, expected_count
):
    sequence_result = run_table(tmp_path, rows + LATER_SAMPLES, compound_keys, stop_on_failure=True)
    assert len(sequence_result.injections) == expected_count
    assert bool(sequence_result.stopped) == (expected_count < 5)
    elute.write_report(sequence_result, tmp_path / "r.html")
    assert ("stop_on_failure" in (tmp_path / "r.html").read_text("utf-8")) == (expected_count < 5)


def test_nothing_is_injected_after_a_failure(tmp_path, elute_cli):
    text = "[acquisition]\nduration_s = 12\n" + format_compound("x", 6, "limits.min_plates = 1e7")
    (tmp_path / "m.toml").write_text(text)
    (tmp_path / "q.csv").write_text("type,name,x\nstandard,low,1\nstandard,high,2\nsample,s,\n")
    process = elute_cli(
        "sequence", "q.csv", "--method", "m.toml", "--port", "sim", "--stop-on-failure"
    )
    assert process.returncode == 3
    assert [run.name for run in (tmp_path / "q-results").glob("*.elute")] == ["low.elute"]


def test_rows_with_same_name_are_replicates(tmp_path):
    rows = [*(("sample", "s", amount, "") for amount in (2.9, 3, 3.1)), ("sample", "t", 9, "")]
    (check,) = run_table(tmp_path, rows, FACTOR + "limits.max_area_rsd_percent = 2").checks
    assert check.subject == "x in s (rows 1, 2, 3)"
    assert check.value == pytest.approx(3.33, abs=0.1)
    unreplicated = run_table(tmp_path, rows[2:], FACTOR + "limits.max_area_rsd_percent = 2")
    assert [warning.code for warning in unreplicated.warnings] == ["option_ignored"]
