"""Reads Agilent EZChrom ASCII exports, whose channels are concatenated in one column."""

import re
from functools import partial

import numpy as np

from elute.files.source import Channel, SourceFile, build_truncation_error
from elute.files.vendors.header import ExportHeader, parse_samples
from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.trace import Provenance, Trace

_LAST_HEADER_LINE = re.compile(r'^"?Y Axis Multiplier:.*\n', re.M | re.I)


def can_read(source: SourceFile) -> bool:
    return bool(re.search(r'^"?Maxchannels:', source.head, re.M | re.I))


def list_channels(source: SourceFile) -> list[Channel]:
    header_end = _LAST_HEADER_LINE.search(source.text)
    if not header_end:
        raise InputError("the EZChrom export is truncated before its data. Export it again.")
    header = ExportHeader(source.text[: header_end.end()])
    cells = [
        cell
        for line in source.text[header_end.end() :].split("\n")
        if (cell := line.strip('\t ,;"'))
    ]
    point_counts = [
        header.get_count("Total Data Points", index)
        for index in range(min(header.get_count("Maxchannels"), 99))
    ]
    if len(cells) < sum(point_counts) or not point_counts:
        raise build_truncation_error(len(cells), sum(point_counts))
    provenance = Provenance(
        format="EZChrom ASCII",
        sample=header.get("Sample ID"),
        injected=header.get("Acquisition Date and Time"),
        injection_volume_ul=header.get_injection_volume_ul(),
    )

    def load_trace(index: int) -> Trace:
        rate_hz = header.get_number("Sampling Rate", index)
        if rate_hz <= 0:
            raise InputError(
                "the channel has no sampling rate. Select another with "
                f"{format_parameter('channel')}."
            )
        signal = parse_samples(
            cells[sum(point_counts[:index]) :][: point_counts[index]]
        ) * header.get_number("Y Axis Multiplier", index)
        return Trace(
            np.arange(signal.size) / rate_hz,
            signal,
            header.get("Y Axis Title", index) or None,
            provenance=provenance,
        )

    return [
        Channel(f"channel {index + 1}", partial(load_trace, index))
        for index, point_count in enumerate(point_counts)
        if point_count
    ]
