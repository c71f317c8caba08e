"""The competing-binder curve, and the recipe for a gas standard."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import elute
from elute.files.native.toml_file import parse_method
from elute.processing.calibration.binding import build_binding
from support.standards import StandardsFactory, find_named_peak

CHEMISTRY = "[binding]\nreagent_molar = 42e-6\nconstant_per_molar = 1.7e6\n"
BINDER = "binder_constant_per_molar = 3.5e6\n"
LEVELS_UM = [2, 5, 10, 20, 40, 60, 80]


def compute_bound_um(total_um, binder_um=45):
    def compute_mass_balance(free):
        return (
            free
            + 42 * 1.7 * free / (1 + 1.7 * free)
            + binder_um * 3.5 * free / (1 + 3.5 * free)
            - total_um
        )

    free = brentq(compute_mass_balance, 0, total_um)
    return 42 * 1.7 * free / (1 + 1.7 * free)


def build_calibration(standards_factory, extra_toml, unit="µM", **options):
    table = standards_factory.write_table(
        LEVELS_UM, true_amounts=list(map(compute_bound_um, LEVELS_UM))
    )
    table.write_text(table.read_text().replace("mM", unit), "utf-8")
    return elute.calibrate(
        table, parse_method(CHEMISTRY + extra_toml, "m"), model="binder", **options
    )


def test_kadjo_cyanide_is_98_6_percent_bound():
    binding = build_binding(parse_method(CHEMISTRY, "m").binding, "uM")
    assert binding.compute_bound(1, 0) == pytest.approx(0.986, abs=5e-4)


@pytest.mark.parametrize("extra_toml", [BINDER + "binder_molar = 45e-6", BINDER])
def test_binding_curve_quantifies_with_specified_or_fitted_binder(tmp_path, extra_toml):
    standards_factory = StandardsFactory(tmp_path, injection_sd=0.001)
    elute.write_calibration(build_calibration(standards_factory, extra_toml), tmp_path / "c.json")
    calibration = elute.load_calibration(tmp_path / "c.json")
    assert calibration.compounds[0].curve.coefficients[2] == pytest.approx(45, rel=0.05)
    for expected in (3, 30, 70):
        peak = standards_factory.measure(calibration, compute_bound_um(expected))
        assert abs(peak.amount - expected) < 3 * peak.amount_sd < 0.03 * expected
    result = elute.analyze(standards_factory.inject(43), calibration=calibration)
    assert find_named_peak(result).amount is None
    assert result.warnings[-1].code == "no_amount"
    assert "reagent" in result.warnings[-1]
    elute.write_report(calibration, tmp_path / "c.html")
    assert "42 µM" in (tmp_path / "c.html").read_text("utf-8")


def test_amount_is_corrected_for_decay_during_wait(tmp_path):
    standards_factory = StandardsFactory(tmp_path)
    calibration = build_calibration(
        standards_factory, BINDER + "decay_per_s = 5.5e-4\nfinal_recovery = 0.2"
    )
    remaining_um = 30 * (0.2 + 0.8 * math.exp(-5.5e-4 * 600))
    assert standards_factory.measure(
        calibration, compute_bound_um(remaining_um), waited_s=600
    ).amount == pytest.approx(30, rel=0.005)
    with pytest.raises(elute.InputError, match="decay_per_s"):
        standards_factory.measure(standards_factory.calibrate([1, 2, 4]), 2, waited_s=600)


def test_binding_curve_requires_chemistry_and_molar_amounts(tmp_path):
    standards_factory = StandardsFactory(tmp_path)
    with pytest.raises(elute.InputError, match=r"molar.*mg/L|mg/L.*molar"):
        build_calibration(standards_factory, "", "mg/L")
    with pytest.raises(elute.InputError, match=r"\[binding\]"):
        standards_factory.calibrate(np.array(LEVELS_UM).tolist(), model="binder")


def test_gas_standard_matches_villalanti_hexane_example():
    hexane = {"molar_mass": 86.18, "litres": 1, "pressure_psi": 1000, "vapour_pressure_kpa": 15.9}
    recipe = elute.gas_standard(1000, density_g_per_ml=0.660, **hexane)
    assert set(recipe.values) >= {"grams", "partial_pressure_kpa"}
    assert round(recipe.values["grams"], 4) == 0.2429
    assert round(recipe.values["microlitres"]) == 368
    assert recipe.warnings == ()
    with pytest.raises(elute.InputError, match="1,614 ppm"):
        elute.gas_standard(2000, **hexane)
