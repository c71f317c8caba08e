"""Reads a table of runs, and integrates them."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from elute.files.tables.columns import AMOUNT, FILE, RT, UNIT, ColumnSpec, declare_text_column
from elute.files.tables.sheet import Sheet
from elute.model.errors import InputError
from elute.model.flags import SATURATED
from elute.model.parameters import format_parameter
from elute.model.result import Peak, Result
from elute.model.warnings import EDIT_WARNING_CODES, Code, CodedWarning
from elute.workflows.two_eluent import measured
from elute.workflows.two_eluent.measured import Area, Calibrant, EluentRun, Measurements
from elute.workflows.two_eluent.replicates import (
    Observations,
    compute_mean_area,
    compute_pooled_rsd,
    group_replicate_peaks,
    has_excessive_spread,
    select_significant_peaks,
)

REQUIRED_COLUMNS = ("file", "eluent")
MAX_RUNS = 300
COLUMNS = (
    FILE,
    declare_text_column("eluent"),
    declare_text_column("calibrant"),
    UNIT,
    AMOUNT,
    RT,
    ColumnSpec("property"),
    ColumnSpec("flow", ("flow_rate",)),
    ColumnSpec("loop"),
)
_RT_TOLERANCE_FRACTION = 0.05
_AMBIGUOUS_AREA_RATIO = 0.2

FileAnalysis = Callable[[Path], Result]


def read_runs(sheet: Sheet, analyze_file: FileAnalysis, is_resolved: bool) -> Measurements:
    """Analyse the runs in `sheet`, and return their mean areas.

    A row with an amount is a calibrant. The others are replicates of the one sample, whose peaks
    are measured only if it `is_resolved`.
    """
    eluents = _list_eluents(sheet)
    amounts = measured.parse_amounts(sheet)
    properties = measured.parse_numbers(sheet, "property")
    times_s = measured.parse_numbers(sheet, "rt_s")
    names = _read_calibrant_names(sheet, amounts)
    runs = _analyze_rows(sheet, analyze_file)
    warnings = sheet.warn_of_unused_columns()
    samples: list[list[EluentRun]] = [[] for _ in eluents]
    calibrant_observations: dict[tuple[str, int], Observations] = defaultdict(list)
    for index, (row, run, amount) in enumerate(zip(sheet.rows, runs, amounts, strict=True)):
        eluent = [name.casefold() for name in eluents].index(row["eluent"].casefold())
        run_warnings = [
            *run.result.trace.warnings,
            *(warning for warning in run.result.warnings if warning.code in EDIT_WARNING_CODES),
        ]
        warnings += [warning.with_prefix(f"In {row['file']}") for warning in run_warnings]
        if amount is None:
            samples[eluent].append(run)
            continue
        observations = calibrant_observations[names[index], eluent]
        if peak := _find_calibrant_peak(sheet, index, run, times_s[index]):
            observations.append((peak, run.factor / amount))
        elif times_s[index] != 0:
            _validate_no_unassigned_peak(sheet, index, run, times_s)
            warnings.append(
                Code.NOT_FOUND(
                    f"{names[index]} has no peak in {row['file']}, so its area there is 0."
                )
            )
    _validate_signal_units(runs, sheet)
    for name, members in zip(eluents, samples, strict=True):
        if not members:
            raise InputError(f"{sheet.path} has no run of the sample in eluent {name}. Add one.")
    groups = [
        _select_reproducible_peaks(members, name, warnings)
        for members, name in zip(samples, eluents, strict=True)
        if is_resolved
    ]
    rsd = compute_pooled_rsd(
        [*calibrant_observations.values(), *(group for members in groups for group in members)]
    )
    if rsd is None:
        warnings.append(
            Code.NO_SD("With no replicates, the SDs exclude the injection repeatability.")
        )
    irreproducible_peaks = [
        f"{name} in {eluents[index]}"
        for (name, index), members in calibrant_observations.items()
        if has_excessive_spread(members)
    ]
    irreproducible_peaks += [
        f"the peak at {group[0][0].rt_s:.1f} s in {name}"
        for name, members in zip(eluents, groups, strict=False)
        for group in members
        if has_excessive_spread(group)
    ]
    if irreproducible_peaks:
        warnings.append(
            Code.REPLICATES_DIFFER(
                f"Replicates differ by over 10% for {', '.join(irreproducible_peaks[:6])}. Check "
                "those runs."
            )
        )
    calibrants = []
    for name in dict.fromkeys(filter(None, names)):
        distinct_properties = {
            properties[index] for index, members in enumerate(names) if members == name
        } - {None}
        if len(distinct_properties) > 1:
            raise InputError(f"{sheet.path} lists more than one property for {name}. Keep one.")
        areas = []
        for index, eluent_name in enumerate(eluents):
            if (
                name,
                index,
            ) not in calibrant_observations and name.casefold() != eluent_name.casefold():
                raise InputError(
                    f"{sheet.path} has no run of {name} in eluent {eluent_name}. Add one."
                )
            areas.append(
                compute_mean_area(calibrant_observations[name, index], rsd)
                if calibrant_observations[name, index]
                else Area(0, 0)
            )
        calibrants.append(Calibrant(name, 1.0, next(iter(distinct_properties), None), areas))
    peaks = [[compute_mean_area(group, rsd) for group in members] for members in groups]
    has_constant_flow = len(
        {(row["eluent"].casefold(), run.flow) for row, run in zip(sheet.rows, runs, strict=True)}
    ) == len(eluents)
    return Measurements(
        eluents,
        calibrants,
        peaks,
        measured.parse_amount_unit(sheet),
        warnings,
        None,
        samples,
        has_constant_flow,
    )


def _list_eluents(sheet: Sheet) -> list[str]:
    """Return the eluent names: sorted if all are numbers, or else in table order."""
    names_by_key: dict[str, str] = {}
    for row_index, row in enumerate(sheet.rows):
        if not row.get("file") or not row.get("eluent"):
            raise sheet.make_row_error(
                row_index, "each row needs a file and an eluent. Fill in the empty cell."
            )
        names_by_key.setdefault(row["eluent"].casefold(), row["eluent"])
    if len(names_by_key) not in (2, 3):
        name_list = ", ".join(list(names_by_key.values())[:6])
        raise InputError(f"{sheet.path} needs two or three eluents, and has {name_list}.")
    return (
        sorted(names_by_key)
        if all(name.isdigit() for name in names_by_key)
        else list(names_by_key.values())
    )


def _read_calibrant_names(sheet: Sheet, amounts: list[float | None]) -> list[str]:
    spellings: dict[str, str] = {}
    names = [
        spellings.setdefault(row.get("calibrant", "").casefold(), row.get("calibrant", ""))
        for row in sheet.rows
    ]
    for row_index, (name, amount) in enumerate(zip(names, amounts, strict=True)):
        if bool(name) != bool(amount):
            raise sheet.make_row_error(
                row_index,
                "a calibrant's row needs both a name and an amount. In a sample's row, leave "
                "both empty.",
            )
    measured.validate_calibrant_count(sheet, len(set(names) - {""}))
    return names


def _analyze_rows(sheet: Sheet, analyze_file: FileAnalysis) -> list[EluentRun]:
    files = [sheet.resolve_file(row_index) or Path() for row_index in range(len(sheet.rows))]
    if len(set(files)) > MAX_RUNS:
        raise InputError(f"{sheet.path} has over {MAX_RUNS} files. Split it.")
    flows, loops = (
        measured.parse_positive_factors(sheet, key, [True] * len(files)) for key in ("flow", "loop")
    )
    usage_by_file: dict[Path, tuple[str, set[str]]] = {}
    for row_index, (file, row) in enumerate(zip(files, sheet.rows, strict=True)):
        eluent, names = usage_by_file.setdefault(file, (row["eluent"].casefold(), set()))
        name = row.get("calibrant", "").casefold()
        if eluent != row["eluent"].casefold() or (
            names and ("" in {name, *names} or name in names)
        ):
            raise sheet.make_row_error(
                row_index,
                f"{file.name} is already listed. A file may repeat only for another calibrant in "
                "the same eluent.",
            )
        names.add(name)
    results = {file: analyze_file(file) for file in usage_by_file}
    return [
        EluentRun(results[file], flow / loop, flow)
        for file, flow, loop in zip(files, flows, loops, strict=True)
    ]


def _validate_signal_units(runs: list[EluentRun], sheet: Sheet) -> None:
    units: dict[str, str] = {}
    for row_index, (run, row) in enumerate(zip(runs, sheet.rows, strict=True)):
        unit = run.result.signal_unit
        if unit and units.setdefault(row["eluent"].casefold(), unit) != unit:
            raise sheet.make_row_error(
                row_index,
                f"the run's signal is in {unit}, unlike the other runs in that eluent. Export "
                "them in one unit.",
            )


def _is_near_time(peak: Peak, rt_s: float) -> bool:
    return abs(peak.rt_s - rt_s) <= max(_RT_TOLERANCE_FRACTION * rt_s, peak.width_s or 0)


def _validate_no_unassigned_peak(
    sheet: Sheet, row_index: int, run: EluentRun, times_s: list[float | None]
) -> None:
    """Raise InputError if `run` has a large peak that no calibrant's `rt_s` selects.

    A calibrant with no peak at its time usually has a wrong time.
    """
    assigned_times_s = [
        time_s
        for row, time_s in enumerate(times_s)
        if time_s and sheet.resolve_file(row) == sheet.resolve_file(row_index)
    ]
    peaks = select_significant_peaks(run)
    min_area = _AMBIGUOUS_AREA_RATIO**2 * max((abs(peak.area) for peak in peaks), default=0)
    unassigned_peaks = [
        peak
        for peak in peaks
        if abs(peak.area) > min_area
        and not any(_is_near_time(peak, time_s) for time_s in assigned_times_s)
    ]
    if unassigned_peaks:
        raise sheet.make_row_error(
            row_index,
            f"there is no peak at rt_s, but there is one at {unassigned_peaks[0].rt_s:.1f} s. "
            "Correct rt_s, or enter 0 if the calibrant has no response in this eluent.",
        )


def _find_calibrant_peak(
    sheet: Sheet, row_index: int, run: EluentRun, rt_s: float | None
) -> Peak | None:
    peaks = sorted(select_significant_peaks(run), key=lambda peak: -abs(peak.area))
    name = sheet.rows[row_index]["calibrant"].casefold()
    if rt_s is not None:
        peaks = [peak for peak in peaks if rt_s and _is_near_time(peak, rt_s)]
    elif named_peaks := [peak for peak in peaks if (peak.name or "").casefold() == name]:
        peaks = named_peaks
    elif (
        sum(
            sheet.resolve_file(row) == sheet.resolve_file(row_index)
            for row in range(len(sheet.rows))
        )
        > 1
    ):
        raise sheet.make_row_error(
            row_index, "the run contains several calibrants. Enter rt_s for each."
        )
    if peaks[1:] and abs(peaks[1].area) > _AMBIGUOUS_AREA_RATIO * abs(peaks[0].area):
        times = " or ".join(f"{peak.rt_s:.1f}" for peak in peaks[:2])
        raise sheet.make_row_error(
            row_index, f"the calibrant could be the peak at {times} s. Check its rt_s."
        )
    if peaks and SATURATED & set(peaks[0].flags):
        raise sheet.make_row_error(
            row_index, "the calibrant's peak is saturated. Inject less of it."
        )
    return peaks[0] if peaks else None


def _select_reproducible_peaks(
    runs: list[EluentRun], eluent: str, warnings: list[CodedWarning]
) -> list[Observations]:
    """Return the peak groups that occur in more than half of `runs`. Appends to `warnings`."""
    groups = group_replicate_peaks(runs)
    if empty_files := [
        str(run.result.trace.file) for run in runs if not select_significant_peaks(run)
    ]:
        warnings.append(Code.NO_PEAKS(f"There is no peak in {', '.join(empty_files)}."))
    if 2 * sum("fused" in group[0][0].flags for group in groups) > len(groups):
        warnings.append(
            Code.NOT_RESOLVED(
                f"Most peaks in eluent {eluent} are fused. For an unresolved sample, such as an "
                f"oil, specify {format_parameter('slices', True)}."
            )
        )
    if rare_times := [f"{group[0][0].rt_s:.1f}" for group in groups if 2 * len(group) <= len(runs)]:
        warnings.append(
            Code.PEAK_LEFT_OUT(
                f"In eluent {eluent}, peaks at {', '.join(rare_times[:8])} s are in too few of "
                "the replicates, and were excluded."
            )
        )
    return [group for group in groups if 2 * len(group) > len(runs)]
