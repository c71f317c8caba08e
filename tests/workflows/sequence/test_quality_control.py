"""The blank and check standard rules that sequences share with sites."""

from dataclasses import replace

import numpy as np
import pytest

import elute
from elute.model.method.sections import SequenceLimits
from elute.model.result import add_flags
from elute.workflows.sequence.quality_checks import check_blanks_and_standards
from support.standards import RT_S, TIME_S, StandardsFactory, find_named_peak

METHOD = f'[[compound]]\nname = "x"\nrt_s = {RT_S}\n'
STANDARDS = [("standard", amount) for amount in (1, 4, 10)]


def run_rows(directory, rows, method=METHOD):
    """Each row is a type, a true amount and, optionally, a function that modifies the trace."""
    standards_factory = StandardsFactory(directory, noise=2e-4)
    lines = ["type,file,x (mM)"]
    for index, (row_type, amount, *modifiers) in enumerate(rows):
        trace = standards_factory.inject(amount)
        for modify_trace in modifiers:
            trace = modify_trace(trace)
        path = standards_factory.save(f"{index}.csv", trace)
        lines.append(f"{row_type},{path.name},{amount if row_type == 'standard' else ''}")
    (directory / "seq.csv").write_text("\n".join(lines))
    (directory / "m.toml").write_text(method)
    return elute.run_sequence(directory / "seq.csv", directory / "m.toml", directory / "out")


def get_check(checks, key):
    (check,) = [check for check in checks if check.key == key]
    return check


def list_carry_over_flags(injections):
    samples = [injection for injection in injections if injection.type == "sample"]
    return ["carry_over" in find_named_peak(sample.result).flags for sample in samples]


def remove_retention_window(trace):
    mask = np.abs(TIME_S - RT_S) > 15
    return elute.Trace(trace.time_s[mask], trace.signal[mask])


def reevaluate_with_flag(sequence, row, flag):
    """Clear all peak flags, set `flag` on the peaks of `row`, and evaluate the blanks again."""
    for injection in sequence.injections:
        peaks = [replace(peak, flags=()) for peak in injection.result.peaks]
        if injection.row == row:
            peaks = [add_flags(peak, [flag]) for peak in peaks]
        injection.result = replace(injection.result, peaks=tuple(peaks))
    return check_blanks_and_standards(sequence.injections, SequenceLimits())


def test_blank_peak_of_opposite_sign_counts_by_absolute_area(tmp_path):
    sequence = run_rows(tmp_path, [*STANDARDS, ("blank", -0.5), ("sample", 5)])
    contamination = get_check(sequence.checks, "max_blank_percent")
    carry_over = get_check(sequence.checks, "max_carry_over_percent")
    assert contamination.value == pytest.approx(50, rel=0.02)
    assert carry_over.value == pytest.approx(5, rel=0.02)
    assert not contamination.passed
    assert not carry_over.passed
    assert list_carry_over_flags(sequence.injections) == [True]


def test_blank_with_gap_over_retention_window_fails(tmp_path):
    sequence = run_rows(
        tmp_path, [*STANDARDS, ("blank", 0, remove_retention_window), ("sample", 5)]
    )
    check = get_check(sequence.checks, "max_blank_percent")
    assert check.value is None
    assert not check.passed
    assert list_carry_over_flags(sequence.injections) == [True]


def test_saturated_blank_peak_fails_below_limit(tmp_path):
    sequence = run_rows(tmp_path, [*STANDARDS, ("blank", 0.02), ("sample", 5)])
    assert sequence.passed
    check = get_check(reevaluate_with_flag(sequence, 4, "clipped"), "max_blank_percent")
    assert check.value is None
    assert not check.passed
    assert list_carry_over_flags(sequence.injections) == [True]


def test_underestimated_blank_does_not_end_earlier_failure(tmp_path):
    rows = [*STANDARDS, ("blank", 0.5), ("sample", 9), ("blank", 0.02), ("sample", 9)]
    sequence = run_rows(tmp_path, rows)
    assert list_carry_over_flags(sequence.injections) == [True, False]
    checks = reevaluate_with_flag(sequence, 6, "truncated")
    assert [check.passed for check in checks] == [False, False, True, True]
    assert list_carry_over_flags(sequence.injections) == [True, True]


@pytest.mark.parametrize(("blank_amount", "is_passed"), [(0.5, True), (1.5, False)])
def test_blank_without_standards_uses_last_sample(tmp_path, blank_amount, is_passed):
    rows = [("sample", 5), ("blank", 0), ("blank", blank_amount)]
    sequence = run_rows(tmp_path, rows, METHOD + 'response_factor = 5\nunit = "mM"')
    check = get_check(sequence.injections[-1].checks, "max_blank_percent")
    assert check.value == pytest.approx(100 * blank_amount / 5, rel=0.02)
    assert check.passed is is_passed


def test_blank_without_standards_prefers_check_area(tmp_path):
    method = METHOD + 'response_factor = 5\nunit = "mM"\ncheck_area = 10'
    sequence = run_rows(tmp_path, [("sample", 50), ("blank", 1)], method)
    true_area = np.trapezoid(StandardsFactory(tmp_path).shape, TIME_S)
    check = get_check(sequence.checks, "max_blank_percent")
    assert check.value == pytest.approx(100 * true_area / 10, rel=0.02)
    assert not check.passed
