"""The DS3231's driver against a virtual chip, and the times of a board that has one."""

import random
from datetime import UTC, datetime

import pytest

import elute
from elute.instrument.simulator.bands import Band
from elute.instrument.simulator.chromatograph import Chromatograph
from elute.instrument.simulator.inputs import DetectorConnection
from elute.model.board_config import BoardConfig
from elute_board.standalone.ds3231 import Ds3231
from support.rigs import make_simulated_board
from support.sites_rig import MARCH_S, deploy_method, format_compound, sync_board

METHOD_TEXT = (
    "[acquisition]\nrate_hz = 20\nduration_s = 4\n[monitor]\ncycle_s = 10\n"
    + format_compound("a", 2)
)


def build_board_with_clock(chip="ads1220"):
    config = {"adc": {"chip": chip}, "clock": {}}
    board = make_simulated_board(
        DetectorConnection(Chromatograph([Band(2, 0.15, 0, 0.1)])), config=config
    )
    return board, board.machine.battery_clock


@pytest.fixture
def parts():
    board, chip = build_board_with_clock()
    return Ds3231(board.machine, board.config.clock.model_dump()), chip, board


def test_registers_match_data_sheet(parts):
    driver, chip, _ = parts
    driver.set(int(datetime(2028, 2, 29, 23, 59, 47, tzinfo=UTC).timestamp()))  # a Tuesday
    assert chip.registers[:7].hex(" ") == "47 59 23 02 29 02 28"
    assert chip.registers[0x0E:0x10].hex(" ") == "1c 00"


def test_any_date_in_century_round_trips_and_advances(parts):
    driver, chip, board = parts
    rng = random.Random(0)
    ends = [datetime(year, month, 1, tzinfo=UTC) for year in (2001, 2028) for month in (1, 3)]
    times_s = [int(end.timestamp()) - 1 for end in ends]
    for time_s in times_s + [rng.randrange(946_684_800, 4_102_000_000) for _ in range(200)]:
        driver.set(time_s)
        assert chip.get_datetime().replace(tzinfo=UTC).timestamp() == time_s
        board.clock.advance(5 * 10**9)
        assert driver.read() == time_s + 5


@pytest.mark.parametrize("time_s", [0, 4_102_444_800])
def test_unset_chip_or_out_of_range_date_reads_zero(parts, time_s):
    driver = parts[0]
    assert driver.read() == 0
    driver.set(MARCH_S)
    driver.set(time_s)
    assert driver.read() == 0


def sync_after_two_power_cuts(board, db, while_off=lambda: None):
    """Return each cycle's time error, each cycle's `time_uncertain`, and the sync's messages."""
    true_s = []
    notices = []
    board.machine.Pin[2].listeners.append(lambda on: on and true_s.append(board.date_s()))
    deploy_method(board, METHOD_TEXT)
    for _ in range(2):
        board.run_alone(19.5)
        board.cut_power(5000)
        while_off()
    board.run_alone(19.5)
    sync_board(board, db, on_notice=notices.append)
    cycles = list(elute.history(db))
    times_s = [datetime.fromisoformat(cycle["time"]).timestamp() for cycle in cycles]
    errors_s = [
        stored_time_s - true_time_s
        for stored_time_s, true_time_s in zip(times_s, true_s, strict=False)
    ]
    return errors_s, [cycle["time_uncertain"] for cycle in cycles], " ".join(notices)


@pytest.mark.parametrize("adc", ["ads1220", "ads1115"])
def test_cycles_are_dated_after_power_cuts_even_on_shared_i2c_bus(tmp_path, adc):
    board, _ = build_board_with_clock(adc)
    errors_s, uncertain, messages = sync_after_two_power_cuts(board, tmp_path / "s.db")
    assert errors_s == pytest.approx([0] * 6, abs=3)
    assert not any(uncertain)
    assert "DS3231" not in messages
    assert board.adc.violations == {}


@pytest.mark.parametrize("fault", ["cell", "wire", "set back"])
def test_clock_fault_warns_and_leaves_times_uncertain(tmp_path, fault):
    board, chip = build_board_with_clock()
    driver = Ds3231(board.machine, board.config.clock.model_dump())
    inject_fault = {
        "cell": chip.remove_battery,
        "wire": lambda: setattr(chip, "is_connected", False),
        "set back": lambda: driver.set(MARCH_S - 3600),
    }
    _, uncertain, messages = sync_after_two_power_cuts(
        board, tmp_path / "s.db", inject_fault[fault]
    )
    assert uncertain == [False, False, True, True, False, False]
    assert ("SDA on GP4" if fault == "wire" else "lost the time") in messages


def test_deploy_warns_if_clock_does_not_respond():
    board, chip = build_board_with_clock()
    assert not deploy_method(board, METHOD_TEXT, days=1).deployed.warnings
    board, chip = build_board_with_clock()
    chip.is_connected = False
    assert "SDA on GP4" in deploy_method(board, METHOD_TEXT).deployed.warnings[-1]


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"clock": {"sda_pin": 5, "scl_pin": 4}}, "one I2C bus"),
        ({"clock": {"sda_pin": 2, "scl_pin": 3}}, "GP2 is assigned"),
        ({"clock": {"sda_pin": 0, "scl_pin": 1}, "adc": {"chip": "ads1115"}}, "Use one pair"),
    ],
)
def test_invalid_clock_pins_are_rejected(config, message):
    with pytest.raises(ValueError, match=message):
        BoardConfig.model_validate(config)
