"""Two-eluent quantitation from simulated runs and synthetic traces."""

import json

import numpy as np
import pytest

import elute
from elute.workflows.two_eluent.example import DEAD_TIME_S, OIL, SOLVENTS, write_study
from support.injections import list_codes

HEADING = "file,eluent,calibrant,amount,unit,property,flow"
ELUENTS = {"1": 10, "2": 50}


@pytest.fixture(scope="module")
def study_tables(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"))


def test_shuffled_solvents_are_paired_and_measured_from_their_runs(
    study_tables, elute_cli, tmp_path
):
    process = elute_cli(
        "two-eluent", study_tables[0], "--detector", "RI", "--json", "--report", "r.html"
    )
    actual = json.loads(process.stdout)
    assert actual["warnings"] == []
    assert actual["matching"]["decided"] is True
    for peak, (volume, index, *elution_ranks) in zip(actual["peaks"], SOLVENTS, strict=True):
        assert peak["numbers"] == [rank + 1 for rank in elution_ranks]
        assert abs(peak["amount"] - volume) < 4 * peak["amount_sd"] < 0.04 * volume
        assert peak["property"] == pytest.approx(index, abs=1e-3)
    assert "simulated data" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_calibrant_at_wrong_time_is_not_treated_as_absent(study_tables):
    table = study_tables[0].with_name("typo.csv")
    table.write_text(study_tables[0].read_text().replace("1.573,70", "1.573,90"))
    with pytest.raises(elute.InputError, match=r"line 2.*rt_s.* 70\.0"):
        elute.two_eluent(table)


def test_outlier_replicate_and_swapped_eluents_warn(study_tables):
    table = study_tables[0].with_name("bad.csv")
    table.write_text(study_tables[0].read_text().replace("anisaldehyde,0.5", "anisaldehyde,0.6", 1))
    result = elute.two_eluent(table, detector="ri", eluent_properties=(1.4009, 1.4936))
    assert list_codes(result.warnings[:2]) == ["replicates_differ", "calibrants_disagree"]
    assert "anisaldehyde in toluene" in result.warnings[0]


def test_unresolved_oil_total_matches_injected_amount(study_tables, tmp_path):
    result = elute.two_eluent(study_tables[1], detector="ri", slices=True, dead_time_s=DEAD_TIME_S)
    print(f"total {result.total.amount:.4f}")
    assert result.total.amount == pytest.approx(sum(component[0] for component in OIL), rel=0.02)
    assert [region.fraction for region in result.peaks] == pytest.approx([0.6, 0.4], abs=0.01)
    assert result.alignment["slope"] == pytest.approx(1.1, abs=0.002)
    assert result.warnings == []
    rows = result.to_dict()["slices"]
    by_time = {round(row["time_s"]): row["property"] for row in rows}
    assert (by_time[20], by_time[56], by_time[120]) == pytest.approx((None, 1.431, 1.56), abs=0.004)
    elute.write_report(result, tmp_path / "r.pdf")


def test_misaligned_oil_warns(study_tables):
    result = elute.two_eluent(study_tables[1], slices=True, dead_time_s=30, features=[(100, 90)])
    assert "alignment_uncertain" in [
        warning.code for warning in result.warnings if "`features`" in warning
    ]


def write_runs_table(directory, samples, flow=1.0):
    """A compound is an amount, a property, a time and a sigma. `flow` is in the second eluent."""
    time_s = np.arange(0, 200, 0.2)
    rows = [HEADING]
    for (eluent, eluent_property), sample in zip(ELUENTS.items(), samples, strict=True):
        relative_flow = flow if eluent == "2" else 1
        runs = {"A": [(1, 0, 60, 1)], "B": [(1, 70, 90, 1)], "": sample}
        for name, compounds in runs.items():
            signal = np.random.default_rng(len(rows)).normal(0, 1e-4, time_s.size) + 1e-3 * time_s
            for amount, value, rt_s, sigma_s in compounds:
                shape = (
                    np.exp(-(((time_s * relative_flow - rt_s) / sigma_s) ** 2) / 2)
                    / sigma_s
                    / np.sqrt(2 * np.pi)
                )
                signal += amount * (value - eluent_property) * shape
            elute.export(elute.Trace(time_s, signal), directory / f"{name}{eluent}.csv", to="csv")
            calibrant_cells = f"1,µL,{compounds[0][1]}" if name else ",,"
            rows.append(f"{name}{eluent}.csv,{eluent},{name},{calibrant_cells},{relative_flow}")
    (directory / "runs.csv").write_text("\n".join(rows), encoding="utf-8")
    return directory / "runs.csv"


def test_missing_peak_flags_result_until_pairs_are_fixed(tmp_path):
    sample = [(0.4, 30, 40, 1), (0.7, 50, 70, 1), (0.2, 80, 110, 1)]
    table = write_runs_table(tmp_path, [sample, sample], flow=1.25)
    result = elute.two_eluent(table)
    assert [peak.amount for peak in result.peaks] == pytest.approx([0.4, 0.7, 0.2], rel=0.01)
    assert all("pairing_uncertain" in peak.flags for peak in result.peaks)
    assert "pairing" in [warning.code for warning in result.warnings if "3, 2" in warning]
    assert [peak.flags for peak in elute.two_eluent(table, pairs=[(2, 0)]).peaks] == [
        [],
        ["vanished"],
        [],
    ]
    with pytest.raises(elute.InputError, match=r"eluent 2.*peak 3"):
        elute.two_eluent(table, pairs=[(3, 3)])


def test_size_exclusion_gives_moles(tmp_path):
    """A Gaussian in time is log-normal in molar volume, whose mean reciprocal is known."""
    sample = [(2.0, 30, 100, 10)]
    (tmp_path / "sizes.csv").write_text("rt_s,molar_volume_ml\n60,10000\n100,1000\n140,100\n")
    table = write_runs_table(tmp_path, [sample, sample], flow=1.2)
    result = elute.two_eluent(
        table, slices=True, molar_volumes=tmp_path / "sizes.csv", regions=[(0, 100)]
    )
    moles = 2e-3 / 1000 * np.exp((np.log(10) * 10 / 40) ** 2 / 2)
    assert (result.total.amount, result.total.moles) == pytest.approx((2, moles), rel=0.02)
    assert result.peaks[0].fraction == pytest.approx(0.5, abs=0.005)
    assert result.size_calibration["slope_per_s"] == pytest.approx(-1 / 40)


def test_alignment_sensitive_regions_are_flagged(tmp_path):
    """The sample is retained 2% longer in the second eluent, and the calibrants are not."""
    sample = [(1.0, 20, 60, 5), (1.0, 40, 130, 8)]
    delayed_sample = [
        (amount, value, 1.02 * rt_s, 1.02 * sd_s) for amount, value, rt_s, sd_s in sample
    ]
    table = write_runs_table(tmp_path, [sample, delayed_sample])
    regions = [(20, 90), (90, 130), (130, 180)]
    result = elute.two_eluent(table, slices=True, regions=regions)
    complete, *halves = result.peaks
    assert complete.amount == pytest.approx(1, rel=0.005)
    assert complete.flags == []
    assert result.total.amount == pytest.approx(2, rel=0.005)
    assert result.total.flags == []
    for half in halves:
        assert abs(half.amount / 0.5 - 1) > 0.05
        assert half.flags == ["needs_alignment"]
    assert result.warnings[-1].code == "needs_alignment"
    assert "90 to 130 s" in result.warnings[-1]

    features = [(60, 61.2), (130, 132.6)]
    aligned = elute.two_eluent(table, slices=True, regions=regions, features=features)
    assert [region.amount for region in aligned.peaks] == pytest.approx([1, 0.5, 0.5], rel=0.005)
    assert [region.flags for region in aligned.peaks] == [[], [], []]


def test_truncated_run_warns(tmp_path):
    sample = [(2.0, 30, 160, 20)]
    result = elute.two_eluent(write_runs_table(tmp_path, [sample, sample]), slices=True)
    assert "no_baseline" in result.total.flags
