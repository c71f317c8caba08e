"""Measure background rejection at each ADC's maximum chopping rate, on the emulated RP2040."""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path

from elute.instrument.simulator.inputs import AnalogInputs, DetectorConnection
from elute.model.board_config import BoardConfig
from emulator.instrument import Instrument, PinEdge
from emulator.pico import EmulatedPico

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
rigs = import_module("support.rigs")

_MAX_CHOPPING_RATES_HZ = {"ads1220": 165, "ads1256": 469, "ads1115": 143, "onchip": 333}
_LIGHT_GPIO = 3


def measure_chopping(chip: str) -> str:
    light = rigs.ChoppedLight(time_constant_s=1e-6)
    pico = EmulatedPico()
    conversion_times_s = [0.0]
    latencies_us = [0.0]

    def on_edge(edge: PinEdge) -> None:
        if edge.gpio == _LIGHT_GPIO:
            light.lamp.switch(edge.time_s, edge.high)
            latencies_us.append(1e6 * (edge.time_s - conversion_times_s[-1]))

    connection = DetectorConnection(light, 0, None if chip == "onchip" else 1)
    instrument = Instrument(
        pico, BoardConfig.model_validate({"adc": {"chip": chip}}), AnalogInputs([connection]), 0
    )
    instrument.install()
    instrument.on_edge = on_edge
    instrument.chip.on_conversion = lambda _: conversion_times_s.append(pico.now_s())
    chopper = (
        f'[chopper]\noutput = "load"\nrate_hz = {_MAX_CHOPPING_RATES_HZ[chip]}\nsettle_s = 0\n'
    )
    with tempfile.TemporaryDirectory() as directory:
        trace = rigs.acquire_trace(pico, Path(directory) / "r.elute", duration_s=1.5, more=chopper)
    rejection_ratio = light.compute_rejection_ratio(trace)
    return (
        f"{chip}: {trace.origin['Chopped']}; rejection ratio {rejection_ratio:.0f}; "
        f"maximum conversion-to-edge latency {max(latencies_us[2:-1]):.0f} us; "
        f"{trace.warnings or 'no warnings'}"
    )


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        for line in pool.map(measure_chopping, _MAX_CHOPPING_RATES_HZ):
            print(line, flush=True)
