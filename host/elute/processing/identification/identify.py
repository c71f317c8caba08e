"""Names a run's peaks: at most one name for each peak, and one peak for each name."""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from elute.model.method import Compound
from elute.model.method.compound import compute_nominal_rts_s
from elute.model.warnings import Code, CodedWarning
from elute.processing.identification.alignment import compute_match_probabilities
from elute.processing.identification.candidates import CandidatePeaks, RetentionWindow
from elute.processing.identification.drift import (
    DriftCorrection,
    estimate_stable_rt_s,
    find_displaced_names,
)
from elute.processing.identification.evidence import (
    MAX_AREA_RATIO,
    MINOR_PEAK_SIZE_RATIO,
    find_atypical_names,
)
from elute.processing.identification.observed_peaks import (
    IntegratedPeaks,
    ObservedPeak,
    observe_peaks,
)
from elute.processing.identification.result import Identification

_MIN_UNAMBIGUOUS_PROBABILITY = 0.95
_MAJORITY_PROBABILITY = 0.5  # matches above this cannot conflict with each other
_MIN_OVERLOAD_AREA_RATIO = 1  # to expected_area; a smaller peak is not overloaded
_MAX_UNLOADED_AREA_RATIO = 2  # of a peak that is less overloaded than the one that gave rt_s


class _Match(NamedTuple):
    peak_index: int
    probability: float


def identify_measured_peaks(
    integration: IntegratedPeaks, compounds: Sequence[Compound]
) -> Identification:
    """Return the identification of the reported peaks of `integration`."""
    nominal_rts_s = list(compute_nominal_rts_s(compounds).values())
    return identify_peaks(observe_peaks(integration, nominal_rts_s), compounds)


def identify_peaks(
    peaks: Mapping[int, ObservedPeak], compounds: Sequence[Compound]
) -> Identification:
    """Return the identification of `peaks`, by their keys, as `compounds`."""
    if not compounds:
        return Identification()
    return _Identifier(CandidatePeaks(peaks), compounds).identify()


class _Identifier:
    """Aligns `compounds` with `candidates`, and then keeps the matches that the windows allow.

    The alignment may match a peak outside its window. That peak gets no name, but neither can it
    take the name of the neighbour into whose window it has drifted.
    """

    def __init__(self, candidates: CandidatePeaks, compounds: Sequence[Compound]) -> None:
        self._candidates = candidates
        self._nominal_rts_s = compute_nominal_rts_s(compounds)
        self._compounds = [
            compound for compound in compounds if compound.name in self._nominal_rts_s
        ]
        self._compound_by_name = {compound.name: compound for compound in compounds}
        self._reference_names = [
            compound.name for compound in self._compounds if compound.reference
        ]
        self._anchor_names = {
            compound.relative_to for compound in self._compounds if compound.relative_to
        }

    def identify(self) -> Identification:
        rts_s = self._locate_references()
        compounds = [compound for compound in self._compounds if compound.rt_s]
        matches, windows = self._match_compounds(compounds, rts_s)
        if found_anchors := self._anchor_names & matches.keys():
            compounds += [
                compound for compound in self._compounds if compound.relative_to in found_anchors
            ]
            peaks = self._get_peaks(matches)
            rts_s |= {name: self._estimate_stable_rt_s(name, peaks) for name in found_anchors}
            anchor_matches = {name: matches[name] for name in found_anchors}
            matches, windows = self._match_compounds(compounds, rts_s)
            # The second alignment assumed these anchors, so it is no evidence for them.
            for name in anchor_matches.keys() & matches.keys():
                peak_index, probability = matches[name]
                prior_match = anchor_matches[name]
                prior = prior_match.probability if prior_match.peak_index == peak_index else 0
                matches[name] = _Match(peak_index, min(probability, prior))
        return self._build_identification(matches, windows)

    def _locate_references(self) -> dict[str, float]:
        """Return the time of the largest peak in each reference's window, unless overloaded."""
        rts_s = {}
        for compound in self._compounds:
            if compound.reference:
                window = RetentionWindow.from_expected_rt(
                    compound, self._nominal_rts_s[compound.name]
                )
                if (inside := self._candidates.find_in_window(window)).size:
                    peak = self._candidates.peaks[self._candidates.find_largest(inside)]
                    if not (peak.edge_offset_s or compound.edge_offset_s):
                        rts_s[compound.name] = peak.rt_s
        return rts_s

    def _match_compounds(
        self, compounds: Sequence[Compound], known_rts_s: Mapping[str, float]
    ) -> tuple[dict[str, _Match], dict[str, RetentionWindow]]:
        """Return the matches and the final windows of `compounds`, by name.

        `known_rts_s` has the times of the references and anchors that are already located.
        """
        correction = self._build_correction(known_rts_s)
        search_windows = []
        for compound in compounds:
            expected_rt_s = correction.correct_time_s(self._nominal_rts_s[compound.name])
            if compound.relative_rt and compound.relative_to:
                expected_rt_s = compound.relative_rt * known_rts_s[compound.relative_to]
            if expected_rt_s > 0:
                search_windows.append(RetentionWindow.from_expected_rt(compound, expected_rt_s))
        search_windows.sort(key=lambda window: window.expected_rt_s)
        names = [window.compound.name for window in search_windows]
        probabilities = compute_match_probabilities(search_windows, self._candidates, {})
        matches = _select_matches(names, probabilities, _is_majority)
        rival_log_sizes = self._find_rival_log_sizes(search_windows, matches)
        if not all(
            self._is_settled(marginal, rival_log_sizes[name])
            for name, marginal in zip(names, probabilities, strict=True)
            if name in rival_log_sizes
        ):
            probabilities = compute_match_probabilities(
                search_windows, self._candidates, rival_log_sizes
            )
        # The windows depend on the references, and so on a provisional selection.
        peaks = self._get_peaks(_select_matches(names, probabilities, _is_majority))
        located_rts_s = {
            name: rt_s for name, rt_s in known_rts_s.items() if name not in self._reference_names
        }
        located_rts_s |= {
            name: self._estimate_stable_rt_s(name, peaks)
            for name in (*self._reference_names, *self._anchor_names)
            if name in peaks
        }
        windows = self._build_windows(compounds, {**known_rts_s, **located_rts_s})
        apex_rts_s = {name: peaks[name].rt_s for name in located_rts_s if name in peaks}
        apex_windows = self._build_windows(compounds, {**known_rts_s, **apex_rts_s})

        def is_in_window(name: str, peak_index: int) -> bool:
            rt_s = self._candidates.peaks[peak_index].rt_s
            return apex_windows[name].contains(rt_s) or self._is_in_window(
                windows[name], peak_index, windows
            )

        matches = _select_matches(
            names,
            probabilities,
            lambda name, match: (
                match.probability >= _MIN_UNAMBIGUOUS_PROBABILITY
                or is_in_window(name, match.peak_index)
            ),
        )
        allowed_matches = {
            name: match for name, match in matches.items() if is_in_window(name, match.peak_index)
        }
        return allowed_matches, windows

    def _find_rival_log_sizes(
        self, windows: Sequence[RetentionWindow], matches: Mapping[str, _Match]
    ) -> dict[str, float]:
        """Return the largest size in each of `windows` with several peaks that could be its own."""
        is_free = np.ones(len(self._candidates.peaks), dtype=bool)
        is_free[[match.peak_index for match in matches.values()]] = False
        rival_log_sizes = {}
        for window in windows:
            inside = self._candidates.find_between(window.start_s, window.end_s)
            indices = inside[is_free[inside]].tolist()
            if match := matches.get(window.compound.name):
                indices.append(match.peak_index)
            if len(indices) > 1:
                rival_log_sizes[window.compound.name] = float(
                    self._candidates.log_sizes[indices].max()
                )
        return rival_log_sizes

    def _is_settled(self, probabilities: Mapping[int, float], rival_log_size: float) -> bool:
        """Return True if evidence against minor peaks could only confirm `probabilities`."""
        if 1 - sum(probabilities.values()) >= _MIN_UNAMBIGUOUS_PROBABILITY:
            return True
        return any(
            self._candidates.log_sizes[index] - rival_log_size >= math.log(MINOR_PEAK_SIZE_RATIO)
            for index, probability in probabilities.items()
            if probability >= _MIN_UNAMBIGUOUS_PROBABILITY
        )

    def _get_peaks(self, matches: Mapping[str, _Match]) -> dict[str, ObservedPeak]:
        return {name: self._candidates.peaks[match.peak_index] for name, match in matches.items()}

    def _estimate_stable_rt_s(self, name: str, peaks: Mapping[str, ObservedPeak]) -> float:
        return estimate_stable_rt_s(self._compound_by_name[name], peaks, self._nominal_rts_s)

    def _build_correction(self, rts_s: Mapping[str, float]) -> DriftCorrection:
        return DriftCorrection((self._nominal_rts_s[name], rt_s) for name, rt_s in rts_s.items())

    def _build_windows(
        self, compounds: Sequence[Compound], rts_s: Mapping[str, float]
    ) -> dict[str, RetentionWindow]:
        """Return the windows of `compounds`, given the `rts_s` of references and anchors."""
        correction = self._build_correction(
            {name: rts_s[name] for name in self._reference_names if name in rts_s}
        )
        windows = {}
        for compound in compounds:
            expected_rt_s = self._nominal_rts_s[compound.name]
            if compound.relative_rt and compound.relative_to:
                expected_rt_s = compound.relative_rt * rts_s[compound.relative_to]
            elif not compound.reference:
                expected_rt_s = correction.correct_time_s(expected_rt_s)
            windows[compound.name] = RetentionWindow.from_expected_rt(compound, expected_rt_s)
        return windows

    def _is_in_window(
        self, window: RetentionWindow, peak_index: int, windows: Mapping[str, RetentionWindow]
    ) -> bool:
        """Return True if the peak's apex is in `window`, or only overload has moved it out."""
        peak = self._candidates.peaks[peak_index]
        compound = window.compound
        if window.contains(peak.rt_s):
            return True
        if not (peak.edge_offset_s or compound.edge_offset_s):
            return False
        if peak_index not in self._candidates.find_in_window(window):
            return False
        load_ratio = peak.area / compound.expected_area if compound.expected_area else None
        if (peak.rt_s - window.expected_rt_s) * (compound.edge_offset_s or 0) > 0:
            return load_ratio is None or load_ratio < _MAX_UNLOADED_AREA_RATIO
        if load_ratio is not None:
            return _MIN_OVERLOAD_AREA_RATIO < load_ratio < MAX_AREA_RATIO
        return _is_expected_by_method(compound, peak, windows)

    def _build_identification(
        self, matches: Mapping[str, _Match], windows: Mapping[str, RetentionWindow]
    ) -> Identification:
        result = Identification()
        named_indices = {match.peak_index for match in matches.values()}
        ambiguous_names = {
            name
            for name, match in matches.items()
            if match.probability < _MIN_UNAMBIGUOUS_PROBABILITY
            or self._is_ambiguous_reference(windows[name], match.peak_index, named_indices)
            or self._is_ambiguous_overload(windows[name], match.peak_index, windows)
        }
        peaks = self._get_peaks(matches)
        atypical_names = find_atypical_names(peaks, self._compound_by_name)
        ambiguous_names |= atypical_names | find_displaced_names(peaks, self._compound_by_name)
        # A compound that was not sought comes first, as drift warnings do.
        for compound in sorted(
            self._compounds, key=lambda item: (item.name in windows, self._nominal_rts_s[item.name])
        ):
            name = compound.name
            if compound.relative_to and compound.relative_to not in matches:
                result.warning_by_compound[name] = Code.NOT_SOUGHT(
                    f"{name} was not sought, as {compound.relative_to} was not found."
                )
            elif match := matches.get(name):
                key = self._candidates.keys[match.peak_index]
                result.name_by_peak[key] = name
                if not ambiguous_names.isdisjoint({name, compound.relative_to}):
                    result.ambiguous_peaks.add(key)
                    result.warning_by_compound[name] = _build_ambiguity_warning(
                        name, self._candidates.rts_s[match.peak_index], name in atypical_names
                    )
            elif window := windows.get(name):
                result.absent_windows[name] = window
                result.warning_by_compound[name] = self._build_not_found_warning(window)
                if compound.reference:
                    result.drift_warnings.append(
                        Code.REFERENCE_NOT_FOUND(
                            f"Without the reference {name}, drift near it is not corrected."
                        )
                    )
        return result

    def _is_ambiguous_reference(
        self, window: RetentionWindow, peak_index: int, named_indices: set[int]
    ) -> bool:
        """Return True for a reference whose window has an unnamed peak of comparable size."""
        if not window.compound.reference:
            return False
        areas = self._candidates.areas
        return any(
            abs(areas[index]) > MINOR_PEAK_SIZE_RATIO * abs(areas[peak_index])
            for index in self._candidates.find_between(window.start_s, window.end_s).tolist()
            if index not in named_indices
        )

    def _is_ambiguous_overload(
        self, window: RetentionWindow, peak_index: int, windows: Mapping[str, RetentionWindow]
    ) -> bool:
        """Return True for a peak outside `window` that could be an unknown with a long tail."""
        peak = self._candidates.peaks[peak_index]
        if window.contains(peak.rt_s) or window.compound.edge_offset_s or not peak.edge_offset_s:
            return False
        return not _is_expected_by_method(window.compound, peak, windows)

    def _build_not_found_warning(self, window: RetentionWindow) -> CodedWarning:
        reason = "no peak"
        if self._candidates.find_between(window.start_s, window.end_s).size:
            reason = "the run's drift and elution order exclude every peak"
        return Code.NOT_FOUND(
            f"{window.compound.name} was not found: {reason} {window.format_range()}."
        )


def _build_ambiguity_warning(name: str, rt_s: float, is_atypical: bool) -> CodedWarning:
    if is_atypical:
        return Code.SEVERAL_CANDIDATES(
            f"{name} was assigned the peak at {rt_s:.1f} s, but its width or area suggests another "
            "compound. Check it, and update its width_s or expected_area."
        )
    return Code.SEVERAL_CANDIDATES(
        f"{name} was assigned the peak at {rt_s:.1f} s, but another assignment fits nearly as "
        "well. Check it, and update its retention time, window or expected_area."
    )


def _is_expected_by_method(
    compound: Compound, peak: ObservedPeak, windows: Mapping[str, RetentionWindow]
) -> bool:
    """Return True if `compound` is always present, or `peak` is in one of the method's windows."""
    return compound.reference or any(window.contains(peak.rt_s) for window in windows.values())


def _is_majority(name: str, match: _Match) -> bool:
    return match.probability > _MAJORITY_PROBABILITY


def _select_matches(
    names: Sequence[str],
    probabilities: Sequence[Mapping[int, float]],
    is_eligible: Callable[[str, _Match], bool],
) -> dict[str, _Match]:
    """Return the likeliest eligible matches that keep the elution order of `names`."""
    ranked_pairs = sorted(
        (-probability, position, peak_index)
        for position, marginal in enumerate(probabilities)
        for peak_index, probability in marginal.items()
    )
    matches: dict[str, _Match] = {}
    positions: list[int] = []
    peak_indices: list[int] = []
    for negated_probability, position, peak_index in ranked_pairs:
        name = names[position]
        if name in matches:
            continue
        index = bisect_left(positions, position)
        is_after_previous = index == 0 or peak_indices[index - 1] < peak_index
        is_before_next = index == len(positions) or peak_index < peak_indices[index]
        match = _Match(peak_index, -negated_probability)
        if is_after_previous and is_before_next and is_eligible(name, match):
            matches[name] = match
            positions.insert(index, position)
            peak_indices.insert(index, peak_index)
    return matches
