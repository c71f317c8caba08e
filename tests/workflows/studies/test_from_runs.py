"""Each study recovers the simulator's parameters."""

import math

import pytest

import elute
from elute.files.native.toml_file import parse_method
from elute.workflows.studies.example import EXAMPLES, record_runs


@pytest.fixture
def record_example(tmp_path):
    def record_named_example(name):
        record_runs(tmp_path / name, EXAMPLES[name])
        return tmp_path / name

    return record_named_example


def record_study_runs(directory, texts):
    for seed, text in enumerate(texts):
        elute.run(parse_method(text, "m"), directory / f"{seed}.elute", port="sim", seed=seed)
    return directory


def assert_quantities(study, **expected):
    print({key: f"{study.values[key] / value - 1:+.2%}" for key, value in expected.items()})
    assert {key: study.values[key] for key in expected} == pytest.approx(expected, rel=0.05)
    assert study.warnings == ()


def test_van_deemter_subtracts_injection_broadening(record_example, tmp_path):
    directory = record_example("van-deemter")
    assert_quantities(
        elute.van_deemter(directory, injection_s=1), a=0.4, b=16, c=0.01, u_opt=40, h_min=1.2
    )
    assert elute.van_deemter(directory).values["c"] > 0.0104

    rows = ["file,dead time (s)"]
    for speed in (20, 40, 80, 125):
        elute.export(
            elute.read(directory / f"at-{speed}.elute"), tmp_path / f"{speed}.csv", to="csv"
        )
        rows.append(f"{speed}.csv,{1000 / speed}")
    (tmp_path / "list.csv").write_text("\n".join(rows))
    assert_quantities(
        elute.van_deemter(tmp_path / "list.csv", injection_s=1, length_m=1), b=16, c=0.01
    )


def test_coupled_van_deemter_recovers_coefficients(tmp_path):
    def build_method_text(speed):
        return (
            f"[acquisition]\nrate_hz = {min(90, 4 * speed)}\nduration_s = "
            f"{round(400 / speed) + 1}\n"
            f"[column]\nlength_m = 0.1\ndead_time_s = {100 / speed}\n[simulation]\nnoise_v = 4e-6\n"
            "van_deemter = { a_mm = 0.1, b_mm2_per_s = 0.1, c_s = 0.002, c_m = 0.015 }\n"
            '[[simulation.analyte]]\nname = "x"\nk = 2\n'
        )

    study = elute.van_deemter(
        record_study_runs(tmp_path, map(build_method_text, (1, 1.6, 2.5, 4, 7, 12, 20, 35))),
        coupled=True,
    )
    assert_quantities(study, a=0.1, b=0.1, c=0.002, c_m=0.015)


def test_plate_count_is_computed_for_target_resolution(tmp_path):
    text = (
        "[acquisition]\nduration_s = 60\n[column]\nlength_m = 1\ndead_time_s = 10\n[simulation]\n"
    )
    text += "van_deemter = { a_mm = 0, b_mm2_per_s = 10, c_s = 0.001 }\n"  # 5,000 plates
    text += "".join(f'[[simulation.analyte]]\nname = "{k}"\nk = {k}\n' for k in (1, 3, 3.6))
    study = elute.plates_needed(record_study_runs(tmp_path, [text] * 3), resolution=3)
    expected_plates = 16 * 9 * (1.2 / 0.2) ** 2 * (4.6 / 3.6) ** 2
    assert_quantities(
        study, plates_needed=expected_plates, plates=5000, length_m=expected_plates / 5000
    )
    assert 0 < study.sds["plates_needed"] < 0.01 * expected_plates


def test_vant_hoff_recovers_enthalpy_and_entropy(record_example):
    study = elute.vant_hoff(record_example("vant-hoff"), phase_ratio=0.1)
    assert_quantities(
        study, enthalpy_kj_per_mol=-25, entropy_j_per_mol_k=8.3145 * math.log(60) - 25000 / 298.15
    )


def test_isotherm_recovers_capacity(record_example):
    # 25 injections fill the column, each 0.5 V s, and a dead volume passes in 10 s.
    assert_quantities(
        elute.isotherm(record_example("isotherm")), k0=2, capacity=25 * 0.5 / 10, b=1.6
    )


def test_ion_charge_recovers_charge_and_complex_constants(record_example, tmp_path):
    assert_quantities(elute.ion_charge(record_example("ion-charge")), charge=2)

    def build_method_text(eluent_mm):
        return (
            "[acquisition]\nrate_hz = 10\nduration_s = "
            f"{240 if eluent_mm < 10 else 80}\n[column]\ndead_time_s = 10\n"
            f'eluent_mm = {eluent_mm}\n[[simulation.analyte]]\nname = "x"\nk = 4\ncharge = 3\n'
            "log_constants = [2.3, 1.4]\n"
        )

    directory = tmp_path / "complexed"
    directory.mkdir()
    record_study_runs(directory, map(build_method_text, (5, 7, 10, 15, 22, 33, 50)))
    study = elute.ion_charge(directory, charge=3, complexes=2)
    assert [10 ** study.values[key] for key in ("log_k1", "log_k2")] == pytest.approx(
        [10**2.3, 10**1.4], rel=0.05
    )
    assert_quantities(study, log_k1=2.3, log_k2=1.4)
    warning = elute.ion_charge(directory).warnings[0]
    assert warning.code == "lack_of_fit"
    assert "complexes" in warning


def test_breakthrough_recovers_coefficients_and_divert_time(record_example, tmp_path):
    study = elute.breakthrough(record_example("breakthrough"), nmol=1000)
    assert_quantities(study, intercept_min=20.3, slope_min=5.53, breakthrough_min=3.71)
    text = elute.write_example(tmp_path / "m.toml", "ion-pairing").read_text("utf-8")
    assert f"at_s = {study.values['divert_s']:.0f} " in text
    unpaired = text.replace('output = "load"\nfor_s', 'output = "backflush"\nfor_s')
    record_study_runs(tmp_path, (text, unpaired))
    assert [peak.rt_s for peak in elute.analyze(elute.read(tmp_path / "1.elute")).peaks] == [
        pytest.approx(30, abs=2)
    ]
    with pytest.raises(elute.InputError, match=r"0\.elute.*front"):
        elute.breakthrough([tmp_path / "0.elute", tmp_path / "1.elute"])


def test_runs_with_missing_conditions_are_rejected(tmp_path):
    text = "[acquisition]\nduration_s = 20\n"
    method_with_compounds = text + "".join(
        f'[[compound]]\nname = "{n}"\nrt_s = {t}\n' for n, t in (("a", 6), ("b", 12))
    )
    record_study_runs(tmp_path, (method_with_compounds, method_with_compounds))
    for study, options, message in (
        (elute.vant_hoff, {}, "a, b.*`compound`"),
        (elute.vant_hoff, {"compound": "c"}, "^c .*not found"),
        (elute.vant_hoff, {"compound": "A"}, r"no temperature_c.*\[column\]"),
        (elute.isotherm, {"compound": "a"}, "frequency-modulated"),
        (elute.van_deemter, {"compound": "a"}, "`length_m`"),
    ):
        with pytest.raises(elute.InputError, match=message):
            study(tmp_path, **options)
