import pytest

import elute
from elute.workflows.calibration.levels import parse_level


def build_named_trace(sample=None, file=None):
    return elute.Trace([0, 1], [0, 0], file=file, origin={"Sample": sample} if sample else {})


@pytest.mark.parametrize(
    ("name", "level"),
    [
        ("2021-03-26_calibration_05mM", (5, "mM")),
        ("2021-03-26_5mM", (5, "mM")),
        ("std 1 0,5 mg/L", (0.5, "mg/L")),
        ("mix_2p5ugml.csv", (2.5, "ug/ml")),
        ("cal 10 µM rep2", (10, "µM")),
        ("100ppm_2.cdf", (100, "ppm")),
        ("lactose_mM_0.5.csv", (0.5, "mM")),
        ("std 3", None),
        ("5 March", None),
        ("run_10min", None),
    ],
)
def test_only_a_number_with_a_unit_is_an_amount(name, level):
    assert parse_level(build_named_trace(name)) == level
    assert parse_level(build_named_trace("vial 4", name.replace("/", "_"))) == level


@pytest.mark.parametrize(
    "name", ["0_5mM", "1,000 ppm", "1 000 ppm", "1e-3M", "5mM in 10% MeOH", "1-5mM"]
)
def test_ambiguous_amount_in_name_is_rejected(name):
    with pytest.raises(elute.InputError, match="ambiguous"):
        parse_level(build_named_trace(name))
