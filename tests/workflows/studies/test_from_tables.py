import json
import math

import numpy as np
import pytest

import elute

VELOCITIES = np.array([0.5, 1, 2, 3, 5, 8, 12, 20])
HEIGHTS = 0.5 + 2 / VELOCITIES + 0.08 * VELOCITIES


@pytest.fixture
def write_table(tmp_path):
    def write_columns(heading, *columns):
        rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
        (tmp_path / "t.csv").write_text("\n".join((heading, *rows)), "utf-8")
        return tmp_path / "t.csv"

    return write_columns


def test_command_writes_coefficients_and_report(write_table, elute_cli, tmp_path):
    path = write_table("velocity,plate_height", VELOCITIES, HEIGHTS)
    process = elute_cli("column", "van-deemter", path, "--json", "--report", "r.pdf")
    actual = json.loads(process.stdout)
    assert [actual[key] for key in ("a", "b", "c", "u_opt", "h_min")] == pytest.approx(
        [0.5, 2, 0.08, 5, 1.3]
    )
    assert process.returncode == 0
    assert actual["warnings"] == []
    assert (tmp_path / "r.pdf").exists()


@pytest.mark.parametrize("sd", [0.03, 0.02 * HEIGHTS], ids=["constant", "in proportion"])
def test_confidence_interval_coverage_is_at_least_95_percent(write_table, sd):
    random = np.random.default_rng(0)
    is_covered = []
    for _ in range(300):
        study = elute.van_deemter(write_table("u,H", VELOCITIES, HEIGHTS + random.normal(0, sd, 8)))
        expected = {"a": 0.5, "b": 2, "c": 0.08, "u_opt": 5, "h_min": 1.3}
        is_covered.append(
            [abs(study.values[key] - expected[key]) < 1.96 * study.sds[key] for key in expected]
        )
    print(np.mean(is_covered, axis=0))
    assert 0.91 < np.mean(is_covered, axis=0).min() <= np.mean(is_covered) < 0.99


def test_injection_broadening_is_subtracted_in_table_units(write_table):
    added_mm = (2 * 10 * VELOCITIES / 4) ** 2 / 36 / 500  # 2 s, k = 3, 500 mm
    path = write_table(
        "Velocity (cm/s),HETP (µm),k", VELOCITIES, 1000 * (HEIGHTS + added_mm), [3] * 8
    )
    study = elute.van_deemter(path, injection_s=2, length_m=0.5)
    assert [study.values[key] for key in "abc"] == pytest.approx([500, 2000, 80])
    assert study.to_dict()["units"]["u_opt"] == "cm/s"
    with pytest.raises(elute.InputError, match="units"):
        elute.van_deemter(write_table("velocity,plate_height", VELOCITIES, HEIGHTS), injection_s=2)


@pytest.mark.parametrize(
    ("speeds", "heights", "code", "subject"),
    [
        (VELOCITIES[:3], HEIGHTS[:3], "too_few_points", "points"),
        (VELOCITIES[:4], HEIGHTS[:4], "extrapolated", "extrapolated"),
        (VELOCITIES, 1 + np.sqrt(VELOCITIES), "extrapolated", "plate height"),
        (VELOCITIES, HEIGHTS * np.where(VELOCITIES == 3, 1.3, 1), "outlier", "line 5"),
        (VELOCITIES, HEIGHTS - 0.9, "lack_of_fit", "A "),
    ],
)
def test_questionable_curve_warns(write_table, speeds, heights, code, subject):
    study = elute.van_deemter(write_table("velocity,plate_height", speeds, heights))
    assert code in [warning.code for warning in study.warnings if subject in warning]
    json.dumps(study.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("heading", "speeds", "heights", "message"),
    [
        ("velocity,plate_height", [1, 1, 2, 2], [1, 2, 3, 4], "3 .*different"),
        ("velocity,plate_height", [0, 1, 2], [1, 2, 3], "line 2.*velocity.* 0"),
        ("velocity,plate_height", [1, 2, 3], [1, "", 3], "line 3.*no plate_height"),
        ("velocity,plate_height", [1, 2, 3], [1, "x", 3], "line 3.*plate_height.*'x'"),
        ("flow,plates", [1, 2, 3], [1, 2, 3], "heading.*velocity"),
    ],
)
def test_invalid_table_is_rejected(write_table, heading, speeds, heights, message):
    with pytest.raises(elute.InputError, match=message):
        elute.van_deemter(write_table(heading, speeds, heights))


def test_plate_count_is_computed_from_selectivity():
    actual = elute.plates_needed(selectivity=1.1, k=2).values["plates_needed"]
    assert math.sqrt(actual) / 4 * (0.1 / 1.1) * (2 / 3) == pytest.approx(1.5)


def test_vant_hoff_from_retention_volumes(write_table):
    kelvin = np.array([310, 330, 350, 380])
    volumes_ml = 0.2 * np.exp(40000 / 8.314462 / kelvin - 70 / 8.314462)
    study = elute.vant_hoff(
        write_table("Temperature (K),Volume (mL)", kelvin, volumes_ml), stationary_ml=0.2
    )
    assert list(study.values.values()) == pytest.approx([-40, -70], rel=1e-5)


def test_complexes_follow_kadjos_effective_charge(write_table):
    """Kadjo's eq. D2 and D3, integrated over concentration, for a doubly charged eluent."""
    molar = np.geomspace(1e-3, 0.1, 4001)
    species_weights = np.array([1 + 0 * molar, 300 * 2 * molar, 300 * 25 * (2 * molar) ** 2])
    charge = np.array([6, 5, 4]) @ species_weights / species_weights.sum(axis=0)
    log_k = 6 - np.cumsum(charge) * math.log(molar[1] / molar[0]) / 2
    path = write_table("eluent (mM),k", 1000 * molar[::400], np.exp(log_k[::400]))
    actual = elute.ion_charge(path, eluent_charge=2, charge=6, complexes=2).values
    assert [10 ** actual["log_k1"], 10 ** actual["log_k2"]] == pytest.approx([300, 25], rel=0.01)


def test_breakthrough_matches_kadjo(write_table):
    amounts = np.array([200, 400, 800, 1600])
    path = write_table(
        "reagent (nmol),breakthrough (s)", amounts, 60 * (20.3 - 5.53 * np.log10(amounts))
    )
    actual = elute.breakthrough(path, nmol=1000).values
    assert (actual["intercept_min"], actual["slope_min"]) == pytest.approx((20.3, 5.53))
    assert 200 < actual["divert_s"] < 60 * actual["breakthrough_min"] == pytest.approx(222.6)
    low_amount_study = elute.breakthrough(path, nmol=10)
    assert low_amount_study.values["breakthrough_min"] < 7.6
    assert low_amount_study.warnings[0].code == "extrapolated"


def test_linear_isotherm_has_no_capacity(write_table):
    study = elute.isotherm(write_table("load (mg/mL),k", [1, 2, 4, 8], [2.0, 2.01, 1.99, 2.0]))
    assert study.values["capacity"] is None
    assert study.warnings[0].code == "imprecise"


def test_table_of_several_compounds_requires_compound(write_table):
    path = write_table(
        "compound,eluent_mm,rt (min)", "aaabbb", [5, 10, 20] * 2, [9, 5, 3, 17, 5, 2]
    )
    with pytest.raises(elute.InputError, match=r"a, b.*`compound`"):
        elute.ion_charge(path, dead_time_s=60)
    assert elute.ion_charge(path, dead_time_s=60, compound="B").values["charge"] == pytest.approx(2)


def test_baseline_drift_is_not_detected_as_breakthrough(tmp_path, write_table):
    time_s = np.arange(0, 900, 0.5)
    random = np.random.default_rng(0)
    for foot_s in (720, 600, 470):
        front = np.clip((time_s - foot_s) / 40 + 0.05, 0, 1)
        sample = 2 * np.exp(-(((time_s - 200) / 5) ** 2))
        signal = 0.15 * time_s / 900 - front + sample + random.normal(0, 1e-3, time_s.size)
        elute.export(elute.Trace(time_s, signal), tmp_path / f"{foot_s}.csv", to="csv")
    study = elute.breakthrough(
        write_table("file,reagent_nmol", ["720.csv", "600.csv", "470.csv"], [1, 2, 4])
    )
    assert [60 * row["breakthrough_min"] for row in study.points] == pytest.approx(
        [720, 600, 470], abs=1
    )


def test_title_and_unit_row_do_not_change_result(write_table, tmp_path):
    clean = elute.vant_hoff(
        write_table("temperature_c,rt_s,dead_time_s", [20, 40, 60], [90, 54, 36], [12] * 3)
    )
    text = "Study 4\n\nTemperature;RT;Dead time (s)\n°C;min;s\n20;1,5;12\n40;0,9;12\n60;0,6;12\n"
    (tmp_path / "x.csv").write_text(text, "cp1252")
    assert elute.vant_hoff(tmp_path / "x.csv").to_dict() == clean.to_dict()
    with pytest.raises(elute.InputError, match=r"temperature_c.*Temperature, k"):
        elute.vant_hoff(write_table("Temperature,k", [20, 40], [2, 1]))


@pytest.mark.parametrize("separator", ";\t")
@pytest.mark.parametrize(
    "heading", ["velocity (cm/s),plate_height (mm)", "u / cm/s,HETP / mm", "u_cm_s,H [mm]"]
)
def test_heading_units_are_read_in_any_notation(write_table, heading, separator):
    path = write_table(heading, VELOCITIES, HEIGHTS)
    path.write_text(path.read_text().replace(",", separator).replace(".", ","))
    actual = elute.van_deemter(path).to_dict()
    assert actual["u_opt"] == pytest.approx(5)
    assert actual["units"]["b"] == "mm·cm/s"


def test_probable_unit_errors_warn(write_table):
    path = write_table(
        "Temp (C),Retention time (min),t0_s", [293, 313, 333], [9, 5.4, 3.6], [1] * 3
    )
    warnings = elute.vant_hoff(path).warnings
    assert [warning.code for warning in warnings if "temperature_k" in warning] == ["unit_assumed"]
    assert [warning.code for warning in warnings if "dead time" in warning] == ["unit_assumed"]
