import os

import pytest

import elute
from elute.workflows import pool
from elute.workflows.calibration import assemble, integrate
from support.standards import RT_S, StandardsFactory, make_band

SECOND_RT_S = 130.0


@pytest.fixture
def standards_factory(tmp_path):
    return StandardsFactory(tmp_path)


@pytest.fixture
def enable_pool(monkeypatch):
    """Return a function that makes two workers take even the smallest calibration."""
    process_counts = []
    executor_class = pool.ProcessPoolExecutor

    def create_executor(process_count, *arguments):
        process_counts.append(process_count)
        return executor_class(process_count, *arguments)

    def apply_patches():
        monkeypatch.setattr(os, "process_cpu_count", lambda: 2)
        monkeypatch.setattr(pool, "ProcessPoolExecutor", create_executor)
        monkeypatch.setattr(assemble, "_MIN_PEAKS_PER_WORKER", 1)
        monkeypatch.setattr(integrate, "_MIN_POINTS_PER_WORKER", 1)
        return process_counts

    return apply_patches


def test_workers_give_the_calibration_of_one_process(standards_factory, enable_pool):
    standards_factory.shape = make_band() + make_band(rt_s=SECOND_RT_S)
    table = standards_factory.write_table([1, 2, 5, 10], true_amounts=[1, 2, 8, 10])
    header, *rows = table.read_text().split()
    second_rows = [row.replace(f",x,{RT_S},", f",y,{SECOND_RT_S},") for row in rows]
    table.write_text("\n".join([header, *rows, *second_rows]))
    elute.edit(table.parent / "std1.csv", {"kind": "end", "at_s": RT_S, "to_s": 95}, "tail")
    expected = elute.calibrate(table)
    process_counts = enable_pool()
    progress = []
    calibration = elute.calibrate(table, on_progress=lambda *counts: progress.append(counts))
    assert process_counts == [2]  # one pool serves all three stages
    assert calibration.warnings
    assert calibration.model_dump(exclude={"created"}) == expected.model_dump(exclude={"created"})
    assert progress == [*((count, 8) for count in range(1, 9)), (1, 2), (2, 2)]


def test_error_in_a_worker_names_the_file(standards_factory, enable_pool):
    table = standards_factory.write_table([1, 2, 5])
    (table.parent / "std2.csv").write_text("no trace")
    enable_pool()
    with pytest.raises(elute.InputError, match=r"std2\.csv"):
        elute.calibrate(table)
