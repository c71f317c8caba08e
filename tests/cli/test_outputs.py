"""No output replaces an input, a run or a site, and none is lost to a closed pipe."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from threading import Event, Thread

import numpy as np
import pytest

import elute
from elute.files import read as reading
from elute.files.output import write_atomically

METHOD = '[acquisition]\nrate_hz = 5\nduration_s = 60\n[[compound]]\nname = "a"\nrt_s = 30\n'
SERIES = "type,name,file,a\nstandard,low,s1.csv,1\nstandard,high,s5.csv,5\nsample,x,u.csv,\n"


def build_trace(load, rt_s=30):
    time_s = np.arange(0, 60, 0.1)
    noise = np.random.default_rng(load).normal(0, 1e-3, time_s.size)
    return elute.Trace(time_s, load * np.exp(-((time_s - rt_s) ** 2) / 2) + noise)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    directory = tmp_path_factory.mktemp("originals")
    (directory / "many").mkdir()
    loads = {"u": 3, "b": 0, "s1": 1, "s5": 5, **{f"many/{n}": n for n in range(1, 9)}}
    for name, load in loads.items():
        elute.export(build_trace(load), directory / f"{name}.csv", to="csv")
    elute.export(build_trace(9, rt_s=6), directory / "r.csv", to="csv")
    texts = {
        "bad.csv": "time_s,signal\n0,1\n1,2\n",
        "many/bad.csv": "time_s,signal\n0,1\n1,2\n",
        "m.toml": METHOD,
        "blanked.toml": METHOD + '[integration]\nblank = "b.csv"\n',
        "amounts.csv": SERIES,
        "day.csv": SERIES,
        "standards.json": "file,compound,rt_s,amount\ns1.csv,a,30,1\ns5.csv,a,30,5\n",
        "points.csv": "velocity,plate_height\n1,5.1\n2,3.2\n4,2.4\n8,2.3\n16,2.8\n",
        "listed.csv": "file,dead_time_s,temperature_c\ns1.csv,5,20\ns5.csv,6,30\nu.csv,7,40\n",
    }
    for name, text in texts.items():
        (directory / name).write_text(text)
    elute.write_calibration(elute.calibrate(directory / "standards.json"), directory / "c.json")
    elute.run(directory / "m.toml", directory / "run.elute", port="sim")
    elute.monitor(directory / "m.toml", directory / "site.db", port="sim", cycles=1)
    shutil.copy(directory / "run.elute", directory / "renamed.csv")
    (directory / "damaged.elute").write_bytes(b"\0" * 100)
    return directory


@pytest.fixture(autouse=True)
def copy_originals(originals, tmp_path, monkeypatch):
    shutil.copytree(originals, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def read_contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "line",
    [
        "analyze u.csv --blank b.csv --out b.csv",
        "analyze u.csv --method blanked.toml --out b.csv",
        "analyze u.csv --response r.csv --out r.csv",
        "analyze u.csv --calibration c.json --out c.json",
        "analyze u.csv bad.csv --out bad.csv",
        "analyze u.csv --out many/../u.csv",
        "analyze many --out many/8.csv",
        "analyze many --out many/bad.csv",
        "analyze u.csv --out renamed.csv",
        "history site.db --cycle 1 --out run.elute",
        "history site.db --cycle 1 --out damaged.elute",
        "export u.csv --to cdf --out site.db",
        "export u.csv --to cdf --method m.toml --out m.toml",
        "export u.csv --to csv --out site.db-wal",
        "init run.elute",
        "init --out site.db",
        "plan --length-s 100 --width-s 3 --refill-s 1 --out run.elute",
        "sequence amounts.csv --method m.toml --out .",
        "calibrate standards.json --out standards.json",
        "deconvolve u.csv --time-constant-s 0.3 --method blanked.toml --out b.csv",
        "column van-deemter points.csv --out points.csv",
        "column vant-hoff listed.csv --out s5.csv",
    ],
)
def test_force_never_overwrites_input_run_or_site(elute_cli, line):
    before = read_contents()
    process = elute_cli(*line.split(), "--force")
    assert process.returncode == 2
    assert "even --force does not replace it" in process.stderr
    assert read_contents() == before


def test_input_is_protected_through_links(elute_cli):
    os.link("u.csv", "twin.csv")
    assert "input file" in elute_cli("analyze", "u.csv", "--out", "twin.csv", "--force").stderr


def test_force_replaces_an_earlier_result_among_the_runs(elute_cli):
    Path("many/bad.csv").unlink()
    line = ["analyze", "many", "--out", "many/peaks.csv"]
    assert [elute_cli(*words).returncode for words in (line, line, [*line, "--force"])] == [0, 2, 0]


def test_python_api_protects_input_files_of_result():
    result = elute.analyze(elute.read("u.csv"), "blanked.toml", calibration="c.json")
    for name in ("u.csv", "b.csv", "c.json", "renamed.csv"):
        with pytest.raises(elute.InputError, match="does not replace it"):
            elute.write_results(result, name, overwrite=True)
    with pytest.raises(elute.InputError, match="does not replace it"):
        elute.write_results(elute.van_deemter("points.csv"), "points.csv", overwrite=True)


def test_closed_streams_are_tolerated_and_json_output_stays_valid(elute_cli, monkeypatch):
    monkeypatch.setattr(sys, "stdin", None)
    Path("live.csv").write_text("type,name,a\nstandard,low,1\n")
    process = elute_cli("sequence", "live.csv", "--method", "m.toml", "--port", "sim", "--pause")
    assert "--pause" in process.stderr
    script = "import sys; sys.stderr = None; from elute.cli import main; main()"
    printed = subprocess.check_output([sys.executable, "-c", script, "analyze", "b.csv", "--json"])
    assert json.loads(printed)["warning_codes"] == ["no_peaks"]


def test_write_that_fails_leaves_the_old_file_and_nothing_else():
    def write_partially():
        with write_atomically(Path("points.csv"), overwrite=True) as scratch:
            scratch.write_text("half")
            raise OSError(28, "No space left on device")

    before = read_contents()
    with pytest.raises(elute.EluteError, match="the disk is full"):
        write_partially()
    assert read_contents() == before


def run_with_stdout(stdout, line):
    command = [sys.executable, "-m", "elute", *line.split()]
    return subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, text=True)


@pytest.mark.parametrize(
    ("line", "written"),
    [
        ("analyze u.csv s1.csv --json --out p.csv", "p.csv"),
        ("analyze u.csv --report p.html", "p.html"),
        ("run m.toml --port sim --out new.elute", "new.html"),
        ("calibrate standards.json --out new.json", "new.html"),
        ("sequence day.csv --method m.toml", "day-results/report.html"),
        ("column van-deemter points.csv --out p.json", "p.json"),
    ],
)
def test_files_are_written_after_broken_pipe(line, written):
    unread, stdout = os.pipe()
    os.close(unread)
    process = run_with_stdout(stdout, line)
    os.close(stdout)
    assert process.returncode == 1
    assert Path(written).exists()
    assert "Traceback" not in process.stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="this system has no /dev/full")
def test_full_stdout_is_reported_and_import_completes():
    with Path("/dev/full").open("w") as full:
        process = run_with_stdout(full, "import s1.csv s5.csv u.csv --db new.db --json")
    assert process.returncode == 1
    assert process.stderr.splitlines()[-1].startswith("error: cannot write to standard output")
    assert len(list(elute.history("new.db"))) == 3


def test_second_sequence_does_not_modify_locked_directory(elute_cli):
    Path("live.csv").write_text("type,name,a\nstandard,low,1\nstandard,high,5\n")
    recording = Event()
    tried = Event()
    results = []

    def block_until_tried(_):
        recording.set()
        tried.wait(60)

    def run_first_sequence():
        results.append(
            elute.run_sequence(
                "live.csv", "m.toml", "day", port="sim", on_progress=block_until_tried
            )
        )

    thread = Thread(target=run_first_sequence)
    thread.start()
    recording.wait(60)
    second = elute_cli(
        "sequence", "live.csv", "--method", "m.toml", "--port", "sim", "--out", "day"
    )
    tried.set()
    thread.join()
    assert second.returncode == 1
    assert "another sequence is using day" in second.stderr
    assert len(results[0].injections) == 2
    assert sorted(os.listdir("day")) == ["high.elute", "low.elute"]  # noqa: PTH208


def test_forced_sequence_leaves_no_stale_calibration(elute_cli):
    line = ["sequence", "day.csv", "--method", "m.toml", "--out", "day", "--force"]
    elute_cli(*line)
    for name in ("calibration-2.json", "calibration-mine.json"):
        shutil.copy("c.json", Path("day") / name)
    assert elute_cli(*line).returncode == 0
    kept = ["calibration-1.json", "calibration-mine.json"]
    assert sorted(path.name for path in Path("day").glob("*.json")) == kept
    Path("day.csv").write_text("type,name,file\nsample,x,u.csv\n")
    assert elute_cli(*line, "--calibration", "day/calibration-1.json").returncode == 0
    assert sorted(path.name for path in Path("day").glob("*.json")) == kept


def test_rejected_sequence_creates_no_directory(elute_cli):
    assert elute_cli("sequence", "missing.csv", "--method", "m.toml").returncode == 2
    assert not Path("missing-results").exists()


def test_repeated_option_warns(elute_cli):
    process = elute_cli("analyze", "u.csv", "--channel", "FID", "--channel=1", "--json", "--json")
    assert process.stderr == "warning: --channel was given 2 times. Only '1' is used.\n"


def test_sample_weight_divides_the_amount(elute_cli):
    command = ["analyze", "u.csv", "--json", "--calibration", "c.json", "--buried"]
    output = elute_cli(*command, "--sample-weight", 2, "--sample-weight-unit", "g").stdout
    assert json.loads(output)["peaks"][0]["amount"] == pytest.approx(1.5, rel=0.01)


def test_site_path_is_accepted_as_argument_or_option(elute_cli):
    for command in ("history", "report"):
        by_option = elute_cli(command, "--db", "site.db", "--json")
        assert json.loads(by_option.stdout)["simulated"]
        assert by_option.stdout == elute_cli(command, "site.db", "--json").stdout
        assert "no site database" in elute_cli(command).stderr


def test_study_writes_its_results(elute_cli):
    line = ["column", "van-deemter", "points.csv", "--json", "--out"]
    printed = json.loads(elute_cli(*line, "p.json").stdout)
    assert json.loads(Path("p.json").read_text()) == printed
    elute_cli(*line, "p.csv")
    assert f"u_opt,{printed['u_opt']},{printed['u_opt_sd']}" in Path("p.csv").read_text("utf-8")


def test_batch_reads_its_blank_and_response_once(elute_cli, monkeypatch):
    """Both files are deleted once read, so a second read by a worker would fail."""
    read_bytes = reading.read_bytes

    def read_and_delete(path, *arguments, **options):
        data = read_bytes(path, *arguments, **options)
        if path.name in ("b.csv", "r.csv"):
            path.unlink()
        return data

    Path("many/bad.csv").unlink()
    monkeypatch.setattr(reading, "read_bytes", read_and_delete)
    process = elute_cli("analyze", "many", "--blank", "b.csv", "--response", "r.csv", "--json")
    assert process.returncode == 0, process.stderr
    assert len(process.stdout.splitlines()) == 8, process.stderr
