import pytest

from elute.model.units import find_conversion_factor, split_heading


@pytest.mark.parametrize(
    ("unit", "target_unit", "expected"),
    [
        ("mV", "V", 1e-3),
        ("V", "\u00b5V", 1e6),
        ("\u03bcmol/L", "mM", 1e-3),
        ("mS/cm", "uS/cm", 1000),
        ("h", "min", 60),
        ("mm", "M", None),
        ("MV", "V", None),
        ("mAU", "V", None),
        (None, "V", None),
    ],
)
def test_units_convert_only_within_a_quantity(unit, target_unit, expected):
    assert find_conversion_factor(unit, target_unit) == expected


@pytest.mark.parametrize(
    ("heading", "expected"),
    [
        ("chloride (mg/L)", ("chloride", "mg/L")),
        ("(R)-limonene [ mM ]", ("(R)-limonene", "mM")),
        ("(R)-limonene", ("(R)-limonene", "")),
        ("signal_mV", ("signal", "mV")),
        ("signalmV", ("signalmV", "")),
    ],
)
def test_a_heading_is_split_at_its_unit(heading, expected):
    assert split_heading(heading, "mV") == expected
