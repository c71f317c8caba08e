"""Variable logs with the formats and defects that data loggers produce."""

import time
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from openpyxl import Workbook

import elute
from elute.workflows.variables import VariableFile, VariableTable

PARIS = ZoneInfo("Europe/Paris")
TRACE = elute.Trace(np.arange(100.0), np.zeros(100))
HEADING = "time,T (K),flow\n"


def format_rows(minutes):
    """T is 300.5 plus the minute, and flow is 100 plus the minute."""
    return "".join(
        f"2026-03-04 10:{minute:02},{300.5 + minute},{100 + minute}\n" for minute in minutes
    )


LOG_START = HEADING + format_rows(range(5))
LOG_END = format_rows(range(6, 10))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.csv"


def open_log(path, content, zone=None):
    path.write_bytes(content.encode())
    return VariableTable(VariableFile(path, zone), ["T"])


def read_values(table, injected):
    """Return the values and the warning codes."""
    lookup = table.look_up(TRACE.with_provenance(injected=injected))
    return lookup.values, [warning.code for warning in lookup.warnings]


def read_values_at_minute(table, minute):
    return read_values(table, f"2026-03-04 10:{minute:02}:30")


def expect_row(minute):
    return {"T": 300.5 + minute, "flow": 100 + minute}, []


@pytest.mark.parametrize(
    "cell", ["ERR", "NaN", "inf", "#N/A", "---", "-9999", "9.9E+37", "30\x005.5", "3#5.5", "1e999"]
)
def test_invalid_cell_drops_only_its_value(path, cell):
    table = open_log(path, f"{LOG_START}2026-03-04 10:05,{cell},105\n{LOG_END}")
    assert read_values_at_minute(table, 4) == expect_row(4)
    assert read_values_at_minute(table, 5) == ({"flow": 105}, ["no_value"])
    assert read_values_at_minute(table, 6) == expect_row(6)


@pytest.mark.parametrize(
    "line",
    [
        "ERR\n",
        "ERR,ERR,ERR\n",
        "2026-03-04 10:0\n",
        "2026-03-04 10:05,30\n",
        '2026-03-04 10:05,"30\n',
        "2026-03-04 10:05,305,5,105\n",
        "2026-03-04 10:05,30" + "\0" * 400,
        "2026-03-04 10:05,30" + "\0" * 400 + "\n",
        "2026-03-04 1" + "\0" * 400,
    ],
    ids=lambda line: repr(line[:28]),
)
def test_corrupt_line_drops_only_its_row(path, line):
    table = open_log(path, LOG_START + line + LOG_END)
    assert read_values_at_minute(table, 4)[0] == expect_row(4)[0]
    assert read_values_at_minute(table, 5) == ({}, ["no_value"])
    assert read_values_at_minute(table, 6) == expect_row(6)


@pytest.mark.parametrize("filler", [HEADING, "\ufeff" + HEADING, "\0" * 512, "\n\n", ",,\n"])
def test_logger_restart_drops_no_row(path, filler):
    table = open_log(path, LOG_START + filler + format_rows(range(5, 10)))
    assert [read_values_at_minute(table, minute) for minute in (4, 5)] == [
        expect_row(4),
        expect_row(5),
    ]


def test_new_heading_reorders_the_columns(path):
    table = open_log(path, LOG_START + "flow,time,T (K)\n105,2026-03-04 10:05,305.5\n")
    assert [read_values_at_minute(table, minute) for minute in (4, 5)] == [
        expect_row(4),
        expect_row(5),
    ]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("305.5,10", ({"T": 305.5}, ["no_value"])),
        ("305.", ({}, ["no_value"])),
        ("305.5,105", ({"T": 305.5, "flow": 105}, ["file_truncated"])),
    ],
)
def test_unterminated_last_line_warns(path, cells, expected):
    table = open_log(path, f"{LOG_START}2026-03-04 10:05,{cells}")
    assert read_values_at_minute(table, 5) == expected


def test_duplicate_timestamp_keeps_only_equal_values(path):
    table = open_log(path, f"{LOG_START}2026-03-04 10:04,999.5,104\n")
    assert read_values_at_minute(table, 4) == ({"flow": 104}, ["no_value"])


def test_outage_gives_no_value_within_or_after_the_log(path):
    table = open_log(path, LOG_START + format_rows(range(40, 45)))
    assert read_values_at_minute(table, 4) == expect_row(4)
    assert read_values_at_minute(table, 20) == ({}, ["no_value"])
    assert read_values_at_minute(table, 44) == expect_row(44)
    assert read_values_at_minute(table, 50) == ({}, ["no_value"])


def test_old_row_of_an_irregular_log_is_used_with_a_warning(path):
    table = open_log(path, HEADING + format_rows([0, 2, 7, 50]))
    assert read_values_at_minute(table, 30) == ({"T": 307.5, "flow": 107}, ["time_uncertain"])


@pytest.mark.parametrize("minutes", [range(9, -1, -1), [3, 0, 7, 4, 1, 9, 5, 2, 8, 6]])
def test_rows_may_be_in_any_order(path, minutes):
    table = open_log(path, HEADING + format_rows(minutes))
    assert [read_values_at_minute(table, minute) for minute in range(10)] == list(
        map(expect_row, range(10))
    )


@pytest.mark.parametrize("content", [None, "", "no heading\n", HEADING, HEADING + LOG_END])
def test_deleted_or_rotated_log_gives_no_value_until_it_is_restored(path, content):
    table = open_log(path, LOG_START)
    path.unlink()
    if content is not None:
        path.write_text(content)
    table = table.reload_file()
    assert read_values_at_minute(table, 4) == ({}, ["no_value"])
    path.write_text(LOG_START)
    assert read_values_at_minute(table.reload_file(), 4) == expect_row(4)


def format_local_log(start, interval_min, count, zone):
    """Return a log in the local time of `zone` in which T is the row's index."""
    timestamps = [start + timedelta(minutes=interval_min * index) for index in range(count)]
    rows = (
        f"{timestamp.astimezone(zone):%Y-%m-%d %H:%M},{index}\n"
        for index, timestamp in enumerate(timestamps)
    )
    return "time,T\n" + "".join(rows), timestamps


@pytest.mark.parametrize("interval_min", [1, 7, 30, 60])
@pytest.mark.parametrize(
    ("zone", "change"),
    [
        ("Europe/Paris", "2026-10-25 01:00Z"),
        ("Europe/Paris", "2026-03-29 01:00Z"),
        ("America/Santiago", "2026-04-05 03:00Z"),
    ],
)
def test_daylight_saving_change_is_resolved_by_row_order(path, zone, change, interval_min):
    start = datetime.fromisoformat(change) - timedelta(hours=3)
    content, timestamps = format_local_log(start, interval_min, 360 // interval_min, ZoneInfo(zone))
    table = open_log(path, content, ZoneInfo(zone))
    results = [
        read_values(table, (timestamp + timedelta(seconds=30)).isoformat())
        for timestamp in timestamps
    ]
    assert results == [({"T": index}, []) for index in range(len(timestamps))]


@pytest.mark.parametrize("zone", [PARIS, UTC])
def test_run_with_no_zone_in_the_repeated_hour_has_no_value(path, zone):
    content, _ = format_local_log(datetime(2026, 10, 24, 23, tzinfo=UTC), 10, 24, PARIS)
    table = open_log(path, content, zone)
    assert read_values(table, "2026-10-25 01:55") == ({"T": 5}, [])
    assert read_values(table, "2026-10-25 02:35") == ({}, ["time_uncertain"])
    assert read_values(table, "2026-10-25 03:05") == ({"T": 18}, [])


def test_row_stays_current_across_the_skipped_hour(path):
    content, _ = format_local_log(datetime(2026, 3, 29, 0, 5, tzinfo=UTC), 10, 12, PARIS)
    assert read_values(open_log(path, content, PARIS), "2026-03-29 03:02") == ({"T": 5}, [])


@pytest.mark.parametrize(
    "clock_times",
    [
        ["00:30", "01:00", "01:30", "02:00", "03:30", "04:00"],
        ["00:30", "01:00", "02:30", "03:00", "03:30", "04:00"],
    ],
    ids=["late", "early"],
)
def test_logger_that_changes_late_or_early_in_spring_keeps_its_order(path, clock_times):
    rows = "".join(f"2026-03-29 {clock},{index}\n" for index, clock in enumerate(clock_times))
    table = open_log(path, "time,T\n" + rows, PARIS)
    results = [
        read_values(table, f"2026-03-29 {utc}Z") for utc in ("00:10", "00:40", "01:10", "01:40")
    ]
    assert results == [({"T": index}, []) for index in (1, 2, 3, 4)]


def test_logger_that_ignores_the_spring_change_is_reported(path):
    content, _ = format_local_log(datetime(2026, 3, 29, tzinfo=UTC), 10, 48, UTC)
    assert read_values(open_log(path, content, PARIS), "2026-03-29 04:05Z")[1] == ["time_uncertain"]


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S.%f+00:00",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%Y %I:%M %p",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%dT%H%M%S",
    ],
)
def test_timestamp_formats_agree_at_every_hour(path, pattern):
    timestamps = [datetime(2026, 3, 14, hour, 20) for hour in range(24)]
    rows = "".join(f"{timestamp:{pattern}};{timestamp.hour},5\n" for timestamp in timestamps)
    table = open_log(path, "Timestamp;T\n" + rows, UTC)
    results = [read_values(table, f"2026-03-14 {hour:02}:30Z") for hour in range(24)]
    assert results == [({"T": hour + 0.5}, []) for hour in range(24)]


def test_workbook_is_read_and_its_warnings_are_returned(tmp_path):
    workbook = Workbook()
    workbook.active.append(["time", "T"])
    for minute in range(3):
        workbook.active.append([datetime(2026, 3, 4, 10, minute), 300.5 + minute])
    workbook.active.row_dimensions[3].hidden = True
    workbook.save(tmp_path / "log.xlsx")
    table = VariableTable(tmp_path / "log.xlsx")
    assert read_values_at_minute(table, 1) == ({"T": 301.5}, ["hidden_rows"])


def test_warnings_of_a_table_by_file_are_returned(path):
    table = open_log(path, "file,T\nrun.csv,300\nchecked on Monday\n")
    lookup = table.look_up(elute.Trace(TRACE.time_s, TRACE.signal, file="run.csv"))
    assert lookup.values == {"T": 300}
    assert [warning.code for warning in lookup.warnings] == ["table_part_unused"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,T\n10:00,300\n", "line 2: '10:00'"),
        ("time,T\n2026-03-04 10:00,300,5\n", "decimal commas"),
        ("time,T,T\n2026-03-04 10:00,300,301\n", "two columns.*'T'"),
    ],
)
def test_defect_of_entire_log_raises_error(path, content, message):
    with pytest.raises(elute.InputError, match=message):
        open_log(path, content)


def test_log_of_100_000_rows_is_read_within_5_s(path):
    start = datetime(2026, 1, 1, tzinfo=UTC)
    content, timestamps = format_local_log(start, 1, 100_000, UTC)
    started_s = time.process_time()
    results = read_values(open_log(path, content, UTC), timestamps[-2].isoformat())
    assert results == ({"T": 99_998}, [])
    assert time.process_time() - started_s < 5
