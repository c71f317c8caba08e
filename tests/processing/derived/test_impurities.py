"""With A's response of 0.8, the corrected areas add up to 100."""

from decimal import Decimal

import numpy as np
import pytest

import elute
from elute.files.native.toml_file import parse_method
from elute.processing.derived.impurities import round_percent
from support.chromatograms import TruePeak, simulate_signal
from support.sites_rig import format_compound

SOLVENT = TruePeak(20, 1.5, 50)
MAIN = TruePeak(100, 2, 98.92)
PEAKS = [
    SOLVENT,
    MAIN,
    *(TruePeak(rt_s, 2, area) for rt_s, area in ((70, 0.04), (150, 0.72), (200, 0.14))),
]
A_KEYS = 'relative_to = "main"\nrelative_rt = 1.5\nrelative_response = 0.8\n'


def analyze_impurities(
    keys="", a_keys="", extra_toml="", clip_level=np.inf, duration_s=300, main_keys=""
):
    text = f'[impurities]\nmain = "main"\nstart_s = 40\n{keys}\n' + format_compound(
        "main", 100, main_keys
    )
    time_s, signal = simulate_signal(PEAKS, duration_s, noise=1e-5)
    method = parse_method(f'{text}[[compound]]\nname = "A"\n{A_KEYS}{a_keys}\n{extra_toml}', "m")
    return elute.analyze(elute.Trace(time_s, np.minimum(signal, clip_level)), method)


def test_peak_below_threshold_counts_in_denominator_but_not_total():
    result = analyze_impurities()
    rows = result.impurities
    assert [row.name for row in rows] == ["A", None]
    assert [row.relative_rt for row in rows] == pytest.approx([1.5, 2], rel=1e-3)
    assert [row.percent for row in rows] == pytest.approx([0.9, 0.14], rel=1e-3)
    assert [row.reported for row in rows] == ["0.90", "0.14"]
    assert [row.value for row in result.formulas] == pytest.approx([1.04, 0.14], rel=1e-3)
    relative_rts = [peak.relative_rt for peak in result.peaks]
    assert relative_rts == pytest.approx([0.2, 0.7, 1, 1.5, 2], rel=1e-3)
    rows_at_higher_threshold = analyze_impurities("threshold_percent = 0.5").impurities
    assert rows_at_higher_threshold[0].percent == rows[0].percent


@pytest.mark.parametrize(
    ("keys", "passed"),
    [
        ('max_total_percent = "1.0"', True),
        ("max_total_percent = 1.0", False),
        ("max_total_percent = 1\ndecimals = 1", True),
        ('max_unknown_percent = "0.1"', True),
        ('max_unknown_percent = "0.10"', False),
    ],
)
def test_result_is_rounded_to_decimals_of_limit(keys, passed):
    assert analyze_impurities(keys, "max_percent = 0.9").passed is passed


@pytest.mark.parametrize(
    ("percent", "decimals", "expected"),
    [
        (0.025, 2, "0.03"),
        (0.015, 2, "0.02"),
        (0.0249, 2, "0.02"),
        (97.95, 1, "98.0"),
        (101.46, 1, "101.5"),
    ],
)
def test_rounding_is_half_up(percent, decimals, expected):
    assert round_percent(percent, decimals) == Decimal(expected)


def test_named_impurity_without_limit_uses_unknown_limit():
    failed = [
        check.subject
        for check in analyze_impurities("max_unknown_percent = 0.5").checks
        if not check.passed
    ]
    assert failed == ["A"]


def test_absent_impurity_passes_unless_its_window_was_not_recorded():
    late_toml = format_compound("B", 250, "max_percent = 0.1") + "[limits]\nmin_plates = 100"
    assert analyze_impurities("max_total_percent = 2", extra_toml=late_toml).passed is True
    truncated = analyze_impurities("max_total_percent = 2", extra_toml=late_toml, duration_s=230)
    assert [check.subject for check in truncated.checks if not check.passed] == [
        "B",
        "total impurities",
    ]


def test_clipped_main_peak_flags_every_percentage():
    result = analyze_impurities(clip_level=15)
    assert all("main_clipped" in row.flags for row in (*result.impurities, *result.formulas))
    assert "main_clipped" in [warning.code for warning in result.warnings]


def test_missing_main_peak_gives_no_values_and_fails():
    text = f'[impurities]\nmain = "main"\nmax_total_percent = 1\n{format_compound("main", 270)}'
    result = elute.analyze(elute.Trace(*simulate_signal(PEAKS)), parse_method(text, "m"))
    assert [row.value for row in result.formulas] == [None, None]
    assert result.passed is False


def test_amounts_are_used_when_every_peak_has_one():
    result = analyze_impurities(
        main_keys="response_factor = 1",
        a_keys='like = "main"',
        extra_toml="[unnamed]\nresponse_factor = 0.5",
    )
    assert result.impurities[-1].percent == pytest.approx(100 * 0.28 / 100.18, rel=2e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("max_total_percent = 0.125", "decimals"),
        ("max_unknown_percent = 0.02", "threshold"),
        ('max_total_percent = "1%"', "max_total_percent.*1%|1%.*max_total_percent"),
        ('exclude = ["b"]', "'b'"),
    ],
)
def test_invalid_specification_is_rejected(keys, message):
    with pytest.raises(elute.InputError, match=message):
        analyze_impurities(keys)


@pytest.mark.parametrize(
    ("noise", "extra_toml"), [(0.1, ""), (1e-5, "[integration]\nmin_area = 0.2")]
)
def test_run_fails_when_detection_limit_exceeds_impurity_limit(noise, extra_toml):
    text = f'[impurities]\nmain = "main"\nmax_unknown_percent = 0.1\n{format_compound("main", 100)}'
    text += extra_toml
    result = elute.analyze(
        elute.Trace(*simulate_signal([MAIN], noise=noise)), parse_method(text, "m")
    )
    assert result.passed is False
    assert result.warnings[0].code == "imprecise"
