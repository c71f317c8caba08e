import csv
import threading

import pytest

import elute
from support.standards import RT_S, StandardsFactory, find_named_peak

METHOD = f'[acquisition]\nrate_hz = 10\nduration_s = 100\n[[compound]]\nname = "x"\nrt_s = {RT_S}\n'
STANDARDS = [("standard", 1, 1), ("standard", 4, 4), ("standard", 10, 10)]


def run_sequence_from_files(directory, rows, limits="", **options):
    """Each row is a type, a true amount and the amount stated in the table."""
    factory = StandardsFactory(directory)
    lines = ["Type,File,x (mM)"]
    for number, (kind, true_amount, table_amount) in enumerate(rows, 1):
        name = factory.save(f"{number}.csv", factory.inject(true_amount)).name
        lines.append(f"{kind},{name},{table_amount or ''}")
    (directory / "seq.csv").write_text("\n".join(lines))
    (directory / "m.toml").write_text(f"{METHOD}[sequence]\n{limits}")
    return elute.run_sequence(
        directory / "seq.csv", directory / "m.toml", directory / "out", **options
    )


def list_samples(sequence_result):
    return [
        find_named_peak(injection.result)
        for injection in sequence_result.injections
        if injection.type == "sample"
    ]


def make_sample_row(amount):
    return ("sample", amount, None)


def test_clean_sequence_passes(tmp_path):
    sequence_result = run_sequence_from_files(
        tmp_path, [("blank", 0, 0), *STANDARDS, ("blank", 0, 0), make_sample_row(6), ("QC", 5, 5)]
    )
    assert [(peak.amount, peak.flags) for peak in list_samples(sequence_result)] == [
        (pytest.approx(6, rel=0.003), ())
    ]
    assert sequence_result.passed
    assert len(sequence_result.checks) == 4
    assert len(sequence_result.calibrations) == 1


@pytest.mark.parametrize(("limits", "expected"), [("", [6, 6]), ("bracket = false", [6.24, 6.22])])
def test_bracketing_cancels_a_steady_drift(tmp_path, limits, expected):
    def scale_standards(gain):
        return [
            (kind, gain * true_amount, table_amount)
            for kind, true_amount, table_amount in STANDARDS
        ]

    rows = [
        *scale_standards(1),
        make_sample_row(6 * 1.04),
        *scale_standards(1.08),
        make_sample_row(6 * 1.12),
        *scale_standards(1.16),
    ]
    sequence_result = run_sequence_from_files(tmp_path, rows, limits)
    assert [peak.amount for peak in list_samples(sequence_result)] == pytest.approx(
        expected, rel=0.004
    )
    assert sequence_result.passed


def test_excessive_drift_flags_only_samples_of_its_bracket(tmp_path):
    rows = [
        *STANDARDS,
        make_sample_row(5),
        ("standard", 4, 4),
        make_sample_row(5),
        ("standard", 3.2, 4),
    ]
    sequence_result = run_sequence_from_files(tmp_path, rows)
    assert [peak.flags for peak in list_samples(sequence_result)] == [(), ("drift",)]
    assert [
        round(check.value) for check in sequence_result.checks if check.key == "max_drift_percent"
    ] == [
        0,
        20,
    ]
    assert [len(calibration.sources) for calibration in sequence_result.calibrations] == [4, 5]


def test_samples_are_quantified_if_closing_standard_has_no_peak(tmp_path):
    sequence_result = run_sequence_from_files(
        tmp_path, [*STANDARDS, make_sample_row(5), ("standard", 0, 4)]
    )
    (peak,) = list_samples(sequence_result)
    assert peak.amount == pytest.approx(5, rel=0.003)
    assert peak.flags == ("drift",)
    assert "missing peak" in sequence_result.failures[0]
    assert "5.csv" in sequence_result.failures[0]


def test_failed_check_flags_the_samples_between_its_neighbours(tmp_path):
    passing_check = ("check", 5, 5)
    failing_check = ("check", 4.7, 5)
    rows = [
        *STANDARDS,
        make_sample_row(2),
        passing_check,
        make_sample_row(3),
        failing_check,
        make_sample_row(4),
        passing_check,
        make_sample_row(5),
    ]
    sequence_result = run_sequence_from_files(tmp_path, rows, "max_check_error_percent = 5")
    assert ["check_failed" in peak.flags for peak in list_samples(sequence_result)] == [
        False,
        True,
        True,
        False,
    ]
    (failed,) = [check for check in sequence_result.checks if not check.passed]
    assert failed.value == pytest.approx(6, abs=0.2)
    assert not sequence_result.passed


def test_carry_over_is_measured_and_flags_only_samples_that_it_would_change(tmp_path):
    sequence_result = run_sequence_from_files(
        tmp_path, [*STANDARDS, ("blank", 0.1, 0), make_sample_row(1.5), make_sample_row(9)]
    )
    values = {check.key: (round(check.value), check.passed) for check in sequence_result.checks}
    assert values == {"max_blank_percent": (10, True), "max_carry_over_percent": (1, False)}
    assert [peak.flags for peak in list_samples(sequence_result)] == [("carry_over",), ()]


def test_calibration_file_replaces_standard_rows(tmp_path):
    calibration = StandardsFactory(tmp_path).calibrate([1, 4, 10])
    (peak,) = list_samples(
        run_sequence_from_files(
            tmp_path, [make_sample_row(6), ("check", 5, 5)], calibration=calibration
        )
    )
    assert peak.amount == pytest.approx(6, rel=0.003)


@pytest.fixture
def run_simulated_sequence(tmp_path):
    (tmp_path / "m.toml").write_text(METHOD)
    (tmp_path / "seq.csv").write_text(
        "type,name,x,unit,dilution,normaliser,normaliser_unit\n"
        "standard,,1,mM\nstandard,,4,mM\nstandard,top,10,mM\n"
        "sample,=soil/1,120,mM,10,0.5,g\nblank,CON\n"
    )
    return lambda **options: elute.run_sequence(
        tmp_path / "seq.csv", tmp_path / "m.toml", tmp_path / "out", port="sim", **options
    )


def test_interrupted_sequence_resumes_without_repeating_complete_runs(
    run_simulated_sequence, tmp_path
):
    stop = threading.Event()
    injected = []
    notices = []

    def stop_during_third_run(progress):
        if len(injected) == 3 and progress.time_s > 50:
            stop.set()

    with pytest.raises(elute.EluteError, match=r"top \(row 3\).*resume"):
        run_simulated_sequence(
            stop=stop, before_injection=injected.append, on_progress=stop_during_third_run
        )
    sequence_result = run_simulated_sequence(
        before_injection=injected.append, on_notice=notices.append
    )
    assert [row[-2] for row in injected] == list("123345")
    assert "row 3" in notices[0]
    assert any(": x 1" in notice for notice in notices)
    assert elute.read(tmp_path / "out" / "top~interrupted.elute").time_s[-1] < 52
    (peak,) = list_samples(sequence_result)
    assert peak.amount == pytest.approx(120, rel=0.03)
    assert peak.amount_unit == "mM per g"

    with pytest.raises(elute.InputError, match="port='sim'"):
        elute.run_sequence(tmp_path / "seq.csv", tmp_path / "m.toml", tmp_path / "out", port="COM1")
    (tmp_path / "m.toml").write_text(METHOD.replace("rate_hz = 10", "rate_hz = 5"))
    with pytest.raises(elute.InputError, match="other settings"):
        run_simulated_sequence()


def test_run_file_is_reused_only_for_its_recorded_row(run_simulated_sequence, tmp_path):
    def run_rows(*rows):
        (tmp_path / "seq.csv").write_text(
            "\n".join(["type,name,x,dilution", "standard,a,1", "standard,b,10", *rows])
        )
        names = []
        sequence_result = run_simulated_sequence(before_injection=names.append)
        return [name.split(" (row")[0] for name in names], sequence_result

    assert run_rows("blank,w", "sample,>0.45 um,8")[0] == ["a", "b", "w", ">0.45 um"]
    names, sequence_result = run_rows("blank,w", "sample,<0.45 um,2", "sample,>0.45 um,8")
    assert names == ["<0.45 um"]
    assert [peak.amount for peak in list_samples(sequence_result)] == pytest.approx(
        [2, 8], rel=0.03
    )
    assert run_rows("sample,>0.45 um,8,2")[0] == [">0.45 um"]
    names, sequence_result = run_rows("sample,>0.45 um,8", "blank,w")
    assert names == []
    assert [warning.code for warning in sequence_result.warnings] == [
        "other_order",
        "expected_amount",
    ]


def test_failed_calibration_stops_before_sample_injection(run_simulated_sequence, tmp_path):
    with pytest.raises(elute.InputError, match=r"(?s)too few levels.*No sample"):
        run_simulated_sequence(model="quadratic")
    assert len(list((tmp_path / "out").iterdir())) == 3


def test_command_writes_one_report_and_one_table(run_simulated_sequence, elute_cli, tmp_path):
    arguments = ("sequence", "seq.csv", "--method", "m.toml", "--port", "sim", "--out", "out")
    assert elute_cli(*arguments).returncode == 0
    with (tmp_path / "out" / "amounts.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == ["standard 1", "standard 4", "top", "'=soil/1", "CON"]
    assert float(rows[3]["amount"]) == pytest.approx(120, rel=0.03)
    assert rows[4]["flags"] == "not_found"
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert all(text in page for text in ("within limits", "Calibration 1", "Row 4: =soil/1"))
    assert elute.load_calibration(tmp_path / "out" / "calibration-1.json").table.file == "seq.csv"
    second_process = elute_cli(*arguments)
    assert second_process.returncode == 2
    assert "--force" in second_process.stderr


def test_unreadable_sample_does_not_affect_other_rows(elute_cli, tmp_path):
    run_sequence_from_files(
        tmp_path, [*STANDARDS, make_sample_row(2), make_sample_row(3), ("check", 4, 5)]
    )
    assert elute_cli("sequence", "seq.csv", "--method", "m.toml").returncode == 3
    (tmp_path / "4.csv").write_text("")
    process = elute_cli("sequence", "seq.csv", "--method", "m.toml", "--force")
    assert process.returncode == 2
    assert "4 (row 4)" in process.stderr
    assert "3.00" in process.stdout or "2.99" in process.stdout


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("type,xx\nstandard,1", "'xx'.*'x'"),
        ("type,x\nstandrad,1", "line 2.*'standrad'"),
        ("type,x\nstandard,1\ncheck,", "line 3.*check.*amounts"),
        ("type,x,dilution\nstandard,1,2", "line 2.*dilution"),
        ("type,x,dilution\nstandard,1\nsample,,0", "line 3.*dilution.* 0"),
        ("type,x,unit\nstandard,1,mM\nstandard,2,M", "mixed units"),
        ("type,x,unit\nstandard,1,mM\nstandard,2,mM\ncheck,2,M", "mixed units"),
        ("type,x,file\nstandard,1,\nsample,,gone.csv", "line 3.*gone.csv"),
        ("type,name\nsample,a", "no standards"),
        ("type,x\nstandard,1\nsample,", "line 3.* name"),
        ("type,name,x,dilution\nstandard,,1\nsample,a,,2\nsample,a,,5", "line 4.*replicates"),
        ("type,name,x,unit\nstandard,,1,mM\nsample,a,,M", "line 3.*mixed units"),
    ],
)
def test_invalid_table_is_rejected_before_injection(
    run_simulated_sequence, tmp_path, table, message
):
    (tmp_path / "seq.csv").write_text(table)
    with pytest.raises(elute.InputError, match=message):
        run_simulated_sequence()
    assert not (tmp_path / "out").exists()
