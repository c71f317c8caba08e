"""Against the tables of Wilson (1985, part II) and Synovec (1986, ch. 3 and 5)."""

import json

import numpy as np
import pytest

import elute
from elute.processing.two_eluent.alignment import fit_alignment

# Area 1 and its SD, area 2 and its SD, the true amount, the true property.
IONS = {
    "iodate": (-393.8, 6.10, 256.2, 2.45, 1.14, 150),
    "bromide": (-228.2, 3.41, -2.130, 0.0904, 0.62, 0),
    "nitrite": (-349.1, 4.05, 15.07, 0.492, 0.97, 12),
    "nitrate": (-362.9, 4.03, 1.860, 0.235, 1.01, 4.0),
    "sulfate": (-422.6, 1.74, -4.310, 0.544, 1.20, 0),
    "benzoate": (0, 0, -20060, 124, 2.72, 32.4),
    "thiosulfate": (25330, 686, 0, 0, 4.90, 85.0),
    "trichloroacetate": (330, 47, -14560, 163, 1.98, 36.6),
    "sulfate by conductivity": (18300, 402, -3949, 42, 4.02, 80.0),
}
CALIBRANTS = """peak,area_1,area_2,area_3,area_1_sd,area_2_sd,area_3_sd,amount,property
anisaldehyde,230,773,610,1.9,4.9,4.1,1,1.5730
ethyl acetate,-474,-199,103,9.8,1.4,0.7,1,1.3724
"""
# By eluent, then by compound.
MIXTURE_I = (
    [(-42.7, 0.64), (39.1, 0.94), (-91.7, 1.16), (-78.5, 4.2)],
    [(52.4, 0.73), (164.8, 1.43), (-18.8, 0.73), (-10.2, 1.16)],
    [(68.6, 1.00), (134.1, 0.50), (37.9, 0.25), (41.2, 0.63)],
)
MIXTURE_II = (
    [(-34.6, 0.43), (14.8, 1.14), (-153.6, 3.26), (-93.2, 8.4)],
    [(42.5, 0.84), (66.5, 0.44), (-30.1, 1.21), (-11.9, 0.90)],
    [(55.3, 0.23), (52.9, 0.57), (62.4, 1.32), (49.5, 0.74)],
)
TRUE_PEAKS = [[1, 2, 4], [2, 4, 1], [3, 1, 3], [4, 3, 2]]


def write_wilson_table(path, calibrants, unknown):
    rows = ["peak,area_1,area_1_sd,area_2,area_2_sd,amount,property"]
    rows += [",".join(map(str, (name, *IONS[name]))) for name in calibrants]
    path.write_text("\n".join([*rows, ",".join(map(str, (unknown, *IONS[unknown][:4], "", "")))]))
    return path


def write_synovec_table(path, mixture):
    """Write `mixture` with each eluent's peaks in the order of TRUE_PEAKS."""
    columns = [
        [
            eluent_areas[[row[index] for row in TRUE_PEAKS].index(peak_number)]
            for peak_number in (1, 2, 3, 4)
        ]
        for index, eluent_areas in enumerate(mixture)
    ]
    rows = [
        ["", *(str(cell[n]) for n in (0, 1) for cell in row), "", ""]
        for row in zip(*columns, strict=True)
    ]
    path.write_text(CALIBRANTS + "\n".join(map(",".join, rows)))
    return path


@pytest.mark.parametrize(
    ("unknown", "calibrants", "amount", "value"),
    [
        ("iodate", ("nitrite", "nitrate"), 1.07, 143),
        ("bromide", ("nitrite", "nitrate"), 0.64, 1.0),
        ("nitrite", ("iodate", "bromide"), 0.95, 12.7),
        ("nitrate", ("iodate", "bromide"), 0.99, 3.5),
        ("sulfate", ("iodate", "bromide"), 1.15, -0.1),
        ("benzoate", ("trichloroacetate", "sulfate by conductivity"), 2.64, 34.9),
        ("thiosulfate", ("trichloroacetate", "sulfate by conductivity"), 4.85, 86.7),
        ("trichloroacetate", ("benzoate", "thiosulfate"), 2.04, 34.0),
        ("sulfate by conductivity", ("benzoate", "thiosulfate"), 4.08, 78.1),
    ],
)
def test_amounts_and_properties_match_wilson_tables(tmp_path, unknown, calibrants, amount, value):
    result = elute.two_eluent(write_wilson_table(tmp_path / "a.csv", calibrants, unknown))
    (peak,) = result.peaks
    print(f"{peak.amount:.4f} ± {peak.amount_sd:.3f}, {peak.property:.2f}")
    assert peak.amount == pytest.approx(amount, abs=0.01)
    assert peak.property == pytest.approx(value, abs=0.5)
    codes = [warning.code for warning in result.warnings if "calibrants" in warning]
    assert ("too_alike" in codes) == ("nitrate" in calibrants)


def test_command_outputs_match_wilson_sd_for_iodate(tmp_path, elute_cli):
    write_wilson_table(tmp_path / "a.csv", ("nitrite", "nitrate"), "iodate")
    process = elute_cli("two-eluent", "a.csv", "--json", "--out", "o.csv", "--report", "r.pdf")
    (peak,) = json.loads(process.stdout)["peaks"]
    assert process.returncode == 0
    assert peak["name"] == "iodate"
    assert peak["flags"] == ["ill_conditioned"]
    assert peak["amount_sd"] == pytest.approx(0.29, abs=0.02)
    assert f"iodate,{peak['amount']}" in (tmp_path / "o.csv").read_text(encoding="utf-8")


def test_mixture_1_matches_synovec_order_volumes_indices_and_scores(tmp_path):
    table = write_synovec_table(tmp_path / "a.csv", MIXTURE_I)
    result = elute.two_eluent(table, detector="ri", eluent_properties=(1.4936, 1.4009))
    assert [peak.numbers for peak in result.peaks] == TRUE_PEAKS
    assert [peak.amount for peak in result.peaks] == pytest.approx(
        [0.245, 0.243, 0.237, 0.216], abs=6e-4
    )
    assert [peak.property for peak in result.peaks] == pytest.approx(
        [1.444, 1.541, 1.385, 1.392], abs=1e-3
    )
    published = {
        "sigma_inst_percent": [1.43, 1.80, 4.23],
        "sigma_inst_sd_percent": [0.35, 0.37, 0.33],
        "error_ratio": [0.64, 0.47, 0.17],
        "area_ratio": [1.04, 1.04, 1.04],
        "sigma_stat_percent": [0.91, 1.76],
    }
    for key, values in published.items():
        actual_scores = [entry[key] for entry in result.matching["ranking"][: len(values)]]
        assert actual_scores == pytest.approx(values, rel=0.025)
    assert result.matching["confidence"] == pytest.approx(0.76, abs=0.01)
    assert [peak.flags for peak in result.peaks] == [[], []] + [["pairing_uncertain"]] * 2


def test_synovecs_mixture_2_is_paired_and_its_third_eluent_is_marked_uncertain(tmp_path):
    result = elute.two_eluent(write_synovec_table(tmp_path / "a.csv", MIXTURE_II), detector="ri")
    assert [peak.numbers[:2] for peak in result.peaks] == [row[:2] for row in TRUE_PEAKS]
    assert [peak.amount for peak in result.peaks] == pytest.approx(
        [0.198, 0.101, 0.400, 0.256], abs=6e-4
    )
    assert result.matching["decided"] is True
    assert result.matching["third_decided"] is False
    assert {flag for peak in result.peaks for flag in peak.flags} == {"third_uncertain"}


def test_fixed_pair_resolves_ambiguity_or_overrides_data(tmp_path):
    table = write_synovec_table(tmp_path / "a.csv", MIXTURE_I)
    assert elute.two_eluent(table, pairs=[(3, 1)]).matching["decided"]
    contradicted = elute.two_eluent(table, pairs=[(1, 4), (3, None, 1)])
    assert contradicted.peaks[0].numbers[:2] == [1, 4]
    assert contradicted.peaks[2].numbers[2] == 1
    assert "pairing" in [
        warning.code for warning in contradicted.warnings if "third eluent" in warning
    ]


def test_alignment_matches_synovec_table_12():
    pentane = [5.02, 5.35, 6.32, 7.40, 8.24, 8.66, 9.08]
    octane = [5.34, 5.77, 6.78, 8.10, 9.10, 9.52, 9.90]
    line = fit_alignment(60 * np.column_stack((octane, pentane)), 60 * 3.75, 1.0)
    assert (line.slope, line.r) == pytest.approx((0.8945, 0.9995), abs=1e-4)
    assert line.intercept_s / 60 == pytest.approx(-0.09, abs=0.005)
    assert line.map_to_second_s(60 * np.array(octane)) / 60 == pytest.approx(pentane, abs=0.1)
