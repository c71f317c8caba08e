import json

import pytest

from support.chromatograms import write_csv


def test_inspect_gives_each_channel_and_the_reason_for_each_guess(elute_cli, tmp_path):
    rows = "".join(f"{n},{n / 120:.5f},{n % 7},3\n" for n in range(2000))
    (tmp_path / "a.csv").write_text("Sample,tap 3\nindex,time,UV (mAU),spare (280 nm)\n" + rows)
    actual = json.loads(elute_cli("inspect", "a.csv", "--json").stdout)
    first, second = actual["channels"]
    assert actual["sample"] == "tap 3"
    assert first["points"] == 2000
    assert first["signal_unit"] == "mAU"
    assert first["interval_s"] == pytest.approx(0.5)
    assert second["detector"] is False
    assert second["signal_unit"] is None
    output = elute_cli("inspect", "a.csv").stdout
    for reason in ("row counter", "taken as minutes, because", "constant"):
        assert reason in output


def test_inspect_still_lists_a_channel_that_it_cannot_read(elute_cli, tmp_path):
    (tmp_path / "a.csv").write_text("ml,UV\n" + "".join(f"{n / 8},{n % 7}\n" for n in range(50)))
    process = elute_cli("inspect", "a.csv")
    assert process.returncode == 2
    assert "UV" in process.stdout
    assert "--flow-ml-min" in process.stdout
    assert elute_cli("inspect", "a.csv", "--flow-ml-min", 1).returncode == 0


@pytest.mark.parametrize(
    ("file", "options", "rt_s", "area"),
    [
        ("formats/andi/DIONEX.CDF", (), 409.6, 73.448),
        ("formats/shimadzu/multichannel.txt", ("--channel", "B-Ch1"), 683.7, 904.583),
        ("formats/fusion/Jun 08 2022, 14;57.fusion-data", (), 60.16, 1266.5),
        ("series/hp6890/001F0125.D", ("--channel", "TCD"), 571.67, 1013.597),
    ],
)
def test_compare_vendor_prints_both_peak_tables(
    data, elute_cli, tmp_path, file, options, rt_s, area
):
    command = ("analyze", data / file, "--compare-vendor", *options)
    peaks = json.loads(elute_cli(*command, "--json").stdout)["vendor"]["peaks"]
    (peak,) = (
        candidate for candidate in peaks if abs((candidate["vendor_rt_s"] or 0) - rt_s) < 0.01
    )
    assert peak["vendor_area"] == pytest.approx(area, rel=1e-4)
    assert peak["area"] == pytest.approx(area, rel=0.03)
    assert "agree within 5%" in elute_cli(*command, "--report", "r.html").stdout
    assert "agree within 5%" in (tmp_path / "r.html").read_text("utf-8")


def test_compare_vendor_reports_missing_peak_table(elute_cli, tmp_path):
    assert (
        "no peak table"
        in elute_cli("analyze", write_csv(tmp_path / "a.csv"), "--compare-vendor").stderr
    )


def test_unitless_trace_warns_if_calibration_has_unit(elute_cli, tmp_path):
    text = write_csv(tmp_path / "a.csv").read_text()
    (tmp_path / "b.csv").write_text(text.replace("signal", "signal (mV)"))
    (tmp_path / "s.csv").write_text("file,compound,rt_s,amount\nb.csv,x,60,2\n")
    elute_cli("calibrate", "s.csv", "--model", "factor", "--out", "c.json")
    warnings = [
        elute_cli("analyze", name, "--calibration", "c.json").stderr for name in ("a.csv", "b.csv")
    ]
    assert ["No signal unit" in warning for warning in warnings] == [True, False]


def test_blank_keeps_its_stated_unit_when_the_sample_needs_the_option(elute_cli, tmp_path):
    text = write_csv(tmp_path / "a.csv").read_text()
    (tmp_path / "b.csv").write_text(text.replace("time_s", "time_min"))
    (tmp_path / "a.csv").write_text(text.replace("time_s", "time"))
    assert elute_cli("analyze", "a.csv", "--blank", "b.csv", "--time-unit", "s").returncode == 0
