import json

import pytest
from pypdf import PdfReader

from support.rigs import format_method
from support.standards import RT_S, SIGMA_S, StandardsFactory, make_band, make_clipping_detector


def test_calibrate_then_analyze_needs_no_method_and_no_standards_files(elute_cli, tmp_path):
    factory = StandardsFactory(tmp_path, make_clipping_detector(25))
    table = factory.write_table([1, 2, 5, 10, 20, 100])
    table.write_text(table.read_text().replace(",x,", ",<b>$x$,"))
    process = elute_cli("calibrate", "standards.csv", "--weight", "1/X²", "--out", "c.json")
    assert process.returncode == 0
    assert "A line, weighted 1/x²" in process.stderr
    page = (tmp_path / "c.html").read_text("utf-8")
    assert all(
        text in page for text in ("Residuals", "Sensitivity", "LOQ", "By width", "saturated")
    )
    assert "<b>" not in page
    assert elute_cli("calibrate", "standards.csv", "--out", "c.json").returncode == 2
    for standard in tmp_path.glob("std*.csv"):
        standard.unlink()

    factory.save("high.csv", factory.inject(70))
    factory.save("impure.csv", factory.inject(10, 0.2 * make_band(rt_s=RT_S + 2.5 * SIGMA_S)))
    options = ("--calibration", "c.json", "--dilution", "2")
    lines = elute_cli("analyze", "high.csv", "impure.csv", *options, "--json").stdout.splitlines()
    high, impure = (json.loads(line)["peaks"][0] for line in lines)
    assert high["amount"] == pytest.approx(140, rel=0.01)
    assert high["amount_by"] == "width"
    assert impure["flags"] == ["impure"]
    assert (
        "IMPURE: about" in elute_cli("analyze", "impure.csv", *options, "--report", "r.pdf").stdout
    )
    text = "".join(page.extract_text() for page in PdfReader(tmp_path / "r.pdf").pages)
    assert all(words in text for words in ("Amounts", "Peak purity", "Shape index", "dilution 2"))


def test_run_gives_amounts_and_rejects_bad_calibration_before_injection(elute_cli, tmp_path):
    (tmp_path / "m.toml").write_text(
        format_method(duration_s=30, more='[[compound]]\nname="x"\nrt_s=15')
    )
    run = ("run", "m.toml", "--port", "sim", "--json", "--out")
    assert elute_cli(*run, "a.elute", "--calibration", "c.json").returncode == 2
    assert elute_cli(*run, "a.elute").returncode == 0
    (tmp_path / "s.csv").write_text("file,compound,amount,unit\na.elute,x,4,ppm")
    assert elute_cli("calibrate", "s.csv", "--model", "factor", "--out", "c.json").returncode == 0
    process = elute_cli(*run, "b.elute", "--seed", "1", "--calibration", "c.json")
    assert json.loads(process.stdout)["peaks"][0]["amount"] == pytest.approx(4, rel=0.003)
