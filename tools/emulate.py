"""Boot MicroPython on an emulated Pico and serve it on a serial port (Linux and macOS).

The first line printed is the port, for `elute flash --port` and `elute run --port`. The board
starts empty, unless --flashed. Each injection elutes one Gaussian, and each edge is printed.
"""

import argparse
import os
import select
import time
import tty
from contextlib import suppress

from elute.files.native.toml_file import load_board_config
from elute.instrument.qualification.qualify import LOOP_PIN, SIGNAL_PIN
from elute.instrument.simulator.bands import Band
from elute.instrument.simulator.chromatograph import Chromatograph
from elute.instrument.simulator.circuit import Circuit
from elute.instrument.simulator.inputs import AnalogInputs, DetectorConnection
from emulator.instrument import Instrument, PinEdge
from emulator.pico import EmulatedPico


def serve(pico: EmulatedPico, edges: list[PinEdge]) -> None:
    """Relay bytes between `pico` and a new pty, and print each of `edges` as it is appended."""
    master_fd, slave_fd = os.openpty()  # `slave_fd` stays open, so that hosts can reconnect
    tty.setraw(slave_fd)
    os.set_blocking(master_fd, False)
    print(os.ttyname(slave_fd), flush=True)
    while True:
        start_s = time.monotonic()
        start_ns = pico.now_ns
        pico.step()
        lead_s = (pico.now_ns - start_ns) / 1e9 - (time.monotonic() - start_s)
        # Never run faster than real time, so that the host's timeouts are exercised.
        if select.select([master_fd], [], [], max(0, lead_s))[0]:
            pico.to_board += os.read(master_fd, 4096)
        if pico.to_host:
            with suppress(BlockingIOError):
                del pico.to_host[: os.write(master_fd, pico.to_host)]
        while edges:
            time_s, gpio, high = edges.pop(0)
            print(f"GP{gpio} {'high' if high else 'low'} at {time_s:.6f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rt-s", type=float, default=5.0)
    parser.add_argument("--sigma-s", type=float, default=0.4)
    parser.add_argument("--area-v-s", type=float, default=1.0)
    parser.add_argument(
        "--oscillator-error",
        type=float,
        default=0.015,
        help="frequency error of the ADC's oscillator, as a fraction",
    )
    parser.add_argument("--adc", choices=("wired", "absent", "no-ready-wire"), default="wired")
    parser.add_argument("--board", help="a board configuration, as for `elute flash`")
    parser.add_argument("--flashed", action="store_true", help="start with the firmware on it")
    parser.add_argument("--circuit", action="store_true", help="wire the `elute qualify` circuit")
    options = parser.parse_args()
    pico = EmulatedPico()
    config = load_board_config(options.board)
    edges: list[PinEdge] = []
    if options.adc != "absent":
        gaussian = Band(options.rt_s, options.sigma_s, tau_s=0, area_v_s=options.area_v_s)
        column = Chromatograph([gaussian])
        circuit = Circuit(pico.now_s)
        inputs = AnalogInputs([DetectorConnection(circuit if options.circuit else column)])
        instrument = Instrument(pico, config, inputs, options.oscillator_error)
        if options.circuit:
            instrument.connect_circuit(circuit, SIGNAL_PIN, LOOP_PIN)
        edges = instrument.edges
        if options.flashed:
            instrument.install()
        if options.adc == "no-ready-wire":
            instrument.chip.set_ready_line = lambda level: None
    with suppress(KeyboardInterrupt):
        serve(pico, edges)


if __name__ == "__main__":
    main()
