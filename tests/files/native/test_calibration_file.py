import hashlib
from pathlib import Path

import pytest

import elute
from elute.files.native.toml_file import parse_method
from support.standards import StandardsFactory, make_band, make_clipping_detector

FORMAT_1 = Path(__file__).with_name("calibration_1.json")


def test_format_1_loads_and_quantifies(tmp_path):
    factory = StandardsFactory(tmp_path, make_clipping_detector(15), noise=1e-4, shape=make_band(0))
    reference = make_band(0, 130)
    peak = factory.measure(FORMAT_1, 10, 10 * reference)
    assert peak.amount == pytest.approx(4.5 / 2, rel=0.003)
    assert peak.amount_sd == pytest.approx(0.0225, rel=0.003)
    assert factory.measure(FORMAT_1, 40, 5 * reference).amount == pytest.approx(18, rel=0.04)


def test_round_trip_preserves_amounts(tmp_path):
    factory = StandardsFactory(tmp_path, make_clipping_detector(15))
    method = parse_method('[[integration.event]]\nkind = "split"\nat_s = 150', "m.toml")
    calibration = factory.calibrate([1, 3, 10, 30], method=method)
    trace = factory.inject(20)
    elute.write_calibration(calibration, tmp_path / "c.json")
    direct = elute.analyze(trace, calibration=calibration)
    reloaded = elute.analyze(trace, calibration=tmp_path / "c.json")
    assert direct.to_dict() == reloaded.to_dict()
    assert direct.peaks[0].flags == ("clipped", "by_width")
    assert len((tmp_path / "c.json").read_text("utf-8").splitlines()) < 300


@pytest.mark.parametrize(
    ("damage", "pattern"),
    [
        (lambda text: text[:-40], "truncated"),
        (lambda text: "[1]", "not a calibration"),
        (lambda text: text.replace('"format": 1', '"format": 99'), "format 99"),
        (lambda text: text.replace('"top": 10.0', '"top": NaN'), "damaged.*top"),
        (lambda text: text.replace('"by": "height"', '"by": "width"'), "damaged"),
    ],
)
def test_invalid_file_error_names_the_cause(tmp_path, damage, pattern):
    (tmp_path / "c.json").write_text(damage(FORMAT_1.read_text()))
    with pytest.raises(elute.InputError, match=pattern):
        elute.load_calibration(tmp_path / "c.json")


def test_format_2_stores_response_correction_and_rejects_uncorrected_sample(tmp_path):
    format_2 = FORMAT_1.with_name("calibration_2.json")
    trace = StandardsFactory(tmp_path, noise=1e-4, shape=make_band(0)).inject(
        10, 10 * make_band(0, 130)
    )
    with pytest.raises(elute.InputError, match="not from this trace"):
        elute.analyze(trace, calibration=format_2)
    sharpened = elute.deconvolve(trace, time_constant_s=0.05)
    with pytest.raises(elute.InputError, match="not from the standards"):
        elute.analyze(sharpened, calibration=FORMAT_1)
    peak = elute.analyze(sharpened, calibration=format_2).peaks[0]
    assert peak.amount == pytest.approx(4.5 / 2, rel=0.01)


def test_written_file_includes_integrator_and_series(tmp_path):
    calibration = StandardsFactory(tmp_path).calibrate([1, 3])
    elute.write_calibration(calibration, tmp_path / "c.json")
    loaded = elute.load_calibration(tmp_path / "c.json")
    assert loaded.format == 5
    assert loaded.integrator_version == 4
    assert calibration.series
    assert loaded.series == calibration.series


def test_format_3_gives_amounts_by_its_binding(tmp_path):
    """With 4.5 bound to the reagent, 2 is free and 6 is bound to the binder."""
    factory = StandardsFactory(tmp_path, noise=1e-4, shape=make_band(0))
    format_3 = FORMAT_1.with_name("calibration_3.json")
    assert factory.measure(format_3, 10).amount == pytest.approx(12.5, rel=0.002)


@pytest.mark.parametrize(("volume_ul", "expected_codes"), [(None, []), (20, ["volume_assumed"])])
def test_format_4_gives_uncorrected_amounts(tmp_path, volume_ul, expected_codes):
    """Its standards have a height of 1 for each mM."""
    trace = StandardsFactory(tmp_path, noise=1e-4, shape=make_band(0)).inject(3)
    trace = trace.with_provenance(injection_volume_ul=volume_ul)
    result = elute.analyze(trace, calibration=FORMAT_1.with_name("calibration_4.json"))
    assert result.peaks[0].amount == pytest.approx(3, rel=0.002)
    # It is from integrator 3, and its standards' files are not available.
    codes = [warning.code for warning in result.warnings]
    assert codes == [*expected_codes, "calibration_outdated"]


def test_format_5_gives_amounts_by_injection_volume(tmp_path):
    """Its 2 mM standard has a height of 1 at 5 µL, and of 4 at 20 µL."""
    trace = StandardsFactory(tmp_path, noise=1e-4, shape=make_band(0)).inject(3)
    trace = trace.with_provenance(injection_volume_ul=10)
    result = elute.analyze(trace, calibration=FORMAT_1.with_name("calibration_5.json"))
    assert result.peaks[0].amount == pytest.approx(3, rel=0.002)
    assert result.peaks[0].volume_correction == 2


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_an_older_format_keeps_its_hash_and_is_rewritten_as_format_5(tmp_path, version):
    """A site stores str(calibration), so that must depend on the file's bytes alone."""
    path = FORMAT_1.with_name(f"calibration_{version}.json")
    calibration = elute.load_calibration(path)
    assert hashlib.sha256(path.read_bytes()).hexdigest()[:16] in str(calibration)
    elute.write_calibration(calibration, tmp_path / "c.json")
    rewritten = elute.load_calibration(tmp_path / "c.json")
    assert rewritten.format == 5
    assert rewritten.model_dump(exclude={"format"}) == calibration.model_dump(exclude={"format"})
