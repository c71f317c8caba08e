"""Binary, spectral and stacked files, against independent readers and the instruments' exports."""

import base64
import contextlib
import csv
import re
import shutil
import struct
import zipfile
import zlib

import numpy as np
import pymzml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import elute

MZML = "mzml/04_ms_mrm_pos_nitrosamines_9ngml.mzML"
LCD = "shimadzu-binary/multichannel_chrom.lcd"
GCD = "shimadzu-binary/FS19_214.gcd"
SAMPLES = {
    "agilent-dx/teal.dx": None,
    "agilent-uv/dad1.uv": "las_bulk_hexE",
    "agilent-ms/chemstation_MSD.MS": "MHL 7M F7",
    GCD: "FS19_214",
    LCD: "STD 1 100",
    "andi-ms/HP_MS.CDF": "demoscan sample",
    MZML: "221005_Nitrosamines_M220905_AirLiquid_Vierlinden-03_qc",
    "allotrope/N6BENZYLADOONB_RNCOMT_0hours.json": "N6BENZYLADOONB_RNCOMT_TIME0",
    "unicorn/Example_AKTA_Data.asc": "Prod001 27APR2015",
    "unicorn/akta.asc": "20220817 DAZAP1 WA construct 2001",
    "masshunter-text/CHROMTAB.CSV": "143ml_compBlank__8.8%MeOH_4%O2_100",
    "metrohm/ancat_chromatogram.txt": "ian_pos3",
    "biorad/sec_no_volume.txt": "180725_dPPR10_only",
    "peaksimple-chr/FID09.CHR": "No injection ECD noise",
}
BINARY = [*list(SAMPLES)[:8], "peaksimple-chr/FID09.CHR"]


@pytest.fixture(scope="module")
def formats_directory(data):
    return data / "more-formats"


@pytest.mark.parametrize(("name", "sample"), SAMPLES.items())
def test_renamed_file_matches_an_independent_reader(formats_directory, tmp_path, name, sample):
    with (formats_directory / "SOURCES.tsv").open(encoding="utf-8") as file:
        row = next(row for row in csv.DictReader(file, delimiter="\t") if row["file"] == name)
    expected = {key: float(value) for key, value in re.findall(r"(\w+) ([\d.]+)", row["notes"])}
    trace = elute.read(shutil.copy(formats_directory / name, tmp_path / "nameless"), flow_ml_min=1)
    assert trace.time_s.size == int(row["points"])
    assert trace.provenance.sample == sample
    assert trace.signal_unit == row["signal_unit"] or not row["signal_unit"]
    if "max_signal" in expected:
        assert trace.signal.max() == pytest.approx(expected["max_signal"], rel=1e-6)
    if "first_s" in expected and name != LCD:  # that reader omits the delay; see below
        ends_s = [expected["first_s"], expected["last_s"]]
        assert list(trace.time_s[[0, -1]]) == pytest.approx(ends_s, abs=0.021)


@pytest.mark.parametrize("channel", ["Detector A-Ch1", "Detector A-Ch2", "Detector B-Ch1"])
def test_shimadzu_binary_file_matches_its_text_export(data, formats_directory, channel):
    binary_trace = elute.read(formats_directory / LCD, channel=channel)
    text = elute.read(data / "formats/shimadzu/multichannel.txt", channel=channel)
    np.testing.assert_allclose(binary_trace.time_s, text.time_s[1:], atol=1e-6)
    np.testing.assert_allclose(binary_trace.signal, text.signal[1:], atol=5.1e-4)  # its rounding
    assert binary_trace.signal_unit == text.signal_unit
    tables = [
        [peak[:2] for peak in trace.provenance.vendor_peaks] for trace in (binary_trace, text)
    ]
    np.testing.assert_allclose(*tables, rtol=2e-3, atol=1e-3)


def test_gc_peak_times_match_the_stored_peak_table(formats_directory):
    result = elute.analyze(elute.read(formats_directory / GCD), compare_vendor=True)
    peaks = result.to_dict()["vendor"]["peaks"]
    offsets_s = [p["rt_s"] - p["vendor_rt_s"] for p in peaks if p["rt_s"] and p["vendor_rt_s"]]
    assert abs(np.median(offsets_s)) < 0.02  # half a point


def test_a_diode_arrays_channels_are_its_wavelengths(formats_directory):
    assert elute.read(formats_directory / "agilent-uv/dad1.uv", channel=254).channel == "254 nm"
    stored = elute.read(formats_directory / "agilent-dx/teal.dx", channel=210)
    assert stored.channel == "DAD1A 210 nm"
    # The stored signal is 4 nm wide, less a reference band.
    spectra = [
        elute.read(formats_directory / "agilent-dx/teal.dx", channel=f"{nm} nm").signal
        for nm in (208, 210, 212, 320, 340, 360, 380, 400)
    ]
    computed = np.mean(spectra[:3], axis=0) - np.mean(spectra[3:], axis=0)
    assert np.ptp(computed) == pytest.approx(np.ptp(stored.signal), rel=0.15)


def test_run_directory_lists_spectra_after_stored_signals(data, formats_directory, tmp_path):
    run = tmp_path / "a.D"
    run.mkdir()
    shutil.copy(formats_directory / "agilent-uv/dad1.uv", run)
    assert elute.read(run).channel == "200 nm"
    shutil.copy(data / "formats/agilent/pink.D/DAD1A.ch", run)
    assert elute.read(run).channel == "DAD1A"
    assert elute.read(run, channel=254).channel == "254 nm"


@pytest.mark.filterwarnings("ignore::DeprecationWarning:pymzml")
def test_mzml_chromatograms_match_pymzmls(formats_directory):
    run = pymzml.run.Reader(str(formats_directory / MZML), skip_chromatogram=False)
    for reference in list(run)[::7]:
        actual = elute.read(formats_directory / MZML, channel=reference.ID)
        np.testing.assert_allclose(actual.time_s, 60 * np.array(reference.time))
        np.testing.assert_array_equal(actual.signal, reference.i)


def format_mzml(scans, packed=None):
    def format_spectrum(time_s, level, intensities):
        data = packed or zlib.compress(np.array(intensities, "<f4").tobytes())
        return (
            f'<spectrum><cvParam accession="MS:1000511" value="{level}"/><scanList><scan>'
            f'<cvParam accession="MS:1000016" value="{time_s}" unitAccession="UO:0000010"/>'
            '</scan></scanList><binaryDataArray><referenceableParamGroupRef ref="g"/>'
            f"<binary>{base64.b64encode(data).decode()}</binary></binaryDataArray></spectrum>"
        )

    terms = "".join(f'<cvParam accession="MS:1000{n}"/>' for n in (515, 521, 574))
    group = f'<referenceableParamGroup id="g">{terms}</referenceableParamGroup>'
    return f"<mzML>{group}<run>{''.join(format_spectrum(*scan) for scan in scans)}</run></mzML>"


def test_spectra_are_summed_per_ms_level(read_text):
    text = format_mzml([(n, 1 + n % 2, [n, 10 ** (2 - n % 2)]) for n in range(8)])
    assert list(read_text(text).signal) == [100, 102, 104, 106]
    assert list(read_text(text, channel="MS2").time_s) == [1, 3, 5, 7]


def test_xml_entities_are_never_expanded(read_text, tmp_path):
    declared = '<?xml version="1.0"?><!-- a --><!DOCTYPE x [<!ENTITY a "b">]>'
    with pytest.raises(elute.InputError, match="DOCTYPE"):
        read_text(declared + format_mzml([(0, 1, [1]), (1, 1, [2])]))
    for part in ("injection.acmd", "xl/workbook.xml"):
        with zipfile.ZipFile(tmp_path / "a", "w") as archive:
            archive.writestr(part, (declared + "<x>&a;</x>").encode("utf-16"))
        with pytest.raises(elute.InputError, match="DOCTYPE"):
            elute.read(tmp_path / "a")


def test_oversized_unpacked_data_is_rejected(read_text, tmp_path, monkeypatch):
    monkeypatch.setattr("elute.files.archive.MAX_FILE_MB", 1)
    monkeypatch.setattr("elute.files.vendors.mzml_arrays.MAX_POINTS", 1000)
    with zipfile.ZipFile(tmp_path / "a.dx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("injection.acmd", "<x/>")
        archive.writestr("a.CH", bytes(2_000_000))
    with pytest.raises(elute.InputError, match="over 1 MB"):
        elute.read(tmp_path / "a.dx")
    with pytest.raises(elute.InputError, match="over 1,000 points"):
        read_text(format_mzml([(0, 1, ())], zlib.compress(bytes(100_000))))


def test_synthetic_masslynx_directory_gives_analog_and_wavelength_channels(tmp_path):
    run = tmp_path / "a.raw"
    run.mkdir()
    (run / "_HEADER.TXT").write_text("$$ Acquired Name: tap 3\n$$ Acquired Date: 05-Jan-2026\n")
    (run / "_CHROMS.INF").write_bytes(bytes(132) + b"ELSD Signal,1,2,3,4,LSU".ljust(85, b"\0"))
    (run / "_CHRO001.DAT").write_bytes(bytes(128) + struct.pack("<6f", 0, 5, 0.5, 7, 1, 6))
    scans = (struct.pack("<II4xf6x", 12 * n, 2, n / 4) for n in range(3))
    (run / "_FUNC001.IDX").write_bytes(b"".join(scans))
    pairs = (struct.pack("<hI", nm + n, nm << 9 | 23 << 4) for n in range(3) for nm in (254, 280))
    (run / "_FUNC001.DAT").write_bytes(b"".join(pairs))
    analog = elute.read(run)
    spectral = elute.read(run, channel=280)
    assert list(analog.time_s) == [0, 30, 60]
    assert list(analog.signal) == [5, 7, 6]
    assert analog.signal_unit == "LSU"
    assert analog.origin["Sample"] == "tap 3"
    assert list(spectral.time_s) == [0, 15, 30]
    assert list(spectral.signal) == [280, 281, 282]


def test_synthetic_masshunter_directory_gives_its_uv_signal(tmp_path):
    run = tmp_path / "a.d" / "AcqData"
    run.mkdir(parents=True)
    record = b"\x01A\x0cSig=254.0,4 " + struct.pack("<4I", 1, 68, 0, 3) + b"\x03mAU"
    (run / "DAD1.cd").write_bytes(b"\0\2".ljust(76, b"\0") + struct.pack("<I", 1) + record)
    (run / "DAD1.cg").write_bytes(b"\1\2".ljust(68, b"\0") + struct.pack("<5d", 0, 0.5, 5, 7, 6))
    field = "<Field><Name>Sample Name</Name><Value>tap 3</Value></Field>"
    (run / "sample_info.xml").write_text(f"<SampleInfo>{field}</SampleInfo>")
    trace = elute.read(run.parent, channel=254)
    assert list(trace.time_s) == [0, 30, 60]
    assert list(trace.signal) == [5, 7, 6]
    assert trace.signal_unit == "mAU"
    assert trace.origin["Sample"] == "tap 3"


@pytest.mark.parametrize(
    ("name", "start", "pattern"),
    [
        ("a.raw", "\x01\xa1F\0i\0n\0n\0i\0g\0a\0n\0", "Thermo Xcalibur.*msconvert"),
        ("a.wiff", "\xd0\xcf\x11\xe0\0\0\0", "Sciex.*mzML"),
        ("a.xls", "\xd0\xcf\x11\xe0\0\0\0", "old Excel.*xlsx"),
        ("a.res", "\x11G\x11G\0\0", "UNICORN.*asc"),
        ("a.mzXML", "<?xml?><mzXML>", "mzML"),
        ("a.prm", "\1\0\0\2\0\0\0", "Clarity.*AIA"),
    ],
)
def test_unsupported_format_error_names_the_format(tmp_path, name, start, pattern):
    (tmp_path / name).write_bytes(start.encode("latin-1") + bytes(range(256)))
    with pytest.raises(elute.InputError, match=pattern):
        elute.read(tmp_path / name)


@pytest.mark.parametrize("name", BINARY)
@pytest.mark.parametrize("kept_fraction", [0.002, 0.3, 0.8])
def test_a_truncated_file_is_refused(formats_directory, tmp_path, name, kept_fraction):
    contents = (formats_directory / name).read_bytes()
    (tmp_path / "partial").write_bytes(contents[: int(kept_fraction * len(contents))])
    with pytest.raises(elute.InputError):
        elute.read(tmp_path / "partial")


@settings(max_examples=settings().max_examples // 2)
@given(st.sampled_from(list(SAMPLES)), st.integers(0, 2**32), st.sampled_from([600, 9000, 10**7]))
def test_corrupted_file_parses_or_raises_input_error(
    formats_directory, tmp_path_factory, name, seed, max_offset
):
    generator = np.random.default_rng(seed)
    damaged = np.fromfile(formats_directory / name, np.uint8)
    damaged[generator.integers(0, min(max_offset, damaged.size), 8)] = generator.integers(0, 256, 8)
    file = tmp_path_factory.getbasetemp() / "damaged"
    damaged.tofile(file)
    with contextlib.suppress(elute.InputError):
        assert elute.read(file, flow_ml_min=1).time_s.size > 1
