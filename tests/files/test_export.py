import json

import numpy as np
import pytest
import rainbow
from scipy.io import netcdf_file

import elute
from support.chromatograms import THREE_PEAKS, TruePeak, get_areas, simulate_signal


def read_andi_as_other_programs(path):
    """Return the times by OpenChrom's formula and by chromConverter's, and the signal."""
    with netcdf_file(path, mmap=False) as file:
        delay, interval, length = (
            file.variables[f"actual_{name}"].data[()]
            for name in ("delay_time", "sampling_interval", "run_time_length")
        )
        values = file.variables["ordinate_values"]
        assert values.typecode() == "f"
        assert values.uniform_sampling_flag == b"Y"
        rows = np.arange(values.shape[0])
        truncated_s = (int(float(delay) * 1000) + int(float(interval) * 1000) * rows) / 1000
        return (
            truncated_s,
            np.linspace(float(delay), float(length), rows.size),
            values[:].astype(float),
        )


@pytest.mark.parametrize("rate_hz", [60.3, 3, 1000 / 17, 20, 0.7, 1500])
@pytest.mark.parametrize("start_s", [0, 4.0007, -1.5])
def test_andi_export_preserves_peak_time_and_area_for_other_readers(tmp_path, rate_hz, start_s):
    time_s = np.arange(start_s, 260, 1 / rate_hz)
    signal = 2 + TruePeak(200, 4, 50).compute_signal(time_s)
    elute.export(elute.Trace(time_s, signal), tmp_path / "a.cdf", to="cdf")
    *axes, values = read_andi_as_other_programs(tmp_path / "a.cdf")
    for read_s in axes:
        assert np.trapezoid(values - 2, read_s) == pytest.approx(50, rel=1e-5)
        assert np.average(read_s, weights=values - 2) == pytest.approx(200, abs=0.001)


def test_gaps_are_interpolated_with_a_warning(tmp_path):
    time_s, signal = simulate_signal(THREE_PEAKS)
    signal[900:920] = np.nan
    (warning,) = elute.export(elute.Trace(time_s, signal), tmp_path / "a.cdf", to="cdf")
    assert warning.code == "missing_points"
    assert "90.0 s" in warning
    reloaded = elute.read(tmp_path / "a.cdf")
    np.testing.assert_allclose(reloaded.time_s, time_s, atol=1e-6)
    assert get_areas(elute.analyze(reloaded)) == pytest.approx([4, 3, 6], rel=0.01)


def test_single_precision_rounding_warns(tmp_path):
    time_s, signal = simulate_signal(THREE_PEAKS)
    (warning,) = elute.export(
        elute.Trace(time_s, 0.5 + 1e-6 * signal), tmp_path / "a.cdf", to="cdf"
    )
    assert warning.code == "imprecise"


@pytest.mark.parametrize("unit", ["µS/cm", "25 µV", "Arbitrary Intensity Units", 'a,"b"'])
def test_csv_includes_unit_on_request_and_otherwise_warns(tmp_path, unit):
    trace = elute.Trace(*simulate_signal(THREE_PEAKS), unit)
    assert elute.export(trace, tmp_path / "a.csv", to="csv", units=True) == []
    assert elute.read(tmp_path / "a.csv").signal_unit == unit
    (warning,) = elute.export(trace, tmp_path / "b.csv", to="csv")
    assert warning.code == "unit_left_out"
    assert unit in warning
    assert (tmp_path / "b.csv").read_text().startswith("time_s,signal\n")


def test_allotrope_export_round_trips_in_elute_and_rainbow(tmp_path):
    provenance = {"Sample": "tap 3", "Injected": "25-Jul-23, 02:22:27"}
    trace = elute.Trace(*simulate_signal(THREE_PEAKS), "mAU", origin=provenance)
    elute.export(elute.analyze(trace), tmp_path / "a.json", to="asm")
    reloaded = elute.read(tmp_path / "a.json")
    np.testing.assert_array_equal(reloaded.signal, trace.signal)
    assert reloaded.signal_unit == "mAU"
    assert reloaded.origin["Sample"] == "tap 3"
    assert reloaded.origin["Injected"].startswith("2023-07-25T02:22:27")
    assert [peak.area for peak in reloaded.provenance.vendor_peaks] == pytest.approx(
        [4, 3, 6], rel=0.01
    )
    (reference,) = rainbow.from_asm(json.loads((tmp_path / "a.json").read_text("utf-8"))).datafiles
    np.testing.assert_allclose(60 * reference.xlabels, trace.time_s)
    np.testing.assert_allclose(reference.data[:, 0], trace.signal)


def load_measurement(path):
    """Return the measurement, through the keys that the REC/2023/09 schema requires."""
    document = json.loads(path.read_text("utf-8"))
    assert "/liquid-chromatography/REC/2023/09/" in document["$asm.manifest"]
    (run,) = document["liquid chromatography aggregate document"]["liquid chromatography document"]
    assert "analyst" in run
    (measurement,) = run["measurement aggregate document"]["measurement document"]
    assert "chromatography column document" in measurement
    assert measurement["injection document"]["injection identifier"]
    return measurement


def test_an_allotrope_export_has_the_injection_volume_and_time(tmp_path):
    trace = elute.Trace(*simulate_signal(THREE_PEAKS), "pA")
    trace = trace.with_provenance(injection_volume_ul=2.5, injected="2023-07-25 02:22:27+02:00")
    assert elute.export(trace, tmp_path / "a.json", to="asm") == []
    measurement = load_measurement(tmp_path / "a.json")
    injection = measurement["injection document"]
    assert injection["injection time"] == "2023-07-25T02:22:27+02:00"
    volume = injection["autosampler injection volume setting (chromatography)"]
    assert volume == {"value": 2.5, "unit": "mm^3"}
    (measure,) = measurement["chromatogram data cube"]["cube-structure"]["measures"]
    assert measure["concept"] == "electric current"


@pytest.mark.parametrize("injected", [None, "05/06/2023 10:00:00"])
def test_allotrope_placeholders_are_reported_and_not_read_back(tmp_path, injected):
    trace = elute.Trace(*simulate_signal(THREE_PEAKS)).with_provenance(injected=injected)
    warnings = elute.export(trace, tmp_path / "a.json", to="asm")
    assert [warning.code for warning in warnings] == ["no_value", "no_value"]
    injection = load_measurement(tmp_path / "a.json")["injection document"]
    assert injection["injection time"] == "1970-01-01T00:00:00+00:00"
    volume = injection["autosampler injection volume setting (chromatography)"]
    assert repr(volume["value"]) == "-0.0"
    provenance = elute.read(tmp_path / "a.json").provenance
    assert provenance.injected is None
    assert provenance.injection_volume_ul is None
