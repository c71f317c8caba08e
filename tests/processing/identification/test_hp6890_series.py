"""A real GC series whose main peak overloads, and moves into its small neighbour's window."""

import csv
import re

import pytest

import elute

RUN_NUMBERS = (19, 27, 28, 29, 31, 34, 49)  # 19 is not overloaded
# In every run, the compound is the largest peak in its range in the instrument's report.
RT_RANGES_S = {"main": (233.1, 245), "late": (460, 475), "last": (595, 610)}


def get_run_path(data, number):
    return data / f"series/hp6890/001F01{number}.D"


def read_reported_rt_s(run_path, start_s, end_s):
    """Return the time of the instrument's largest peak from `start_s` to `end_s`."""
    with (run_path / "REPORT01.CSV").open(encoding="utf-16") as file:
        peaks = [(float(row[4]), 60 * float(row[1])) for row in csv.reader(file) if len(row) > 4]
    return max(peak for peak in peaks if start_s < peak[1] < end_s)[1]


@pytest.mark.parametrize("has_evidence", [True, False])
@pytest.mark.parametrize("has_reference", [False, True])
def test_drafted_method_names_overloaded_runs(data, tmp_path, has_reference, has_evidence):
    path = elute.write_method(elute.read(get_run_path(data, 30) / "FID1A.ch"), tmp_path / "m.toml")
    names = {
        role: compound.name
        for role, (start_s, end_s) in (RT_RANGES_S | {"neighbour": (230, 233)}).items()
        for compound in elute.load_method(path).compounds
        if start_s < compound.rt_s < end_s
    }
    text = path.read_text()
    if has_reference:
        text = text.replace(
            f'name = "{names["main"]}"', f'reference = true\nname = "{names["main"]}"'
        )
    if not has_evidence:
        text = re.sub(r"(?m)^(expected_area|width_s|edge_offset_s) = .*\n", "", text)
    path.write_text(text)
    for number in RUN_NUMBERS:
        run_path = get_run_path(data, number)
        result = elute.analyze(elute.read(run_path / "FID1A.ch"), path)
        peaks = {peak.name: peak for peak in result.peaks}
        for role, rt_range_s in RT_RANGES_S.items():
            expected_rt_s = read_reported_rt_s(run_path, *rt_range_s)
            assert peaks[names[role]].rt_s == pytest.approx(expected_rt_s, abs=0.5)
        neighbour = peaks[names["neighbour"]]
        assert neighbour.rt_s < peaks[names["main"]].rt_s
        assert neighbour.area < 0.02 * peaks[names["main"]].area
