"""Conversion of each detector's volts to its unit. Expected values are from the cited sources."""

import math

import numpy as np
import pytest

import elute
from elute.files.native.toml_file import parse_method
from elute.processing.detectors.responses import compute_lorentz_lorenz
from support.sites_rig import format_compound, get_areas_by_name, make_deployed_board, sync_board

TIME_S = np.arange(0, 60, 0.1)
PEAK = np.exp(-(((TIME_S - 30) / 2) ** 2) / 2)


def build_channel_toml(name="a", extra_toml="", **keys):
    lines = "".join(f"detector.{key} = {value!r}\n" for key, value in keys.items())
    return f'[[channel]]\nname = "{name}"\n{extra_toml}\n{lines}'


def analyze_volts(volts, unit="V", **keys):
    return elute.analyze(
        elute.Trace(TIME_S, volts, unit), parse_method(build_channel_toml(**keys), "m")
    )


def run_simulation(output_directory, text, duration_s=60, name="r.elute"):
    method = parse_method(f"[acquisition]\nrate_hz = 10\nduration_s = {duration_s}\n{text}", "m")
    return elute.run(method, output_directory / name, port="sim")


def build_analyte_toml(name, area, **keys):
    lines = "".join(f"{key} = {value}\n" for key, value in keys.items())
    return f'[[simulation.analyte]]\nname = "{name}"\narea = {area}\n{lines}'


@pytest.mark.parametrize(("lit_v", "dark_v"), [(2.0, 0.1), (-1.5, 0.05)])
def test_ten_percent_transmittance_is_one_absorbance_unit(lit_v, dark_v):
    volts = dark_v + (lit_v - dark_v) * 0.1**PEAK
    result = analyze_volts(1000 * volts, "mV", kind="absorbance", dark_v=dark_v)
    assert result.signal_unit == "AU"
    assert result.trace.signal.max() == pytest.approx(1)
    assert result.peaks[0].area == pytest.approx(2 * math.sqrt(2 * math.pi), rel=1e-3)


def test_peak_beyond_absorbance_range_is_flagged_clipped():
    result = analyze_volts(0.1 ** (5 * PEAK), kind="absorbance")
    assert "clipped" in result.peaks[0].flags
    assert result.warnings[0].code == "out_of_range"


def test_refractive_index_of_benzene_in_heptane():
    assert [compute_lorentz_lorenz(n) for n in (1.3878, 1.5011)] == pytest.approx(
        [0.2359, 0.2947], abs=5e-5
    )
    mixed = 0.2359 + 1e-3 * (0.2947 - 0.2359)  # by Lorentz and Lorenz, for 0.1% by volume
    change = np.diff([math.sqrt((1 + 2 * f) / (1 - f)) for f in (0.2359, mixed)])[0]
    keys = {"kind": "refractive-index", "riu_per_v": 1e-4}
    assert analyze_volts(PEAK, **keys).trace.signal.max() == pytest.approx(1e-4)
    result = analyze_volts(PEAK * change / 1e-4, **keys, eluent_index=1.3878, solute_index=1.5011)
    assert result.signal_unit == "v/v"
    assert result.trace.signal.max() == pytest.approx(1e-3, rel=2e-3)


def test_conductivity_matches_wilson_thiosulfate():
    keys = {"kind": "conductivity", "us_per_v": 10, "cell_constant_per_cm": 30}
    assert analyze_volts(0.54 * PEAK, **keys).trace.signal.max() == pytest.approx(162)
    result = analyze_volts(0.54 * PEAK, **keys, equivalent_conductance=50.1 + 85.0)
    assert result.signal_unit == "mN"
    assert result.trace.signal.max() == pytest.approx(1.2, abs=0.002)


def test_cd_noise_and_offset_error_match_synovec():
    result = analyze_volts(1.75e-6 * 2 * 500 * PEAK, kind="cd", lit_v=2, lock_in_gain=500)
    assert result.trace.signal.max() == pytest.approx(7.6e-7, rel=1e-3)
    result = analyze_volts(PEAK, kind="cd", lit_v=2, imbalance=5.5e-4, dissymmetry=4.9e-4)
    assert result.warnings[0].code == "beam_imbalance"
    assert "112%" in result.warnings[0]


def test_achiral_peak_corrects_fluorescence_detected_cd(tmp_path):
    text = build_channel_toml("F") + build_channel_toml(
        "CD", kind="fdcd", lock_in_gain=1000, achiral="coumarin"
    )
    text += '[[compound]]\nname = "coumarin"\nrt_s = 20\nwindow_s = 2\n' + format_compound(
        "riboflavin", 40
    )
    text += "[simulation]\nimbalance = -5.5e-4\n"
    text += build_analyte_toml("coumarin", 1, ratio=0) + build_analyte_toml(
        "riboflavin", 1.5, ratio=4.9e-4
    )
    fluorescence = run_simulation(tmp_path, text)
    cd = elute.read(tmp_path / "r.elute", channel="CD")
    study = elute.compare_channels(fluorescence, cd)
    assert study.values["imbalance"] == pytest.approx(-5.5e-4, rel=0.01)
    row = study.points[-1]
    assert row["name"] == "riboflavin"
    assert row["ratio"] == pytest.approx(4.9e-4, rel=0.01)
    assert row["offset_error"] == pytest.approx(1.12, abs=0.015)
    assert round(row["cd_share_percent"]) == 47
    assert abs(study.points[0]["ratio"] or 0) < 1e-5

    absent = parse_method(text.replace("rt_s = 20", "rt_s = 10"), "m")
    warnings = elute.analyze(cd, absent).warnings
    (imbalance_warning,) = (warning for warning in warnings if warning.code == "beam_imbalance")
    assert "coumarin" in imbalance_warning


def test_michelson_values_match_wilson():
    result = analyze_volts(5.3e-14 * PEAK**2 * 1e12, kind="michelson", lit_v=1e12)
    assert result.trace.signal.max() == pytest.approx(1e-7, rel=1e-3)
    result = analyze_volts(1e4 * (2e-5 + 1e-4 * PEAK), kind="michelson", lit_v=1e4)
    description = result.to_dict()["detector"]
    # Wilson's "1e-4 range"
    assert "detection limit 0.00019 AU" in description
    assert "extinction 2e-05" in description


@pytest.mark.parametrize(("polarisation", "trig_function"), [("s", np.sin), ("p", np.tan)])
def test_critical_angle_cell_follows_fresnel_equations(polarisation, trig_function):
    angle = math.asin(1.344 / 1.514) - math.radians(0.0036)
    refracted = np.arcsin(1.514 * math.sin(angle) / (1.344 + 2e-5 * PEAK))
    # Wilson's value
    assert 90 - math.degrees(refracted[0]) == pytest.approx(0.46, abs=0.01)
    volts = 3 * (1 - (trig_function(angle - refracted) / trig_function(angle + refracted)) ** 2)
    cell = {"lit_v": 3, "window_index": 1.514, "eluent_index": 1.344, "polarisation": polarisation}
    result = analyze_volts(volts, kind="critical-angle", **cell)
    assert volts.argmax() == PEAK.argmax()
    assert result.trace.signal == pytest.approx(2e-5 * PEAK, abs=1e-10)
    assert "0.0036° inside" in result.to_dict()["detector"]
    dark = analyze_volts(0 * volts, kind="critical-angle", **cell)
    assert dark.signal_unit == "V"
    assert dark.warnings[0].code == "not_converted"


@pytest.mark.parametrize(
    ("keys", "area"),
    [
        ({"kind": "absorbance", "lit_v": 1.8, "dark_v": 0.01}, 1.0),
        ({"kind": "refractive-index", "riu_per_v": -1e-4}, 5e-5),
        ({"kind": "cd", "lit_v": 2, "lock_in_gain": 1000}, -2e-4),
        ({"kind": "michelson", "lit_v": 1000}, 0.015),
        (
            {
                "kind": "critical-angle",
                "lit_v": 8,
                "window_index": 1.514,
                "eluent_index": 1.344,
                "polarisation": "p",
            },
            1e-4,
        ),
    ],
)
def test_simulated_run_is_converted_to_detector_unit(tmp_path, keys, area):
    text = (
        build_channel_toml(**keys) + format_compound("x", 30) + "[simulation]\ndrift_v_per_s = 0\n"
    )
    trace = run_simulation(tmp_path, text + build_analyte_toml("x", area))
    (peak,) = elute.analyze(trace).peaks
    assert peak.area == pytest.approx(area, rel=0.02)


def test_run_is_reconverted_from_volts_and_never_converted_twice(tmp_path):
    def build_method_toml(per_cm):
        return build_channel_toml(
            kind="conductivity", us_per_v=2, cell_constant_per_cm=per_cm
        ) + format_compound("x", 30)

    trace = run_simulation(tmp_path, build_method_toml(10) + build_analyte_toml("x", 8))
    unchanged = elute.analyze(trace, parse_method(build_method_toml(10), "m"))
    assert unchanged.peaks[0].area == pytest.approx(8, rel=0.01)
    reconverted = elute.analyze(trace, parse_method(build_method_toml(15), "m"))
    assert reconverted.peaks[0].area == pytest.approx(12, rel=0.01)
    elute.export(trace, tmp_path / "r.csv", to="csv")
    reimported = elute.analyze(
        elute.read(tmp_path / "r.csv"), parse_method(build_method_toml(10), "m")
    )
    assert reimported.peaks[0].area == pytest.approx(8, rel=0.01)
    assert reimported.warnings[0].code == "not_converted"


@pytest.mark.parametrize("drift", [1.5e-5, -1.5e-5])
def test_michelson_drift_is_subtracted_before_square_root(tmp_path, drift):
    text = (
        build_channel_toml(kind="michelson", lit_v=1000)
        + format_compound("x", 30)
        + format_compound("y", 60)
        + format_compound("z", 90)
    )
    text += (
        f"[simulation]\ndrift_v_per_s = {drift}\n"
        + build_analyte_toml("x", 0.02)
        + build_analyte_toml("y", 0.03)
        + build_analyte_toml("z", 0.008)
    )
    x, y, z = (
        peak for peak in elute.analyze(run_simulation(tmp_path, text, 120)).peaks if peak.name
    )
    assert x.area == pytest.approx(0.02, rel=0.03)
    assert y.area == pytest.approx(0.03, rel=0.03)
    assert "near_dark" not in x.flags
    assert "near_dark" in z.flags


def test_later_method_applies_detectors_and_delay_to_both_channels(tmp_path):
    def build_method_toml(lit_v=2, extra_toml=""):
        return (
            build_channel_toml("UV", kind="absorbance", lit_v=lit_v)
            + build_channel_toml("CD", extra_toml, kind="cd", lit_v=2, lock_in_gain=500)
            + format_compound("x", 20)
        )

    def analyze_first_peak(trace, method_toml):
        return elute.analyze(trace, parse_method(method_toml, "m")).peaks[0]

    uv = run_simulation(
        tmp_path,
        build_method_toml()
        + "[simulation]\ndelay_s = 3\n"
        + build_analyte_toml("x", 0.08, ratio=0.004),
        30,
    )
    cd = elute.read(tmp_path / "r.elute", channel="CD")
    assert analyze_first_peak(cd, build_method_toml()).rt_s == pytest.approx(23, abs=0.02)
    aligned = analyze_first_peak(cd, build_method_toml(extra_toml="delay_s = 3"))
    assert aligned.rt_s == pytest.approx(20, abs=0.02)
    assert aligned.area == pytest.approx(3.2e-4, rel=0.005)
    assert analyze_first_peak(cd, build_method_toml(2.4, "delay_s = 3")).area > 1.1 * aligned.area
    assert (
        analyze_first_peak(cd, build_channel_toml("UV", kind="absorbance")).area
        == analyze_first_peak(cd, build_method_toml()).area
    )
    assert analyze_first_peak(
        uv, build_channel_toml("UV", kind="absorbance")
    ).area == pytest.approx(0.08, rel=0.005)


def test_deploy_accepts_linear_and_rejects_nonlinear_detector(tmp_path):
    text = "[acquisition]\nrate_hz = 10\nduration_s = 20\n" + format_compound("x", 10)
    board = make_deployed_board(
        text
        + build_channel_toml(kind="conductivity", us_per_v=2, cell_constant_per_cm=10)
        + build_analyte_toml("x", 8)
    )
    board.run_alone(25)
    sync_board(board, tmp_path / "s.db")
    line, *_ = elute.history(tmp_path / "s.db")
    assert line["signal_unit"] == "µS/cm"
    assert get_areas_by_name(line) == {"x": pytest.approx(8, rel=0.01)}
    with pytest.raises(elute.InputError, match="nonlinear"):
        make_deployed_board(text + build_channel_toml(kind="absorbance"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (build_channel_toml(kind="conductivity"), "cell_constant_per_cm and us_per_v"),
        (build_channel_toml(kind="absorbance", riu_per_v=1), "riu_per_v"),
        (build_channel_toml(extra_toml='unit = "RIU"', kind="absorbance"), "AU or mAU"),
        (build_channel_toml(extra_toml="units_per_v = 2", kind="absorbance"), "units_per_v"),
        (
            build_channel_toml(kind="michelson", lit_v=9) + '[injection]\nkind = "prbs"',
            "Michelson",
        ),
        (build_channel_toml(kind="fdcd"), "fdcd.*second"),
        (
            build_channel_toml("F") + build_channel_toml(kind="fdcd", achiral="x"),
            "'x'",
        ),
        (build_channel_toml(extra_toml="delay_s = 2"), "second channel"),
        (build_channel_toml(kind="michelson", lit_v=0), "lit_v.*dark"),
    ],
)
def test_invalid_detector_settings_raise_input_error(text, message):
    with pytest.raises(elute.InputError, match=message):
        parse_method(text, "m")


def test_scale_added_after_recording_warns(tmp_path):
    text = build_channel_toml(extra_toml='unit = "mAU"\nunits_per_v = 500')
    unscaled = run_simulation(tmp_path, "", 10)
    scaled = run_simulation(tmp_path, text, 10, "s.elute")
    warning = elute.analyze(unscaled, parse_method(text, "m")).warnings[0]
    assert warning.code == "not_converted"
    assert "units_per_v" in warning
    assert elute.analyze(scaled, parse_method(text, "m")).warnings == ()
