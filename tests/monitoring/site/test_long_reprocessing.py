"""Import and reprocessing in worker processes, and of a short period of a long site."""

import pytest

import elute
from elute.instrument.connection import build_simulator
from elute.monitoring.site.processor import Processor
from elute.workflows import pool
from support.sites_rig import format_compound, parse_site_method, run_site_monitor

METHOD = (
    "[acquisition]\nrate_hz = 10\nduration_s = 12\n[monitor]\ncycle_s = 30\n"
    '[monitor.standard]\nevery = 2\noutput = "load"\nflush_s = 1\n'
    '[[simulation.analyte]]\nname = "a"\narea = 0.5\n'
) + format_compound("a", 6, 'standard_amount = 10\nresponse_factor = 0.05\nunit = "ppm"')
NEW_METHOD = METHOD.replace("factor = 0.05", "factor = 0.051")


@pytest.fixture(scope="module")
def monitored_site(tmp_path_factory):
    db = tmp_path_factory.mktemp("monitored") / "site.db"
    run_site_monitor(build_simulator(parse_site_method(METHOD), None), METHOD, db, 20)
    return db


def force_pool(monkeypatch):
    monkeypatch.setattr(pool, "_MIN_SAVING_FOR_POOL_S", 0)
    monkeypatch.setattr("os.process_cpu_count", lambda: 2)


def count_analyses(monkeypatch):
    """Return a list that gains an item for each analysis in this process."""
    calls = []
    analyze = Processor.__call__

    def record_call(*arguments):
        calls.append(None)
        return analyze(*arguments)

    monkeypatch.setattr(Processor, "__call__", record_call)
    return calls


def test_pooled_reprocessing_equals_serial(monitored_site, tmp_path, monkeypatch):
    serial_db = monitored_site.copy(tmp_path / "serial.db")
    pooled_db = monitored_site.copy(tmp_path / "pooled.db")
    method = parse_site_method(NEW_METHOD)
    monkeypatch.setattr("os.process_cpu_count", lambda: 1)
    elute.reprocess(serial_db, method)
    force_pool(monkeypatch)
    calls = count_analyses(monkeypatch)
    assert elute.reprocess(pooled_db, method).cycles == 20
    assert len(calls) == 10 + 3  # the standards, and the cycles that are timed
    assert list(elute.history(pooled_db)) == list(elute.history(serial_db))


def test_pooled_import_equals_serial(monitored_site, tmp_path, monkeypatch):
    paths = [tmp_path / f"{cycle}.elute" for cycle in range(1, 8)]
    for cycle, path in enumerate(paths, 1):
        elute.export_cycle(monitored_site, cycle, path)
    paths += [paths[-1].copy(tmp_path / "duplicate.elute"), tmp_path / "absent.csv"]
    method = parse_site_method(NEW_METHOD)
    monkeypatch.setattr("os.process_cpu_count", lambda: 1)
    expected = elute.import_runs(paths, tmp_path / "serial.db", method, place="well")
    force_pool(monkeypatch)
    calls = count_analyses(monkeypatch)
    summary = elute.import_runs(paths, tmp_path / "pooled.db", method, place="well")
    assert (summary.added, summary.repeated, len(summary.failures)) == (7, 1, 1)
    assert summary == expected
    assert len(calls) == 3
    entries = list(elute.history(tmp_path / "pooled.db"))
    assert entries == list(elute.history(tmp_path / "serial.db"))


@pytest.mark.parametrize(
    ("text", "standard_count"),
    [
        (NEW_METHOD, 3 + 1),  # three before the sample, and one after it
        (NEW_METHOD.replace("flush_s = 1", "flush_s = 1\nmax_change_percent = 9"), 8),
        (METHOD.replace("factor = 0.05", "factor = 0.5"), 3 + 10),  # all are now rejected
    ],
    ids=["same verdicts", "new limits", "new verdicts"],
)
def test_short_period_equals_full_reprocessing(
    monitored_site, tmp_path, monkeypatch, text, standard_count
):
    full_db = monitored_site.copy(tmp_path / "full.db")
    partial_db = monitored_site.copy(tmp_path / "partial.db")
    method = parse_site_method(text)
    elute.reprocess(full_db, method, interpolate=True)
    expected, following = list(elute.history(full_db))[13:15]
    calls = count_analyses(monkeypatch)
    elute.reprocess(
        partial_db, method, since=expected["time"], until=following["time"], interpolate=True
    )
    assert len(calls) == standard_count + 1
    entry = list(elute.history(partial_db))[13]
    assert entry["calibration"] == expected["calibration"]
    assert entry["peaks"][0]["amount"] == pytest.approx(expected["peaks"][0]["amount"], rel=1e-12)
