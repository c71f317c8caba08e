"""Batches, peak fitting, deconvolution, two-eluent quantitation and column studies."""

import csv
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import elute
import scenarios
from features.case import Action, Case
from features.traces import write_trace

_SLOT_S = 0.5
_PERIOD_S = 4095 * _SLOT_S


def write_batch(directory: Path, scale: int) -> list[Path]:
    """Write 30 runs of 20 peaks for each unit of `scale`."""
    return [write_trace(directory / f"run-{seed}.csv", 20, seed=seed) for seed in range(30 * scale)]


def prepare_batch_command(options: list[str], directory: Path, scale: int) -> list[str]:
    write_batch(directory, scale)
    return ["analyze", str(directory), "--json", *options]


def prepare_together(directory: Path, scale: int) -> Action:
    return partial(elute.analyze_together, list(map(elute.read, write_batch(directory, scale))))


def prepare_fit_command(directory: Path, scale: int) -> list[str]:
    path = write_trace(directory / "run.csv", 60 * scale, is_paired=True)
    return ["analyze", str(path), "--fit", "--json"]


def prepare_fit(directory: Path, scale: int) -> Action:
    path = write_trace(directory / "run.csv", 60 * scale, is_paired=True)
    return partial(elute.analyze, elute.read(path), fit=True)


def write_columns(path: Path, **columns: scenarios.Floats) -> Path:
    rows = np.column_stack(list(columns.values()))
    np.savetxt(path, rows, "%.6f", ",", header=",".join(columns), comments="")
    return path


def write_record(directory: Path, rate_hz: float, period_count: int) -> tuple[Path, Path]:
    """Write a record of a PRBS of 4,095 slots. Return its path and that of its injection times."""
    peaks = [(100 + 150 * index, 1.5 + index / 5, 1.0) for index in range(12)]
    injections_s = scenarios.compute_prbs_times_s(12, _SLOT_S, period_count)
    # The factor puts the injections between samples.
    time_s = np.arange(0, period_count * _PERIOD_S, 1 / rate_hz) * 1.004
    signal = scenarios.simulate_multiplexing(injections_s, peaks, time_s)
    signal += scenarios.generate_white_noise(0, time_s.size) + time_s / 1000
    return (
        write_columns(directory / "record.csv", time_s=time_s, signal=signal),
        write_columns(directory / "injections.csv", time_s=injections_s),
    )


def build_decoding_command(record_path: Path, injections_path: Path) -> list[str]:
    options = ["--injections", str(injections_path), "--out", "decoded.csv"]
    return ["deconvolve", str(record_path), *options]


def prepare_dense_record_command(directory: Path, scale: int) -> list[str]:
    """100,000 points for each unit of `scale`, in two periods."""
    return build_decoding_command(*write_record(directory, 25 * scale, 2))


def prepare_long_record_command(directory: Path, scale: int) -> list[str]:
    """Two periods of 50,000 points for each unit of `scale`."""
    return build_decoding_command(*write_record(directory, 25, 2 * scale))


def prepare_decoding(directory: Path, scale: int) -> Action:
    record_path, injections_path = write_record(directory, 25 * scale, 2)
    return partial(elute.deconvolve, elute.read(record_path), injections=injections_path)


def write_broadened_run(directory: Path, scale: int) -> tuple[Path, Path]:
    """Write an hour at 20 Hz for each unit of `scale`. Return its path and its response's."""
    time_s, _, _, response = scenarios.simulate_broadening([], pulse_s=1, time_constant_s=1)
    response = response + scenarios.generate_white_noise(0, time_s.size, response.max() / 2000)
    return (
        write_trace(directory / "run.csv", 60 * scale),
        write_columns(directory / "response.csv", time_s=time_s, signal=response),
    )


def prepare_sharpening_command(directory: Path, scale: int) -> list[str]:
    run_path, response_path = write_broadened_run(directory, scale)
    return ["analyze", str(run_path), "--response", str(response_path), "--json"]


def prepare_response_removal_command(directory: Path, scale: int) -> list[str]:
    run_path, response_path = write_broadened_run(directory, scale)
    return ["deconvolve", str(run_path), "--response", str(response_path), "--out", "sharp.csv"]


def prepare_sharpening(directory: Path, scale: int) -> Action:
    run, response = map(elute.read, write_broadened_run(directory, scale))
    return partial(elute.deconvolve, run, response=response)


def write_two_eluent_runs(directory: Path, scale: int) -> Path:
    """Write standards, and two replicates of a sample for each unit of `scale`, in two eluents."""
    time_s = np.arange(0, 300, 0.05)
    rts_s = (60, 100, 140, 180)
    properties = (1.0, 4.0, 2.0, 6.0)
    rows: list[list[object]] = [["file", "eluent", "calibrant", "amount", "rt_s"]]

    def write_run(eluent_property: float, compound_count: int) -> str:
        signal = scenarios.generate_white_noise(len(rows), time_s.size, 0.001)
        for rt_s, value in list(zip(rts_s, properties, strict=True))[:compound_count]:
            signal += (value - eluent_property) * np.exp(-0.5 * ((time_s - rt_s) / 2) ** 2)
        return write_columns(directory / f"run-{len(rows)}.csv", time_s=time_s, signal=signal).name

    for eluent, eluent_property in (("a", 0.0), ("b", 5.0)):
        file_name = write_run(eluent_property, 2)
        rows += [[file_name, eluent, f"standard {rt_s}", 1, rt_s] for rt_s in rts_s[:2]]
        for _ in range(2 * scale):
            rows.append([write_run(eluent_property, len(rts_s)), eluent, "", "", ""])
    with (directory / "runs.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    return directory / "runs.csv"


def prepare_two_eluent_command(directory: Path, scale: int) -> list[str]:
    return ["two-eluent", str(write_two_eluent_runs(directory, scale)), "--json"]


def prepare_two_eluent(directory: Path, scale: int) -> Action:
    return partial(elute.two_eluent, write_two_eluent_runs(directory, scale))


def write_flow_study(directory: Path, scale: int) -> Path:
    """Write six runs for each unit of `scale`, on a column of 250 mm, and return their table."""
    time_s = np.arange(0, 600, 0.05)
    lines = ["file,dead_time_s"]
    for index, velocity_mm_per_s in enumerate(np.geomspace(2, 10, 6 * scale)):
        plate_height_mm = 0.02 + 0.04 / velocity_mm_per_s + 0.002 * velocity_mm_per_s
        dead_time_s = 250 / velocity_mm_per_s
        rt_s = 4 * dead_time_s
        signal = np.exp(-0.5 * ((time_s - rt_s) / rt_s) ** 2 * 250 / plate_height_mm)
        signal += scenarios.generate_white_noise(index, time_s.size, 0.001)
        path = write_columns(directory / f"run-{index}.csv", time_s=time_s, signal=signal)
        lines.append(f"{path.name},{dead_time_s}")
    (directory / "runs.csv").write_text("\n".join(lines))
    return directory / "runs.csv"


def prepare_study_command(directory: Path, scale: int) -> list[str]:
    table_path = write_flow_study(directory, scale)
    return ["column", "van-deemter", str(table_path), "--length-m", "0.25", "--json"]


def prepare_study(directory: Path, scale: int) -> Action:
    return partial(elute.van_deemter, write_flow_study(directory, scale), length_m=0.25)


def write_study_table(directory: Path, scale: int, study: str) -> Path:
    """Write six measurements for each unit of `scale`, for the column study named `study`."""
    level = np.linspace(1, 5, 6 * scale)
    scatter = 1 + scenarios.generate_white_noise(0, level.size, 0.005)
    columns_by_study = {
        "plates": {"selectivity": 1 + level / 20, "k": level},
        "vant-hoff": {"temperature_c": 10 * level, "k": 8 * np.exp(-level / 5) * scatter},
        "isotherm": {"concentration": level, "k": 8 / (1 + level / 10) ** 2 * scatter},
        "ion-charge": {"eluent_mm": level, "k": 20 / level**2 * scatter},
        "breakthrough": {"reagent_nmol": 100 * level, "breakthrough_min": 30 / level * scatter},
    }
    return write_columns(directory / "table.csv", **columns_by_study[study])


def prepare_table_study_command(study: str, directory: Path, scale: int) -> list[str]:
    return ["column", study, str(write_study_table(directory, scale, study)), "--json"]


def prepare_table_study(study: str, directory: Path, scale: int) -> Action:
    return partial(_FUNCTIONS_BY_STUDY[study], write_study_table(directory, scale, study))


_FUNCTIONS_BY_STUDY: dict[str, Callable[[Path], elute.Study]] = {
    "plates": elute.plates_needed,
    "vant-hoff": elute.vant_hoff,
    "isotherm": elute.isotherm,
    "ion-charge": elute.ion_charge,
    "breakthrough": elute.breakthrough,
}
CASES = [
    Case("batch", "command", partial(prepare_batch_command, [])),
    Case("batch --together", "command", partial(prepare_batch_command, ["--together"])),
    Case("analyze_together", "Python", prepare_together),
    Case("analyze --fit", "command", prepare_fit_command),
    Case("fit", "Python", prepare_fit),
    Case("deconvolve, more points a period", "command", prepare_dense_record_command),
    Case("deconvolve, more periods", "command", prepare_long_record_command),
    Case("deconvolve", "Python", prepare_decoding),
    Case("analyze --response", "command", prepare_sharpening_command),
    Case("deconvolve --response", "command", prepare_response_removal_command),
    Case("sharpening", "Python", prepare_sharpening),
    Case("two-eluent", "command", prepare_two_eluent_command),
    Case("two_eluent", "Python", prepare_two_eluent),
    Case("column van-deemter", "command", prepare_study_command),
    Case("van_deemter", "Python", prepare_study),
    *(
        Case(f"column {study}", "command", partial(prepare_table_study_command, study))
        for study in _FUNCTIONS_BY_STUDY
    ),
    *(
        Case(f"column {study}", "Python", partial(prepare_table_study, study))
        for study in _FUNCTIONS_BY_STUDY
    ),
]
