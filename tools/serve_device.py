"""Serve a simulated VICI actuator or temperature controller on a pty, and print its port."""

import argparse
import math
import os
import select
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event, Thread

from elute.instrument.simulator.serial_devices import VirtualController, VirtualVici

_FRAME_GAP_S = 0.004  # the silent interval that ends a Modbus RTU frame


@contextmanager
def serve_on_pty(device: VirtualVici | VirtualController) -> Iterator[str]:
    """Serve `device` from a background thread, and yield the name of the serial port."""
    master_fd, slave_fd = os.openpty()
    tty.setraw(slave_fd)
    stop = Event()

    def serve_requests() -> None:
        received = b""
        last_reply_s = -math.inf
        silence_s = math.inf
        while not stop.is_set():
            if isinstance(device, VirtualController):
                device.temperature_c()
            if select.select([master_fd], [], [], _FRAME_GAP_S if received else 0.05)[0]:
                if not received:
                    silence_s = time.perf_counter() - last_reply_s
                received += os.read(master_fd, 256)
            elif received:
                is_text = isinstance(device, VirtualVici)
                for message in received.splitlines(keepends=True) if is_text else [received]:
                    reply = device.receive(message, silence_s)
                    last_reply_s = time.perf_counter()
                    os.write(master_fd, reply)
                received = b""

    thread = Thread(target=serve_requests, daemon=True)
    thread.start()
    try:
        yield os.ttyname(slave_fd)
    finally:
        stop.set()
        thread.join()
        os.close(master_fd)
        os.close(slave_fd)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", choices=("two-position", "multi-position", "eurotherm", "omron"))
    model = parser.parse_args().device
    position_count = {"two-position": 2, "multi-position": 16}.get(model)
    simulator = (
        VirtualVici(time.time, "", position_count)
        if position_count
        else VirtualController(time.time, model)
    )
    with serve_on_pty(simulator) as port, suppress(KeyboardInterrupt):
        print(port, flush=True)
        Event().wait()


if __name__ == "__main__":
    main()
