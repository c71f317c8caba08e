"""The report of the two-eluent method."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from elute.report.render.part import Part
from elute.report.two_eluent import plots
from elute.report.two_eluent.tables import (
    build_calibrant_table,
    build_two_eluent_tables,
    describe_two_eluent_fits,
)
from elute.workflows.two_eluent.outcome import FLAGS, PROPERTIES, TwoEluentResult

_RANKING_NOTE = (
    "Peaks are numbered in elution order in each eluent; 0 means absent. Pairings are ranked by "
    "χ² of the areas that they predict in the third eluent. σ inst and σ stat are Synovec's "
    "relative errors. R should be about 1 or more, and r near 1."
)


def build_two_eluent_parts(result: TwoEluentResult) -> Iterator[Part]:
    measurements = result._measured
    traces = [run.result.trace for eluent_runs in measurements.runs for run in eluent_runs]
    subtitle_items = [PROPERTIES[result.detector]] if result.detector else []
    if any(trace.provenance.simulation for trace in traces):
        subtitle_items.append("simulated data")
    yield Part("title", f"Two eluents: {Path(result.table).name}", " · ".join(subtitle_items))
    if result.warnings:
        yield Part("warnings", result.warnings)
    for heading, table in build_two_eluent_tables(result):
        yield from (Part("heading", heading), Part("table", table))
    if result.matching:
        yield Part("note", _RANKING_NOTE)
    for flag in (flag for flag in FLAGS if any(flag in peak.flags for peak in result.peaks)):
        yield Part("note", f"{flag}: {FLAGS[flag]}.")
    if result._sliced:
        yield Part("figure", partial(plots.plot_slices, result, result._sliced), "Slices")
    else:
        yield Part("figure", partial(plots.plot_pairing, result), "Peak pairing")
        yield Part(
            "note", "A line joins one compound's peaks. It is dashed where that is uncertain."
        )
    yield from (Part("heading", "Calibration"), Part("table", build_calibrant_table(result)))
    if traces:
        yield Part("note", "Areas are means over the replicates, scaled to unit amount.")
    yield Part("facts", describe_two_eluent_fits(result))
