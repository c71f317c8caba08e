"""Reads the inputs of an analysis other than the sample, and caches the reference runs."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path

from elute.files.file_patterns import match_run_files
from elute.files.read import AxisOptions, read_joined_files, read_preferred_channel
from elute.files.text.time_axis import TimeUnitConflictError
from elute.model.channels import match_channels, selects_all_channels
from elute.model.edit import replay_entries
from elute.model.errors import InputError
from elute.model.ladder import Ladder
from elute.model.method import DEFAULT_METHOD, Method
from elute.model.method.joining import DetectorFile
from elute.model.result import Result
from elute.model.size_calibration import SizeCalibration
from elute.model.trace import Trace
from elute.processing.pipeline.prepare import PreparedChannel, prepare_channel
from elute.workflows.analysis.options import Options
from elute.workflows.channels import read_partner_channels
from elute.workflows.edit_logs import read_edit_logs
from elute.workflows.edit_matching import list_log_warnings, list_unmatched_warnings, match_entries
lazy from elute.files.native.calibration_file import resolve_calibration
lazy from elute.files.native.toml_file import resolve_method
lazy from elute.processing.calibration.calibration import Calibration
lazy from elute.processing.derived.ladder import apply_ladder, build_ladder
lazy from elute.workflows.analysis.size_standards import read_size_calibration
lazy from elute.workflows.variables import VariableTable


class Loader:
    """Reads the files that `options` and a method name.

    A reference run is a blank, response, fit standard or retention index ladder. Each is read
    once for each channel. The caches are the loader's only mutable state.
    """

    def __init__(self, options: Options) -> None:
        self._options = options
        self._reference_runs: dict[tuple[Path, str | None], Trace] = {}
        self._ladders: dict[tuple[Hashable, ...], Ladder] = {}
        self._size_calibrations: dict[tuple[Hashable, ...], SizeCalibration] = {}
        self._size_standard_paths: dict[Path, None] = {}

    def load_method(self) -> Method | None:
        """Return the method of the options, with its ladder and size standards applied."""
        if self._options.method is None:
            return None
        return self.apply_size_standards(self.apply_ladder(resolve_method(self._options.method)))

    def load_calibration(self) -> Calibration | None:
        if self._options.calibration is None:
            return None
        return resolve_calibration(self._options.calibration)

    def load_variables(self, method: Method | None) -> VariableTable | None:
        """Return the variables of the options. Those that `method` reads must be numbers."""
        if self._options.variables is None:
            return None
        return VariableTable(self._options.variables, (method or DEFAULT_METHOD).list_variables())

    def load_blank(self, method: Method, sample: Trace) -> Trace | None:
        """Return the blank of the options, or else the one that `method` names."""
        blank = self._options.blank
        if isinstance(blank, Trace):
            return read_partner_channels(blank, method.files)
        path = Path(blank) if blank else _resolve_path(method.integration.blank, method, sample)
        return self.load_reference_run(path, sample, "the blank", method=method)

    def load_response(self, method: Method, sample: Trace) -> Trace | None:
        """Return the response run that `method` names, unless `sample` is sharpened already."""
        if not method.response or sample.provenance.sharpening:
            return None
        path = _resolve_path(method.response.file, method, sample)
        return self.load_reference_run(path, sample, "the response", method=method)

    def load_fit_standard(self, method: Method, sample: Trace) -> Trace | None:
        if not method.fit:
            return None
        path = _resolve_path(method.fit.standard, method, sample)
        return self.load_reference_run(path, sample, "the fit's standard", method=method)

    def load_reference_run(
        self,
        path: Path | None,
        sample: Trace | None,
        label: str,
        channel: str | None = None,
        *,
        method: Method = DEFAULT_METHOD,
    ) -> Trace | None:
        """Return the run at `path`, or None if `path` is None.

        It reads `channel`, or else the channel of `sample`, if the file has one of that name.
        `label` prefixes error messages. The `[[file]]` sections of `method` may join the run.
        """
        if path is None:
            return None
        channel = channel or (sample.channel if sample else self._options.channel)
        if selects_all_channels(channel):
            channel = None
        key = (path, channel)
        if key not in self._reference_runs:
            try:
                trace = _read_reference(path, method.files, channel, self._options.axis)
            except (
                TimeUnitConflictError
            ):  # the axis options are for the samples, and this file has a unit
                trace = _read_reference(path, method.files, channel, AxisOptions())
            except InputError as error:
                raise InputError(f"{label}: {error}") from None
            self._reference_runs[key] = trace
        return self._reference_runs[key]

    def apply_ladder(self, method: Method, sample: Trace | None = None) -> Method:
        """Return `method` with retention times computed from its retention index ladder, if any."""
        settings = method.retention_index
        if not settings or method._ladder:
            return method
        dead_time_s = method.column.dead_time_s if settings.kind == "kovats" else None
        path = _resolve_path(settings.ladder, method, sample)
        key = (path, settings, dead_time_s)
        if key not in self._ladders:
            trace = self.load_reference_run(
                path, sample, "the ladder", method.get_ladder_channel(), method=method
            )
            peaks = prepare_channel(trace, None).build_result().peaks if trace else ()
            self._ladders[key] = build_ladder(peaks, settings.ladder, settings, dead_time_s)
        return apply_ladder(method, self._ladders[key])

    def apply_size_standards(self, method: Method, sample: Trace | None = None) -> Method:
        """Return `method` with the calibration of its molar mass distribution, if it has one."""
        settings = method.distribution
        path = _resolve_path(settings.standards if settings else None, method, sample)
        if not (settings and path) or method._size_calibration:
            return method

        def analyze_standard(run_path: Path) -> Result:
            self._size_standard_paths[run_path] = None
            trace = self.load_reference_run(run_path, sample, "the standard", settings.channel)
            assert trace is not None  # as `run_path` is not None
            return prepare_channel(trace, None).build_result()

        key = (path, settings.span_s, settings.curve, settings.channel)
        if key not in self._size_calibrations:
            self._size_standard_paths[path] = None
            self._size_calibrations[key] = read_size_calibration(path, settings, analyze_standard)
        method = method.model_copy()
        method._size_calibration = self._size_calibrations[key]
        return method

    def apply_edits(self, channel: PreparedChannel) -> PreparedChannel:
        """Return `channel` with the edits that a site has stored, or else those of its logs."""
        trace = channel.trace
        if self._options.edits is False:
            return channel
        if trace.provenance.edits is not None:
            return channel.with_edits(replay_entries(trace.provenance.edits)[0])
        logs = read_edit_logs(trace.file, self._options.edits)
        match = match_entries(trace, logs)
        warnings = (*list_log_warnings(logs), *list_unmatched_warnings(match.unmatched))
        return replace(channel.with_edits(replay_entries(match.entries)[0]), log_warnings=warnings)

    def list_input_paths(self) -> list[str]:
        """Return the paths of the method, the calibration, the variables and loaded standards."""
        sources = (self._options.method, self._options.calibration, self._options.variables)
        paths = [str(source) for source in sources if isinstance(source, str | Path)]
        paths += map(str, self._size_standard_paths)
        return paths + [str(key[0]) for key in self._ladders]


def _read_reference(
    path: Path, sections: Sequence[DetectorFile], channel: str | None, axis: AxisOptions
) -> Trace:
    """Read `channel` of the run at `path`, which `sections` may join, or else its first."""
    if not (files := match_run_files(path, sections)):
        return read_preferred_channel(path, None, channel, axis)
    names = [section.channel for section in sections]
    indices = match_channels(names, channel) if channel else []
    return read_joined_files(files, names[min(indices, default=0)], axis)


def _resolve_path(file_name: str | None, method: Method, sample: Trace | None) -> Path | None:
    """Return `file_name` in the method's directory, or else in the sample's if it exists there.

    The second applies to a run that was moved to another computer.
    """
    if not file_name:
        return None
    candidates = [method.directory / file_name]
    if sample and sample.file:
        candidates.append(Path(sample.file).parent / file_name)
    return next((path for path in candidates if path.exists()), candidates[0])
