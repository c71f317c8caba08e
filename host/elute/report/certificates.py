"""Writes a certificate for each sample of a sequence."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from elute.files.access import PathLike
from elute.files.output import check_output, create_directory, write_output
from elute.model.arguments import convert_arguments
from elute.model.errors import InputError
from elute.model.progress import report_stage
from elute.report.letterhead import load_letterhead
from elute.workflows.pool import map_adaptively
from elute.workflows.sequence.outcome import Injection, SequenceResult
from elute.workflows.sequence.table import SAMPLE
lazy from elute.report.render.html import render_html
lazy from elute.report.render.pdf import render_pdf
lazy from elute.report.run.certificate import build_certificate_parts

_MAX_STEM_BYTES = 80


@convert_arguments
def write_certificates(
    sequence: SequenceResult,
    directory: PathLike,
    *,
    file_type: str = "pdf",
    overwrite: bool = False,
) -> list[Path]:
    """Write a certificate for each sample row that is not excluded. See docs/how-to/reports.md.

    Args:
        sequence: The result of `run_sequence`.
        directory: The output directory, which is created if necessary.
        file_type: `"pdf"` or `"html"`.
        overwrite: Replace existing files.

    Returns:
        The paths of the certificates, in the table's order.
    """
    file_type = parse_file_type(file_type)
    samples = select_samples(sequence.injections)
    paths = [Path(directory) / build_file_name(sample, file_type) for sample in samples]
    create_directory(Path(directory))
    for path in paths:  # so that a refusal leaves no mixture of old and new certificates
        check_output(path, overwrite)
    for path, data in zip(paths, render_certificates(sequence, samples, file_type), strict=True):
        write_output(path, data, overwrite)
    return paths


def parse_file_type(text: str) -> str:
    """Return "pdf" or "html". Raise InputError if `text` is neither."""
    if (file_type := text.lower().removeprefix(".")) not in ("pdf", "html"):
        raise InputError(f"certificates cannot be written as {text!r}. Specify pdf or html.")
    return file_type


def is_certifiable(injection: Injection) -> bool:
    return injection.type == SAMPLE and not injection.excluded


def select_samples(injections: Sequence[Injection]) -> list[Injection]:
    """Return those of `injections` that get a certificate. Raise InputError if there are none."""
    if not (samples := list(filter(is_certifiable, injections))):
        raise InputError(
            "there is no sample to certify. A certificate requires a row of type sample that has "
            "a result and is not excluded."
        )
    return samples


def build_file_name(sample: Injection, file_type: str) -> str:
    """Return a file name that is valid on Windows, macOS and Linux.

    The row number makes it unique in any letter case, and never a reserved name such as CON.
    """
    stem = re.sub(r"[^\w.+-]+", "_", sample.name).encode()[:_MAX_STEM_BYTES].decode(errors="ignore")
    return f"{sample.row:03}-{stem.strip('._') or 'sample'}.{file_type}"


def render_certificates(
    sequence: SequenceResult, samples: Sequence[Injection], file_type: str
) -> Iterator[bytes]:
    """Yield the certificate of each of `samples`. Raise InputError if the logo is unusable."""
    render = render_pdf if file_type == "pdf" else render_html
    documents = (
        list(build_certificate_parts(sequence, sample, load_letterhead(sample.result.method)))
        for sample in samples
    )
    files = map_adaptively(partial(render, is_single_page=True), documents, len(samples))
    for count, data in enumerate(files, 1):
        report_stage("Writing certificates", count, len(samples))
        yield data
