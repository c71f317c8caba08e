"""Tables of areas, made from S = C (F - Fj) / Kj."""

import numpy as np
import pytest

import elute
from bench_eluents import match_shuffled_peaks
from elute.processing.two_eluent.solve import Calibrants

ELUENTS = np.array([10.0, 50.0, 85.0])
RESPONSES = np.array([2.0, 3.0, 0.7])


def compute_areas(amount, value, eluent_count=2):
    return (amount * (value - ELUENTS) * RESPONSES)[:eluent_count]


def format_row(name, amount, value, is_known=False, eluent_count=2, scale=1):
    cells = (compute_areas(amount, value, eluent_count) * scale).tolist()
    return ",".join(map(str, (name, *cells, *((amount, value) if is_known else ("", "")))))


def solve_table(tmp_path, *rows, heading="peak,area_1,area_2,amount,property", **options):
    (tmp_path / "a.csv").write_text("\n".join((heading, *rows)))
    return elute.two_eluent(tmp_path / "a.csv", **options)


def list_amounts_and_properties(result):
    return [value for peak in result.peaks for value in (peak.amount, peak.property)]


CALIBRANT_A = format_row("A", 1, 0, True)
CALIBRANT_B = format_row("B", 2, 70, True)


@pytest.mark.parametrize(
    "calibrants",
    [
        (CALIBRANT_A, CALIBRANT_B),
        (CALIBRANT_A, CALIBRANT_B, format_row("C", 3, 30, True)),
        (format_row("eluent 2", 0.5, 50, True), format_row("eluent 1", 0.25, 10, True)),
    ],
    ids=["two", "three", "each-eluent-in-the-other"],
)
def test_exact_areas_give_exact_amounts(tmp_path, calibrants):
    result = solve_table(
        tmp_path,
        *calibrants,
        format_row("x", 0.3, 25),
        format_row("y", 4, 50),
        format_row("z", 1, 90),
    )
    assert list_amounts_and_properties(result) == pytest.approx([0.3, 25, 4, 50, 1, 90])
    assert result.eluent_properties == pytest.approx([10, 50])
    assert result.warnings == []
    assert result.peaks[0].amount_sd is None


def test_calibrant_needs_no_property_for_amounts(tmp_path):
    result = solve_table(tmp_path, CALIBRANT_A[:-1], CALIBRANT_B[:-2], format_row("x", 0.3, 25))
    assert list_amounts_and_properties(result) == [pytest.approx(0.3), None]


def test_flow_and_loop_are_corrected_for(tmp_path):
    sample = format_row("x", 0.3, 25, scale=np.array([50 / 20 / 2, 1 / 0.5]))
    heading = "peak,area_1,area_2,amount,property,flow_1,flow_2,loop_1,loop_2"
    result = solve_table(
        tmp_path,
        CALIBRANT_A + ",1,1,20,20",
        CALIBRANT_B + ",1,1,20,20",
        sample + ",2,0.5,50,20",
        heading=heading,
    )
    assert list_amounts_and_properties(result) == pytest.approx([0.3, 25])


def test_propagated_errors_match_monte_carlo():
    random = np.random.default_rng(0)
    true_values = np.column_stack(
        [compute_areas(1, 0), compute_areas(1, 70), compute_areas(0.3, 95)]
    )
    sds = np.abs(true_values) * np.array([[0.01, 0.02, 0.005], [0.015, 0.01, 0.02]])
    trials = random.normal(true_values, sds, (20_000, 2, 3))
    weights = np.linalg.solve(trials[:, :, :2], trials[:, :, 2:])[:, :, 0]
    actual = Calibrants(true_values[:, :2], sds[:, :2], np.array([0.0, 70.0])).solve(
        true_values[:, 2], sds[:, 2]
    )
    amounts = weights.sum(axis=1)
    simulated_sds = amounts.std(), (70 * weights[:, 1] / amounts).std()
    assert (actual.amount_sd, actual.value_sd) == pytest.approx(simulated_sds, rel=0.03)


@pytest.mark.parametrize(
    ("rows", "pattern"),
    [
        ((CALIBRANT_A, format_row("B", 2, 0, True), "x,1,2,,"), "singular"),
        ((CALIBRANT_A, "B,0,0,1,5", "x,1,2,,"), "singular"),
        ((CALIBRANT_A, "x,1,2,,"), "1 calibrant"),
        ((CALIBRANT_A, CALIBRANT_B), "no unknown"),
        ((CALIBRANT_A, "B,5,,1,5", "x,1,2,,"), "line 3.*calibrant.*area"),
        ((CALIBRANT_A, CALIBRANT_B, "x,1,2,0,"), "line 4.*amount"),
        ((CALIBRANT_A, CALIBRANT_B, "x,big,2,,"), "line 4.*area_1.*'big'"),
    ],
)
def test_unsolvable_table_error_names_cause(tmp_path, rows, pattern):
    with pytest.raises(elute.InputError, match=pattern):
        solve_table(tmp_path, *rows)


@pytest.mark.parametrize(
    ("rows", "code", "subject"),
    [
        (
            (CALIBRANT_A, format_row("B", 1, 1, True), format_row("x", 1, 30)),
            "too_alike",
            "calibrants",
        ),
        (
            (CALIBRANT_A, format_row("B", 1, 700, True), format_row("x", 1, 30)),
            "too_alike",
            "eluents",
        ),
        (
            (
                CALIBRANT_A,
                CALIBRANT_B,
                format_row("C", 3, 30, True, scale=1.3),
                format_row("x", 1, 30),
            ),
            "calibrants_disagree",
            "calibrants",
        ),
        ((CALIBRANT_A, CALIBRANT_B, format_row("x", -1, 30)), "not_physical", "x "),
        ((CALIBRANT_A, CALIBRANT_B, "x,80,,,"), "vanished", "x "),
        ((CALIBRANT_A, CALIBRANT_B, "x,8,1,,", "Total,9,9,3,70"), "table_part_unused", "line 5"),
    ],
)
def test_questionable_result_warns(tmp_path, rows, code, subject):
    warnings = solve_table(tmp_path, *rows).warnings
    assert code in [warning.code for warning in warnings if subject in warning]


def test_peaks_with_no_response_in_different_eluents_are_matched(tmp_path):
    compounds = [(0.3, 10), (0.8, 50), (0.5, 85), (1.1, 27), (0.7, 66), (1.7, 3)]
    columns = [
        [area for area in column if area]
        for column in np.array([compute_areas(*compound, 3) for compound in compounds]).T.tolist()
    ]
    rows = [
        f",{area_1},{area_2},{area_3},,"
        for area_1, area_2, area_3 in zip(columns[0], columns[1][::-1], columns[2], strict=True)
    ]
    calibrant_rows = format_row("A", 1, 0, True, 3), format_row("B", 2, 70, True, 3)
    result = solve_table(
        tmp_path, *calibrant_rows, *rows, heading="peak,area_1,area_2,area_3,amount,property"
    )
    actual = sorted((peak.amount, peak.property) for peak in result.peaks)
    assert np.array(actual) == pytest.approx(np.array(sorted(compounds)))
    assert sum("vanished" in peak.flags for peak in result.peaks) == 2


@pytest.mark.parametrize("has_sds", [True, False])
@pytest.mark.parametrize("seed", range(100, 103))
def test_30_shuffled_peaks_are_matched(seed, has_sds):
    actual, true_values = match_shuffled_peaks(30, 1e-5, seed, has_sds)
    assert actual.ranking[0].peaks == true_values


def test_wrong_pairing_is_never_reported_as_decided():
    wrong_count = 0
    for seed in range(200, 240):
        actual, true_values = match_shuffled_peaks(8, 0.02, seed)
        rows = {
            index
            for index, peak_indices in enumerate(actual.ranking[0].peaks)
            if peak_indices[:2] != true_values[peak_indices[0]][:2]
        }
        assert rows <= actual.ambiguous_pairs
        wrong_count += len(rows)
    assert wrong_count > 20
