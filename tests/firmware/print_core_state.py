"""Runs a fixed program on the emulated Pico, and prints its output and the processor's state."""

import hashlib

from emulator.pico import EmulatedPico

PROGRAM = (
    b"import array, machine, math; timer = machine.Timer(freq=500, callback=id); "
    b"print(7**30 // -13, sorted(array.array('h', [5, -9, 2])), round(math.sin(1), 3))\r"
)
INPUT_TIMES_NS = range(30_000_000, 100_000_000, 1_000_000)


def print_state():
    core = pico.mcu.core
    print(pico.to_host, core.cycles, list(core.registers), core.apsr)
    print(hashlib.sha256(pico.mcu.sram).hexdigest())
    raise SystemExit


pico = EmulatedPico()
# A step's length depends on real time, so alarms drive the input and the end.
pico.call_at(INPUT_TIMES_NS.start, lambda: pico.write(PROGRAM))
for time_ns in INPUT_TIMES_NS:
    pico.call_at(time_ns, pico._deliver_packet)
pico.call_at(INPUT_TIMES_NS.stop, print_state)
while True:
    pico._device.simulator.stopped = False
    pico._device.simulator._execute_batch()
