import pytest

from elute.files.text.labels import (
    is_time_label,
    parse_signal_unit,
    parse_time_unit,
    parse_volume_unit,
)

TIME_UNITS = {
    "s": ["time_s", "TIME_S", "Time (sec)", "TimeSec", "t/s", "Zeit [s]", "Time in Seconds"],
    "min": ["R.Time (min)", "Minutes", "X(Minutes)", "RT [min]", "SEC time (min)", "Time, min"],
    "ms": ["millis", "time_ms", "TIME_MS", "RT(milliseconds)", "Time (msec)"],
    "h": ["Time (h)", "elapsed hours"],
    None: [
        "LC-MS retention time",
        "Retention time MS",
        "Time (MS)",
        "GC-MS TIME",
        "SEC_08",
        "SEC",
        "Cond (mS)",
        "Flow (mL/min)",
        "Operator's time",
        "H",
        "min signal",
        "Time H2",
        "MS",
    ],
}
SIGNAL_UNITS = {
    "mAU": ["UV (mAU)", "mAU", "UV 280 nm [mAU]", "signal_mAU", "UV (280 nm) (mAU)", "UV / mAU"],
    "µS/cm": ["Conductivity (µS/cm)", "µS/cm"],
    "mV": ["SIGNAL (MV)", "signal (mv)"],
    "ppb": ["NO (ppb)"],
    "25 µV": ["signal (25 µV)"],
    None: [
        "Absorbance (280 nm)",
        "Detector (A)",
        "Signal (FID)",
        "RI",
        "TIC (m/z 91)",
        "S",
        "Ch A",
    ],
}


def list_label_unit_pairs(table):
    return [(label, unit) for unit, labels in table.items() for label in labels]


@pytest.mark.parametrize(("label", "unit"), list_label_unit_pairs(TIME_UNITS))
def test_time_unit_is_parsed_from_label(label, unit):
    assert parse_time_unit(label) == unit


@pytest.mark.parametrize(("label", "unit"), list_label_unit_pairs(SIGNAL_UNITS))
def test_signal_unit_is_parsed_from_label(label, unit):
    assert parse_signal_unit(label) == unit


@pytest.mark.parametrize("label", ["Lifetime", "Retention index", "Temperature", "TCD", "T1"])
def test_similar_word_is_not_a_time_label(label):
    assert not is_time_label(label)


@pytest.mark.parametrize(
    ("label", "unit"),
    [("ml", "mL"), ("Volume (µL)", "uL"), ("CV", ""), ("Volume", ""), ("Voltage", None)],
)
def test_only_convertible_volume_has_a_unit(label, unit):
    assert parse_volume_unit(label) == unit
