"""A simulated monitor's values over Modbus TCP, on this computer."""

import math
import re
import shutil
import socket
import struct
import subprocess
from contextlib import ExitStack, suppress

import pytest
from pymodbus.client import ModbusTcpClient

import elute
from elute.monitoring.attended.board_connection import BoardConnection
from support.sites_rig import format_compound, format_site_method, parse_site_method

TEXT = format_site_method("[monitor]\ncycle_s = 60", 'response_factor = 0.1\nunit = "ppm"')
GOOD = 1
FLAGGED = 2
NOT_FOUND = 3
STALE = 4


def run_monitor(tmp_path, on_served, text=TEXT, cycles=2, **options):
    """Call `on_served` with the port and each cycle, starting with None before the first."""
    ports = []
    lines = []

    def on_notice(notice):
        if match := re.search(r"Modbus TCP on 127\.0\.0\.1:(\d+)", notice):
            ports.append(int(match[1]))
            lines.append(None)

    def on_progress(_):  # the previous cycle is in the registers by now
        while lines:
            on_served(ports[0], lines.pop(0))

    listeners = {"on_notice": on_notice, "on_cycle": lines.append, "on_progress": on_progress}
    method = parse_site_method(text)
    db = tmp_path / "s.db"
    elute.monitor(method, db, port="sim", cycles=cycles, modbus_port=0, **listeners, **options)
    return ports[0]


def read_registers(port, start, count):
    with ModbusTcpClient("127.0.0.1", port=port) as client:
        return client.read_input_registers(start, count=count).registers


def read_floats(port, start, count):
    return list(
        struct.unpack(
            f">{count}f", struct.pack(f">{2 * count}H", *read_registers(port, start, 2 * count))
        )
    )


def test_values_are_missing_until_first_cycle(tmp_path):
    snapshots = []

    def on_served(port, line):
        snapshots.append(
            (
                line,
                read_registers(port, 0, 5),
                read_floats(port, 100, 3),
                read_registers(port, 500, 3),
            )
        )

    port = run_monitor(tmp_path, on_served)
    (_, header, values, statuses), (line, later_header, later_values, later_statuses) = snapshots
    assert header == [0, 0, 0xFFFF, 0xFFFF, 0]
    assert statuses == [0, 0, 0]
    assert all(map(math.isnan, [*values, later_values[2]]))
    assert later_values[:2] == pytest.approx([line["peaks"][0]["amount"], line["peaks"][1]["area"]])
    assert later_header[:3] == [1, 0, 0]
    assert later_header[3:] == [pytest.approx(60, abs=2), 1]
    assert later_statuses == [GOOD, GOOD, 0]
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", port))


@pytest.mark.skipif(not shutil.which("mbpoll"), reason="needs mbpoll")
def test_mbpoll_can_read_but_not_write(tmp_path):
    snapshots = []

    def on_served(port, line):
        command = ["mbpoll", "-p", str(port), "-0", "-1", "-r", "100"]
        read_result = subprocess.run(
            [*command, "-t", "3:float", "-B", "127.0.0.1"], capture_output=True, text=True
        )
        write_result = subprocess.run([*command, "127.0.0.1", "7"], capture_output=True, text=True)
        snapshots.append((line, float(read_result.stdout.split()[-1]), write_result.stderr))

    run_monitor(tmp_path, on_served)
    line, value, error_text = snapshots[1]
    assert value == pytest.approx(line["peaks"][0]["amount"], rel=1e-5)
    assert "Illegal function" in error_text


def test_absent_or_clipped_values_do_not_have_good_status(tmp_path):
    analytes = (
        '[[simulation.analyte]]\nname = "a"\narea = 9\n[[simulation.analyte]]\nname = "b"\narea = 9'
    )
    text = format_site_method(analytes, 'response_factor = 0.1\nunit = "ppm"') + format_compound(
        "c", 10.5
    )
    snapshots = []
    run_monitor(
        tmp_path,
        lambda port, _: snapshots.append(
            (read_registers(port, 0, 7), read_floats(port, 100, 3), read_registers(port, 500, 3))
        ),
        text,
    )
    header, values, statuses = snapshots[1]
    assert [math.isnan(value) for value in values] == [True, False, True]
    assert statuses == [0, FLAGGED, NOT_FOUND]
    assert header[1] == 2  # both are saturated
    assert header[6] == 1 << 3


def test_values_become_stale_if_monitor_hangs(tmp_path, monkeypatch):
    offset_s = [0]
    clock_s = BoardConnection.clock_s
    snapshots = []
    monkeypatch.setattr(
        BoardConnection, "clock_s", lambda connection: clock_s(connection) + offset_s[0]
    )

    def on_served(port, _):
        offset_s[0] = 130
        snapshots.append(
            (
                read_registers(port, 4, 1),
                math.isnan(read_floats(port, 100, 1)[0]),
                read_registers(port, 500, 1),
            )
        )
        offset_s[0] = 0

    run_monitor(tmp_path, on_served)
    assert snapshots[1] == ([0], True, [STALE])


def test_each_stream_block_matches_register_map(tmp_path):
    streams = (
        '[[monitor.stream]]\nplace = "one"\n[[monitor.stream]]\nplace = "two"\noutputs = ["load"]'
    )
    text = format_site_method(streams)
    snapshots = []
    rows = {
        (row["place"], row["holds"]): row["register"]
        for row in elute.modbus_map(parse_site_method(text))
    }
    registers = rows["one", "area of b"], rows["two", "area of b"]
    run_monitor(
        tmp_path,
        lambda port, _: snapshots.append(
            [read_floats(port, address, 1)[0] for address in registers]
        ),
        text,
        3,
    )
    assert registers == (102, 1102)
    assert math.isnan(snapshots[1][1]) is True
    assert snapshots[2][1] == pytest.approx(snapshots[2][0] / 2, rel=0.01)


def test_slow_and_malformed_clients_block_neither_cycles_nor_clients(tmp_path):
    bad_requests = [
        b"",
        b"\0",
        b"\0\1\0\0\xff\xff\1",
        b"GET / HTTP/1.1\r\n\r\n",
        b"\0\1\0\0\0\2\1\4",
    ]
    bad_requests.append(struct.pack(">HHHBBHH", 1, 0, 6, 1, 4, 0, 125) * 3000)  # and never reads
    counts = []
    with ExitStack() as stack:

        def on_served(port, _):
            for data in bad_requests * 8:
                client = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
                with suppress(OSError):
                    client.sendall(data)
            counts.append(read_registers(port, 0, 1))
            with ModbusTcpClient("127.0.0.1", port=port) as client:
                assert client.read_input_registers(990, count=20).exception_code == 2

        run_monitor(tmp_path, on_served, cycles=3)
    assert counts == [[0], [1], [2]]


def test_port_in_use_is_reported_before_database_is_created(tmp_path):
    with (
        socket.create_server(("127.0.0.1", 0)) as occupied,
        pytest.raises(elute.EluteError, match="modbus_port"),
    ):
        elute.monitor(
            parse_site_method(TEXT),
            tmp_path / "s.db",
            port="sim",
            modbus_port=occupied.getsockname()[1],
        )
    assert not (tmp_path / "s.db").exists()


def test_latest_sample_is_served_after_clock_is_set_back(tmp_path, monkeypatch):
    offset_s = [0]
    clock_s = BoardConnection.clock_s
    snapshots = []
    monkeypatch.setattr(
        BoardConnection, "clock_s", lambda connection: clock_s(connection) + offset_s[0]
    )

    def on_served(port, line):
        offset_s[0] = -600 if line else 0
        snapshots.append(line and (read_floats(port, 100, 1)[0], line["peaks"][0]["amount"]))

    run_monitor(tmp_path, on_served, TEXT + "[simulation]\nchange_percent_per_h = 100\n", cycles=5)
    assert snapshots[-1][0] == pytest.approx(snapshots[-1][1])


def test_compounds_on_two_channels_keep_the_methods_order():
    text = '[[channel]]\nname = "FID"\n[[channel]]\nname = "TCD"\n'
    text += format_compound("a", 4, 'channel = "TCD"') + format_compound("a", 4, 'channel = "FID"')
    rows = elute.modbus_map(parse_site_method(text + format_compound("b", 8)))
    labels = [row["holds"].removeprefix("area of ") for row in rows if row["type"] == "float32"]
    assert labels == ["a (TCD)", "a (FID)", "b (FID)", "b (TCD)"]
