"""The format-independent elements of a report."""

from dataclasses import dataclass
from typing import Any, NamedTuple


class Letterhead(NamedTuple):
    """The laboratory's name and logo. Lines of `text` after the first are printed smaller."""

    text: str
    logo_png: bytes = b""


@dataclass(frozen=True)
class Part:
    """One element of a report.

    `kind` is "title", "heading", "warnings", "figure", "table", "note", "alert" (a statement that
    no reader may miss), "facts" (a dict of labels and values), "signatures" (a dict of roles and
    names) or "listing". The `content` of a figure is a picklable function that returns a
    Matplotlib Figure.
    """

    kind: str
    content: Any
    caption: str = ""
    anchor: str = ""  # link target of a title, used by table rows
    letterhead: Letterhead | None = None  # printed above a title
