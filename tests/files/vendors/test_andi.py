from itertools import product

import numpy as np
import pytest
from scipy.io import netcdf_file

import elute
from elute.files.native.toml_file import parse_method
from support.chromatograms import THREE_PEAKS, simulate_signal


@pytest.fixture
def trace():
    time_s, signal = simulate_signal(THREE_PEAKS)
    return elute.Trace(time_s - 1.5, signal, "µS")


@pytest.mark.parametrize(
    ("to", "case"),
    [
        ("cdf", "plain"),
        *product(("csv", "asm"), ("plain", "with a gap", "microvolts on half a volt")),
    ],
)
def test_export_round_trips(tmp_path, trace, to, case):
    indices = np.r_[0:500, 520:3000] if "gap" in case else slice(None)
    signal = 0.5 + 1e-6 * trace.signal if "micro" in case else trace.signal
    trace = elute.Trace(trace.time_s[indices], signal[indices])
    elute.export(trace, tmp_path / "out", to=to)
    reloaded = elute.read(tmp_path / "out")
    np.testing.assert_allclose(reloaded.time_s, trace.time_s, atol=1e-4)
    assert np.abs(reloaded.signal - trace.signal).max() < 1e-5 * np.ptp(trace.signal)


def test_export_has_required_netcdf_fields(tmp_path, trace):
    elute.export(trace, tmp_path / "out.cdf", to="cdf")
    with netcdf_file(tmp_path / "out.cdf", mmap=False) as file:
        assert file.aia_template_revision == b"1.0"
        assert file.retention_unit == b"seconds"
        assert file.dataset_completeness.startswith(b"C1")
        assert len(file.injection_date_time_stamp) == 19
        assert file.variables["ordinate_values"].uniform_sampling_flag == b"Y"
        names = ("actual_sampling_interval", "actual_delay_time", "actual_run_time_length")
        assert [file.variables[n].getValue() for n in names] == pytest.approx([0.1, -1.5, 298.4])
        assert file.variables["detector_maximum_value"].getValue() == pytest.approx(
            trace.signal.max()
        )
    assert elute.read(tmp_path / "out.cdf").signal_unit == "µS"


def test_export_requires_overwrite_and_never_replaces_its_source(tmp_path, trace):
    out = tmp_path / "out.csv"
    elute.export(trace, out, to="csv")
    with pytest.raises(elute.InputError, match="exists"):
        elute.export(trace, out, to="csv")
    with pytest.raises(elute.InputError, match="input file"):
        elute.export(elute.read(out), out, to="csv", overwrite=True)


@pytest.mark.parametrize("kept_fraction", [0.01, 0.3, 0.95])
def test_a_truncated_file_is_refused(data, tmp_path, kept_fraction):
    contents = (data / "formats" / "andi" / "DIONEX.CDF").read_bytes()
    (tmp_path / "cut.cdf").write_bytes(contents[: int(kept_fraction * len(contents))])
    with pytest.raises(elute.InputError, match="truncated"):
        elute.read(tmp_path / "cut.cdf")


def test_an_exported_result_carries_its_peak_table(tmp_path, trace):
    method = parse_method('[[compound]]\nname = "chloride"\nrt_s = 58', "m")
    elute.export(elute.analyze(trace, method), tmp_path / "out.cdf", to="cdf")
    with netcdf_file(tmp_path / "out.cdf", mmap=False) as file:
        assert file.dataset_completeness == b"C1+C2"
        assert list(file.variables["peak_area"][:]) == pytest.approx([4, 3, 6], rel=0.01)
        assert file.variables["peak_retention_time"][0] == pytest.approx(58.5, abs=0.02)
        assert file.variables["peak_name"][0].tobytes().rstrip(b"\0") == b"chloride"
