import json

import numpy as np
import pytest

import elute
from elute.files.native.toml_file import parse_method
from elute.monitoring.site.recalibration import _compute_response_ratio
from elute.monitoring.standalone.planning import (
    ChannelSetup,
    check_deployable,
    generate_cycle_warnings,
)
from elute.processing.derived.upper_bounds import add_upper_bounds
from support.injections import (
    SECOND_RT_S,
    calibrate_levels,
    list_codes,
    save_with_header,
    simulate_injection,
    write_standards,
)
from support.standards import (
    RT_S,
    StandardsFactory,
    find_named_peak,
    make_band,
    make_clipping_detector,
)

AT_10_UL = [(1, 10), (4, 10), (10, 10)]
ONE_SOLUTION = [(5, 2), (5, 5), (5, 10), (5, 20)]
COMPOUND = f'[[compound]]\nname = "x"\nrt_s = {RT_S}\n'
SECOND_COMPOUND = f'[[compound]]\nname = "y"\nrt_s = {SECOND_RT_S}\n'
AREA_PER_MM = float(np.sum(make_band()) * 0.2)  # at 10 µL


@pytest.fixture
def standards_factory(tmp_path):
    return StandardsFactory(tmp_path, noise=2e-4)


def test_volumes_in_real_headers_are_applied(data):
    directory = data / "awkward-analyses" / "injection-volume"
    calibration = elute.calibrate(directory / "standards.csv")
    result = elute.analyze(elute.read(directory / "sample.txt"), calibration=calibration)
    fields = result.to_dict()
    assert fields["peaks"][0]["amount"] == pytest.approx(2, rel=0.02)
    assert fields["peaks"][0]["volume_correction"] == 0.5
    assert fields["injection_volume_ul"] == 20
    assert fields["calibration_volume_ul"] == 10
    assert fields["warnings"] == []


@pytest.mark.parametrize("by", ["area", "height", "width"])
@pytest.mark.parametrize("levels", [AT_10_UL, ONE_SOLUTION, [(1, 20), (10, 5), (4, 25)]])
def test_amount_is_independent_of_the_volumes(standards_factory, by, levels):
    calibration = calibrate_levels(standards_factory, levels, by=by)
    assert calibration.warnings == []
    for volume_ul in (7, 30):
        result = elute.analyze(
            simulate_injection(standards_factory, 3, volume_ul), calibration=calibration
        )
        assert find_named_peak(result).amount == pytest.approx(3, rel=0.005)
        assert result.warnings == ()


def test_volume_scales_the_load_of_a_non_linear_curve(tmp_path):
    standards_factory = StandardsFactory(tmp_path, lambda load: load - 0.03 * load**2, noise=2e-4)
    levels = [(2, 5), (2, 10), (4, 10), (4, 15), (10, 10)]
    calibration = calibrate_levels(standards_factory, levels, by="height", model="quadratic")
    result = elute.analyze(simulate_injection(standards_factory, 2, 40), calibration=calibration)
    assert find_named_peak(result).amount == pytest.approx(2, rel=0.003)


def test_volume_scales_the_response_of_a_binding_curve(tmp_path):
    """The reagent saturates in the vial, so twice the volume gives twice the peak."""
    standards_factory = StandardsFactory(tmp_path, noise=2e-4)
    method = parse_method("[binding]\nreagent_molar = 0.01\nconstant_per_molar = 500", "m.toml")
    lines = ["file,compound,rt_s,amount,unit,inj vol"]
    for bound in (1, 3, 5, 8):
        total = bound + bound / (0.5 * (10 - bound))
        path = standards_factory.save(f"{bound}.csv", standards_factory.inject(bound))
        lines.append(f"{path.name},x,{RT_S},{total},mM,10")
    table = tmp_path / "standards.csv"
    table.write_text("\n".join(lines))
    calibration = elute.calibrate(table, method, model="binder")
    result = elute.analyze(simulate_injection(standards_factory, 6, 20), calibration=calibration)
    assert find_named_peak(result).amount == pytest.approx(6 + 6 / (0.5 * 4), rel=0.003)
    table.write_text("\n".join(lines).replace("mM,10", "mM,11", 1))
    with pytest.raises(elute.InputError, match=r"injection volume.*binding"):
        elute.calibrate(table, method, model="binder")


def test_saturated_peak_is_corrected_by_width(tmp_path):
    standards_factory = StandardsFactory(tmp_path, make_clipping_detector(15), noise=2e-4)
    calibration = calibrate_levels(standards_factory, AT_10_UL)
    peak = find_named_peak(
        elute.analyze(simulate_injection(standards_factory, 8, 50), calibration=calibration)
    )
    assert peak.amount_by == "width"
    assert peak.amount == pytest.approx(8, rel=0.03)


@pytest.mark.parametrize("levels", [AT_10_UL, ONE_SOLUTION, [(1, 20), (10, 5), (4, 25)]])
@pytest.mark.parametrize("stated_volume_ul", [20, None])
def test_internal_standard_cancels_the_volume_once(standards_factory, levels, stated_volume_ul):
    calibration = elute.calibrate(
        write_standards(standards_factory, levels, 3), internal_standard="istd"
    )
    trace = simulate_injection(standards_factory, 2, 20, 3).with_provenance(
        injection_volume_ul=stated_volume_ul
    )
    method = parse_method(COMPOUND, "m.toml")
    result = elute.analyze(trace, method, calibration=calibration)
    assert calibration.warnings == []
    assert find_named_peak(result).amount == pytest.approx(2, rel=0.003)
    assert find_named_peak(result).volume_correction is None
    assert "volume_assumed" not in list_codes(result.warnings)
    if stated_volume_ul:
        assert result.warnings == ()


def test_standard_addition_is_corrected_for_volumes(standards_factory):
    table = write_standards(standards_factory, [(2, 20), (4, 10), (8, 5), (12, 10)])
    text = table.read_text("utf-8")
    for total in (2, 4, 8, 12):
        text = text.replace(f",{total},mM", f",{total - 2}.0,mM")
    table.write_text(text, encoding="utf-8")
    calibration = elute.calibrate(table, standard_addition=True)
    result = elute.analyze(simulate_injection(standards_factory, 3, 20), calibration=calibration)
    assert calibration.compounds[0].native_amount == pytest.approx(2, rel=0.003)
    assert find_named_peak(result).amount == pytest.approx(3, rel=0.003)


@pytest.mark.parametrize(
    ("amount", "volume_ul", "expected_flags"),
    [(8, 20, ("above_range",)), (2, 2, ("below_range",)), (30, 2, ()), (0.5, 50, ())],
)
def test_range_flags_follow_the_load(standards_factory, amount, volume_ul, expected_flags):
    calibration = calibrate_levels(standards_factory, AT_10_UL)
    result = elute.analyze(
        simulate_injection(standards_factory, amount, volume_ul), calibration=calibration
    )
    assert find_named_peak(result).flags == expected_flags


def test_sd_and_upper_limits_scale_with_the_volume(standards_factory):
    calibration = calibrate_levels(standards_factory, AT_10_UL)
    shared_curve_compounds = f'{COMPOUND}{SECOND_COMPOUND}like = "x"\n'
    factor_compound = (
        '[[compound]]\nname = "z"\nrt_s = 170\nresponse_factor = 5\ninjection_volume_ul = 10'
    )
    method = parse_method(shared_curve_compounds + factor_compound, "m.toml")
    sample = standards_factory.inject(3)
    blank = standards_factory.inject(0)
    values = []
    for volume_ul in (10, 40):
        results = [
            elute.analyze(
                trace.with_provenance(injection_volume_ul=volume_ul),
                method,
                calibration=calibration,
            )
            for trace in (sample, blank)
        ]
        limits = add_upper_bounds(results[1]).upper_limits
        values.append([find_named_peak(results[0]).amount_sd, *(limit.amount for limit in limits)])
    assert np.divide(*values) == pytest.approx([4, 4, 4, 4])


def test_shared_curve_and_group_are_corrected(standards_factory):
    text = f'{COMPOUND}{SECOND_COMPOUND}like = "x"\nrelative_response = 0.5\n'
    method = parse_method(text + '[[group]]\nname = "sum"\ncompounds = ["x", "y"]', "m.toml")
    calibration = calibrate_levels(standards_factory, AT_10_UL)
    result = elute.analyze(
        simulate_injection(standards_factory, 2, 20, 1), method, calibration=calibration
    )
    assert find_named_peak(result, "y").amount == pytest.approx(2, rel=0.003)
    assert result.groups[0].amount == pytest.approx(4, rel=0.003)


def test_run_with_no_volume_warns_or_has_no_amount(standards_factory):
    result = elute.analyze(
        standards_factory.inject(3), calibration=calibrate_levels(standards_factory, AT_10_UL)
    )
    assert find_named_peak(result).amount == pytest.approx(3, rel=0.003)
    assert list_codes(result.warnings) == ["volume_assumed"]
    result = elute.analyze(
        standards_factory.inject(3), calibration=calibrate_levels(standards_factory, ONE_SOLUTION)
    )
    assert find_named_peak(result).amount is None
    assert list_codes(result.warnings) == ["no_amount"]


def test_standard_keeps_its_table_volume_as_a_sample(standards_factory, tmp_path):
    calibration = calibrate_levels(standards_factory, ONE_SOLUTION)
    result = elute.analyze(elute.read(tmp_path / "std0.csv"), calibration=calibration)
    assert find_named_peak(result).amount == pytest.approx(5, rel=0.003)


def test_on_column_amounts_are_not_scaled(standards_factory):
    """A 1 ng/µL solution, whose table gives the nanograms injected."""
    table = write_standards(standards_factory, [(1, 5), (1, 10), (1, 40)], unit="ng")
    text = table.read_text("utf-8")
    for volume_ul in (5, 10, 40):
        text = text.replace(f",1,ng,{volume_ul}", f",{volume_ul},ng,{volume_ul}")
    table.write_text(text, encoding="utf-8")
    result = elute.analyze(
        simulate_injection(standards_factory, 1, 20), calibration=elute.calibrate(table)
    )
    assert find_named_peak(result).amount == pytest.approx(20, rel=0.003)
    assert list_codes(result.warnings) == ["volume_not_applied"]
    table.write_text(text.replace(",ng,", ",mg/L,"), encoding="utf-8")
    with pytest.raises(elute.InputError, match="amount × volume"):
        elute.calibrate(table)


def test_standard_with_no_volume_warns_or_is_rejected(standards_factory):
    table = write_standards(standards_factory, AT_10_UL)
    table.write_text(table.read_text("utf-8").removesuffix("10"), encoding="utf-8")
    (warning,) = elute.calibrate(table).warnings
    assert "std2.csv" in warning
    table = write_standards(standards_factory, ONE_SOLUTION)
    table.write_text(table.read_text("utf-8").removesuffix("20"), encoding="utf-8")
    with pytest.raises(elute.InputError, match=r"std3\.csv"):
        elute.calibrate(table)


def test_column_overrides_the_header(standards_factory, tmp_path):
    for amount in (1, 4):
        trace = simulate_injection(standards_factory, amount, 10).with_provenance(
            injection_volume_ul=99
        )
        save_with_header(tmp_path / f"{amount}.txt", trace)
    table = tmp_path / "standards.csv"
    table.write_text("file,compound,rt_s,amount,Inj. Vol. (mL)\n1.txt,x,80,1,0.01\n4.txt,x,,4,0.01")
    result = elute.analyze(
        simulate_injection(standards_factory, 1, 20), calibration=elute.calibrate(table)
    )
    assert find_named_peak(result).amount == pytest.approx(1, rel=0.003)


def test_response_factor_with_a_volume_is_corrected(standards_factory):
    text = f"{COMPOUND}response_factor = {AREA_PER_MM}\ninjection_volume_ul = 10\n"
    method = parse_method(f'{text}{SECOND_COMPOUND}like = "x"', "m.toml")
    result = elute.analyze(simulate_injection(standards_factory, 3, 25, 2), method)
    assert [peak.amount for peak in result.peaks] == pytest.approx([3, 2], rel=0.003)
    assert result.warnings == ()
    assert "volume_assumed" in list_codes(
        elute.analyze(standards_factory.inject(3), method).warnings
    )


def test_response_factor_with_a_corrected_curve_warns(standards_factory):
    method = parse_method(f"{COMPOUND}{SECOND_COMPOUND}response_factor = 5", "m.toml")
    calibration = calibrate_levels(standards_factory, AT_10_UL)
    result = elute.analyze(
        simulate_injection(standards_factory, 2, 20, 1), method, calibration=calibration
    )
    assert list_codes(result.warnings) == ["volume_not_applied"]


def test_command_warns_of_a_batch_and_takes_a_volume(standards_factory, tmp_path, elute_cli):
    method = tmp_path / "m.toml"
    method.write_text(f"{COMPOUND}response_factor = {AREA_PER_MM}\n")
    files = [
        save_with_header(
            tmp_path / f"{index}.txt", simulate_injection(standards_factory, 3, volume_ul)
        )
        for index, volume_ul in enumerate((10, 10, 20))
    ]
    lines = elute_cli("analyze", *files, "--method", method, "--json").stdout.splitlines()
    assert [json.loads(line)["warning_codes"] for line in lines] == [[], [], ["volume_not_applied"]]
    method.write_text(method.read_text() + "injection_volume_ul = 10")
    output = elute_cli(
        "analyze", files[0], "--method", method, "--injection-volume-ul", 30, "--json"
    )
    assert json.loads(output.stdout)["peaks"][0]["amount"] == pytest.approx(1, rel=0.003)


def test_series_with_response_factor_and_mixed_volumes_warns(standards_factory, tmp_path):
    method = tmp_path / "m.toml"
    method.write_text(f"{COMPOUND}response_factor = {AREA_PER_MM}\n")
    traces = [simulate_injection(standards_factory, 3, volume_ul) for volume_ul in (10, 20)]
    results = elute.analyze_together(traces, method)
    assert [list_codes(result.warnings) for result in results] == [[], ["volume_not_applied"]]
    files = [
        save_with_header(tmp_path / f"{index}.txt", trace) for index, trace in enumerate(traces)
    ]
    elute.import_runs(files, tmp_path / "site.db", method)
    cycles = elute.history(tmp_path / "site.db")
    assert ["volume_not_applied" in cycle["warning_codes"] for cycle in cycles] == [False, True]


def test_python_keyword_overrides_the_header(standards_factory):
    calibration = calibrate_levels(standards_factory, AT_10_UL)
    trace = simulate_injection(standards_factory, 3, 20).with_provenance(injection_volume_ul=99)
    result = elute.analyze(trace, calibration=calibration, injection_volume_ul=20)
    assert find_named_peak(result).amount == pytest.approx(3, rel=0.005)


@pytest.mark.parametrize(("blank_volume_ul", "codes"), [(20, []), (10, ["volume_not_applied"])])
def test_blank_of_another_volume_warns(standards_factory, blank_volume_ul, codes):
    blank = simulate_injection(standards_factory, 0, blank_volume_ul)
    result = elute.analyze(simulate_injection(standards_factory, 3, 20), blank=blank)
    assert list_codes(result.warnings) == codes


def test_recalibration_compares_responses_at_the_injected_load(tmp_path):
    """With response = load - 0.03 load², loads of 8 and 7.6 give 6.08 and 5.867."""
    standards_factory = StandardsFactory(tmp_path, lambda load: load - 0.03 * load**2, noise=2e-4)
    levels = [(1, 10), (2, 10), (4, 10), (6, 10), (10, 10)]
    calibration = calibrate_levels(standards_factory, levels, by="height", model="quadratic")
    result = elute.analyze(simulate_injection(standards_factory, 1.9, 40), calibration=calibration)
    assert _compute_response_ratio(result.locate_compounds()["x"], 2) == pytest.approx(
        5.8672 / 6.08, rel=0.002
    )


def test_standalone_board_needs_one_volume_and_names_it(standards_factory):
    method = parse_method(f"[acquisition]\nduration_s = 200\n{COMPOUND}", "m.toml")
    with pytest.raises(elute.InputError, match="injection volumes"):
        check_deployable(
            method, [ChannelSetup(method, calibrate_levels(standards_factory, ONE_SOLUTION))]
        )
    channel_setups = [ChannelSetup(method, calibrate_levels(standards_factory, AT_10_UL))]
    check_deployable(method, channel_setups)
    assert ["10 µL" in warning for warning in generate_cycle_warnings(method, channel_setups)] == [
        True
    ]


def test_reimport_with_a_corrected_volume_fails(standards_factory, tmp_path):
    trace = simulate_injection(standards_factory, 3, 20)
    path = save_with_header(tmp_path / "run.txt", trace)
    elute.import_runs([path], tmp_path / "site.db")
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert elute.import_runs([path], tmp_path / "site.db").failures == []
    save_with_header(path, trace.with_provenance(injection_volume_ul=40))
    (failure,) = elute.import_runs([path], tmp_path / "site.db").failures
    assert "40 µL" in failure
