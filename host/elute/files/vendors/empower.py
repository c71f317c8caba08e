"""Reads Waters Empower exports (.arw): quoted fields, then rows of minutes and signals."""

import re

from elute.files.injection_volume import find_injection_volume_ul
from elute.files.source import Channel, SourceFile
from elute.files.text import trace_table
from elute.files.text.cells import TextRow
from elute.files.text.headings import Heading
from elute.files.text.labels import is_signal_unit
from elute.model.warnings import Code

_FIELD = re.compile(
    r'(^|\t)"(SampleName|Channel( Type)?|Sample Set Name|Date Acquired|Det\. Units)"(\t|$)', re.I
)


def can_read(source: SourceFile) -> bool:
    return bool(_FIELD.search(source.head.lstrip().partition("\n")[0]))


def list_channels(source: SourceFile) -> list[Channel]:
    tables = trace_table.parse_tables(source)
    if not tables:
        return trace_table.build_channels(tables)
    block = tables[0].block
    warnings = tables[0].warnings
    wavelength_rows = [
        index
        for index, row in enumerate(block.rows_above)
        if row.nonempty_cells[0].lower() == "wavelength"
    ]
    fields = _parse_fields(
        block.rows_above[: wavelength_rows[0]] if wavelength_rows else block.rows_above
    )
    if wavelength_rows:
        names = [f"{cell} nm" for cell in block.rows_above[wavelength_rows[0]].nonempty_cells[1:]]
    elif len(block.columns) == 2:
        names = [fields.get("channel", "")]
    else:
        names = []
    labels = ["", *names, *[""] * len(block.columns)][: len(block.columns)]
    if not source.text.endswith("\n") and not warnings:
        message = (
            "The file may be truncated: its last line lacks the line ending that Empower writes."
        )
        warnings = (Code.FILE_TRUNCATED(message),)
    heading = Heading(labels, [], "The lines above the data are Empower's header fields.")
    unit = stated_unit if is_signal_unit(stated_unit := fields.get("det. units", "")) else None
    table = trace_table.TraceTable(block, heading, source, "Waters Empower", "min", warnings, unit)
    metadata = {
        "sample": fields.get("samplename"),
        "injected": fields.get("date acquired"),
        "injection_volume_ul": find_injection_volume_ul(fields),
    }
    return [channel.with_provenance(**metadata) for channel in trace_table.build_channels([table])]


def _parse_fields(header_rows: list[TextRow]) -> dict[str, str]:
    """Return the header fields: a row of names and a row of values, or one pair per row."""
    rows = [row.cells for row in header_rows]
    has_name_row = (
        len(rows) == 2 and len(rows[0]) == len(rows[1]) and not _FIELD.search(f'"{rows[1][0]}"')
    )
    pairs = zip(*rows, strict=True) if has_name_row else (row[:2] for row in rows if len(row) > 1)
    return {name.casefold(): value for name, value in pairs}
