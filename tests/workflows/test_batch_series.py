"""The two passes of a batch that is integrated together."""

import numpy as np
import pytest
from scipy.stats import norm

from elute.processing.integration import automatic
from elute.workflows import batch
from elute.workflows.analysis.build import build_context
from elute.workflows.analysis.options import Options

AREAS = (10, 20, 30)
POINT_COUNT = 2000


@pytest.mark.parametrize("cached_count", [0, 1, 3])
def test_second_pass_reads_and_detects_only_the_files_beyond_the_cache_limit(
    tmp_path, monkeypatch, cached_count
):
    time_s = np.arange(POINT_COUNT) / 10
    for area in AREAS:
        noise = np.random.default_rng(area).normal(0, 0.001, POINT_COUNT)
        points = np.column_stack((time_s, area * norm.pdf(time_s, 100, 2) + noise))
        np.savetxt(
            tmp_path / f"{area}.csv", points, "%.5f", ",", header="time_s,signal", comments=""
        )
    context = build_context(Options())
    jobs = batch.create_jobs([tmp_path], context)
    cached_jobs, _ = batch.decide_series_integration(jobs, context, lambda outcomes, _: outcomes)
    run_bytes = len(cached_jobs[0].pickled_run)
    monkeypatch.setattr(batch, "_MAX_CACHE_BYTES", (cached_count + 0.5) * run_bytes)

    jobs, context = batch.decide_series_integration(jobs, context, lambda outcomes, _: outcomes)
    for job in jobs[:cached_count]:
        job.path.unlink()
    if cached_count == len(jobs):
        monkeypatch.delattr(automatic, "find_apexes")
    outcomes = list(batch.process_jobs(jobs, context))

    assert sum(job.pickled_run is not None for job in jobs) == cached_count
    areas = [outcome.result.peaks[0].area for outcome in outcomes]
    assert areas == pytest.approx(AREAS, rel=0.005)
