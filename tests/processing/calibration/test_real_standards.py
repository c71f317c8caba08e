import numpy as np
import pytest

import elute
from support.standards import StandardsFactory, find_named_peak

SUGARS = {"glucose": 937, "glycerol": 1325, "acetate": 1502}
SUGARS_MM = [30, 25, 20, 15, 10, 5, 3, 2, 1]
ANIONS = {"F": 54, "Cl": 88, "NO2": 108.8, "Br": 172.8, "NO3": 204.8, "PO4": 294.4, "SO4": 409.6}


def build_calibration(directory, amounts_by_file, compounds, **options):
    rows = [
        f'"{file}",{name},{rt_s},{amount},mM'
        for file, amount in amounts_by_file.items()
        for name, rt_s in compounds.items()
    ]
    (directory / "s.csv").write_text("\n".join(["file,compound,rt_s,amount,unit", *rows]))
    return elute.calibrate(directory / "s.csv", **options)


def test_lactose_amounts_are_within_6_percent(data, tmp_path):
    def get_path(amount):
        return data / "calibration" / "lactose" / f"lactose_mM_{amount}.csv"

    calibration = build_calibration(
        tmp_path, {get_path(level): level for level in (0.5, 1, 3, 6)}, {"x": 823}
    )
    for amount in (1.5, 2, 4, 8):
        peak = find_named_peak(elute.analyze(elute.read(get_path(amount)), calibration=calibration))
        print(amount, f"{peak.amount / amount - 1:+.1%}")
        assert peak.amount == pytest.approx(amount, rel=0.06)
        assert peak.flags == (("above_range",) if amount == 8 else ())


@pytest.mark.parametrize("by", ["area", "width"])
def test_inner_sugar_standards_are_predicted_by_the_others_and_pure(data, tmp_path, by):
    files = dict(zip(sorted((data / "calibration" / "sugars").iterdir()), SUGARS_MM, strict=True))
    for excluded_file, amount in list(files.items())[1:-1]:
        other_files = {
            file: other_amount for file, other_amount in files.items() if file != excluded_file
        }
        result = elute.analyze(
            elute.read(excluded_file),
            calibration=build_calibration(tmp_path, other_files, SUGARS, by=by),
        )
        for name in SUGARS:
            print(amount, name, f"{find_named_peak(result, name).amount / amount - 1:+.1%}")
            assert find_named_peak(result, name).amount == pytest.approx(amount, rel=0.02)
            assert find_named_peak(result, name).flags == ()


@pytest.mark.parametrize(
    ("by", "clip_us", "levels", "unknowns"),
    [
        ("width", 2, (0.25, 0.5, 1, 2, 4, 8), (0.35, 1.5, 3, 6)),
        ("area", 8, (0.5, 1, 2, 5, 10), (0.7, 1.5, 3, 7)),
        ("area", 6, (0.25, 0.5, 1), (2, 4)),
    ],
)
def test_scaled_and_clipped_real_trace_is_quantified(data, tmp_path, by, clip_us, levels, unknowns):
    original = elute.read(data / "formats" / "andi" / "DIONEX.CDF")

    def scale_trace(factor):
        return elute.Trace(
            original.time_s,
            np.minimum(factor * (original.signal - np.median(original.signal)), clip_us),
        )

    files = {
        StandardsFactory(tmp_path).save(f"{level}.csv", scale_trace(level)): level
        for level in levels
    }
    calibration = build_calibration(tmp_path, files, ANIONS, by=by)
    for amount in unknowns:
        result = elute.analyze(scale_trace(amount), calibration=calibration)
        actual = np.array([find_named_peak(result, name).amount for name in ANIONS])
        print(amount, f"{np.abs(actual / amount - 1).max():.1%}")
        assert actual == pytest.approx(amount, rel=0.03)
    assert all("clipped" in find_named_peak(result, name).flags for name in ANIONS)
