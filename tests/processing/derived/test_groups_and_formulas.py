"""The three peaks have areas of 4, 3 and 6."""

import csv
import math

import numpy as np
import pytest
from openpyxl import load_workbook

import elute
from elute.files.native.toml_file import parse_method
from elute.report.run.variable_plot import plot_against_variable
from support.chromatograms import THREE_PEAKS, TruePeak, simulate_signal, write_csv

A_TOML = '[[compound]]\nname = "a"\nrt_s = 60\n'
B_TOML = '[[compound]]\nname = "b"\nrt_s = 131\n'
ABSENT_TOML = '[[compound]]\nname = "z"\nrt_s = 170\n'
FACTOR_TOML = (
    f'{A_TOML}response_factor = 2\nunit = "ppm"\n{B_TOML}like = "a"\nrelative_response = 0.5\n'
)
GROUP_TOML = '[[group]]\nname = "both"\ncompounds = ["a", "b"]\n'


def format_formula(expression, name="f"):
    return f"[[formula]]\nname = '{name}'\nexpression = '{expression}'\n"


def analyze_peaks(text, peaks=THREE_PEAKS, seed=0, **options):
    trace = elute.Trace(*simulate_signal(peaks, seed=seed), "V")
    return elute.analyze(trace, parse_method(text, "m"), **options)


def match_within_1_percent(expected):
    return pytest.approx(expected, rel=0.01)


def test_factors_give_amounts_and_percentages():
    result = analyze_peaks(FACTOR_TOML + '[unnamed]\nlike = "a"\n', dilution=10)
    assert [peak.amount for peak in result.peaks] == match_within_1_percent([20, 30, 30])
    assert [peak.amount_percent for peak in result.peaks] == match_within_1_percent(
        [25, 37.5, 37.5]
    )
    assert {peak.amount_unit for peak in result.peaks} == {"ppm"}


def test_clipped_peak_has_no_amount_percentage_or_group_sum():
    time_s, signal = simulate_signal(THREE_PEAKS[:2])
    method = parse_method(FACTOR_TOML + GROUP_TOML + "limits.max_amount = 99", "m")
    result = elute.analyze(elute.Trace(time_s, np.minimum(signal, signal.max() * 0.75)), method)
    assert [peak.amount for peak in result.peaks] == [None, match_within_1_percent(3)]
    assert result.peaks[1].amount_percent is None
    assert result.groups[0].amount is None
    assert result.passed is False


@pytest.fixture
def standards_directory(tmp_path):
    """Return a directory with standards of compound a, whose area is 0.5 per mM."""
    for index, amount in enumerate((2, 8, 32)):
        write_csv(tmp_path / f"s{index}.csv", [TruePeak(60, 1.5, amount / 2)], seed=index)
    (tmp_path / "s.csv").write_text(
        "file,compound,rt_s,amount,unit\ns0.csv,a,60,2,mM\ns1.csv,a,60,8.2,mM\ns2.csv,a,60,32,mM\n"
    )
    return tmp_path


BORROWED_CURVE_TOML = f'{A_TOML}{B_TOML}like = "a"\nrelative_response = 0.75\n'


def test_shared_calibration_error_adds_in_sum_and_cancels_in_ratio(standards_directory):
    text = BORROWED_CURVE_TOML + GROUP_TOML + format_formula('amount("a") / amount("b")')
    result = analyze_peaks(text, calibration=elute.calibrate(standards_directory / "s.csv"))
    a, b, _ = result.peaks
    assert b.amount == pytest.approx(8, rel=0.02)
    assert b.amount_unit == "mM"
    assert result.groups[0].amount_sd == pytest.approx(a.amount_sd + b.amount_sd, rel=0.05)
    assert result.formulas[0].sd < 0.3 * a.amount_sd / a.amount


def test_batch_spreadsheet_lists_calibration_once(standards_directory, elute_cli):
    elute.write_calibration(
        elute.calibrate(standards_directory / "s.csv"), standards_directory / "c.json"
    )
    runs = [write_csv(standards_directory / f"u{index}.csv", THREE_PEAKS) for index in range(7)]
    elute_cli(
        "analyze",
        *runs,
        "--calibration",
        standards_directory / "c.json",
        "--out",
        standards_directory / "o.xlsx",
    )
    sheet = load_workbook(standards_directory / "o.xlsx")["Calibration"]
    assert [cell.value for cell in sheet["I"]] == ["amount", 2, 8.2, 32]


def test_formula_sd_matches_textbook_propagation():
    text = (
        FACTOR_TOML
        + format_formula('area("a") / (area("a") + area("b"))')
        + format_formula('f - formula("f")', "g")
    )
    result = analyze_peaks(text)
    a, b, _ = result.peaks
    ratio, difference = result.formulas
    sd = math.hypot(b.area * a.area_sd, a.area * b.area_sd) / (a.area + b.area) ** 2
    assert ratio.value == match_within_1_percent(4 / 7)
    assert ratio.sd == match_within_1_percent(sd)
    assert difference.value == 0
    assert difference.sd == pytest.approx(0, abs=1e-9)


def test_missing_compound_is_flagged_instead_of_zero():
    text = A_TOML + ABSENT_TOML + '[[group]]\nname = "g"\ncompounds = ["a", "z"]\n'
    result = analyze_peaks(
        text + format_formula('area("z")') + format_formula('2 * area("g")', "twice")
    )
    (group,) = result.groups
    missing_area, twice = result.formulas
    assert group.area == match_within_1_percent(4)
    assert group.flags == ("incomplete",)
    assert group.reason == "z was not found"
    assert missing_area.value is None
    assert missing_area.reason == "z was not found"
    assert twice.value == match_within_1_percent(8)
    assert twice.flags == ("incomplete",)
    assert {"no_value", "incomplete"} <= {warning.code for warning in result.warnings}


def test_group_time_span_follows_reference_drift():
    later = [peak._replace(centre_s=1.15 * peak.centre_s) for peak in THREE_PEAKS]
    group = '[[group]]\nname = "late"\nstart_s = 140\nend_min = 4\n'
    with_reference = analyze_peaks(A_TOML + "window_s = 15\nreference = true\n" + group, later)
    assert with_reference.groups[0].area == match_within_1_percent(6)
    assert analyze_peaks(group, later).groups[0].area == match_within_1_percent(3)


@pytest.mark.parametrize("expression", ["1 / (1 - 1)", "9 ** 9 ** 9", "(-1) ** 0.5", "1e308 * 99"])
def test_arithmetic_error_gives_no_value(expression):
    (formula_value,) = analyze_peaks(format_formula(expression)).formulas
    assert formula_value.value is None
    assert formula_value.reason


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (A_TOML + format_formula('area("aa")'), "'f' reads 'aa'.*'a'"),
        (format_formula("g") + format_formula("f + 1", "g"), "f -> g -> f"),
        (format_formula("2 ^ 3"), r"formula no. 1.*\*\* for a power"),
        (format_formula('"a" * 9'), "is not allowed"),
        (format_formula('open("a")'), "is not allowed"),
        (format_formula("(1).real"), "is not allowed"),
        (format_formula("-" * 900 + "1"), "deep|syntax error"),
        (format_formula("1 +"), "syntax error"),
        (A_TOML + format_formula("1", "A"), "twice"),
        (FACTOR_TOML.replace('like = "a"', 'like = "q"'), "b is like 'q'"),
        (f'{A_TOML}like = "b"\n{B_TOML}like = "a"\n', "which is like"),
        (
            f'{A_TOML}response_factor = 1\nunit = "%"\n{B_TOML}response_factor = 1\n{GROUP_TOML}',
            "mixed units",
        ),
        (A_TOML + "response_factor = 0", "response_factor is 0"),
        ('[[group]]\nname = "g"', "either compounds"),
    ],
)
def test_invalid_method_is_rejected_on_load(text, message):
    with pytest.raises(elute.InputError, match=message):
        parse_method(text, "m")


def read_rows(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def test_samples_layout_has_variables_and_values_per_injection(tmp_path, elute_cli):
    runs = [write_csv(tmp_path / f"{name}.csv", THREE_PEAKS) for name in ("one", "two", "three")]
    (tmp_path / "v.txt").write_text("Reactor log\nFile;T (K)\nONE;300,5\ntwo.csv;350\n")
    (tmp_path / "m.toml").write_text(
        FACTOR_TOML + ABSENT_TOML + format_formula('amount("a") * var("T")', "=f")
    )
    arguments = [*runs, "--method", tmp_path / "m.toml", "--variables", tmp_path / "v.txt", "--out"]
    completed = elute_cli("analyze", *arguments, tmp_path / "out.csv", "--layout", "samples")
    assert "has no row for this run" in completed.stderr
    rows = read_rows(tmp_path / "out.csv")
    assert [float(row["'=f"] or "nan") for row in rows[:2]] == match_within_1_percent([601, 700])
    assert [row["T"] for row in rows] == ["300.5", "350.0", ""]
    assert [row["z (signal·s)"] for row in rows] == ["", "", ""]
    assert rows[2]["'=f"] == ""
    assert rows[0]["flags"] == "z: not_found"

    elute_cli("analyze", *arguments, tmp_path / "out.xlsx")
    workbook = load_workbook(tmp_path / "out.xlsx")
    assert workbook.sheetnames == ["Samples", "Peaks", "Calibration", "Method"]
    cells = {heading.value: (heading, first) for heading, first, *_ in workbook["Samples"].columns}
    assert cells["=f"][0].data_type == "s"
    assert cells["b (ppm)"][1].value == match_within_1_percent(3)


def test_sequence_supplies_variables_and_propagates_flags(standards_directory):
    write_csv(standards_directory / "u.csv", THREE_PEAKS)
    (standards_directory / "t.csv").write_text(
        "type,name,file,a (mM),mass flow (g/h)\nstd,,s0.csv,2,\nstd,,s2.csv,32,\n"
        "sample,x,u.csv,,3\ncheck,,s1.csv,12,\n"
    )
    text = (
        BORROWED_CURVE_TOML
        + format_formula('amount("b") * var("mass flow")')
        + "limits.min_value = 1\n"
    )
    sequence = elute.run_sequence(
        standards_directory / "t.csv", parse_method(text, "m"), standards_directory / "out"
    )
    (formula_value,) = sequence.injections[2].result.formulas
    assert formula_value.value == pytest.approx(24, rel=0.02)
    assert formula_value.flags == ("check_failed",)
    assert [entry.result.passed for entry in sequence.injections] == [None, None, True, None]
    elute.write_results(sequence, standards_directory / "a.csv")
    amounts = {
        row["compound"]: row["amount"]
        for row in read_rows(standards_directory / "a.csv")
        if row["name"] == "x"
    }
    assert float(amounts["b"]) == pytest.approx(8, rel=0.02)
    elute.write_results(sequence, standards_directory / "a.xlsx")
    sheet = load_workbook(standards_directory / "a.xlsx")["Calibration"]
    assert [cell.value for cell in sheet["I"]] == ["amount", 2, 32]
    with pytest.raises(elute.InputError, match="variable 'T'"):
        elute.run_sequence(
            standards_directory / "t.csv",
            parse_method(A_TOML + format_formula('var("T")'), "m"),
            standards_directory,
        )


def test_site_records_factor_amount_and_alarms_on_formula(tmp_path):
    (tmp_path / "m.toml").write_text(
        f'[acquisition]\nduration_s = 100\n{A_TOML}response_factor = 2\nunit = "ppm"\n'
        + format_formula('amount("a")')
        + "limits.max_value = 0\n"
    )
    elute.monitor(tmp_path / "m.toml", tmp_path / "s.db", port="sim", cycles=1)
    (line,) = elute.history(tmp_path / "s.db")
    area = next(peak["area"] for peak in line["peaks"] if peak["name"])
    assert [entry["value"] for entry in line["values"]] == match_within_1_percent([area / 2] * 2)
    assert [entry["unit"] for entry in line["values"]] == ["ppm", ""]
    assert line["formulas"][0]["value"] == match_within_1_percent(area / 2)
    assert any("f was" in alarm["message"] for alarm in elute.alarm_history(tmp_path / "s.db"))


def test_variable_log_supplies_row_before_injection(tmp_path):
    (tmp_path / "log.csv").write_text("Time,T\n2026-03-04 10:00,300\n2026-03-04 11:00,310\n")
    trace = elute.Trace(*simulate_signal(THREE_PEAKS))
    method = parse_method(format_formula('var("T")'), "m")
    times = ("2026-03-04 09:59", "4/3/2026 10:59", "3/4/2026 11:00", "2026-03-04 12:01", None)
    results = [
        elute.analyze(trace.with_provenance(injected=time), method, variables=tmp_path / "log.csv")
        for time in times
    ]
    assert [result.formulas[0].value for result in results] == [None, 300, 310, None, None]


def test_reactor_sweep_is_plotted_against_temperature(data, tmp_path):
    """Acetylene is hydrogenated, so less of it is left as the reactor warms."""
    times = {"ethane": 1.513, "ethylene": 1.747, "acetylene": 2.046}
    text = "".join(
        f'[[compound]]\nname = "{name}"\nrt_min = {rt_min}\n' for name, rt_min in times.items()
    )
    text += '[[group]]\nname = "C2"\nstart_min = 1.3\nend_min = 2.3\n'
    method = parse_method(text + format_formula('1 - area("acetylene") / area("C2")'), "m")
    results = [
        elute.analyze(
            elute.read(data / f"series/sri/{step} {kelvin}K/FID02..ASC"),
            method,
            variables={"T": kelvin},
        )
        for step, kelvin in ((1, 300), (6, 350), (11, 400))
    ]
    points = plot_against_variable(results, "T").axes[1].lines[0].get_xydata().astype(float)
    assert list(points[:, 0]) == [300, 350, 400]
    assert (np.diff(points[:, 1]) > 0).all()
    elute.write_report(results, tmp_path / "r.html", summary_only=True)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "versus T" in page
    assert "Repeatability" not in page


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("file,T\nu.csv,#N/A", "line 2: T is '#N/A'"),
        ("file,T,Dilution\nu.csv,300,10", "would not be applied"),
        ("time,T\n3/4/2026 10:00,300", "the day or the month"),
    ],
)
def test_invalid_variables_table_is_rejected(tmp_path, table, message):
    (tmp_path / "v.csv").write_text(table)
    with pytest.raises(elute.InputError, match=message):
        analyze_peaks(format_formula('var("T")'), variables=tmp_path / "v.csv")


def test_internal_standard_is_excluded_from_sums_and_factor_correction(tmp_path):
    write_csv(tmp_path / "s.csv", THREE_PEAKS)
    (tmp_path / "t.csv").write_text("file,compound,rt_s,amount\ns.csv,a,60,4\ns.csv,IS,221,1\n")
    calibration = elute.calibrate(tmp_path / "t.csv", model="factor", internal_standard="IS")
    text = f'{B_TOML}response_factor = 1\n[[group]]\nname = "all"\nstart_s = 10\n'
    result = analyze_peaks(text, calibration=calibration)
    assert result.groups[0].amount == match_within_1_percent(7)
    assert "recovery" in [warning.code for warning in result.warnings]
    unknown = analyze_peaks(f'{B_TOML}like = "z"\n{ABSENT_TOML}', calibration=calibration)
    assert [peak.amount_percent for peak in unknown.peaks] == [None] * 3


def test_compound_may_use_internal_standard_response(tmp_path):
    rows = ["file,compound,rt_s,amount,unit"]
    for index, amount in enumerate((1, 2, 4)):
        write_csv(
            tmp_path / f"{index}.csv", [TruePeak(60, 1.5, amount), TruePeak(131, 2, 5)], seed=index
        )
        rows += [f"{index}.csv,a,60,{amount},mM", f"{index}.csv,b,131,10,mM"]
    (tmp_path / "s.csv").write_text("\n".join(rows))
    calibration = elute.calibrate(tmp_path / "s.csv", internal_standard="b")
    peaks = [TruePeak(60, 1.5, 2), TruePeak(131, 2, 4), TruePeak(170, 2, 3)]
    result = analyze_peaks(
        f'{A_TOML}{B_TOML}{ABSENT_TOML}like = "b"\nrelative_response = 1.5',
        peaks,
        calibration=calibration,
    )
    assert result.peaks[2].amount == match_within_1_percent(3 / 1.5 / 4 * 10)
    assert result.peaks[2].amount_unit == "mM"


@pytest.mark.parametrize(("options", "has_section"), [((), False), (("--replicates",), True)])
def test_repeatability_is_reported_only_for_declared_replicates(
    tmp_path, elute_cli, options, has_section
):
    files = [write_csv(tmp_path / f"{index}.csv", seed=index) for index in range(2)]
    completed = elute_cli("analyze", *files, "--report", "r.html", *options)
    assert ("Repeatability" in completed.stdout) is has_section
    assert ("Repeatability" in (tmp_path / "r.html").read_text("utf-8")) is has_section


def test_run_stores_sample_name(tmp_path, elute_cli):
    (tmp_path / "m.toml").write_text("[acquisition]\nduration_s = 10")
    elute_cli("run", "m.toml", "--port", "sim", "--out", "a.elute", "--sample", "well 2, µ")
    assert elute.inspect(tmp_path / "a.elute")["sample"] == "well 2, µ"
