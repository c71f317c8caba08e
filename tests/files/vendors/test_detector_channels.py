"""Detector and status signals of Agilent, Waters and Shimadzu runs.

Files that a test builds or relabels are synthetic.
"""

import struct
import zipfile

import numpy as np
import pytest

import elute

SPECTRA_MEMBER = "7aa3654a-9e49-4a53-9acb-47d9731bbe50.UV"
SIGNAL_MEMBER = "14bff021-dec7-4ba5-a658-e000344a3cf7.CH"
PRESSURE_MEMBER = "04ee06fd-f1dd-437e-98fe-4bfc7b362106.IT"


@pytest.fixture
def archive_path(data):
    return data / "more-formats/agilent-dx/teal.dx"


@pytest.fixture
def unpacked_directory(archive_path, tmp_path):
    with zipfile.ZipFile(archive_path) as archive:
        archive.extractall(tmp_path / "unpacked")
    return tmp_path / "unpacked"


def list_detectors(path):
    return [channel["name"] for channel in elute.inspect(path)["channels"] if channel["detector"]]


def write_archive(path, unpacked_directory, signals):
    """Write a .dx whose `signals`, each a description and a unit, all have one member's data."""
    entries = []
    with zipfile.ZipFile(path, "w") as archive:
        for index, (description, unit) in enumerate(signals):
            archive.write(unpacked_directory / SIGNAL_MEMBER, f"{index}.CH")
            entries.append(
                f"<Signal><Encoding>Agilent.OpenLab.Rawdata/Signal179</Encoding>"
                f"<TraceId>{index}</TraceId><DeviceName>{description[:3]}</DeviceName>"
                f"<Description>{description}</Description><Units>{unit}</Units></Signal>"
            )
        manifest = f'<ACMD xmlns="urn:schemas-agilent-com:acmd20">{"".join(entries)}</ACMD>'
        archive.writestr("injection.acmd", manifest)
    return path


@pytest.mark.parametrize(
    ("code", "unit"), [("TCD2B", "25 µV"), ("ECD1A", "Hz"), ("FPD1A", "150 pA"), ("ELS1A", "mV")]
)
def test_an_openlab_archive_gives_any_detector(unpacked_directory, tmp_path, code, unit):
    signals = [("AUX1A,Oven Temperature", "°C"), (f"{code},Back Signal", unit)]
    trace = elute.read(write_archive(tmp_path / "run.dx", unpacked_directory, signals))
    assert trace.channel == code
    assert trace.signal_unit == unit
    assert trace.signal[0] == -50277 * 7.450580596923828e-06  # the first value and the Slope


def test_an_fid_remains_the_default_among_other_detectors(unpacked_directory, tmp_path):
    signals = [("ECD1A,Front Signal", "Hz"), ("FID2B,Back Signal", "pA")]
    path = write_archive(tmp_path / "run.dx", unpacked_directory, signals)
    assert list_detectors(path) == ["FID2B", "ECD1A"]


def test_unpacked_spectra_agree_with_the_stored_signal(archive_path, unpacked_directory):
    def read_band(*wavelengths_nm):
        path = unpacked_directory / SPECTRA_MEMBER
        return np.mean([elute.read(path, channel=nm).signal for nm in wavelengths_nm], axis=0)

    # The stored signal is Sig=210,4 Ref=360,100.
    computed = read_band(208, 210, 212) - read_band(*range(310, 411, 2))
    stored = elute.read(archive_path, channel="DAD1A").signal
    assert np.abs(computed - stored).max() < 0.02 * np.ptp(stored)


def test_an_unpacked_signal_equals_the_archives(archive_path, unpacked_directory):
    unpacked = elute.read(unpacked_directory / SIGNAL_MEMBER)
    archived = elute.read(archive_path, channel="DAD1A")
    np.testing.assert_array_equal(unpacked.signal, archived.signal)
    np.testing.assert_allclose(unpacked.time_s, archived.time_s)


def test_an_instrument_trace_is_read_as_pairs_of_time_and_value(archive_path, unpacked_directory):
    unpacked = elute.read(unpacked_directory / PRESSURE_MEMBER)
    # The manifest gives 12,014 values and a slope of 0.005. The run lasts 300 s.
    assert unpacked.signal.size == 12_014
    assert unpacked.signal[0] == pytest.approx(94_019 * 0.005)
    assert unpacked.time_s[-1] == pytest.approx(300, abs=0.1)
    archived = elute.read(archive_path, channel="pressure")
    np.testing.assert_array_equal(archived.signal, unpacked.signal)
    assert archived.signal_unit == "bar"
    assert archived.channel not in list_detectors(archive_path)


def test_a_truncated_instrument_trace_is_refused(unpacked_directory):
    path = unpacked_directory / PRESSURE_MEMBER
    path.write_bytes(path.read_bytes()[:-1600])
    with pytest.raises(elute.InputError, match="11,914 of its 12,014"):
        elute.read(path)


def test_a_chemstation_temperature_is_not_the_default(data, tmp_path):
    content = bytearray((data / "formats/agilent/yellow.D/FID1A.ch").read_bytes())
    run_directory = tmp_path / "run.D"
    run_directory.mkdir()
    (run_directory / "TCD2B.ch").write_bytes(content)
    content[0x104C:0x1051] = b"\x02" + "°C".encode("utf-16-le")
    (run_directory / "TST1A.ch").write_bytes(content)
    assert elute.read(run_directory).channel == "TCD2B"
    assert elute.read(run_directory, channel="TST1A").signal_unit == "°C"


def test_a_masshunter_directory_gives_any_detector(tmp_path):
    data_directory = tmp_path / "run.d" / "AcqData"
    data_directory.mkdir(parents=True)
    for device, description, unit in [
        ("BinPump1", b"Pressure", b"bar"),
        ("BinPump2", b"Direction of Piston A", b"-"),
        ("ELSD1", b"Evaporator", b"C"),
        ("TCD1", b"Back Signal", b"25 uV"),
    ]:
        record = b"\x01A" + bytes([len(description)]) + description
        record += struct.pack("<4I", 1, 68, 0, 3) + bytes([len(unit)]) + unit
        descriptor = b"\0\2".ljust(76, b"\0") + struct.pack("<I", 1) + record
        (data_directory / f"{device}.cd").write_bytes(descriptor)
        points = b"\1\2".ljust(68, b"\0") + struct.pack("<5d", 0, 0.5, 5, 7, 6)
        (data_directory / f"{device}.cg").write_bytes(points)
    assert list_detectors(data_directory.parent) == ["TCD1A Back Signal"]
    assert list(elute.read(data_directory.parent).signal) == [5, 7, 6]
    assert elute.read(data_directory.parent, channel="pressure").signal_unit == "bar"


def test_a_masslynx_directory_separates_detectors_from_status_signals(tmp_path):
    run_directory = tmp_path / "run.raw"
    run_directory.mkdir()
    signals = [
        ("ELSD Drift Tube Temperature", "°C"),
        ("ELSD Gas Pressure", "psi"),
        ("BSM Composition A", "%"),
        ("2414 RI", "µRIU"),
        ("Analog 1", "mV"),
    ]
    table = bytes(132)
    for number, (name, unit) in enumerate(signals, 1):
        table += f"{name}\0$CC$,1.0,3,0,0,{unit}".encode("cp1252").ljust(85, b"\0")
        points = bytes(128) + struct.pack("<6f", 0, number, 0.5, 7, 1, 6)
        (run_directory / f"_CHRO{number:03}.DAT").write_bytes(points)
    (run_directory / "_CHROMS.INF").write_bytes(table)
    (run_directory / "_INLET.INF").write_text("Injection Volume (ul)   -   2.50\n")
    assert list_detectors(run_directory) == ["2414 RI", "Analog 1"]
    trace = elute.read(run_directory)
    assert list(trace.signal) == [4, 7, 6]
    assert trace.signal_unit == "µRIU"
    assert trace.provenance.injection_volume_ul == 2.5


def test_a_shimadzu_statistics_section_is_not_a_chromatogram(data):
    path = data / "awkward-logs/shimadzu-additional.txt"
    trace = elute.read(path)
    assert trace.signal.size == 1500
    assert trace.signal.max() == 4488  # as the section states
    assert not trace.warnings
    assert list_detectors(path) == ["Ch1"]


@pytest.mark.parametrize("keeps_statistics", [False, True])
def test_a_shimadzu_export_that_lacks_points_is_refused(data, read_text, keeps_statistics):
    lines = (data / "awkward-logs/shimadzu-additional.txt").read_text().splitlines(keepends=True)
    kept_lines = lines[:1000]
    if keeps_statistics:
        kept_lines += lines[1509:]
    with pytest.raises(elute.InputError, match="991 of its 1,500"):
        read_text("".join(kept_lines))
