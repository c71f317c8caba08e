"""Renders the command reference from the commands' help texts."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import typer

from elute.cli import app
from reference.markdown import format_line, format_page_link, format_paragraphs, format_table

_MIN_COMMANDS_FOR_SHARED_OPTION = 3
_GUIDES = {
    "tutorial/examples": "demo",
    "reference/board": "flash doctor",
    "reference/files": "inspect export",
    "reference/integration": "analyze",
    "how-to/qualify": "qualify",
    "how-to/sequences": "sequence",
    "how-to/multiplexing": "plan deconvolve",
    "how-to/workbench": "open",
    "how-to/edits": "edit audit",
    "how-to/calibration": "calibrate gas-standard",
    "how-to/detection-limits": "mdl",
    "how-to/two-eluent": "two-eluent",
    "how-to/detectors": "detector",
    "how-to/column-studies": "column",
    "how-to/monitoring": "monitor",
    "how-to/modbus": "modbus-map",
    "how-to/standalone": "deploy sync",
    "how-to/sites": "serve history import reprocess",
    "how-to/site-reports": "report",
}


def iterate_commands(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the full name and the command object of everything that `group` can run."""
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        if hasattr(command, "commands"):
            yield from iterate_commands(command, f"{prefix}{name} ")
        else:
            yield prefix + name, command


def render_commands_page() -> Iterator[str]:
    """Yield the page's Markdown blocks."""
    commands = dict(iterate_commands(typer.main.get_command(app)))
    row_counts = Counter(
        _format_parameter_row(parameter)
        for command in commands.values()
        for parameter in command.params
        if _is_option(parameter) and not parameter.required
    )
    # Where commands describe one option differently, only the most common description is shared.
    shared_rows: dict[str, tuple[str, str]] = {}
    for row, count in row_counts.most_common():
        if count >= _MIN_COMMANDS_FOR_SHARED_OPTION:
            shared_rows.setdefault(row[0].strip("`").split()[0], row)
    yield "# Commands"
    yield (
        "`elute --help` lists the commands, and `elute COMMAND --help` their options. An option "
        "whose name ends in a unit takes its value in that unit. For exit status, JSON keys and "
        f"log files, see {format_page_link('docs/reference/output.md')}."
    )
    yield "## Shared options"
    yield "Every command accepts `--verbose`. Each section below lists its other shared options."
    yield format_table(("Option", "Meaning"), sorted(shared_rows.values()))
    for name, command in commands.items():
        yield from _render_command(name, command, set(shared_rows.values()))


def _render_command(name: str, command: Any, shared_rows: set[tuple[str, str]]) -> Iterator[str]:
    usage = [f"elute {name}"]
    rows = []
    shared_options = []
    for parameter in command.params:
        row = _format_parameter_row(parameter)
        if parameter.required:
            usage.append(row[0].strip("`"))
        elif not _is_option(parameter):
            usage.append(f"[{row[0].strip('`')}]")
        if row not in shared_rows:
            rows.append(row)
        elif parameter.name != "verbose":
            shared_options.append(f"`{parameter.opts[0]}`")
    yield f"## {name}"
    yield f"`{' '.join(usage)}`"
    guides = [page for page, names in _GUIDES.items() if name.split()[0] in names.split()]
    references = "".join(f" See docs/{page}.md." for page in guides)
    yield _quote_options(format_paragraphs(command.help.rstrip() + references))
    yield format_table(("Parameter", "Meaning"), rows)
    if shared_options:
        yield f"Shared options: {', '.join(shared_options)}."


def _is_option(parameter: Any) -> bool:
    return bool(parameter.opts[0].startswith("--"))


def _format_parameter_row(parameter: Any) -> tuple[str, str]:
    """Return the syntax and the description of an option or an argument."""
    description = _quote_options(format_line(parameter.help))
    if parameter.default and parameter.default is not True:
        description += f" Default: `{parameter.default}`."
    if not _is_option(parameter):
        name = (parameter.metavar or parameter.name.upper()).rstrip(".").strip("[]")
        return f"`{name}{'...' if parameter.nargs == -1 else ''}`", description
    if parameter.secondary_opts and parameter.default is None:
        return f"`{parameter.opts[0]}`, `{parameter.secondary_opts[0]}`", description
    if parameter.secondary_opts:
        return f"`{parameter.secondary_opts[0]}`", f"Turns off the default: {description}"
    if parameter.is_flag:
        return f"`{parameter.opts[0]}`", description
    if parameter.envvar:
        description += f" Environment variable: `{parameter.envvar}`."
    help_syntax, _ = parameter.get_help_record(typer.Context(typer.core.TyperCommand("")))
    return f"`{help_syntax}`", description


def _quote_options(text: str) -> str:
    """Return `text` with each option outside inline code marked as inline code."""
    return re.sub(r"`[^`]*`|--[a-z][a-z-]*", lambda match: f"`{match[0].strip('`')}`", text)
