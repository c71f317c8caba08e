"""Measure the effect of Modbus clients on a simulated monitor that runs in real time.

The monitor runs with no clients, and then with 10 that each poll at 10 Hz and 10 that stall.
"""

import json
import re
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

import numpy as np
from pymodbus.client import ModbusTcpClient

_CYCLE_S = 10
_CYCLE_COUNT = 8
_CLIENT_COUNT = 10
_POLL_INTERVAL_S = 0.1
_INCOMPLETE_REQUEST = b"\0\1\0"
_METHOD = f"""[acquisition]
duration_s = 4
[monitor]
cycle_s = {_CYCLE_S}
[[compound]]
name = "a"
rt_s = 2
"""


def _poll_registers(port: int, stop: Event) -> list[float]:
    """Poll until `stop` is set, and return each request's latency in seconds."""
    latencies_s = []
    with ModbusTcpClient("127.0.0.1", port=port) as client:
        while not stop.wait(-time.monotonic() % _POLL_INTERVAL_S):
            start_s = time.perf_counter()
            assert not client.read_input_registers(0, count=104).isError()
            latencies_s.append(time.perf_counter() - start_s)
    return latencies_s


def measure_timing(client_count: int, directory: Path) -> None:
    (directory / "m.toml").write_text(_METHOD)
    options = f"--port sim --real-time --db {client_count}.db --json --modbus-port 0".split()
    command = [sys.executable, "-m", "elute", "monitor", "m.toml", *options]
    stop = Event()
    with subprocess.Popen(
        command, cwd=directory, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as monitor:
        assert monitor.stdout
        assert monitor.stderr
        port = int(re.findall(r":(\d+)", monitor.stderr.readline())[0])
        stalled = [socket.create_connection(("127.0.0.1", port)) for _ in range(client_count)]
        with ThreadPoolExecutor(_CLIENT_COUNT) as pool:
            for connection in stalled:
                connection.sendall(_INCOMPLETE_REQUEST)
            futures = [pool.submit(_poll_registers, port, stop) for _ in range(client_count)]
            result_times_s = []
            for _ in range(_CYCLE_COUNT):
                assert json.loads(monitor.stdout.readline())["status"] == "complete"
                result_times_s.append(time.monotonic())
            stop.set()
        monitor.terminate()

    jitter_ms = 1000 * np.abs(np.diff(result_times_s[1:]) - _CYCLE_S).max()
    print(f"{client_count} clients: maximum result jitter {jitter_ms:.0f} ms")
    if latencies_ms := [1000 * latency_s for future in futures for latency_s in future.result()]:
        median_ms, p99_ms, max_ms = np.percentile(latencies_ms, (50, 99, 100))
        print(
            f"{len(latencies_ms)} responses: median {median_ms:.1f} ms, "
            f"99th percentile {p99_ms:.1f} ms, maximum {max_ms:.0f} ms"
        )


def main() -> None:
    with tempfile.TemporaryDirectory() as directory:
        for client_count in (0, _CLIENT_COUNT):
            measure_timing(client_count, Path(directory))


if __name__ == "__main__":
    main()
