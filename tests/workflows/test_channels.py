"""Each unit of x gives an area of 2 on the FID and 0.1 on the TCD. Only the TCD has y, at 0.5."""

import csv
import json
import re

import numpy as np
import pytest

import elute
from elute.files.native.toml_file import parse_method
from support.chromatograms import TruePeak, simulate_signal
from support.sites_rig import format_compound

X_ON_FID = format_compound("x", 60, 'channel = "FID"')
Y_ON_TCD = format_compound("y", 130, 'channel = "tcd"')
RATIO = "[[formula]]\nname = 'ratio'\nexpression = 'amount(\"y\") / amount(\"x\")'\n"


def approximate(expected):
    return pytest.approx(expected, rel=0.01)


def write_file(path, x, y, seed=0):
    time_s, fid = simulate_signal([TruePeak(60, 1.5, 2 * x)], 200, 5, 1e-4, seed)
    tcd = simulate_signal(
        [TruePeak(60, 1.5, 0.1 * x), TruePeak(130, 2, 0.5 * y)], 200, 5, 1e-5, seed
    )[1]
    heading = "time_s,FID1A (pA),TCD2B (mV)"
    np.savetxt(path, np.column_stack((time_s, fid, tcd)), "%.7f", ",", header=heading, comments="")
    return path


@pytest.fixture
def data_directory(tmp_path):
    rows = ["file,compound,rt_s,amount,unit"]
    for index, amount in enumerate((1, 4, 16)):
        write_file(tmp_path / f"s{index}.csv", amount, 2 * amount, index)
        rows += [f"s{index}.csv,x,60,{amount},ppm", f"s{index}.csv,y,130,{2 * amount},ppm"]
    (tmp_path / "standards.csv").write_text("\n".join(rows))
    (tmp_path / "m.toml").write_text(X_ON_FID + Y_ON_TCD + RATIO)
    write_file(tmp_path / "sample.csv", 3, 9, 7)
    return tmp_path


def read_rows(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def get_amounts(result):
    return {
        label: reference.peak.amount
        for label, reference in result.locate_compounds().items()
        if reference.peak
    }


def test_one_calibration_and_one_row_cover_both_detectors(data_directory, elute_cli):
    assert (
        elute_cli("calibrate", "standards.csv", "--method", "m.toml", "--out", "c.json").returncode
        == 0
    )
    options = ("--calibration", "c.json", "--out", "o.csv", "--layout", "samples", "--json")
    process = elute_cli(
        "analyze", "sample.csv", "--method", "m.toml", *options, "--report", "r.pdf"
    )
    (row,) = read_rows(data_directory / "o.csv")
    (line,) = map(json.loads, process.stdout.splitlines())
    assert [float(row[key]) for key in ("x (ppm)", "y (ppm)", "ratio")] == approximate([3, 9, 3])
    assert line["warnings"] == []
    assert line["peaks"][0]["amount_percent"] == approximate(25)
    assert line["other_channels"][0]["peaks"][1]["amount_percent"] == approximate(75)
    methodless_result = elute.analyze(
        elute.read(data_directory / "sample.csv"), calibration=data_directory / "c.json"
    )
    assert get_amounts(methodless_result) == approximate({"x": 3, "y": 9})


def test_channel_all_calibrates_each_detecting_channel_and_counts_compound_once(data_directory):
    calibration = elute.calibrate(data_directory / "standards.csv", channel="all")
    assert any(re.match("y .*FID1A", warning) for warning in calibration.warnings)
    result = elute.analyze(
        elute.read(data_directory / "sample.csv", channel="ALL"), calibration=calibration
    )
    assert get_amounts(result) == approximate({"x": 3, "x (TCD2B (mV))": 3, "y": 9})
    assert [peak.amount_percent for peak in result.other_channels[0].peaks] == [
        None,
        approximate(75),
    ]


def test_table_of_standards_may_name_the_channel(data_directory):
    lines = (data_directory / "standards.csv").read_text().splitlines()
    (data_directory / "t.csv").write_text(
        "\n".join([f"{lines[0]},channel", *(f"{row},TCD" for row in lines[1:])])
    )
    result = elute.analyze(
        elute.read(data_directory / "sample.csv", channel="TCD"),
        calibration=elute.calibrate(data_directory / "t.csv"),
    )
    assert get_amounts(result) == approximate({"x": 3, "y": 9})
    assert result.warnings == ()


def test_factor_with_no_channel_is_not_applied_to_second_channel(data_directory):
    method = parse_method(format_compound("x", 60, "response_factor = 2") + Y_ON_TCD, "m")
    result = elute.analyze(elute.read(data_directory / "sample.csv"), method)
    assert get_amounts(result) == {"x": approximate(3), "x (tcd)": None, "y": None}
    assert result.warnings[0].code == "channel_assumed"
    assert "FID1A" in result.warnings[0]


def test_groups_events_and_formulas_apply_only_to_their_channel(data_directory):
    text = (
        format_compound("x", 60)
        + Y_ON_TCD
        + "[[integration.event]]\nkind = 'min_height'\nheight = 50\nchannel = 'FID'\n"
        + "[[group]]\nname = 'early'\nend_s = 100\nchannel = 'TCD'\n"
        + "[[group]]\nname = 'mixed'\ncompounds = ['x', 'y']\n"
        + "[[formula]]\nname = 'f'\nexpression = 'area(\"x (TCD)\")'\n"
    )
    result = elute.analyze(elute.read(data_directory / "sample.csv"), parse_method(text, "m"))
    assert result.peaks == ()
    assert result.formulas[0].value == approximate(0.3)
    assert [(group.area, group.signal_unit) for group in result.groups] == [
        (approximate(0.3), "mV"),
        (None, "pA"),
    ]


def test_limit_on_second_channel_fails_whole_run(data_directory, elute_cli):
    (data_directory / "m.toml").write_text(
        f"{X_ON_FID}limits.min_plates = 10\n{Y_ON_TCD}limits.min_plates = 1e6"
    )
    process = elute_cli(
        "analyze", "sample.csv", "--method", "m.toml", "--json", "--report", "r.html"
    )
    line = json.loads(process.stdout)
    page = (data_directory / "r.html").read_text("utf-8")
    assert process.returncode == 3
    assert line["passed"] is False
    assert line["warning_codes"] == ["outside_limits"]
    assert "Limits: FAIL" in page
    assert "Limits: pass" not in page


def test_missing_channel_warns_and_its_factor_is_not_applied(data_directory):
    method = parse_method(format_compound("x", 60, 'channel = "ECD"\nresponse_factor = 1'), "m")
    result = elute.analyze(elute.read(data_directory / "sample.csv"), method)
    assert [peak.name for peak in result.peaks] == [None]
    assert "not_sought" in [warning.code for warning in result.warnings]


def test_single_channel_command_rejects_channel_all(data_directory, elute_cli):
    process = elute_cli("export", "sample.csv", "--channel", "all", "--to", "csv", "--out", "o.csv")
    assert process.returncode == 2
    assert "--channel all" in process.stderr


def test_sequence_quantifies_and_checks_both_channels(data_directory, elute_cli):
    write_file(data_directory / "low.csv", 4, 6, 9)
    (data_directory / "q.csv").write_text(
        "type,file,x (ppm),y (ppm)\nstandard,s0.csv,1,2\nstandard,s1.csv,4,8\n"
        "standard,s2.csv,16,32\nsample,sample.csv,,\ncheck,low.csv,4,8\n"
    )
    process = elute_cli("sequence", "q.csv", "--method", "m.toml", "--xlsx")
    rows = [
        row
        for row in read_rows(data_directory / "q-results/amounts.csv")
        if row["type"] == "sample"
    ]
    assert process.returncode == 3
    assert [(float(row["amount"]), row["flags"]) for row in rows] == [
        (approximate(3), ""),
        (approximate(9), "check_failed"),
    ]


def test_site_keeps_both_traces_through_reprocessing(data_directory):
    db = data_directory / "s.db"
    assert (
        elute.import_runs(
            [data_directory / "sample.csv", data_directory / "s0.csv"], db, channel="all"
        ).added
        == 2
    )
    (data_directory / "plain.toml").write_text(format_compound("x", 60))
    elute.reprocess(db, data_directory / "plain.toml")
    line = next(summary for summary in elute.history(db) if summary["file"].endswith("sample.csv"))
    actual = {value["compound"]: value["value"] for value in line["values"]}
    assert actual == approximate({"x": 6, "x (TCD2B (mV))": 0.3})
    elute.export_cycle(db, line["cycle"], data_directory / "tcd.csv", channel="TCD")
    assert elute.read(data_directory / "tcd.csv").signal == pytest.approx(
        elute.read(data_directory / "sample.csv", channel=2).signal
    )


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        (X_ON_FID + Y_ON_TCD + 'like = "x"', "like.*channel"),
        (format_compound("x", 60, 'channel = "2"'), "channel.*number"),
        (X_ON_FID + "[[formula]]\nname = 'f'\nexpression = 'area(\"x (TCD)\")'", "x \\(FID\\)"),
    ],
)
def test_invalid_channel_reference_is_rejected(text, pattern):
    with pytest.raises(elute.InputError, match=pattern):
        parse_method(text, "m")


def write_fid_only_run(data_directory):
    lines = (data_directory / "sample.csv").read_text().splitlines()
    (data_directory / "fid.csv").write_text("\n".join(line.rpartition(",")[0] for line in lines))
    return data_directory / "fid.csv"


def test_blank_is_subtracted_only_from_matching_channel(data_directory):
    sample = elute.read(data_directory / "s2.csv")
    method = parse_method(X_ON_FID + Y_ON_TCD, "m")
    full_blank_result = elute.analyze(
        sample, method, blank=elute.read(data_directory / "sample.csv", channel="all")
    )
    assert [
        reference.peak.area for reference in full_blank_result.locate_compounds().values()
    ] == approximate([26, 11.5])
    fid_blank_result = elute.analyze(sample, method, blank=write_fid_only_run(data_directory))
    assert [
        reference.peak.area for reference in fid_blank_result.locate_compounds().values()
    ] == approximate([26, 16])
    assert "other_channel" in [warning.code for warning in fid_blank_result.warnings]


def test_missing_calibrated_channel_warns_and_fails_check(data_directory):
    calibration = elute.calibrate(data_directory / "standards.csv", data_directory / "m.toml")
    result = elute.analyze(elute.read(write_fid_only_run(data_directory)), calibration=calibration)
    assert [warning.code for warning in result.warnings] == ["not_sought"]
    (data_directory / "q.csv").write_text("type,file,x,y\nsample,sample.csv,,\ncheck,fid.csv,3,9\n")
    sequence = elute.run_sequence(
        data_directory / "q.csv",
        data_directory / "m.toml",
        data_directory / "out",
        calibration=calibration,
    )
    elute.write_results(sequence, data_directory / "o.csv", layout="samples")
    assert sequence.injections[0].peak("y").flags == ("check_failed",)
    assert read_rows(data_directory / "o.csv")[1]["passed"] == "False"
