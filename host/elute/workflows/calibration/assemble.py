"""Validates the standards of one channel, and builds a calibration curve for each compound."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from statistics import fmean, median
from typing import Literal, NamedTuple

import numpy as np

from elute.model.errors import InputError
from elute.model.flags import FLAGS
from elute.model.memo import get_active_memo, memoize
from elute.model.method import Compound
from elute.model.names import normalize_nfc
from elute.model.parameters import format_parameter
from elute.model.plan import INTEGRATOR_VERSION
from elute.model.units import normalize_unit
from elute.model.warnings import Code
from elute.processing.calibration.amounts import get_integration_settings, get_removed_response
from elute.processing.calibration.binding import build_binding
from elute.processing.calibration.calibration import (
    FORMAT_VERSION,
    CalibratedCompound,
    Calibration,
    CalibrationSource,
    CompoundWindow,
    InternalStandard,
    ProfiledCompound,
    Standard,
    WidthParameters,
)
from elute.processing.calibration.compound import (
    CompoundCalibrator,
    add_shape_metrics,
    build_width_calibration,
)
from elute.processing.calibration.curve_choice import CurveOptions
from elute.processing.calibration.profile import measure_response
from elute.processing.calibration.standard_addition import (
    apply_standard_addition,
    estimate_native_amount,
)
from elute.processing.pipeline.prepare import PreparedChannel
from elute.workflows.calibration.conflicts import (
    check_retention_times,
    check_same_peak,
    check_same_unit,
)
from elute.workflows.calibration.find_peaks import (
    Observation,
    collect_observations,
    compute_standard_results,
    group_by_compound,
)
from elute.workflows.calibration.standard_amount import StandardAmount
from elute.workflows.calibration.volumes import (
    assign_volume_ratios,
    check_areas_follow_volumes,
    resolve_volumes,
)
from elute.workflows.pool import count_workers, map_in_pool
from elute_shared import __version__
lazy from elute.processing.derived.ranges import measure_ranges
lazy from elute.workflows.calibration.ranges import build_range_settings, collect_range_observations

_MAX_RECOVERY_RATIO = 2
_MIN_PEAKS_PER_WORKER = 200  # their fits take longer than starting a worker
_UNRELIABLE_FLAGS = (
    "ambiguous",
    "truncated",
    "gap",
    "unresolved",
    "uncertain_baseline",
    "sum_mismatch",
    "mistimed",
    "undersampled",
    "near_limit",
    "device_fault",
)


class _CompoundJob(NamedTuple):
    """The inputs of one compound's fit, and the warnings about its standards."""

    calibrator: CompoundCalibrator
    sign: Literal[1, -1]
    internal_standard: InternalStandard | None
    unspiked_amount: float
    warnings: list[str]


def assemble_calibration(
    entries: Sequence[StandardAmount],
    prepared: Mapping[Path, PreparedChannel],
    options: CurveOptions,
    internal_standard: str | None,
    table: CalibrationSource,
    on_progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """Return the calibration of one channel. `prepared` has that channel of each standard.

    `internal_standard` applies to compounds whose rows name none. `table` identifies the source of
    `entries`. `on_progress` receives the fitted and the total number of compounds.
    """
    volumes = resolve_volumes(entries, prepared)
    entries = assign_volume_ratios(entries, volumes)
    groups = group_by_compound(entries)
    for group in groups.values():
        check_same_unit(group)
        check_retention_times(group)
    first_trace = next(iter(prepared.values())).trace
    signal_unit = _resolve_signal_unit(prepared)
    internal_keys = {
        key: _find_internal_standard_key(key, groups, internal_standard) for key in groups
    }
    results = compute_standard_results(entries, prepared)
    ranges = next(iter(prepared.values())).method.ranges
    range_keys = {section.name.casefold() for section in ranges} & groups.keys()
    internal_names = set(filter(None, internal_keys.values()))
    if invalid_keys := range_keys & internal_names:
        raise InputError(
            f"the internal standard {min(invalid_keys)!r} is a range. Name a compound."
        )
    if range_keys:
        results = {
            file: measure_ranges(result, ranges, internal_names) for file, result in results.items()
        }
    observations_by_key = {}
    for key, group in groups.items():
        if key in range_keys:
            observations_by_key[key] = collect_range_observations(key, group, results)
            continue
        observations = observations_by_key[key] = collect_observations(
            key, group, prepared, results
        )
        check_same_peak([(entry, peak) for entry, peak, _ in observations], results)
    warnings = [*_collect_file_warnings(prepared), *volumes.warnings]
    unitless_names = ", ".join(
        [file.name for file, channel in prepared.items() if not channel.trace.signal_unit][:5]
    )
    if signal_unit and unitless_names:
        message = (
            f"No signal unit is known for {unitless_names}. That of the other standards, "
            f"{signal_unit}, was assumed."
        )
        warnings.append(Code.UNIT_ASSUMED(message))
    files = list(prepared)

    def create_job(key: str) -> _CompoundJob:
        internal_observations = None
        if internal_key := internal_keys[key]:
            # The analyte's unit sets both volume ratios, so that they cancel.
            unit = next((entry.unit for entry in groups[key] if entry.unit), "")
            internal_observations = [
                observation._replace(entry=volumes.assign_ratio(observation.entry, unit))
                for observation in observations_by_key[internal_key]
            ]
        return _create_compound_job(
            groups[key], observations_by_key[key], internal_observations, options, prepared
        )

    analyte_keys = [key for key in groups if key not in internal_names]
    worker_count = min(count_workers(len(entries), _MIN_PEAKS_PER_WORKER), len(analyte_keys))
    if get_active_memo():  # workers cannot read or fill it
        worker_count = 1
    jobs = map(create_job, analyte_keys)
    compounds = []
    for compound, compound_warnings in map_in_pool(_fit_compound, jobs, worker_count):
        compounds.append(compound)
        warnings += compound_warnings
        if on_progress:
            on_progress(len(compounds), len(analyte_keys))
    warnings += volumes.generate_unit_warnings(compounds)
    has_channels = (
        bool(first_trace.method and first_trace.method.channels) or first_trace.channel_count > 1
    )
    response = get_removed_response(results[files[0]])
    return Calibration(
        format=FORMAT_VERSION,
        integrator_version=INTEGRATOR_VERSION,
        series=prepared[files[0]].runs.series,
        response=response,
        elute_version=__version__,
        created=datetime.now().astimezone().isoformat(" ", "seconds"),
        by=compounds[0].by,
        signal_unit=signal_unit,
        channel=first_trace.channel if has_channels else None,
        injection_volume_ul=volumes.reference_volume_ul,
        integration=get_integration_settings(results[files[0]]),
        warnings=list(dict.fromkeys(warnings)),
        table=table,
        sources=[
            CalibrationSource(
                file=name,
                sha256=results[file].trace.provenance.sha256,
                injection_volume_ul=volumes.volumes_ul[file],
            )
            for file, name in _build_display_names(files).items()
        ],
        internal_standards=[
            _build_internal_standard_profile(observations_by_key[key], prepared)
            for key in groups
            if key in internal_keys.values()
        ],
        compounds=compounds,
    )


def _resolve_signal_unit(prepared: Mapping[Path, PreparedChannel]) -> str | None:
    """Return the signal unit that the standards state. Raises InputError if they differ."""
    units = {
        channel.trace.signal_unit: file
        for file, channel in prepared.items()
        if channel.trace.signal_unit
    }
    if len(set(map(normalize_unit, units))) > 1:
        unit_list = ", and ".join(f"{file.name} is in {unit}" for unit, file in units.items())
        raise InputError(f"mixed units: {unit_list}. Export all the standards in one unit.")
    return next(iter(units), None)


def _find_internal_standard_key(
    key: str, groups: dict[str, list[StandardAmount]], default_name: str | None
) -> str | None:
    """Return the case-folded name of the internal standard of compound `key`, or None."""
    listed_keys = {
        entry.internal_standard.casefold() for entry in groups[key] if entry.internal_standard
    } - {key}
    if len(listed_keys) > 1:
        raise InputError(f"{groups[key][0].compound} has two internal standards. Keep one.")
    internal_key = next(
        iter(listed_keys), default_name and normalize_nfc(default_name).strip().casefold()
    )
    if internal_key and internal_key not in groups:
        raise InputError(
            f"the internal standard {internal_key!r} is not among the standards' compounds. Add a "
            "row with its amount for each standard."
        )
    if listed_keys and any(
        entry.internal_standard.casefold() not in ("", internal_key)
        for entry in groups[internal_key or key]
    ):
        raise InputError(
            f"the internal standard {internal_key!r} cannot itself have an internal standard. "
            "Clear internal_standard in its rows."
        )
    return None if internal_key == key else internal_key or None


def _build_display_names(files: Sequence[Path]) -> dict[Path, str]:
    """Return each file's name. If two names are equal, all include the parent directory."""
    are_unique = len({file.name for file in files}) == len(files)
    return {file: file.name if are_unique else Path(*file.parts[-2:]).as_posix() for file in files}


def _collect_file_warnings(prepared: Mapping[Path, PreparedChannel]) -> list[str]:
    files_by_warning: dict[str, list[str]] = {}
    for file, channel in prepared.items():
        for warning in (*channel.trace.warnings, *channel.edit_warnings):
            files_by_warning.setdefault(warning, []).append(file.name)
    return [
        f"In {'every standard' if len(files) == len(prepared) else ', '.join(files)}: {warning}"
        for warning, files in files_by_warning.items()
    ]


def _get_method_compound(
    observation: Observation, prepared: Mapping[Path, PreparedChannel]
) -> Compound:
    compounds = prepared[observation.entry.file].method.compounds
    return next(compound for compound in compounds if compound.name == observation.peak.name)


def _build_target_compound(
    observations: Sequence[Observation], prepared: Mapping[Path, PreparedChannel]
) -> CompoundWindow:
    """Return the compound's name, unit and retention window, from its `observations`."""
    unit = next(
        (observation.entry.unit for observation in observations if observation.entry.unit), ""
    )
    entry = observations[0].entry
    if section := prepared[entry.file].method.get_range(entry.compound):
        start_s, end_s = section.span_s
        window_s = (end_s - start_s) / 2
        rt_s = max(start_s + window_s, window_s)
        return CompoundWindow(name=section.name, unit=unit, rt_s=rt_s, window_s=window_s)
    compound = _get_method_compound(observations[0], prepared)
    unsaturated_rts_s = [
        observation.peak.rt_s for observation in observations if not observation.profile.saturated
    ]
    rt_s = median(unsaturated_rts_s or [observations[0].peak.rt_s])
    window_s = compound.compute_tolerance_s(rt_s)
    return CompoundWindow(
        name=compound.name, unit=unit, rt_s=rt_s, window_s=window_s, reference=compound.reference
    )


def _build_internal_standard_profile(
    observations: Sequence[Observation], prepared: Mapping[Path, PreparedChannel]
) -> ProfiledCompound:
    files = list(prepared)
    standards = [
        _build_standard(observation, files.index(observation.entry.file), 0, 1)
        for observation in observations
        if observation.entry.amount
    ]
    standards_with_shapes = add_shape_metrics(
        standards, build_width_calibration(standards, WidthParameters())
    )
    return ProfiledCompound(
        **_build_target_compound(observations, prepared).model_dump(),
        standards=standards_with_shapes,
    )


def _compute_recoveries(
    observations: Sequence[Observation],
    internal_observations: Sequence[Observation] | None,
    by: str,
) -> tuple[list[float], InternalStandard | None]:
    """Return the internal standard's relative response in each standard, and its summary.

    With no `internal_observations`, every recovery is 1.
    """
    if internal_observations is None:
        return [1.0] * len(observations), None
    usable = {
        observation.entry.file: observation
        for observation in internal_observations
        if observation.entry.amount and not observation.profile.saturated
    }
    if invalid_entry := next(
        (observation.entry for observation in observations if observation.entry.file not in usable),
        None,
    ):
        raise InputError(
            f"the internal standard of {invalid_entry.compound} is not listed for "
            f"{invalid_entry.file.name}, or is saturated there. Each standard needs a row for it, "
            "and an unsaturated peak."
        )
    response_factors = {
        file: measure_response(observation.peak, observation.profile, by)[0]
        / observation.entry.load
        for file, observation in usable.items()
    }
    mean_response_factor = fmean(response_factors.values())
    amounts = {observation.entry.amount for observation in usable.values()}
    internal_standard = InternalStandard(
        name=internal_observations[0].peak.name or "",
        amount=amounts.pop() if len(amounts) == 1 else None,
        response_per_amount=mean_response_factor,
    )
    return [
        response_factors[observation.entry.file] / mean_response_factor
        for observation in observations
    ], internal_standard


def _create_compound_job(
    group: Sequence[StandardAmount],
    observations: list[Observation],
    internal_observations: Sequence[Observation] | None,
    options: CurveOptions,
    prepared: Mapping[Path, PreparedChannel],
) -> _CompoundJob:
    """Validate the `observations` of one compound, and return the inputs of its fit."""
    warnings: list[str] = []
    name = group[0].compound
    file_names = _build_display_names(list(prepared))
    if not options.standard_addition:
        warnings += [
            f"{name} has a peak in {file_names[blank.entry.file]}, whose amount is 0. That point "
            "is excluded from the curve. Check for contamination; for spiked samples, use "
            f"{format_parameter('standard_addition', True)}."
            for blank in observations
            if not blank.entry.amount
        ]
        observations = [observation for observation in observations if observation.entry.amount]
    if not observations:
        raise InputError(f"too few levels: every amount of {name} is 0. Add standards.")
    method = prepared[observations[0].entry.file].method
    range_settings = None
    if section := method.get_range(name):
        options = options.apply_range_keys(section)
        range_settings = build_range_settings(section, method)
    else:
        options = options.apply_compound_keys(_get_method_compound(observations[0], prepared))
    sign: Literal[1, -1] = 1 if observations[0].peak.height > 0 else -1
    for entry, peak, _ in observations:
        if sign * peak.height < 0:
            raise InputError(
                f"the peak of {name} has opposite signs in "
                f"{file_names[observations[0].entry.file]} and {file_names[entry.file]}. Check "
                "rt_s, or narrow its retention window in a method."
            )
        warnings += [
            f"{name} in {file_names[entry.file]} is flagged {flag}: {FLAGS[flag]}."
            for flag in _UNRELIABLE_FLAGS
            if flag in peak.flags
        ]
    recoveries, internal_standard = _compute_recoveries(
        observations, internal_observations, options.basis
    )
    if internal_standard and max(recoveries) > _MAX_RECOVERY_RATIO * min(recoveries):
        warnings.append(
            f"The recovery of {internal_standard.name} ranges from {min(recoveries):.0%} to "
            f"{max(recoveries):.0%} between standards. Check its amounts in the table."
        )
    unspiked_amount = (
        _estimate_unspiked_amount(name, observations, recoveries, options)
        if options.standard_addition
        else 0.0
    )
    standards = [
        _build_standard(
            observation, list(prepared).index(observation.entry.file), unspiked_amount, recovery
        )
        for observation, recovery in zip(observations, recoveries, strict=True)
    ]
    if not internal_standard and not unspiked_amount:
        check_areas_follow_volumes(name, standards)
    target = _build_target_compound(observations, prepared)
    if options.model == "binder":
        if internal_standard:
            raise InputError(
                "a binding curve takes no internal standard. Omit it, or choose another "
                f"{format_parameter('model')}."
            )
        if any(standard.volume_ratio != 1 for standard in standards):
            raise InputError(
                f"the standards of {name} differ in injection volume, and a binding curve needs "
                "one volume for all. Remove the standards at other volumes."
            )
        options = replace(options, binding=build_binding(method.binding, target.unit))
    calibrator = CompoundCalibrator(
        target, standards, options, list(file_names.values()), range_settings
    )
    return _CompoundJob(calibrator, sign, internal_standard, unspiked_amount, warnings)


@memoize
def _fit_compound(job: _CompoundJob) -> tuple[CalibratedCompound, list[str]]:
    """Return the calibrated compound of `job`, and all its warnings."""
    compound = job.calibrator.build(job.sign, job.internal_standard)
    if job.unspiked_amount:
        compound = apply_standard_addition(compound, job.unspiked_amount)
    return compound, [*job.warnings, *job.calibrator.warnings]


def _estimate_unspiked_amount(
    name: str, observations: Sequence[Observation], recoveries: list[float], options: CurveOptions
) -> float:
    """Return the amount in the sample before any spike, by standard addition."""
    rows = [
        (
            observation.entry.amount,
            *np.divide(
                measure_response(observation.peak, observation.profile, options.basis),
                recovery * observation.entry.volume_ratio,
            ),
        )
        for observation, recovery in zip(observations, recoveries, strict=True)
        if not observation.profile.saturated
    ]
    added_amounts, responses, response_sds = np.array(rows).reshape(-1, 3).T
    return estimate_native_amount(name, added_amounts, responses, response_sds, options)


def _build_standard(
    observation: Observation, source_index: int, unspiked_amount: float, recovery: float
) -> Standard:
    entry, peak, profile = observation
    (area, area_sd), (height, height_sd) = (
        measure_response(peak, profile, by) for by in ("area", "height")
    )
    return Standard(
        source=source_index,
        amount=entry.amount + unspiked_amount,
        volume_ratio=entry.volume_ratio,
        recovery=recovery,
        area=area,
        area_sd=area_sd,
        height=height,
        height_sd=height_sd,
        profile=profile,
    )
