import numpy as np
import pytest

import elute
from elute.files.native.toml_file import parse_method
from elute.files.vendors.agilent_reports import read_reported_peaks
from elute.model.trace import VendorCompound, VendorPeak
from support.chromatograms import THREE_PEAKS, TruePeak, simulate_signal, write_csv
from support.rigs import acquire_trace, make_gaussian_board


def test_drafted_method_names_the_main_peaks_of_the_next_run(tmp_path, elute_cli):
    solvent = TruePeak(20, 1, 900)
    minor_peak = TruePeak(40, 1, 0.05)
    adjacent_peak = TruePeak(65, 1, 2)
    peaks = sorted([solvent, adjacent_peak, *THREE_PEAKS], key=lambda peak: peak.centre_s)
    write_csv(tmp_path / "a.csv", [minor_peak, *peaks])
    assert elute_cli("init", tmp_path / "m.toml", "--from", tmp_path / "a.csv").returncode == 0
    result = elute.analyze(
        elute.Trace(*simulate_signal([minor_peak, *peaks], seed=1)), tmp_path / "m.toml"
    )
    rt_by_name = {peak.name: peak.rt_s for peak in result.peaks if peak.name}
    assert rt_by_name == pytest.approx(
        {f"compound {number}": peak.centre_s for number, peak in enumerate(peaks, 1)}, abs=2
    )
    assert not any("ambiguous" in peak.flags for peak in result.peaks)
    assert "exists" in elute_cli("init", tmp_path / "m.toml", "--from", tmp_path / "a.csv").stderr


def test_draft_keeps_recorded_method(tmp_path):
    trace = acquire_trace(make_gaussian_board(), tmp_path / "r.elute")
    method = elute.load_method(elute.write_method(trace, tmp_path / "m.toml"))
    assert method.acquisition == trace.method.acquisition
    assert [compound.name for compound in method.compounds] == ["compound 1"]


def test_trace_without_peaks_is_rejected(tmp_path):
    with pytest.raises(elute.InputError, match="no peak"):
        elute.write_method(elute.Trace(*simulate_signal([])), tmp_path / "m.toml")


def test_run_of_many_similar_peaks_gets_a_full_draft(tmp_path):
    time_s = np.arange(0, 2600, 0.2)
    heights = np.random.default_rng(0).uniform(0.9, 1.1, 128)
    signal = np.random.default_rng(1).normal(0, 0.001, time_s.size)
    for index, height in enumerate(heights):
        signal += height * np.exp(-0.5 * (time_s - 30 - 20 * index) ** 2)
    method = elute.load_method(elute.write_method(elute.Trace(time_s, signal), tmp_path / "m.toml"))
    rts_s = [compound.rt_s for compound in method.compounds]
    assert len(rts_s) == 30
    assert min(abs(rt_s - 30 - 20 * heights.argmax()) for rt_s in rts_s) < 0.5


def test_method_times_may_be_in_minutes():
    text = (
        "[acquisition]\nduration_{0} = {1}\n[column]\ndead_time_{0} = {2}\n"
        '[[integration.event]]\nkind = "merge"\nstart_{0} = {2}\nend_{0} = {3}\n'
        '[[compound]]\nname = "x"\nrt_{0} = {3}\nwindow_{0} = {2}\n'
    )
    in_minutes = text.format("min", 10, 0.1, 4.6)
    in_seconds = text.format("s", 600, 6, 276)
    assert parse_method(in_minutes, "m").model_dump() == parse_method(in_seconds, "m").model_dump()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("rt_min = 1\nrt_s = 60", "both rt_s.*rt_min"),
        ('rt_min = "4:30"', "rt_min.*'4:30'"),
        ("rt_min = true", "rt_min.*True"),
        ("rt = 4", "rt_min.*minutes"),
    ],
)
def test_ambiguous_time_is_rejected(keys, message):
    with pytest.raises(elute.InputError, match=message):
        parse_method(f'[[compound]]\nname = "x"\n{keys}', "m")


def test_draft_records_area_width_and_edge_offset(tmp_path):
    peaks = [TruePeak(60, 1, 4), TruePeak(130, 1, -6), TruePeak(200, 1, 9, 5)]
    path = elute.write_method(elute.Trace(*simulate_signal(peaks)), tmp_path / "m.toml")
    symmetric, negative, tailing = elute.load_method(path).compounds
    assert symmetric.expected_area == pytest.approx(4, rel=0.01)
    assert symmetric.width_s == pytest.approx(2.355, rel=0.02)
    assert symmetric.edge_offset_s is None
    assert negative.expected_area == pytest.approx(-6, rel=0.01)
    assert tailing.edge_offset_s == pytest.approx(5 * 2.303, rel=0.1)  # tau * ln(10)


@pytest.mark.parametrize(
    ("file", "channel", "expected_times_s"),
    [
        (
            "formats/fusion/Jun 08 2022, 14;57.fusion-data",
            "moduleA:tcd",
            {"H2": 50.12, "O2": 60.16, "N2": 68.08, "CH4": 83.06, "CO": 102.56},
        ),
        ("formats/agilent/NV-F0101.D", "FID2B", {"CO": 565.3, "CH4": 652.3, "CO2": 724.3}),
        (
            "more-formats/shimadzu-binary/multichannel_chrom.lcd",
            "Detector B-Ch1",
            {
                "Glucose": 683.7,
                "Lactate": 935.6,
                "Formate": 1021.6,
                "Acetate": 1094.6,
                "Ethanol": 1568,
            },
        ),
    ],
)
def test_draft_keeps_the_names_and_detectors_of_the_file(
    data, tmp_path, file, channel, expected_times_s
):
    trace = elute.read(data / file)
    method = elute.load_method(elute.write_method(trace, tmp_path / "m.toml"))
    times_s = {
        compound.name: compound.rt_s
        for compound in method.compounds
        if compound.channel == channel and not compound.name.startswith("compound")
    }
    assert times_s == pytest.approx(expected_times_s, rel=0.005)
    assert len(method.list_channel_names()) == trace.channel_count


def test_draft_names_minor_undetected_and_repeated_compounds(tmp_path):
    peaks = [
        TruePeak(40, 1, 0.5),
        TruePeak(80, 1, 900),
        TruePeak(120, 1, 900),
        TruePeak(160, 1, 900),
    ]
    rows = [(40.2, 'a "trace"'), (80, "x"), (120, "X"), (160, "?")]
    trace = elute.Trace(*simulate_signal(peaks)).with_provenance(
        vendor_peaks=tuple(VendorPeak(rt_s, 1, name) for rt_s, name in rows),
        vendor_compounds=(VendorCompound(82, "absent"),),
    )
    path = elute.write_method(trace, tmp_path / "m.toml")
    expected_names = ['a "trace"', "x", "X #2", "compound 1"]
    assert [peak.name for peak in elute.analyze(trace, path).peaks] == expected_names
    assert elute.load_method(path).compounds[2].name == "absent"


def test_draft_omits_a_detector_that_cannot_be_analysed(tmp_path):
    short_trace = elute.Trace([0, 1, 2], [0, 1, 0], channel="TCD")
    trace = elute.Trace(*simulate_signal(THREE_PEAKS), channel="FID", other_channels=(short_trace,))
    method = elute.load_method(elute.write_method(trace, tmp_path / "m.toml"))
    assert method.list_channel_names() == ["FID"]


def test_chemstation_text_report_gives_the_peaks_of_its_csv_reports(data):
    files = list((data / "formats/agilent/NV-F0101.D").iterdir())
    text_reports = [file for file in files if file.suffix == ".TXT"]
    for signal in ("FID2B", "TCD3C"):
        expected_peaks = read_reported_peaks(signal, files)
        peaks = read_reported_peaks(signal, text_reports)
        assert len(peaks) > 1
        for peak, expected in zip(peaks, expected_peaks, strict=True):
            assert peak.name == expected.name
            assert peak[:2] == pytest.approx(expected[:2], rel=1e-4)


def test_chemstation_xml_report_gives_peaks(data):
    peaks = read_reported_peaks("FID1A", [data / "formats/agilent/V181.D/Result.xml"])
    assert peaks[0][:2] == pytest.approx((60 * 0.167537, 685.784119))
