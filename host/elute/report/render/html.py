"""Renders a report as one HTML file, with no scripts or external resources."""

import io
from base64 import b64encode
from collections.abc import Sequence
from contextlib import closing
from datetime import datetime
from functools import partial

from markupsafe import Markup
from matplotlib.figure import Figure

from elute.report.render.figures import render_figures
from elute.report.render.part import Part
from elute.report.render.templates import build_template_environment
from elute.report.run.tables import TextTable
from elute_shared import __version__

_MAX_UNBROKEN_WORD_LENGTH = 12  # longer words may be wrapped
# These two match the CSS in page.html.
_LONG_WORD_EM = 8
_PADDING_EM = 0.9
_BOLD_WIDTH_FACTOR = 1.13
# The printed heights of a single page's parts, as in page.html.
_PART_HEIGHTS_PX = {"title": 110, "alert": 34, "heading": 30, "figure": 225, "signatures": 115}
_LINE_HEIGHT_PX = 17
_PAGE_HEIGHT_PX = 950  # US Letter with margins of 0.5 in; A4 is taller
_MIN_PRINT_ZOOM = 0.68


def render_html(parts: Sequence[Part], is_single_page: bool = False) -> bytes:
    """Return `parts` as HTML. `is_single_page` selects a compact style for printing."""
    templates = build_template_environment(__package__, ".")
    with closing(render_figures(parts, _render_svg)) as svgs:
        created = datetime.now().astimezone().isoformat(" ", "minutes")
        page = templates.get_template("page.html").render(
            parts=parts,
            print_zoom=_estimate_print_zoom(parts) if is_single_page else None,
            encode_base64=lambda data: b64encode(data).decode(),
            take_next_svg=partial(next, svgs),
            estimate_width_em=_estimate_table_em,
            has_long_word=_has_long_word,
            version=__version__,
            created=created,
        )
    return page.encode("utf-8", "replace")


def _estimate_print_zoom(parts: Sequence[Part]) -> float:
    """Return the scale at which `parts` print on one page, or 1 if that would be illegible."""
    height_px = 0
    for part in parts:
        if part.kind == "table":
            height_px += _LINE_HEIGHT_PX * (len(part.content.rows) + 1)
        elif part.kind == "facts":
            height_px += _LINE_HEIGHT_PX * len(part.content)
        else:
            height_px += _PART_HEIGHTS_PX.get(part.kind, _LINE_HEIGHT_PX)
    # A figure is as wide as the page, so its height does not shrink.
    figure_px = _PART_HEIGHTS_PX["figure"]
    zoom = (_PAGE_HEIGHT_PX - figure_px) / max(height_px - figure_px, 1)
    return round(zoom, 2) if _MIN_PRINT_ZOOM <= zoom < 1 else 1


def _has_long_word(text: str) -> bool:
    return any(len(word) > _MAX_UNBROKEN_WORD_LENGTH for word in text.split())


def _estimate_word_em(word: str) -> float:
    """Return the width of `word` in DejaVu Sans or Verdana, the widest common system fonts."""
    return sum(map(_estimate_character_em, word))


def _estimate_character_em(character: str) -> float:
    if character in " .,:-/·()ijlrtf":
        return 0.42
    if character.isdigit():
        return 0.65
    if character in "mwMW%" or ord(character) > 0x2E00:
        return 1.0
    return 0.65 if character.islower() else 0.84


def _estimate_wrapped_text_em(text: str) -> float:
    return (
        _LONG_WORD_EM
        if _has_long_word(text)
        else max(map(_estimate_word_em, text.split()), default=0)
    )


def _estimate_table_em(table: TextTable) -> float:
    """Return the minimum width at which `table` wraps no number."""
    total_em = 0.0
    for index, column in enumerate(table.columns):
        cell_widths_em = map(
            _estimate_word_em if column.is_number else _estimate_wrapped_text_em,
            {row[index] for row in table.rows},
        )
        total_em += (
            max(
                [
                    _BOLD_WIDTH_FACTOR * _estimate_wrapped_text_em(f"{column.title} {column.unit}"),
                    *cell_widths_em,
                ]
            )
            + _PADDING_EM
        )
    return round(total_em + 0.5, 1)


def _render_svg(figure: Figure) -> Markup:
    """Return `figure` as inline SVG. It is safe markup, as Matplotlib escapes its text."""
    buffer = io.StringIO()
    figure.savefig(
        buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    svg = buffer.getvalue()
    return Markup(svg[svg.index("<svg") :])
