"""The peak purity section of a report."""

from collections.abc import Iterator
from functools import partial

from elute.model.result import Result
from elute.processing.purity.shape_tests import PurityAssessment, PurityTestResult
from elute.report.render.part import Part
from elute.report.run.tables import UNKNOWN, TableColumn, TextTable, format_number
lazy from elute.report.run.purity_plots import plot_peak_shape

_MAX_PLOTTED_PEAKS = 12
_TEST_DESCRIPTIONS = {
    "whole profile": "Area not explained by the standards' peak shape, %",
    "amounts at five heights": "Spread of the amounts found at five heights, %",
    "shape index": "Shape index, from the widths at 20, 40 and 80% of the height",
    "low shape index": "Shape index, from the widths at 10, 40 and 80% of the height",
    "straightness": "Area outside the extrapolated upper flank, %",
}
_PURITY_NOTE = (
    "A pure peak has the same shape as its standards. The whole-profile test decides the "
    "verdict. The other tests support it, and each fails for about 5% of pure peaks. No test "
    "detects a compound with the same retention time and shape. Overload or a worn column also "
    "changes the shape."
)


def describe_purity(purity: PurityAssessment | str) -> str:
    """Return the verdict as a sentence. A string `purity` is the reason that no test was made."""
    if isinstance(purity, str):
        return f"Not tested: {purity}."
    percent = purity.impurity_percent
    if purity.verdict == "impure" and (overlay := purity.measurement.overlay):
        offset_text = (
            f"{abs(overlay.offset_s):.2g} s {'later' if overlay.offset_s > 0 else 'earlier'}"
        )
        return f"IMPURE: about {percent:.2g}% of the area is another component, {offset_text}."
    if purity.verdict == "doubtful" and (excess := purity.measurement.excess):
        flank = "tail" if excess.side > 0 else "front"
        return f"Suspect: the {flank} has about {percent:.2g}% more area than a single peak."
    if purity.verdict == "pure":
        limit = format_number(purity.findings[0].high, 2)
        return (
            f"Matches the standards' shape. Detection limit for an impurity on a flank: {limit}%."
        )
    return "Consistent with a single peak. Without a standard, the test is weak."


def build_purity_table(result: Result) -> TextTable:
    columns = [
        TableColumn("#"),
        TableColumn("Name", is_number=False),
        TableColumn("Purity", is_number=False),
    ]
    rows = [
        [str(peak_index + 1), result.peaks[peak_index].name or "", describe_purity(purity)]
        for peak_index, purity in result.details.purities.items()
    ]
    return TextTable(columns, rows)


def build_purity_parts(result: Result, is_detailed: bool) -> Iterator[Part]:
    """Yield the verdicts and shape plots. Unless `is_detailed`, only failing peaks are plotted."""
    yield Part("heading", "Peak purity")
    yield Part("table", build_purity_table(result))
    yield Part("note", _PURITY_NOTE)
    tested_peaks = [
        (peak_index, outcome)
        for peak_index, outcome in result.details.purities.items()
        if not isinstance(outcome, str)
    ]
    tested_peaks.sort(key=lambda pair: pair[1].impurity_percent is None)
    for peak_index, purity in tested_peaks[:_MAX_PLOTTED_PEAKS]:
        if is_detailed or purity.impurity_percent is not None:
            name = result.peaks[peak_index].name or f"peak {peak_index + 1}"
            yield Part("heading", f"Peak shape of {name}")
            yield Part("figure", partial(plot_peak_shape, purity), f"Peak shape of {name}")
            yield Part("note", _describe_fit(purity))
            yield Part("table", _build_test_table(purity.findings))


def _describe_fit(purity: PurityAssessment) -> str:
    front = purity.fit.front
    back = purity.fit.back
    return (
        f"Each side is fitted as exp(−|t/s|^m). The front has m = {front.exponent:.2f} and s = "
        f"{front.scale_s:.3g} s; the tail m = {back.exponent:.2f} and s = {back.scale_s:.3g} s. "
        f"A Gaussian has m = 2, and a lower m means a wider base. The residual is "
        f"{100 * purity.rms_residual:.2g}% of the height (RMS)."
    )


def _build_test_table(findings: tuple[PurityTestResult, ...]) -> TextTable:
    def format_allowed_range(finding: PurityTestResult) -> str:
        if finding.high is None:
            return UNKNOWN
        high = format_number(finding.high, 3)
        return (
            f"up to {high}" if finding.low is None else f"{format_number(finding.low, 3)} to {high}"
        )

    verdict_labels = {True: "as expected", False: "DIFFERS", None: "needs standards"}
    columns = [TableColumn("Test", is_number=False), TableColumn("Found"), TableColumn("Expected")]
    return TextTable(
        [*columns, TableColumn("Result", is_number=False)],
        [
            [
                _TEST_DESCRIPTIONS[finding.test],
                f"{finding.value:.3f}",
                format_allowed_range(finding),
                verdict_labels[finding.passed],
            ]
            for finding in findings
        ],
    )
