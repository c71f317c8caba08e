from dataclasses import replace

import numpy as np
import pytest

import elute
from elute.files.native.toml_file import parse_method
from elute.model.method.derived import RetentionIndex
from elute.processing.derived.ladder import build_ladder
from support.chromatograms import THREE_PEAKS, TruePeak, analyze_signal, simulate_signal, write_csv

# At one temperature, each carbon doubles the adjusted retention time. The dead time is 10 s.
ISOTHERMAL = {carbons: 10 + 10 * 2 ** (carbons - 6) for carbons in range(6, 11)}
METHOD = (
    '[column]\ndead_time_s = 10\n[retention_index]\nladder = "l.csv"\ncarbons = 8\nrt_s = 50\n'
    'kind = "{}"\n[[compound]]\nname = "x"\nretention_index = {}\n'
)


@pytest.mark.parametrize(("kind", "index"), [("kovats", 850), ("linear", 800 + 100 * (2**0.5 - 1))])
def test_retention_index_matches_definition_and_identifies_peak(tmp_path, kind, index):
    write_csv(tmp_path / "l.csv", [TruePeak(rt_s, 1, 5) for rt_s in ISOTHERMAL.values()])
    (tmp_path / "m.toml").write_text(METHOD.format(kind, index))
    sample = elute.Trace(*simulate_signal([TruePeak(10 + 40 * 2**0.5, 1, 2), TruePeak(250, 2, 2)]))
    result = elute.analyze(sample, tmp_path / "m.toml")
    assert [peak.name for peak in result.peaks] == ["x", None]
    assert [peak.retention_index for peak in result.peaks] == [pytest.approx(index, abs=0.2), None]
    assert result.warnings == ()
    elute.write_report(result, tmp_path / "r.html")
    assert ">C10<" in (tmp_path / "r.html").read_text("utf-8")
    (tmp_path / "s.csv").write_text("file,compound,amount\nl.csv,x,1\n")
    (tmp_path / "m.toml").write_text(METHOD.format(kind, 900))
    calibration = elute.calibrate(tmp_path / "s.csv", tmp_path / "m.toml", model="factor")
    assert calibration.compounds[0].rt_s == pytest.approx(90, abs=0.1)
    (tmp_path / "m.toml").write_text(METHOD.format(kind, 1500))
    with pytest.raises(elute.InputError, match=r"1500.*C6 to C10"):
        elute.analyze(sample, tmp_path / "m.toml")


def test_isothermal_ladder_with_missing_alkane_is_numbered():
    template_peak = analyze_signal(*simulate_signal(THREE_PEAKS)).peaks[0]
    times_s = {carbons: 10 + 10 * 2 ** (carbons - 6) for carbons in (5, 6, 7, 8, 10, 11, 12)}
    peaks = [replace(template_peak, rt_s=rt_s) for rt_s in times_s.values()]
    ladder = build_ladder(peaks, "l", RetentionIndex(ladder="l", carbons=7, rt_s=30), 10)
    assert dict(zip(ladder.carbons, ladder.rt_s, strict=True)) == times_s
    assert ladder.warnings[0].code == "ladder"
    assert "C9" in ladder.warnings[0]


@pytest.fixture
def real_ladder(data):
    """The data's source gives C12 at 203.6 s. The alkanes have similar areas."""
    peaks = elute.analyze(elute.read(data / "ladder/alkanes.xy")).peaks
    alkanes = [peak for peak in peaks if 1.5e6 < peak.area < 3e6]
    return peaks, dict(enumerate(alkanes, 9))


def assign_carbon_numbers(peaks):
    ladder = build_ladder(peaks, "l", RetentionIndex(ladder="l", carbons=12, rt_s=203.6), None)
    return dict(zip(ladder.carbons, ladder.rt_s, strict=True)), " ".join(ladder.warnings)


def test_real_ladder_excludes_solvent_and_impurities(real_ladder):
    peaks, alkanes = real_ladder
    assert alkanes[12].rt_s == pytest.approx(203.6, abs=0.1)
    actual, warnings = assign_carbon_numbers(peaks)
    assert actual == {carbons: peak.rt_s for carbons, peak in alkanes.items()}
    assert warnings == ""


def test_any_single_alkane_may_be_missing(real_ladder):
    peaks, alkanes = real_ladder
    for missing_carbons in sorted(alkanes.keys() - {12})[1:-1]:
        actual, warnings = assign_carbon_numbers(
            [peak for peak in peaks if peak is not alkanes[missing_carbons]]
        )
        assert actual == {
            carbons: peak.rt_s for carbons, peak in alkanes.items() if carbons != missing_carbons
        }, missing_carbons
        assert f"C{missing_carbons}." in warnings


def test_alkane_sized_impurity_is_skipped_with_warning(real_ladder):
    peaks, alkanes = real_ladder
    for carbons, fraction in zip(range(10, 31), np.resize([0.3, 0.5, 0.7], 21), strict=True):
        rt_s = alkanes[carbons].rt_s + fraction * (
            alkanes[carbons + 1].rt_s - alkanes[carbons].rt_s
        )
        actual, warnings = assign_carbon_numbers([*peaks, replace(alkanes[carbons], rt_s=rt_s)])
        assert actual == {carbons: peak.rt_s for carbons, peak in alkanes.items()}, carbons
        assert f"{rt_s:.1f} s" in warnings


def test_retention_index_requires_ladder():
    with pytest.raises(elute.InputError, match=r"\[retention_index\]"):
        parse_method('[[compound]]\nname = "x"\nretention_index = 900', "m")
