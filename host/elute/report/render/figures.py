"""Draws a report's figures, on all cores if there are many."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from functools import partial

from matplotlib.figure import Figure

from elute.model.progress import report_stage
from elute.report.render.part import Part
from elute.report.run.plots import use_report_style
from elute.workflows.pool import map_adaptively

_MIN_FIGURES_FOR_PROGRESS = 4


def render_figures[Image](
    parts: Sequence[Part], render: Callable[[Figure], Image]
) -> Generator[Image]:
    """Yield `render(figure)` for each figure among `parts`. Only a few are in memory at a time."""
    builders = [part.content for part in parts if part.kind == "figure"]
    images = map_adaptively(partial(_render_figure, render), builders, len(builders))
    with closing(images):
        for count, image in enumerate(images, 1):
            if len(builders) >= _MIN_FIGURES_FOR_PROGRESS:
                report_stage("Drawing the report", count, len(builders))
            yield image


def _render_figure[Image](render: Callable[[Figure], Image], build: Callable[[], Figure]) -> Image:
    with use_report_style():
        return render(build())
