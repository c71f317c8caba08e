import csv

import numpy as np
import pytest

import elute
from support.injections import SECOND_RT_S, list_codes, save_with_header, simulate_injection
from support.standards import RT_S, TIME_S, StandardsFactory, find_named_peak, make_band

METHOD = f'[acquisition]\nrate_hz = 10\nduration_s = 100\n[[compound]]\nname = "x"\nrt_s = {RT_S}\n'
STANDARDS = [("standard", amount, 10, amount) for amount in (1, 4, 10)]


def write_sequence(directory, rows, in_header=False, method=METHOD):
    """Each row is its type, its true amount, its true volume in µL, and its stated amount."""
    factory = StandardsFactory(directory, noise=2e-4)
    lines = ["type,name,file,x (mM),Injection Volume (µL)"]
    for index, (kind, amount, volume_ul, stated_amount) in enumerate(rows):
        trace = simulate_injection(factory, amount, volume_ul)
        if in_header:
            path = save_with_header(directory / f"{index}.txt", trace)
            lines.append(f"{kind},{kind},{path.name},{stated_amount},")
        else:
            path = factory.save(f"{index}.csv", trace)
            lines.append(f"{kind},{kind},{path.name},{stated_amount},{volume_ul}")
    (directory / "seq.csv").write_text("\n".join(lines), encoding="utf-8")
    (directory / "m.toml").write_text(method)
    return directory / "seq.csv", directory / "m.toml", directory / "out"


def list_sample_peaks(sequence):
    return [
        find_named_peak(injection.result)
        for injection in sequence.injections
        if injection.type == "sample"
    ]


@pytest.mark.parametrize("in_header", [False, True])
def test_samples_checks_and_closing_standards_are_corrected(tmp_path, in_header):
    rows = [*STANDARDS, ("sample", 3, 20, ""), ("sample", 3, 5, ""), ("check", 2, 30, 2)]
    rows.append(("standard", 4, 20, 4))
    sequence = elute.run_sequence(*write_sequence(tmp_path, rows, in_header))
    peaks = list_sample_peaks(sequence)
    assert [peak.amount for peak in peaks] == pytest.approx([3, 3], rel=0.003)
    assert [check.value for check in sequence.checks] == pytest.approx([0, 0], abs=0.3)
    assert sequence.replicates == {}
    assert sequence.warnings == ()


@pytest.mark.parametrize("in_header", [False, True])
def test_one_solution_at_several_volumes_gives_several_levels(tmp_path, in_header):
    rows = [("standard", 5, volume_ul, 5) for volume_ul in (2, 10, 20)]
    rows += [("sample", 3, 10, ""), ("standard", 5, 10, 5)] * 2
    sequence = elute.run_sequence(*write_sequence(tmp_path, rows, in_header))
    assert sequence.failures == ()
    assert [peak.amount for peak in list_sample_peaks(sequence)] == pytest.approx([3, 3], rel=0.003)


def test_blank_is_evaluated_as_a_concentration_and_carry_over_as_an_area(tmp_path):
    rows = [*STANDARDS, ("blank", 0.3, 2, ""), ("sample", 8, 10, "")]
    sequence = elute.run_sequence(*write_sequence(tmp_path, rows))
    values = {check.key: check.value for check in sequence.checks}
    expected = {"max_blank_percent": 30, "max_carry_over_percent": 0.6}
    assert values == pytest.approx(expected, rel=0.02)
    assert list_sample_peaks(sequence)[0].flags == ("carry_over",)


def test_response_factor_warns_when_volumes_differ(tmp_path, elute_cli):
    rows = [("sample", 3, 10, ""), ("sample", 3, 20, "")]
    table, method, _ = write_sequence(tmp_path, rows, method=METHOD + "response_factor = 5")
    assert "row 2:" in elute_cli("sequence", table, "--method", method, "--summary-only").stderr


def test_simulated_sequence_resumes_with_separate_run_per_volume(tmp_path):
    table = tmp_path / "seq.csv"
    table.write_text("type,x (mM),inj vol\nstandard,5,5\nstandard,5,20\ncheck,8,10\nblank,,0")
    (tmp_path / "m.toml").write_text(METHOD)
    for _ in range(2):
        sequence = elute.run_sequence(table, tmp_path / "m.toml", tmp_path / "out", port="sim")
        assert sequence.injections[2].recovery_percent("x") == pytest.approx(100, abs=3)
    assert len(list((tmp_path / "out").glob("*.elute"))) == 4


def test_each_detector_is_corrected(tmp_path):
    random = np.random.default_rng(0)
    lines = ["type,file,x (mM),injection_volume_ul"]
    for index, (kind, amount, volume_ul, stated_amount) in enumerate(
        [*STANDARDS, ("sample", 3, 20, "")]
    ):
        signals = np.outer(make_band(), [1, 7]) * amount * volume_ul / 10
        points = np.column_stack((TIME_S, signals + random.normal(0, 2e-4, signals.shape)))
        np.savetxt(
            tmp_path / f"{index}.csv", points, "%.8g", ",", header="time_s,FID,TCD", comments=""
        )
        lines.append(f"{kind},{index}.csv,{stated_amount},{volume_ul}")
    (tmp_path / "seq.csv").write_text("\n".join(lines))
    (tmp_path / "m.toml").write_text(METHOD)
    sequence = elute.run_sequence(
        tmp_path / "seq.csv", tmp_path / "m.toml", tmp_path / "out", channel="all"
    )
    channels = sequence.injections[-1].result.channels
    assert [find_named_peak(channel).amount for channel in channels] == pytest.approx(
        [3, 3], rel=0.003
    )


def test_amount_in_a_sample_row_is_its_expected_amount(tmp_path, elute_cli):
    rows = [*STANDARDS, ("sample", 3, 20, 4)]
    table, method, output_directory = write_sequence(tmp_path, rows)
    output = elute_cli(
        "sequence", table, "--method", method, "--out", output_directory, "--summary-only"
    )
    with (output_directory / "amounts.csv").open(encoding="utf-8-sig") as file:
        row = list(csv.DictReader(file))[-1]
    keys = ("amount", "expected", "recovery_percent", "injection_volume_ul", "volume_correction")
    assert [float(row[key]) for key in keys] == pytest.approx([3, 4, 75, 20, 0.5], rel=0.003)
    assert output.returncode == 0
    assert "x = 4 in sample (row 4)" in output.stderr


@pytest.mark.parametrize(
    ("row", "expected_codes"),
    [
        (("sample", 3, 10, 3), ["expected_amount"]),
        (("blank", 0, 10, 2), ["expected_amount"]),
        (("blank", 0, 10, 0), []),
        (("check", 3, 10, 0), ["table_part_unused"]),
    ],
)
def test_amount_unused_by_limits_warns(tmp_path, row, expected_codes):
    sequence = elute.run_sequence(*write_sequence(tmp_path, [*STANDARDS, row]))
    assert list_codes(sequence.warnings) == expected_codes


@pytest.mark.parametrize(
    ("table_text", "expected_codes"),
    [
        ("type,file,x,y\ncheck,s.csv,3,1", ["table_part_unused"]),
        ("type,file,unit\nsample,s.csv,ppm", ["table_part_unused"]),
        ("type,file,unit\nsample,s.csv,mM", []),
    ],
)
def test_uncalibrated_compound_and_unused_unit_warn(tmp_path, table_text, expected_codes):
    factory = StandardsFactory(tmp_path)
    factory.save("s.csv", factory.inject(3))
    (tmp_path / "seq.csv").write_text(table_text)
    (tmp_path / "m.toml").write_text(f'{METHOD}[[compound]]\nname = "y"\nrt_s = 50')
    sequence = elute.run_sequence(
        tmp_path / "seq.csv",
        tmp_path / "m.toml",
        tmp_path / "out",
        calibration=factory.calibrate([1, 4]),
    )
    assert list_codes(sequence.warnings) == expected_codes


def test_each_internal_standard_has_separate_amount(tmp_path):
    factory = StandardsFactory(tmp_path, noise=2e-4)
    bands = np.array([make_band(rt_s=rt_s) for rt_s in (40, SECOND_RT_S, 170)])
    more_rows = f"{{file}},a,40,2,mM\n{{file}},b,{SECOND_RT_S},2,mM\n{{file}},y,170,3,mM,b"
    table = factory.write_table([4, 4], interference=[2, 2, 3] @ bands, more_rows=more_rows)
    text = table.read_text().replace("unit", "unit,istd").replace("4,mM", "4,mM,a")
    table.write_text(text)
    calibration = elute.calibrate(table, model="factor")
    factory.save("s.csv", factory.inject(4, [1, 5, 3] @ bands))
    (tmp_path / "seq.csv").write_text("type,file,a,b\nsample,s.csv,1,5")
    sequence = elute.run_sequence(tmp_path / "seq.csv", None, tmp_path, calibration=calibration)
    result = sequence.injections[0].result
    assert [find_named_peak(result, name).amount for name in "xy"] == pytest.approx(
        [4, 3], rel=0.003
    )
    assert sequence.warnings == ()
