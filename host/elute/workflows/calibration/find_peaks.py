"""Finds each compound's peak in each of its standards."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

from elute.model.errors import InputError
from elute.model.method import Compound, Method
from elute.model.result import Peak, Result
from elute.processing.calibration.profile import Profile, build_profile
from elute.processing.integration.folds import Fold
from elute.processing.pipeline.calibrated import MIN_LOBE_HEIGHT_RATIO
from elute.processing.pipeline.folded_peaks import search_for_fold
from elute.processing.pipeline.prepare import PreparedChannel
from elute.workflows.calibration.standard_amount import StandardAmount

_MAX_LOBE_HEIGHT_DIFFERENCE = 0.2  # relative, between the lowest and highest standards


class Observation(NamedTuple):
    """A compound's amount in one standard, and its peak there."""

    entry: StandardAmount
    peak: Peak
    profile: Profile


def group_by_compound(entries: Sequence[StandardAmount]) -> dict[str, list[StandardAmount]]:
    """Return `entries` by case-folded compound name, each group sorted by increasing load."""
    groups: dict[str, list[StandardAmount]] = {}
    for entry in entries:
        groups.setdefault(entry.compound.casefold(), []).append(entry)
    return {key: sorted(group, key=lambda entry: entry.load) for key, group in groups.items()}


def build_standard_method(file: Path, entries: Sequence[StandardAmount], method: Method) -> Method:
    """Return `method` with the compounds of the standard in `file`.

    Compounds of other standards are removed, so that none is assigned to another's peak.
    References, and compounds that a range excludes, are kept.
    """
    file_entries = {entry.compound.casefold(): entry for entry in entries if entry.file == file}
    method_compounds = {compound.name.casefold(): compound for compound in method.compounds}
    table_keys = {entry.compound.casefold() for entry in entries}
    excluded_keys = {name.casefold() for section in method.ranges for name in section.exclude}
    compounds = [
        compound
        for key, compound in method_compounds.items()
        if key not in table_keys or compound.reference or key in excluded_keys
    ]
    for key, entry in file_entries.items():
        if method.get_range(key):
            continue
        rt_s = entry.rt_s or _compute_median_rt_s(key, entries)
        if not rt_s and key not in method_compounds:
            raise InputError(
                f"{entry.compound} has no retention time. Enter it in a column whose heading "
                "states its unit: rt_s, or RT (min)."
            )
        rt_s = rt_s or method.compute_nominal_rts_s()[method_compounds[key].name]
        base_compound = method_compounds.get(key) or Compound.model_validate(
            {"name": entry.compound, "rt_s": rt_s}
        )
        compounds.append(
            base_compound.model_copy(
                update={"rt_s": rt_s, "relative_rt": None, "relative_to": None}
            )
        )
    names_with_rt = {compound.name for compound in compounds if compound.rt_s}
    compounds = [
        compound
        for compound in compounds
        if not compound.relative_to or compound.relative_to in names_with_rt
    ]
    unique_compounds = list({compound.name.casefold(): compound for compound in compounds}.values())
    return method.model_copy(update={"compounds": unique_compounds})


def _compute_median_rt_s(key: str, entries: Sequence[StandardAmount]) -> float | None:
    times_s = [entry.rt_s for entry in entries if entry.rt_s and entry.compound.casefold() == key]
    return median(times_s) if times_s else None


def _get_compound(prepared: PreparedChannel, key: str) -> Compound:
    return next(
        compound for compound in prepared.method.compounds if compound.name.casefold() == key
    )


def _compute_nominal_rts_s(prepared: PreparedChannel) -> dict[str, float]:
    """Return the nominal retention time of each compound, by case-folded name."""
    rts_s = prepared.method.compute_nominal_rts_s()
    return {name.casefold(): rt_s for name, rt_s in rts_s.items()}


def compute_standard_results(
    entries: Sequence[StandardAmount], prepared: Mapping[Path, PreparedChannel]
) -> dict[Path, Result]:
    """Return each standard's result, with the lobes of M- and W-shaped peaks merged.

    Two peaks are lobes if they are as high as the compound's peak in every lower standard.
    """
    unmerged_results = {file: channel.build_result() for file, channel in prepared.items()}
    folds: dict[Path, list[Fold]] = {file: [] for file in prepared}
    rts_s = {file: _compute_nominal_rts_s(channel) for file, channel in prepared.items()}
    for key, group in group_by_compound(entries).items():
        if prepared[group[0].file].method.get_range(key):
            continue
        sign, max_height = _detect_lowest_fold(key, group, prepared, rts_s)
        for entry in group:
            channel = prepared[entry.file]
            peak_index = unmerged_results[entry.file].place_of(key)
            fold = Fold(rts_s[entry.file][key], sign, MIN_LOBE_HEIGHT_RATIO * max_height)
            if max_height and search_for_fold(channel.integration, fold):
                folds[entry.file].append(fold)
            elif peak_index is not None and entry.amount:
                height = unmerged_results[entry.file].peaks[peak_index].height
                sign = sign or (1 if height > 0 else -1)
                max_height = max(max_height, sign * height)
    return {
        file: prepared[file].build_result(file_folds) if file_folds else unmerged_results[file]
        for file, file_folds in folds.items()
    }


def _detect_lowest_fold(
    key: str,
    group: list[StandardAmount],
    prepared: Mapping[Path, PreparedChannel],
    rts_s: Mapping[Path, Mapping[str, float]],
) -> tuple[int, float]:
    """Return the sign and lobe height if the lowest standard is folded, or else (0, 0.0).

    Two adjacent peaks of similar size resemble lobes, but their height grows with the amount.
    """
    levels = list({entry.load: entry for entry in group if entry.amount}.values())
    extreme_files = [entry.file for entry in (levels[:1] + levels[1:][-1:])]
    for sign in (1, -1) if len(extreme_files) == 2 else ():
        folds = [
            search_for_fold(prepared[file].integration, Fold(rts_s[file][key], sign, 0))
            for file in extreme_files
        ]
        if (
            folds[0]
            and folds[1]
            and abs(folds[1].height / folds[0].height - 1) < _MAX_LOBE_HEIGHT_DIFFERENCE
        ):
            return sign, abs(folds[0].height)
    return 0, 0.0


def collect_observations(
    key: str,
    group: Sequence[StandardAmount],
    prepared: Mapping[Path, PreparedChannel],
    results: Mapping[Path, Result],
) -> list[Observation]:
    """Return the peak of compound `key` in each standard of `group`.

    A missing peak raises InputError, unless the amount is 0.
    """
    observations = []
    for entry in group:
        result = results[entry.file]
        peak_index = results[entry.file].place_of(key)
        if peak_index is not None:
            peak = result.peaks[peak_index]
            observations.append(
                Observation(entry, peak, build_profile(peak, result.details.outlines[peak_index]))
            )
        elif entry.amount:
            rt_s = _compute_nominal_rts_s(prepared[entry.file])[key]
            window_s = _get_compound(prepared[entry.file], key).compute_tolerance_s(rt_s)
            nearest = min(result.peaks, key=lambda peak: abs(peak.rt_s - rt_s), default=None)
            raise InputError(
                (
                    f"missing peak: {entry.file.name} has no {entry.compound} peak between "
                    f"{rt_s - window_s:.1f} and {rt_s + window_s:.1f} s"
                )
                + (f"; the nearest peak is at {nearest.rt_s:.1f} s" if nearest else "")
                + ". Check rt_s, which is in seconds, or remove that row."
            )
    return observations
