"""Multiplexing, fits, buried peaks and broadening, through to amounts and reports."""

import csv
import json

import numpy as np
import pytest
from pypdf import PdfReader

import elute
from scenarios import (
    compute_prbs_times_s,
    generate_white_noise,
    simulate_broadening,
    simulate_multiplexing,
)
from support.chromatograms import TruePeak, write_csv


def write_trace_csv(path, time_s, signal):
    elute.export(elute.Trace(time_s, signal), path, to="csv")


def test_planned_run_is_decoded_and_gives_each_period(elute_cli, tmp_path):
    plan = ("--length-s", 30, "--width-s", 1, "--refill-s", 0.4, "--periods", 4)
    assert elute_cli("plan", *plan, "--out", "m.toml").returncode == 0
    assert elute_cli("plan", *plan, "--out", "m.toml").returncode == 2
    process = elute_cli("run", "m.toml", "--port", "sim", "--out", "r.elute", "--json")
    result = json.loads(process.stdout)
    assert process.stderr.count("Preliminary result") == len(result["periods"]) == 3
    assert len(result["peaks"]) == len(result["periods"][0]["peaks"]) == 5
    assert "Each period" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("heading", "per_s", "mark"),
    [("time_s", 1, "."), ("Injections\n\nTime (s)", 1, ","), ("time_min", 1 / 60, ".")],
)
def test_third_party_multiplexed_trace_is_decoded_to_csv(elute_cli, tmp_path, heading, per_s, mark):
    time_s = np.arange(0, 150, 0.1)
    times_s = compute_prbs_times_s(6, 0.75, 3)
    write_trace_csv(
        tmp_path / "r.csv",
        time_s,
        simulate_multiplexing(times_s, [(20, 0.8, 1)], time_s)
        + generate_white_noise(0, 1500, 0.01),
    )
    rows = "\n".join(f"{at_s * per_s:.6f}".replace(".", mark) for at_s in times_s)
    (tmp_path / "t.csv").write_text(f"{heading}\n{rows}\n")
    process = elute_cli(
        "deconvolve", "r.csv", "--injections", "t.csv", "--length", 40, "--out", "o.csv"
    )
    assert process.returncode == 0, process.stderr
    decoded_trace = elute.read(tmp_path / "o.csv")
    assert (
        np.abs(
            decoded_trace.signal
            - simulate_multiplexing(np.zeros(1), [(20, 0.8, 1)], decoded_trace.time_s)
        ).max()
        < 0.01
    )


def test_method_removes_a_response_from_every_run(elute_cli, tmp_path):
    time_s, sharp, wide, kernel = simulate_broadening([(50, 1, 1)], 2, 1)
    (tmp_path / "runs").mkdir()
    write_trace_csv(
        tmp_path / "runs" / "r.csv", time_s, wide + generate_white_noise(0, wide.size, 1e-4)
    )
    write_trace_csv(tmp_path / "runs" / "union.csv", time_s[:600], kernel[:600])
    (tmp_path / "m.toml").write_text('[response]\nfile = "runs/union.csv"')
    process = elute_cli("analyze", "runs", "--method", "m.toml", "--json", "--report", "r.html")
    assert json.loads(process.stdout)["peaks"][0]["height"] == pytest.approx(sharp.max(), rel=0.01)
    assert "Extra-column broadening" in (tmp_path / "r.html").read_text("utf-8")
    over = elute_cli(
        "deconvolve",
        "runs/r.csv",
        "--response",
        "runs/union.csv",
        "--out",
        "runs/union.csv",
        "--force",
    )
    assert over.returncode == 2
    assert "input file" in over.stderr


def test_fitted_and_buried_peaks_get_amounts_and_an_absent_one_a_limit(elute_cli, tmp_path):
    times_s = {"a": 60, "faint": 150, "absent": 230}
    rows = []
    for amount in (1, 2, 4):
        write_csv(
            tmp_path / f"{amount}.csv",
            [TruePeak(t, 2, 3 * amount, 0.3) for t in times_s.values()],
            seed=amount,
        )
        rows += [f"{amount}.csv,{name},{rt_s + 0.6},{amount},ppm" for name, rt_s in times_s.items()]
    (tmp_path / "s.csv").write_text("\n".join(["file,compound,rt_s,amount,unit", *rows]))
    elute.write_calibration(elute.calibrate(tmp_path / "s.csv"), tmp_path / "c.json")
    sample = [TruePeak(60, 2, 6, 0.3), TruePeak(65.5, 2, 3, 0.3), TruePeak(150, 2, 0.006, 0.3)]
    write_csv(tmp_path / "x.csv", sample)
    process = elute_cli(
        "analyze",
        "x.csv",
        "--calibration",
        "c.json",
        "--fit",
        "--buried",
        "--out",
        "p.csv",
        "--report",
        "r.pdf",
    )
    assert process.returncode == 0, process.stderr
    actual = {
        row["name"]: row for row in csv.DictReader((tmp_path / "p.csv").open(encoding="utf-8-sig"))
    }
    assert float(actual["a"]["amount"]) == pytest.approx(2, rel=0.01)
    assert float(actual["faint"]["amount"]) == pytest.approx(0.002, rel=0.5)
    assert "buried" in actual["faint"]["flags"]
    assert actual["absent"]["amount"] == ""
    assert 0 < float(actual["absent"]["amount_limit"]) < 0.002
    text = "".join(page.extract_text() for page in PdfReader(tmp_path / "r.pdf").pages)
    assert all(words in text for words in ("Fitted groups", "Buried peaks", "Upper limits"))


def test_spreadsheet_error_cell_in_injection_times_is_rejected(tmp_path):
    (tmp_path / "t.csv").write_text("time_s\n0\n#DIV/0!\n7\n")
    with pytest.raises(elute.InputError, match="line 3"):
        elute.deconvolve(
            elute.Trace(range(50), generate_white_noise(0, 50)), injections=tmp_path / "t.csv"
        )
