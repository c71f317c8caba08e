"""Renders a report as PDF, with ReportLab."""

import io
from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import datetime
from html import escape
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont
from PIL.Image import Image as Bitmap
from PIL.Image import frombuffer
from reportlab import rl_config
from reportlab.lib.colors import HexColor
from reportlab.lib.pagesizes import A4
from reportlab.lib.styles import ParagraphStyle
from reportlab.lib.utils import ImageReader
from reportlab.pdfbase.pdfmetrics import registerFont, stringWidth
from reportlab.pdfbase.ttfonts import TTFont
from reportlab.pdfgen.canvas import Canvas
from reportlab.platypus import (
    CondPageBreak,
    Flowable,
    HRFlowable,
    Image,
    KeepInFrame,
    PageBreak,
    Paragraph,
    SimpleDocTemplate,
    Spacer,
    Table,
)

from elute.model.errors import escape_control_characters
from elute.report.render.figures import render_figures
from elute.report.render.part import Letterhead, Part
from elute.report.run import plots
from elute.report.run.tables import TextTable
from elute_shared import __version__

_MARGIN_PT = 40
_WIDTH_PT = A4[0] - 2 * _MARGIN_PT - 12
_HEIGHT_PT = A4[1] - 2 * _MARGIN_PT - 12
_MIN_PAGE_SCALE = 0.75  # to fit a single page; any smaller would be hard to read
_LOGO_SIZE_PT = (144, 48)
_PAGE_COUNT_FORM = "pageCount"
_GAP_PT = 7  # between columns: the cell padding plus 1 pt
_DPI = 150  # of a figure 10 inches wide, so about 210 on the page
_FONT = "DejaVu"  # bundled with Matplotlib; covers Greek and Cyrillic
_BOLD_FONT = "DejaVu-Bold"
_GREY = HexColor("#566472")
_BODY_STYLE = ParagraphStyle(
    "body", fontName=_FONT, fontSize=7.5, leading=10, textColor=HexColor(plots.FOREGROUND_COLOR)
)
_NOTE_STYLE = ParagraphStyle(
    "note", _BODY_STYLE, fontSize=7, leading=9, textColor=_GREY, spaceBefore=2
)
_TITLE_STYLE = ParagraphStyle("title", _BODY_STYLE, fontName=_BOLD_FONT, fontSize=15, leading=19)
_FIGURE_PT = 290  # height of a heading plus the tallest figure that follows one
_HEADING_STYLE = ParagraphStyle(
    "heading",
    _BODY_STYLE,
    fontName=_BOLD_FONT,
    fontSize=10,
    leading=14,
    spaceBefore=10,
    spaceAfter=3,
)
_WARNING_STYLE = ParagraphStyle(
    "warning", _BODY_STYLE, backColor=HexColor("#fff7e6"), borderPadding=2, spaceBefore=4
)
_LETTERHEAD_STYLE = ParagraphStyle(
    "letterhead", _BODY_STYLE, fontName=_BOLD_FONT, fontSize=11, leading=14
)
_ALERT_STYLE = ParagraphStyle(
    "alert",
    _BODY_STYLE,
    fontName=_BOLD_FONT,
    fontSize=8.5,
    leading=11,
    textColor=HexColor("#991b1b"),
    borderColor=HexColor("#b91c1c"),
    borderWidth=1,
    borderPadding=4,
    leftIndent=4,
    rightIndent=4,
    spaceBefore=6,
    spaceAfter=12,
)


def render_pdf(parts: Sequence[Part], is_single_page: bool = False) -> bytes:
    """Return `parts` as PDF. `is_single_page` shrinks them to one page, if they stay legible."""
    for name, weight in ((_FONT, "normal"), (_BOLD_FONT, "bold")):
        registerFont(
            TTFont(name, str(findfont(FontProperties(family="DejaVu Sans", weight=weight))))
        )
    images = render_figures(parts, _render_bitmap)
    story: list[Flowable] = []
    for part, next_part in zip(parts, [*parts[1:], None], strict=True):
        if part.kind == "title" and story:
            story.append(PageBreak())
        if (
            part.kind == "heading"
            and next_part
            and next_part.kind == "figure"
            and not is_single_page
        ):
            story.append(CondPageBreak(_FIGURE_PT))  # keep the heading with its figure
        story += _build_flowables(part, images)
    footer_text = f"Elute {__version__}, {datetime.now().astimezone().isoformat(' ', 'minutes')}"

    def draw_footer(canvas: Any, document: Any) -> None:
        canvas.setFont(_FONT, 7)
        canvas.setFillColor(_GREY)
        canvas.drawString(_MARGIN_PT + 6, _MARGIN_PT / 2, footer_text)
        canvas.saveState()
        canvas.translate(A4[0] - _MARGIN_PT - 16, _MARGIN_PT / 2)
        canvas.drawRightString(0, 0, f"Page {document.page} of ")
        canvas.doForm(_PAGE_COUNT_FORM)
        canvas.restoreState()

    buffer = io.BytesIO()
    margins: dict[str, Any] = {
        f"{side}Margin": _MARGIN_PT for side in ("left", "right", "top", "bottom")
    }
    template = SimpleDocTemplate(
        buffer,
        pagesize=A4,
        title=_sanitize_text(parts[0].content),
        creator=f"Elute {__version__}",
        author="",
        **margins,
    )
    rl_config.useA85 = 0  # ASCII85 encoding of images is optional, and costs a third of the time
    with closing(images):
        if is_single_page:
            story = _fit_to_page(story)
        template.build(story, draw_footer, draw_footer, _PageCountCanvas)
    return buffer.getvalue()


class _PageCountCanvas(Canvas):
    """A canvas that defines the footers' page count once it is known."""

    def save(self) -> None:
        page_count = self.getPageNumber() - 1
        self.beginForm(_PAGE_COUNT_FORM, lowery=-5)
        self.setFont(_FONT, 7)
        self.setFillColor(_GREY)
        self.drawString(0, 0, str(page_count))
        self.endForm()
        super().save()


def _fit_to_page(story: list[Flowable]) -> list[Flowable]:
    """Return `story` shrunk to one page, or unchanged if that needs under _MIN_PAGE_SCALE."""
    content = [flowable for flowable in story if not isinstance(flowable, CondPageBreak)]
    height_pt = sum(
        flowable.wrap(_WIDTH_PT, _HEIGHT_PT)[1]
        + flowable.getSpaceBefore()
        + flowable.getSpaceAfter()
        for flowable in content
    )
    if height_pt * _MIN_PAGE_SCALE > _HEIGHT_PT:
        return story
    # The enclosing table keeps paragraphs as wide as the tables and figures when they shrink.
    style: list[Any] = [(f"{side}PADDING", (0, 0), (0, 0), 0) for side in ("LEFT", "RIGHT")]
    page = Table([[content]], _WIDTH_PT, style=style)
    return [KeepInFrame(_WIDTH_PT, _HEIGHT_PT, [page], mode="shrink", hAlign="CENTER")]


def _sanitize_text(text: str) -> str:
    return escape_control_characters(text).encode("utf-8", "replace").decode()


def _build_paragraph(
    text: str, style: ParagraphStyle = _BODY_STYLE, markup: str = "{}"
) -> Paragraph:
    return Paragraph(markup.format(escape(_sanitize_text(text)).replace("\n", "<br/>")), style)


def _build_flowables(part: Part, images: Iterator[Bitmap]) -> Iterator[Flowable]:
    match part.kind:
        case "title":
            if part.letterhead:
                yield _build_letterhead(part.letterhead)
            anchor = f'<a name="{part.anchor}"/>' if part.anchor else ""
            yield _build_paragraph(part.content, _TITLE_STYLE, anchor + "{}")
            yield from (_build_paragraph(part.caption, _NOTE_STYLE), Spacer(0, 6))
        case "heading":
            yield from (CondPageBreak(70), _build_paragraph(part.content, _HEADING_STYLE))
        case "note":
            yield _build_paragraph(part.content, _NOTE_STYLE)
        case "alert":
            yield _build_paragraph(part.content, _ALERT_STYLE)
        case "signatures":
            yield _build_signature_lines(part.content)
        case "warnings":
            yield Spacer(0, 4)
            yield from (
                _build_paragraph(f"Warning: {warning}", _WARNING_STYLE) for warning in part.content
            )
            yield Spacer(0, 6)
        case "figure":
            yield _LazyFigure(images)
        case "table":
            yield _build_table(part.content)
        case "facts":
            rows = [
                [_build_paragraph(label, _NOTE_STYLE), _build_paragraph(value[:2000])]
                for label, value in part.content.items()
            ]
            style: list[Any] = [("VALIGN", (0, 0), (-1, -1), "TOP"), *_build_padding_style(0.5)]
            yield Table(rows, (0.2 * _WIDTH_PT, 0.8 * _WIDTH_PT), style=style, spaceBefore=4)
        case "listing":
            yield _build_paragraph(part.caption, _HEADING_STYLE)
            yield from (
                _build_paragraph(line, _NOTE_STYLE)
                for line in part.content.splitlines()
                if line.strip()
            )


def _build_letterhead(letterhead: Letterhead) -> Table:
    name, _, address = letterhead.text.strip().partition("\n")
    text_cell = [_build_paragraph(name, _LETTERHEAD_STYLE), _build_paragraph(address, _NOTE_STYLE)]
    logo_cell = []
    if letterhead.logo_png:
        logo_cell.append(Image(io.BytesIO(letterhead.logo_png), *_LOGO_SIZE_PT, "proportional"))
    style: list[Any] = [
        ("VALIGN", (0, 0), (-1, -1), "MIDDLE"),
        ("ALIGN", (1, 0), (1, 0), "RIGHT"),
        ("LEFTPADDING", (0, 0), (-1, -1), 0),
        ("RIGHTPADDING", (1, 0), (1, 0), 0),
        ("LINEBELOW", (0, 0), (-1, -1), 1, HexColor(plots.SERIES_COLORS[0])),
    ]
    widths_pt = (_WIDTH_PT - _LOGO_SIZE_PT[0], _LOGO_SIZE_PT[0])
    return Table([[text_cell, logo_cell]], widths_pt, style=style, spaceAfter=8)


def _build_signature_lines(names_by_role: dict[str, str]) -> Table:
    """Return a line for each role, side by side, with space above it for the signature."""
    cells = [
        [
            Spacer(0, 36),
            HRFlowable("92%", 0.6, color=_BODY_STYLE.textColor, hAlign="LEFT"),
            _build_paragraph(f"{role}: {name}"),
            _build_paragraph("Signature and date", _NOTE_STYLE),
        ]
        for role, name in names_by_role.items()
    ]
    style: list[Any] = [("VALIGN", (0, 0), (-1, -1), "TOP"), *_build_padding_style(0)]
    return Table([cells], _WIDTH_PT / len(cells), style=style)


def _build_padding_style(points: float) -> list[Any]:
    sides = {"TOP": points, "BOTTOM": points, "LEFT": 3, "RIGHT": 3}
    return [(f"{side}PADDING", (0, 0), (-1, -1), size) for side, size in sides.items()]


def _build_table(table: TextTable) -> Table:
    """Fit `table` to the page: wrap text columns first, then shrink the font. Numbers never
    wrap.
    """
    headers = [f"{column.title}\n{column.unit}".strip() for column in table.columns]
    preferred_widths = []
    min_widths = []
    for column, header, *cells in zip(table.columns, headers, *table.rows, strict=True):
        width = max(map(_measure_width_pt, cells), default=0)
        header_width = max(map(_measure_width_pt, header.split()), default=0)
        preferred_widths.append(max(width, header_width))
        min_widths.append(max(width if column.is_number else min(width, 45), min(header_width, 50)))
    available_width = _WIDTH_PT - _GAP_PT * len(headers)
    scale = min(1, available_width / sum(min_widths))
    spare_width = available_width / scale - sum(preferred_widths)
    shrinkable_width = sum(preferred_widths) - sum(min_widths) or 1
    widths = [
        preferred + spare_width / len(preferred_widths)
        if spare_width > 0
        else preferred + spare_width * (preferred - minimum) / shrinkable_width
        for preferred, minimum in zip(preferred_widths, min_widths, strict=True)
    ]
    font_settings: dict[str, Any] = {
        "fontSize": scale * _BODY_STYLE.fontSize,
        "leading": scale * _BODY_STYLE.leading,
    }
    left_style, right_style = (
        ParagraphStyle("cell", _BODY_STYLE, alignment=alignment, **font_settings)
        for alignment in (0, 2)
    )
    table_style: list[Any] = [
        ("VALIGN", (0, 0), (-1, -1), "TOP"),
        ("FONT", (0, 0), (-1, -1), _FONT, *font_settings.values()),
        ("TEXTCOLOR", (0, 0), (-1, -1), _BODY_STYLE.textColor),
        *(
            ("ALIGN", (index, 0), (index, -1), "RIGHT")
            for index, column in enumerate(table.columns)
            if column.is_number
        ),
        ("LINEBELOW", (0, 1), (-1, -1), 0.3, HexColor(plots.GRID_COLOR)),
        ("LINEBELOW", (0, 0), (-1, 0), 0.6, HexColor(plots.FOREGROUND_COLOR)),
        *_build_padding_style(1.5),
    ]
    # Plain text is many times faster than a paragraph, which is needed only to wrap or to link.
    body: list[list[Any]] = [
        [
            _sanitize_text(cell)
            if _measure_width_pt(cell) <= width + 0.01
            else _build_paragraph(cell, right_style if column.is_number else left_style)
            for cell, column, width in zip(row, table.columns, widths, strict=True)
        ]
        for row in (headers, *table.rows)
    ]
    for cells, row, link in zip(body[1:], table.rows, table.links, strict=False):
        style = right_style if table.columns[0].is_number else left_style
        cells[0] = _build_paragraph(
            row[0], style, f'<a href="#{link}" color="#1f5f91">{{}}</a>' if link else "{}"
        )
    widths = [scale * width + _GAP_PT for width in widths]
    return Table(body, widths, repeatRows=1, style=table_style, spaceAfter=4)


def _measure_width_pt(text: str) -> float:
    return max(float(stringWidth(line, _FONT, _BODY_STYLE.fontSize)) for line in text.split("\n"))


class _LazyFigure(Flowable):
    """The next of `images`. It is taken when its page is laid out, and released once drawn."""

    def __init__(self, images: Iterator[Bitmap]) -> None:
        super().__init__()
        self._images = images
        self._image: Any = None

    def wrap(self, *_: float) -> tuple[float, float]:
        self._image = image = self._image or next(self._images)
        return _WIDTH_PT, _WIDTH_PT * image.height / image.width

    def draw(self) -> None:
        size = self.wrap()
        self.canv.drawImage(ImageReader(self._image), 0, 0, *size)
        self._image = None


def _render_bitmap(figure: Figure) -> Bitmap:
    figure.set_dpi(_DPI)
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    return frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB")
