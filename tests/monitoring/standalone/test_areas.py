"""Peak measurement by a simulated standalone board."""

import numpy as np
import pytest

import elute
from elute.instrument.acquisition import _build_replay_source
from elute.instrument.simulator.bands import Band, build_tailing_band
from elute.instrument.simulator.chromatograph import Chromatograph
from elute.instrument.simulator.inputs import DetectorConnection
from support.rigs import make_simulated_board
from support.sites_rig import (
    HP6890_RTS_S,
    deploy_method,
    format_compound,
    format_hp6890_method,
    get_areas_by_name,
    parse_site_method,
    run_site_monitor,
    sync_board,
)

ACQUISITION = "[acquisition]\nrate_hz = 20\nduration_s = 60\n"


def run_one_cycle(tmp_path, bands, text, config=None, calibration=None, **detector):
    board = make_simulated_board(
        DetectorConnection(Chromatograph(bands, **detector)), config=config
    )
    deploy_method(board, text, calibration).run_alone(62)
    sync_board(board, tmp_path / "s.db")
    (cycle,) = elute.history(tmp_path / "s.db")
    return cycle, board


def get_peak_flags(cycle):
    return {peak["name"]: peak["flags"] for peak in cycle["peaks"]}


@pytest.mark.parametrize("chip", ["ads1220", "ads1256", "ads1115"])
def test_areas_are_accurate_on_drifting_baseline(tmp_path, chip):
    bands = [Band(12, 0.3, 0, 0.5), Band(25, 0.5, 0.6, 0.15), Band(44, 1.5, 0, 2.0)]
    text = (
        ACQUISITION
        + format_compound("a", 12)
        + format_compound("b", 25.4)
        + format_compound("c", 44)
    )
    if chip == "ads1256":
        text = text.replace("rate_hz = 20", "rate_hz = 25")
    cycle, _ = run_one_cycle(tmp_path, bands, text, {"adc": {"chip": chip}}, drift_v_per_s=1e-3)
    assert get_areas_by_name(cycle) == pytest.approx({"a": 0.5, "b": 0.15, "c": 2.0}, rel=0.01)
    assert [cycle["peaks"][n]["rt_s"] for n in (0, 2)] == pytest.approx([12, 44], abs=0.03)
    assert cycle["peaks"][0]["plates"] == pytest.approx((12 / 0.3) ** 2, rel=0.03)
    assert cycle["warnings"] == []
    assert cycle["signal_unit"] == "V"


def test_small_peak_between_large_peaks_uses_common_baseline(tmp_path):
    areas = [0.8, 0.05, 0.9, 0.4, 0.06, 0.8]
    bands = [Band(15 + 3.4 * n, 0.4, 0, area) for n, area in enumerate(areas)]
    text = ACQUISITION + "".join(format_compound(n, band.centre_s) for n, band in enumerate(bands))
    cycle, _ = run_one_cycle(tmp_path, bands, text)
    assert list(get_areas_by_name(cycle).values()) == pytest.approx(areas, rel=0.01)


@pytest.mark.parametrize("is_reference", [True, False])
def test_windows_follow_drifted_reference_peak(tmp_path, is_reference):
    bands = [Band(1.08 * rt_s, 0.3, 0, 0.2) for rt_s in (15, 40, 50)]
    marker = format_compound("marker", 15, f"window_s = 3\nreference = {str(is_reference).lower()}")
    relative = '[[compound]]\nname = "after"\nrelative_to = "late"\nrelative_rt = 1.25\n'
    cycle, _ = run_one_cycle(
        tmp_path,
        bands,
        ACQUISITION + marker + format_compound("late", 40, "window_s = 1") + relative,
    )
    expected = ["marker", "late", "after"] if is_reference else ["marker"]
    assert get_areas_by_name(cycle) == pytest.approx(dict.fromkeys(expected, 0.2), rel=0.01)


def test_clipped_fused_and_truncated_peaks_are_flagged_and_noise_is_ignored(tmp_path):
    bands = [
        Band(10, 0.4, 0, 5),
        Band(25, 0.5, 0, 0.3),
        Band(26.7, 0.5, 0, 0.3),
        Band(59.3, 0.5, 0, 0.3),
    ]
    names = {"high": 10, "left": 25, "right": 26.7, "absent": 42, "last": 59.3}
    cycle, _ = run_one_cycle(
        tmp_path, bands, ACQUISITION + "".join(format_compound(*c) for c in names.items())
    )
    flags = get_peak_flags(cycle)
    assert "absent" not in flags
    assert "clipped" in flags["high"]
    assert flags["left"] == flags["right"] == ["fused"]
    assert "truncated" in flags["last"]
    assert get_areas_by_name(cycle)["left"] == pytest.approx(0.3, rel=0.03)
    coded_warnings = zip(cycle["warning_codes"], cycle["warnings"], strict=True)
    assert any(code == "not_found" and "absent" in text for code, text in coded_warnings)


def test_chain_of_peaks_without_baseline_is_accurate_and_unflagged(tmp_path):
    bands = [build_tailing_band(3.43 * n, 0.4, 0.3) for n in range(1, 17)]
    text = ACQUISITION + "".join(
        format_compound(n, round(3.43 * n, 2), "window_s = 1") for n in range(1, 17)
    )
    cycle, _ = run_one_cycle(tmp_path, bands, text)
    assert list(get_peak_flags(cycle).values()) == [[]] * 16
    assert list(get_areas_by_name(cycle).values()) == pytest.approx(
        [band.area_v_s for band in bands], rel=0.01
    )


def test_tailing_neighbour_is_split_at_valley(tmp_path):
    bands = [Band(24.6, 0.4, 0.8, 0.3), Band(26.3, 0.4, 0.8, 0.3)]
    cycle, _ = run_one_cycle(
        tmp_path, bands, ACQUISITION + format_compound("a", 25) + format_compound("b", 26.7)
    )
    assert sum(get_areas_by_name(cycle).values()) == pytest.approx(0.6, rel=0.01)
    assert get_peak_flags(cycle) == {"a": ["fused"], "b": ["fused"]}


@pytest.mark.parametrize("evaluator", ["board", "host"])
@pytest.mark.parametrize(
    ("bands", "other_compounds"),
    [
        ([Band(25, 0.6, 0, 100)], ""),
        ([Band(18, 1, 3, 900)], format_compound("solvent", 19, "window_s = 3")),
        (
            [Band(23.6, 0.6, 0, 2.5), Band(24.9, 0.6, 0, 0.7)],
            format_compound("n", 23.6, "window_s = 0.4"),
        ),
    ],
    ids=["overloaded", "under-the-solvent", "merged"],
)
def test_unmeasurable_peak_raises_limit_alarm(tmp_path, bands, other_compounds, evaluator):
    text = ACQUISITION + '[alarm]\noutput = "divert"\n' + other_compounds
    text += format_compound("a", 25, "window_s = 0.8\nalarm.max_area = 0.4")
    if evaluator == "board":
        assert run_one_cycle(tmp_path, bands, text)[1].is_on("divert")
    else:
        run_site_monitor(
            make_simulated_board(DetectorConnection(Chromatograph(bands))),
            text,
            tmp_path / "s.db",
            1,
        )
    assert "limit" in [alarm["kind"] for alarm in elute.alarm_history(tmp_path / "s.db")]


def test_board_applies_calibration_and_alarms_on_amount(tmp_path):
    time_s = np.arange(0, 60, 0.05)
    rows = ["file,compound,rt_s,amount,unit"]
    for amount in (1, 2, 5, 10, 20):
        area_mv_s = 40 * amount - 0.5 * amount**2
        signal = area_mv_s * np.exp(-(((time_s - 30) / 0.5) ** 2) / 2) / 0.5 / np.sqrt(2 * np.pi)
        noise = np.random.default_rng(amount).normal(0, 0.01, time_s.size)
        elute.export(elute.Trace(time_s, signal + noise), tmp_path / f"{amount}.csv", to="csv")
        rows.append(f"{amount}.csv,lead,30,{amount},ppb")
    (tmp_path / "standards.csv").write_text("\n".join(rows))
    calibration = elute.calibrate(tmp_path / "standards.csv", model="quadratic")
    text = ACQUISITION + '[[channel]]\nname = "c"\nunit = "mV"\n[alarm]\noutput = "divert"\n'
    text += format_compound("lead", 30, "alarm.max_amount = 7.5")
    cycle, board = run_one_cycle(tmp_path, [Band(30, 0.5, 0, 0.288)], text, None, calibration)
    (peak,) = cycle["peaks"]
    assert peak["amount"] == pytest.approx(8, rel=0.005)  # 320 - 32
    assert peak["amount_unit"] == "ppb"
    assert board.is_on("divert")
    with pytest.raises(elute.InputError, match="'Pb' and the calibration's 'lead'"):
        deploy_method(board, ACQUISITION + format_compound("Pb", 30), calibration)


@pytest.mark.parametrize("number", [112, 117, 119, 127, 134, 143, 148])
def test_replayed_real_run_matches_host_areas(tmp_path, data, number):
    trace = elute.read(data / f"series/hp6890/001F0{number}.D", channel="1")
    method = parse_site_method(format_hp6890_method())
    source = _build_replay_source(trace, method, None)
    deploy_method(source.port, format_hp6890_method()).run_alone(719)
    sync_board(source.port, tmp_path / "s.db")
    (cycle,) = elute.history(tmp_path / "s.db")
    board_areas = {
        name: area * source.scaling["scale"] for name, area in get_areas_by_name(cycle).items()
    }
    assert set(board_areas) == set(HP6890_RTS_S)
    assert [peak["name"] for peak in cycle["peaks"] if "clipped" in peak["flags"]] == []
    assert board_areas == pytest.approx(
        get_areas_by_name(elute.analyze(trace, method).to_dict()), rel=0.01
    )


@pytest.mark.parametrize(
    ("bands", "max_area", "value", "is_alarmed"),
    [
        ([], 0.02, 0, False),
        ([Band(36, 0.3, 0, 0.5)], 0.02, 0, False),
        ([Band(30, 0.6, 0, 0.0001)], 0.00005, None, True),  # twice its limit, and too faint to find
        ([Band(32.3, 0.4, 0, 0.5)], 0.02, None, True),  # just outside its window
    ],
)
def test_absent_peak_clears_alarm_only_if_upper_limit_is_below_maximum(
    tmp_path, bands, max_area, value, is_alarmed
):
    text = (
        ACQUISITION
        + format_compound("a", 30, f"width_s = 1\nalarm.max_area = {max_area}")
        + "[alarm]\noutput = 'divert'"
    )
    cycle, board = run_one_cycle(tmp_path, bands, text)
    assert cycle["peaks"] == []
    assert cycle["values"][0]["value"] == value
    assert bool(elute.alarm_history(tmp_path / "s.db")) == board.is_on("divert") == is_alarmed


@pytest.mark.parametrize("section", ["", "[trace]\n"])
def test_buried_peak_is_measured_and_raises_alarm(tmp_path, section):
    """The noise is 0.18 mV a point, and the peak is 0.27 mV high."""
    text = ACQUISITION + section + format_compound("a", 30, "width_s = 2\nalarm.max_area = 0.0003")
    cycle, board = run_one_cycle(
        tmp_path, [Band(30, 0.9, 0, 0.0006)], text + "[alarm]\noutput = 'divert'"
    )
    (peak,) = cycle["peaks"]
    assert peak["flags"] == ["buried"]
    assert abs(peak["area"] - 0.0006) < 2 * peak["area_sd"] < 0.0004
    assert peak["rt_s"] == pytest.approx(30, abs=0.6)
    assert peak["height"] == pytest.approx(27e-5, 0.4)
    assert board.is_on("divert")
