"""S/N takes its noise from a blank. The noise is a cosine, whose range is twice its amplitude."""

import numpy as np
import pytest

import elute
from elute.files.native.toml_file import parse_method
from support.chromatograms import TruePeak, simulate_signal

PEAK = TruePeak(150, 3, 100)
HEIGHT = 100 / (3 * np.sqrt(2 * np.pi))
METHOD = '[[compound]]\nname = "x"\nrt_s = 150\nresponse_factor = 10\nunit = "mM"\n'
CONSTANT_BLANK = elute.Trace(np.arange(3000) / 10, np.zeros(3000))
SLOWLY_SAMPLED_BLANK = elute.Trace(*simulate_signal([], duration_s=305, rate_hz=0.2))


def build_blank(amplitude, duration_s=300):
    """Return a drifting blank whose noise has `amplitude` near the peak, and twice it elsewhere."""
    time_s = np.arange(0, duration_s, 0.1)
    envelope = np.where(np.abs(time_s - 150) < 20, amplitude, 2 * amplitude)
    return elute.Trace(time_s, 1e-3 * time_s + envelope * np.cos(2 * np.pi * time_s / 0.4))


def build_sample():
    return elute.Trace(*simulate_signal([PEAK]))


def get_main_peak(result):
    return max(result.peaks, key=lambda peak: peak.area)


def run_sequence(directory, traces_by_row, method_text=METHOD):
    """Return the results of a sequence whose rows are (type, trace) pairs."""
    lines = ["type,file"]
    for index, (row_type, trace) in enumerate(traces_by_row):
        elute.export(trace, directory / f"{index}.csv", to="csv")
        lines.append(f"{row_type},{index}.csv")
    (directory / "sequence.csv").write_text("\n".join(lines))
    method = parse_method(method_text, "m")
    sequence = elute.run_sequence(directory / "sequence.csv", method, directory / "out")
    return [injection.result for injection in sequence.injections]


def test_subtracted_blank_supplies_the_noise_at_the_retention_time():
    result = elute.analyze(build_sample(), blank=build_blank(0.01))
    peak = get_main_peak(result)
    assert peak.noise_source == "blank"
    assert peak.signal_to_noise == pytest.approx(2 * HEIGHT / 0.02, rel=0.02)
    assert result.to_dict()["noise_blank"] == result.blank


@pytest.mark.parametrize("blank", [None, CONSTANT_BLANK, SLOWLY_SAMPLED_BLANK])
def test_sample_baseline_supplies_the_noise_without_a_usable_blank(blank):
    result = elute.analyze(build_sample(), blank=blank)
    assert get_main_peak(result).noise_source == "run"
    assert result.noise_blank is None


def test_sequence_uses_the_previous_blank_or_else_the_next(tmp_path):
    sample = ("sample", build_sample())
    rows = [sample, ("blank", build_blank(0.01)), sample, ("blank", build_blank(0.04)), sample]
    results = run_sequence(tmp_path, rows)[::2]
    ratios = [get_main_peak(result).signal_to_noise for result in results]
    assert ratios == pytest.approx([HEIGHT / 0.01, HEIGHT / 0.01, HEIGHT / 0.04], rel=0.02)
    assert [result.noise_blank[:5] for result in results] == ["1.csv", "1.csv", "3.csv"]
    assert [result.blank for result in results] == [None] * 3


def test_sequence_uses_a_blank_with_another_column_heading(tmp_path):
    run_sequence(tmp_path, [("blank", build_blank(0.01)), ("sample", build_sample())])
    blank_path = tmp_path / "0.csv"
    blank_path.write_text(blank_path.read_text().replace("signal", "UV"))
    sequence = elute.run_sequence(tmp_path / "sequence.csv", parse_method(METHOD, "m"), tmp_path)
    assert get_main_peak(sequence.injections[1].result).noise_source == "blank"


def test_limit_is_checked_against_the_blank(tmp_path):
    method_text = f"{METHOD}limits.min_signal_to_noise = 1000\n"
    assert elute.analyze(build_sample(), parse_method(method_text, "m")).passed is True
    rows = [("blank", build_blank(0.04)), ("sample", build_sample())]
    assert run_sequence(tmp_path, rows, method_text)[1].passed is False


def test_blank_that_ends_before_the_peak_is_not_used(tmp_path):
    rows = [("blank", build_blank(0.01, duration_s=100)), ("sample", build_sample())]
    assert get_main_peak(run_sequence(tmp_path, rows)[1]).noise_source == "run"


def test_blank_is_filtered_like_the_sample(tmp_path):
    method_text = f'{METHOD}[[integration.filter]]\nkind = "moving_average"\nwidth_s = 0.3\n'
    rows = [("blank", build_blank(0.03)), ("sample", build_sample())]
    peak = get_main_peak(run_sequence(tmp_path, rows, method_text)[1])
    # A three-point mean of 1, 0, -1, 0 has a third of its amplitude.
    assert peak.signal_to_noise == pytest.approx(HEIGHT / 0.01, rel=0.02)


def test_report_names_the_blank(tmp_path):
    elute.export(build_blank(0.01), tmp_path / "solvent.csv", to="csv")
    elute.write_report(
        elute.analyze(build_sample(), blank=tmp_path / "solvent.csv"), tmp_path / "r.html"
    )
    assert "the blank, solvent.csv" in (tmp_path / "r.html").read_text("utf-8")
