import numpy as np
import pytest
from openpyxl import Workbook

import elute
from elute.files.native.toml_file import parse_method
from support.standards import (
    RT_S,
    StandardsFactory,
    find_named_peak,
    make_band,
    make_clipping_detector,
)

LEVELS = [1, 2, 5, 10, 20]
REFERENCE_BAND = make_band(rt_s=130)


@pytest.fixture
def standards_factory(tmp_path):
    return StandardsFactory(tmp_path)


@pytest.mark.parametrize("by", ["area", "height", "width"])
@pytest.mark.parametrize("sign", [1, -1])
def test_amount_and_unit_for_positive_and_negative_peaks(tmp_path, by, sign):
    standards_factory = StandardsFactory(tmp_path, lambda concentration: 7 + sign * concentration)
    peak = standards_factory.measure(standards_factory.calibrate(LEVELS, by=by), 7.7)
    assert peak.amount == pytest.approx(7.7, rel=0.003)
    assert peak.amount_unit == "mM"
    assert peak.amount_by == by
    assert 0 < peak.amount_sd < 0.03
    assert set(peak.flags) <= {"negative"}


def test_dilution_and_normaliser_scale_amount_and_sd_but_not_flags(standards_factory):
    calibration = standards_factory.calibrate(LEVELS)
    trace = standards_factory.inject(8)
    undiluted = find_named_peak(elute.analyze(trace, calibration=calibration))
    options = {"dilution": 50, "normaliser": 0.4, "normaliser_unit": "g"}
    peak = find_named_peak(elute.analyze(trace, calibration=calibration, **options))
    assert (peak.amount, peak.amount_sd) == pytest.approx(
        (125 * undiluted.amount, 125 * undiluted.amount_sd)
    )
    assert peak.amount_unit == "mM per g"
    assert peak.flags == ()


@pytest.mark.parametrize(
    ("amount", "flag"), [(0.012, "below_loq"), (0.5, "below_range"), (25, "above_range")]
)
def test_amount_outside_calibrated_range_is_flagged(standards_factory, amount, flag):
    assert standards_factory.measure(standards_factory.calibrate(LEVELS), amount).flags == (flag,)


def test_integration_settings_default_to_calibration_and_differences_are_flagged(standards_factory):
    smoothing = parse_method('[[integration.filter]]\nkind = "gaussian"\nwidth_s = 2', "m.toml")
    calibration = standards_factory.calibrate(LEVELS, method=smoothing, by="height")
    same_settings = standards_factory.measure(calibration, 8)
    other = standards_factory.measure(calibration, 8, method=elute.Method())
    assert same_settings.amount == pytest.approx(8, rel=0.003)
    assert same_settings.flags == ()
    assert other.amount > 8.2
    assert "other_settings" in other.flags


def test_internal_standard_cancels_injection_error(tmp_path):
    standards_factory = StandardsFactory(tmp_path, injection_sd=0.15)
    table = standards_factory.write_table(
        LEVELS, interference=5 * REFERENCE_BAND, more_rows="{file},ref,130,5,mM"
    )
    calibration = elute.calibrate(table, internal_standard="REF")
    assert [compound.name for compound in calibration.compounds] == ["x"]
    assert calibration.compounds[0].rse_percent < 0.3
    assert standards_factory.measure(calibration, 8, 5 * REFERENCE_BAND).amount == pytest.approx(
        8, rel=0.003
    )
    doubled = standards_factory.measure(
        calibration, 8, 10 * REFERENCE_BAND, internal_standard_amount=10
    )
    assert doubled.amount == pytest.approx(8, rel=0.003)
    without_reference = elute.analyze(standards_factory.inject(8), calibration=calibration)
    assert find_named_peak(without_reference).amount is None
    codes = [warning.code for warning in without_reference.warnings if " ref" in warning]
    assert "no_amount" in codes


@pytest.mark.parametrize(
    ("reference", "cause"),
    [
        (0.1 * REFERENCE_BAND, "2%"),
        (5 * REFERENCE_BAND + 0.5 * make_band(rt_s=134.5), "impure"),
        (5 * REFERENCE_BAND + 4 * make_band(rt_s=138), "fused"),
    ],
)
def test_unreliable_internal_standard_flags_dependent_amounts(standards_factory, reference, cause):
    table = standards_factory.write_table(
        LEVELS, interference=5 * REFERENCE_BAND, more_rows="{file},ref,130,5,mM"
    )
    calibration = elute.calibrate(table, internal_standard="ref")
    result = elute.analyze(standards_factory.inject(8, reference), calibration=calibration)
    assert "internal_standard" in find_named_peak(result).flags
    assert "recovery" in [warning.code for warning in result.warnings if cause in warning]


def test_unused_internal_standard_amount_is_rejected(standards_factory):
    with pytest.raises(elute.InputError, match="no internal standard"):
        standards_factory.measure(
            standards_factory.calibrate(LEVELS), 8, internal_standard_amount=10
        )


@pytest.mark.parametrize(
    ("by", "widening", "is_flagged"),
    [
        ("height", 1.02, False),
        ("height", 1.1, True),
        ("height", 0.9, True),
        ("area", 1.2, False),
        ("area", 0.4, True),
    ],
)
def test_width_change_is_flagged_when_it_biases_amount(standards_factory, by, widening, is_flagged):
    calibration = standards_factory.calibrate(LEVELS, by=by)
    standards_factory.shape = make_band(sigma_s=2 * widening) / widening
    assert ("other_width" in standards_factory.measure(calibration, 8).flags) == is_flagged


def test_standard_addition_finds_native_amount(tmp_path):
    standards_factory = StandardsFactory(tmp_path, lambda concentration: 0.6 * concentration)
    added = [0, 2, 4, 6, 8]
    table = standards_factory.write_table(added, true_amounts=[3.3 + amount for amount in added])
    calibration = elute.calibrate(table, standard_addition=True)
    (compound,) = calibration.compounds
    assert compound.native_amount == pytest.approx(3.3, abs=0.02)
    assert 0.0005 < compound.native_amount_sd < 0.02
    assert standards_factory.measure(calibration, 5).amount == pytest.approx(5, rel=0.003)
    assert "standard_addition" in elute.calibrate(table).warnings[0]


@pytest.mark.parametrize("by", ["area", "width"])
@pytest.mark.parametrize("outlier_index", [0, 2, 5])
def test_outlier_standard_is_flagged_and_retained(tmp_path, outlier_index, by):
    levels = [*LEVELS, 40]
    actual_amounts = [
        amount * (0.85 if index == outlier_index else 1) for index, amount in enumerate(levels)
    ]
    standards_factory = StandardsFactory(tmp_path, injection_sd=0.004)
    calibration = elute.calibrate(standards_factory.write_table(levels, actual_amounts), by=by)
    standards = calibration.compounds[0].standards
    assert [standard.suspect for standard in standards] == [
        index == outlier_index for index in range(6)
    ]
    assert f"std{outlier_index}.csv" in calibration.warnings[0]
    result = elute.analyze(standards_factory.inject(8), calibration=calibration)
    assert result.warnings[-1].code == "suspect_standard"


def test_one_point_calibration_requires_factor_model_and_has_no_sd(standards_factory):
    with pytest.raises(elute.InputError, match=r"too few levels.*model.*factor"):
        standards_factory.calibrate([5])
    calibration = standards_factory.calibrate([5], model="factor")
    peak = standards_factory.measure(calibration, 5)
    assert peak.amount == pytest.approx(5, rel=0.003)
    assert peak.amount_sd is None
    assert "no SD" in calibration.warnings[0]


@pytest.mark.parametrize(
    ("levels", "actual_amounts", "options", "message"),
    [
        ([1, 1, 5], None, {"model": "quadratic"}, "too few levels.* 2.* 4"),
        ([5, 5], None, {"by": "width"}, "too few levels"),
        ([0, 1], [1, 2], {"standard_addition": True}, "too few levels"),
        (LEVELS, [1, 2, 4.5, 6, 4], {}, "above 10 mM"),
        (LEVELS, [1, 2, 4.6, 7.5, 7.7], {"model": "quadratic"}, "within"),
        (LEVELS, LEVELS[::-1], {"by": "width"}, "above 1 mM"),
        (LEVELS, [1, 0, 5, 10, 20], {}, r"missing peak.*std1\.csv.*76\.0 and 84\.0 s"),
        (LEVELS, [1, -2, 5, 10, 20], {}, r"signs.*std1\.csv"),
        (LEVELS, None, {"internal_standard": "y"}, "internal standard 'y'"),
        (LEVELS, None, {"by": "width", "weight": "1"}, "width.*model"),
        (LEVELS, None, {"weight": "1/y"}, "1/y.*1, 1/x, 1/x2"),
    ],
)
def test_invalid_standards_raise_specific_errors(
    standards_factory, levels, actual_amounts, options, message
):
    with pytest.raises(elute.InputError, match=message):
        elute.calibrate(standards_factory.write_table(levels, actual_amounts), **options)


def test_clipped_standards_leave_too_few_levels_for_area(tmp_path):
    with pytest.raises(elute.InputError, match=r"too few levels.*by.*width"):
        StandardsFactory(tmp_path, make_clipping_detector(1.5)).calibrate(LEVELS)


def test_mixed_units_are_rejected_in_amounts_standards_and_samples(standards_factory):
    def set_signal_unit(name, unit):
        path = standards_factory.directory / name
        path.write_text(path.read_text().replace("time_s,signal", f"time_s,signal ({unit})"))

    table = standards_factory.write_table(LEVELS)
    clean = table.read_text()
    table.write_text(clean.replace("20,mM", "20,µM"))
    with pytest.raises(elute.InputError, match=r"mixed units.*mM.*µM.*std4\.csv"):
        elute.calibrate(table)
    table.write_text(clean)
    set_signal_unit("std0.csv", "mV")
    trace = standards_factory.inject(5)
    with pytest.raises(elute.InputError, match=r"mixed units.* V.* mV"):
        elute.analyze(
            elute.Trace(trace.time_s, trace.signal, "V"), calibration=elute.calibrate(table)
        )
    set_signal_unit("std1.csv", "V")
    with pytest.raises(elute.InputError, match=r"mixed units.*std0\.csv.* mV"):
        elute.calibrate(table)


@pytest.mark.parametrize(
    "reencode",
    [
        lambda text: ("Standards of May\n\n" + text.replace(",", ";").replace(".5", ",5")).encode(
            "cp1252"
        ),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("file,compound,rt_s", " File , COMPOUND,RT (s)").encode(
            "utf-8-sig"
        ),
        lambda text: text.replace("rt_s", "rt_min").replace(f",{RT_S},", ",1.3333,").encode(),
        lambda text: text.replace("std", ".\\std").replace("5,mM", "5,MM", 1).encode(),
    ],
)
def test_table_is_read_in_any_encoding_and_dialect(standards_factory, reencode):
    table = standards_factory.write_table([0.5, 1.5, 5])
    clean = elute.calibrate(table).compounds[0].curve
    table.write_bytes(reencode(table.read_text()))
    assert elute.calibrate(table).compounds[0].curve == clean


def test_table_is_read_from_workbook(standards_factory):

    rows = [line.split(",") for line in standards_factory.write_table(LEVELS).read_text().split()]
    workbook = Workbook()
    for row in [
        ["Standards"],
        rows[0],
        *([*cells[:2], float(cells[2]), float(cells[3]), cells[4]] for cells in rows[1:]),
    ]:
        workbook.active.append(row)
    workbook.save(standards_factory.directory / "s.xlsx")
    assert [
        standard.amount
        for standard in elute.calibrate(standards_factory.directory / "s.xlsx")
        .compounds[0]
        .standards
    ] == LEVELS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("amount", "how much", "heading.*file, compound, amount"),
        (",2,mM", ",2,5,mM", "line 4.*heading"),
        (",2,mM", ",2 mM,", "line 4.*amount.*'2 mM'"),
        (",2,mM", ",-2,mM", "line 4.*amount.*negative"),
        (",2,mM", ",,mM", "line 4.*amount.*empty"),
        ("std1", "std0", "std0.*twice"),
        ("std1", "std9", "std9"),
        (f"{RT_S}", "", "retention time.*rt_s"),
        (f"{RT_S}", "1.33", "80.0 s.*seconds"),
    ],
)
def test_invalid_table_raises_specific_error(standards_factory, old, new, message):
    table = standards_factory.write_table(LEVELS)
    table.write_text(table.read_text().replace(old, new))
    with pytest.raises(elute.InputError, match=message):
        elute.calibrate(table)


def test_reported_sd_matches_scatter_of_amounts(tmp_path):
    """Baseline noise is the only error source. tools/bench_amounts.py measures coverage."""
    standards_factory = StandardsFactory(tmp_path, noise=0.02)
    calibration = standards_factory.calibrate(LEVELS * 4)
    peaks = [standards_factory.measure(calibration, 1.5) for _ in range(100)]
    scatter = np.std([peak.amount for peak in peaks], ddof=1)
    assert np.mean([peak.amount_sd for peak in peaks]) == pytest.approx(scatter, rel=0.25)
