"""Random methods, and peak tables whose true names are known, for scoring identification."""

from collections import Counter

import numpy as np

from elute.model.method import Compound
from elute.processing.identification.identify import identify_peaks
from elute.processing.identification.observed_peaks import ObservedPeak

COMPOUND_COUNT = 12
MAX_DRIFT = 0.03
ABSENT_PROBABILITY = 0.1
MAX_UNKNOWN_COUNT = 4


def simulate_compounds(random):
    """Return compounds from 60 to 900 s. A third elute 2 to 4 peak widths after a neighbour."""
    relative_width = 2.355 / np.sqrt(random.uniform(20_000, 200_000))
    is_close = random.random(COMPOUND_COUNT) < 1 / 3
    close_gaps = relative_width * random.uniform(2, 4, COMPOUND_COUNT)
    gaps = np.where(is_close, close_gaps, random.uniform(0.06, 0.4, COMPOUND_COUNT))
    return [
        Compound(
            name=f"compound {index}",
            rt_s=rt_s,
            width_s=rt_s * relative_width * random.lognormal(0, 0.15),
            expected_area=10 ** random.uniform(1, 3),
        )
        for index, rt_s in enumerate((60 * np.exp(gaps.cumsum())).tolist())
    ]


def simulate_run(compounds, random):
    """Return the true name (None if unknown) and the peak of everything in a run."""
    scale = random.uniform(-MAX_DRIFT, MAX_DRIFT)
    curvature = random.uniform(-0.004, 0.004)
    offset_s = random.uniform(-0.3, 0.3)
    dilution = random.lognormal(0, 0.5)
    overloaded_index = random.integers(2 * len(compounds))  # in half of the runs, none
    named_peaks = []
    for index, compound in enumerate(compounds):
        if random.random() < ABSENT_PROBABILITY:
            continue
        drift = scale + curvature * np.log(compound.rt_s / 200) + random.normal(0, 0.001)
        if random.random() < 0.02:  # a change in selectivity
            drift += random.normal(0, 0.005)
        rt_s = compound.rt_s * (1 + drift) + offset_s
        area = compound.expected_area * dilution * random.lognormal(0, 0.5)
        width_s = compound.width_s * random.lognormal(0, 0.07)
        peak = ObservedPeak(rt_s, area, width_s)
        if index == overloaded_index:
            shift_s = random.choice([-1, 1]) * random.uniform(0.5, 2) * width_s
            peak = ObservedPeak(
                rt_s - shift_s,
                area * random.uniform(3, 100),
                width_s + abs(shift_s) / 2,
                shift_s * random.uniform(0.9, 2),
            )
        elif random.random() < 0.04:
            peak = peak._replace(area=area * random.choice([0.01, 100]))
        named_peaks.append((compound.name, peak))
    for _ in range(random.integers(MAX_UNKNOWN_COUNT + 1)):
        rt_s = np.exp(random.uniform(np.log(50), np.log(1.1 * compounds[-1].rt_s)))
        width_s = rt_s * compounds[0].width_s / compounds[0].rt_s * random.lognormal(0, 0.3)
        # A peak within one width of another would not be resolved from it.
        if all(abs(rt_s - peak.rt_s) > peak.width_s for _, peak in named_peaks):
            named_peaks.append((None, ObservedPeak(rt_s, 10 ** random.uniform(-0.5, 3), width_s)))
    return named_peaks


def count_outcomes(run_count, seed, has_evidence, identify=identify_peaks):
    """Return the counts of names that are given, flagged and wrong, and of peaks that are missed.

    Without `has_evidence`, the method has only retention times.
    """
    random = np.random.default_rng(seed)
    counts = Counter()
    for _ in range(run_count):
        compounds = simulate_compounds(random)
        true_names, peaks = zip(*simulate_run(compounds, random), strict=True)
        if not has_evidence:
            compounds = [Compound(name=compound.name, rt_s=compound.rt_s) for compound in compounds]
        result = identify(dict(enumerate(peaks)), compounds)
        for index, name in result.name_by_peak.items():
            is_flagged = index in result.ambiguous_peaks
            counts["named"] += 1
            counts["flagged"] += is_flagged
            counts["wrong_unflagged"] += name != true_names[index] and not is_flagged
            counts["wrong_flagged"] += name != true_names[index] and is_flagged
        counts["missed"] += len(set(true_names) - {None, *result.name_by_peak.values()})
    return counts
