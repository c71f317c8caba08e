"""Converts docstring text to Markdown for a page in docs/reference."""

import inspect
import posixpath
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

_ROOT = Path(__file__).parents[2]


def format_page_link(page: str) -> str:
    """Return a link to `page`, a path from the repository's root, labelled with its title."""
    title = re.findall(r"^# (.*)", (_ROOT / page).read_text("utf-8"), re.MULTILINE)[0]
    return f"[{title}]({posixpath.relpath(page, 'docs/reference')})"


def format_line(text: str) -> str:
    """Return `text` on one line, with each path of a manual page replaced by a link."""
    line = " ".join(text.split())
    return re.sub(r"docs/[\w/-]+\.md", lambda match: format_page_link(match[0]), line)


def format_paragraphs(docstring: str) -> str:
    """Return `docstring` with each paragraph on one line."""
    return "\n\n".join(map(format_line, inspect.cleandoc(docstring).split("\n\n")))


def format_table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table, or an empty string if there are no `rows`."""
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows]
    if not lines:
        return ""
    return "\n".join(["| " + " | ".join(titles) + " |", "|" + "---|" * len(titles), *lines])
