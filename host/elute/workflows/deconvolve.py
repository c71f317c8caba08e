"""Removes an injection pattern, the instrument's response, or both, from a trace."""

import os
from collections.abc import Sequence
from pathlib import Path

from elute.files.access import PathLike
from elute.files.tables.injections import read_injections
from elute.model.arguments import convert_arguments
from elute.model.errors import InputError
from elute.model.parameters import format_parameter
from elute.model.trace import Trace
from elute.workflows.analysis.loader import Loader
from elute.workflows.analysis.options import Options, validate_response_options
lazy from elute.processing.pipeline.extra_column import remove_instrument_response
lazy from elute.processing.pipeline.multiplexed import demultiplex_trace


@convert_arguments
def deconvolve(
    trace: Trace,
    *,
    injections: Sequence[float] | PathLike | None = None,
    length_s: float | None = None,
    decoder: str | None = None,
    response: Trace | PathLike | None = None,
    time_constant_s: float | None = None,
) -> Trace:
    """Decode a multiplexed run, remove extra-column broadening, or both.

    See docs/how-to/multiplexing.md. See docs/how-to/broadening.md.

    Args:
        trace: The `Trace` to deconvolve.
        injections: Injection times in seconds, or a table's path. A board's run stores its own.
        length_s: Length of one chromatogram, in seconds; by default, the pattern's period.
        decoder: `"least-squares"` (the default), `"correlation"` or `"division"`.
        response: A run recorded with no column, as a `Trace` or a path.
        time_constant_s: Detector time constant to remove, in seconds, instead of `response`.

    Returns:
        The `Trace` that one sharp injection would produce.
    """
    if not isinstance(trace, Trace):
        raise InputError("deconvolve takes a Trace. For a file, use elute.read(path) first.")
    validate_response_options(response, time_constant_s)
    if isinstance(injections, str | os.PathLike):
        injections = read_injections(Path(injections))
    if isinstance(response, str | os.PathLike):
        response = Loader(Options()).load_reference_run(Path(response), trace, "the response")
    broadening = time_constant_s if response is None else response
    if injections is not None or trace.is_multiplexed:
        trace = demultiplex_trace(trace, injections, length_s, decoder)
    elif broadening is None or length_s is not None or decoder:
        raise InputError(
            "the trace is not a multiplexed run from a board. Specify its injection times with "
            f"{format_parameter('injections')}. To remove only broadening, specify only "
            f"{format_parameter('response')} or {format_parameter('time_constant_s')}."
        )
    if broadening is not None:
        trace = remove_instrument_response(trace, broadening)
    return trace
