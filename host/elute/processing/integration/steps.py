"""Finds steps in the background, as from a valve, so that no peak includes one.

A step is an edge with a level trace on both sides, or an edge within a peak that is sharper than
the peak and explains the change in level across it. If no edge is visible, that change in level
widens the range of the peak's area.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from elute.model.trace import Floats
from elute.processing.integration.apexes import Apex
from elute.processing.integration.level_changes import (
    SIZE_TOLERANCE,
    LevelChanges,
    estimate_hidden_steps,
    estimate_min_level_change,
    is_step_size,
    measure_level_changes,
    widen_ranges_for_steps,
)
from elute.processing.integration.plan import Plan
from elute.processing.integration.sharp_edges import (
    SharpEdge,
    compute_edge_increments,
    find_sharp_edges,
    remove_overlaps,
)
from elute.processing.signal.scales import NoiseModel
from elute.processing.signal.windows import WindowMeans, find_true_runs

# The trace is examined in blocks, four to a typical peak's width.
_BLOCKS_PER_WIDTH = 4
_EDGE_BLOCKS = 2  # on each side of the edge's centre
_SHORT_SIDE_BLOCKS = 3
_LONG_SIDE_BLOCKS = 12  # the tail of a solvent peak decays visibly over this length
_MAX_SIDE_RANGE = 0.15  # of the step's size
_MIN_SIZE_SDS = 20
_RAIL_FRACTION = 0.1  # of the trace's range: a level so near the maximum may be a clipped top
_NOISELESS_FRACTION = 1e-3  # of the smallest step
_TYPICAL_PEAK_COUNT = 10
_MAX_RISE_RATIO = 1.5  # between the rise times of one valve's steps
_MAX_REFERENCE_STEPS = 100  # bounds the cost of comparing each edge with them
_ROUNDING_FRACTION = 1e-9  # of a step: a level so near the minimum is clipped


class _Edge(NamedTuple):
    block: int
    size: float
    has_long_sides: bool


class Steps(NamedTuple):
    """What the steps add to a signal."""

    background: Floats
    hidden: Floats  # the part of `background` whose edges are not visible
    sizes: list[float]  # of the confirmed steps


def find_steps(signal: Floats, apexes: Sequence[Apex], noise: NoiseModel) -> Steps | None:
    """Return the steps in `signal`, or None if there are none. `apexes` give the peaks' widths."""
    if not apexes:
        return None
    tallest = sorted(apexes, key=lambda apex: -apex.height)[:_TYPICAL_PEAK_COUNT]
    # The plateau between two steps may be a wide apex, so a tie goes to the narrower one.
    width = statistics.median_low(apex.width for apex in tallest)
    block_size = max(1.0, width / _BLOCKS_PER_WIDTH)
    centres = np.arange(0, signal.size, block_size)
    levels = WindowMeans.from_values(signal).compute_means(centres, block_size)
    edges = _find_edges(levels, _MIN_SIZE_SDS * noise.estimate_sd_of_mean(block_size, 0))
    if not edges:
        # The search for sharp edges is slow, and needs a level change to confirm any.
        blocks = np.array([apex.at for apex in apexes]) / block_size
        changes = measure_level_changes(levels, blocks, np.full(blocks.size, width / block_size))
        min_size = estimate_min_level_change(width, 0, noise)
        if not (np.abs(changes.sizes[changes.is_step]) > min_size).any():
            return None
    sharp_edges = find_sharp_edges(signal, width, noise)

    # A lone fall may be the end of a peak's shelf, and an edge with short sides may be a flank.
    rise_sizes = [edge.size for edge in edges if edge.size > 0]
    level_sizes = [
        edge.size for edge in edges if edge.has_long_sides and is_step_size(edge.size, rise_sizes)
    ]
    sizes = level_sizes + [edge.size for edge in _confirm_edges(sharp_edges, signal, width)]
    if not sizes:
        return None
    increments = np.zeros(signal.size)
    for edge in edges:
        if is_step_size(edge.size, sizes if edge.has_long_sides else level_sizes):
            first, last = centres[[edge.block - _EDGE_BLOCKS, edge.block + _EDGE_BLOCKS]].round()
            increments[int(first) + 1 : int(last) + 1] = np.diff(signal[int(first) : int(last) + 1])

    remainder = signal - np.cumsum(increments)
    for sharp_edge in _select_steps(sharp_edges, increments, remainder, width):
        first, last = sharp_edge.limits
        increments[first + 1 : last + 1] = compute_edge_increments(remainder, sharp_edge)
    located = np.cumsum(increments)
    hidden = estimate_hidden_steps(signal - located, apexes, sizes)
    return Steps(located + hidden, hidden, sizes)


def restore_steps(plan: Plan, signal: Floats, noise: NoiseModel, steps: Steps | None) -> Plan:
    """Return `plan` with `steps` in its baselines, and with ranges that cover any unlocated step.

    `plan` was proposed for `signal`, from which `steps` were subtracted.
    """
    if steps is None:
        return widen_ranges_for_steps(plan, signal, noise, ())
    plan = _add_background(plan, steps.hidden)
    plan = widen_ranges_for_steps(plan, signal + steps.hidden, noise, steps.sizes)
    return _add_background(plan, steps.background - steps.hidden)


def _add_background(plan: Plan, background: Floats) -> Plan:
    return [
        replace(peak, baseline=peak.baseline + background[peak.first : peak.last + 1])
        for peak in plan
    ]


def _measure_changes(edges: Sequence[SharpEdge], signal: Floats, width: float) -> LevelChanges:
    centres = np.array([edge.centre for edge in edges])
    return measure_level_changes(signal, centres, np.full(centres.size, width))


def _confirm_edges(edges: Sequence[SharpEdge], signal: Floats, width: float) -> list[SharpEdge]:
    """Return those of `edges` that each leave a lasting level change of their own size.

    The steep front of an overloaded peak does not. The size becomes the median of the fitted one
    and the level change with and without drift.
    """
    if not edges:
        return []
    sizes = np.array([edge.size for edge in edges])
    changes = _measure_changes(edges, signal, width)
    # Either level may be that of a clipped top.
    is_confirmed = (
        changes.is_step
        & (np.abs(changes.sizes - sizes) < SIZE_TOLERANCE * np.abs(changes.sizes))
        & (changes.levels.max(axis=1) < signal.max() - _RAIL_FRACTION * np.ptp(signal))
        & (changes.levels.min(axis=1) > signal.min() + _ROUNDING_FRACTION * np.abs(sizes))
    )
    sizes = np.median([sizes, changes.sizes, changes.differences], axis=0)
    return [
        edges[index]._replace(size=float(sizes[index]))
        for index in np.flatnonzero(is_confirmed).tolist()
    ]


def _select_steps(
    edges: Sequence[SharpEdge], increments: Floats, remainder: Floats, width: float
) -> list[SharpEdge]:
    """Return those of `edges` that are steps in `remainder`, the signal less the `increments`.

    Several steps in one cluster do not confirm each other. They must resemble a known step, and
    add up to the level change across the cluster.
    """
    remaining = [edge for edge in edges if not increments[slice(*edge.limits)].any()]
    confirmed = _confirm_edges(remaining, remainder, width)
    reference_steps = list(confirmed)
    for edge in edges:
        first, last = edge.limits
        removed_size = float(increments[first + 1 : last + 1].sum())
        if is_step_size(edge.size, [removed_size]):
            reference_steps.append(edge._replace(size=removed_size))
    similar = []
    for edge in remaining:
        sizes = [
            abs(step.size)
            for step in reference_steps[:_MAX_REFERENCE_STEPS]
            if edge.rise_sd < _MAX_RISE_RATIO * step.rise_sd
            and is_step_size(edge.size, [step.size])
        ]
        if sizes:
            similar.append(edge._replace(size=math.copysign(statistics.median(sizes), edge.size)))
    candidates = remove_overlaps(confirmed + similar)
    if not candidates:
        return []
    candidates.sort(key=lambda edge: edge.centre)
    changes = _measure_changes(candidates, remainder, width)
    centres, edge_sizes = np.array([(edge.centre, edge.size) for edge in candidates]).T
    running_sizes = np.append(0, edge_sizes.cumsum())
    total_sizes = np.diff(running_sizes[centres.searchsorted(changes.centres)])[:, 0]
    # On a wandering background, the slopes of two short ranges may not describe the drift.
    errors = np.abs(np.array([changes.sizes, changes.differences]) - total_sizes).min(axis=0)
    return list(compress(candidates, errors < SIZE_TOLERANCE * np.abs(edge_sizes)))


def _find_edges(levels: Floats, min_size: float) -> list[_Edge]:
    """Return the changes in `levels` of at least `min_size` that have a level side each way."""
    margin = _EDGE_BLOCKS + _LONG_SIDE_BLOCKS
    if levels.size <= 2 * margin:
        return []
    windows = np.lib.stride_tricks.sliding_window_view(levels, 2 * margin + 1)
    sizes = windows[:, margin + _EDGE_BLOCKS] - windows[:, margin - _EDGE_BLOCKS]
    (candidates,) = np.nonzero(np.abs(sizes) > min_size)

    def measure_side_ranges(indices: NDArray[np.intp], block_count: int) -> Floats:
        offsets = _EDGE_BLOCKS + np.arange(block_count + 1)[:, None]
        ranges = [np.ptp(levels[indices + margin + side * offsets], axis=0) for side in (-1, 1)]
        return np.maximum(*ranges) / np.abs(sizes[indices])

    short_ranges = np.full(sizes.size, np.inf)
    short_ranges[candidates] = measure_side_ranges(candidates, _SHORT_SIDE_BLOCKS)
    rail_level = levels.max() - _RAIL_FRACTION * np.ptp(levels)
    floor_level = levels.min() + _NOISELESS_FRACTION * min_size
    short_margin = _EDGE_BLOCKS + _SHORT_SIDE_BLOCKS
    edges = []
    for start, end in find_true_runs(short_ranges < _MAX_SIDE_RANGE).tolist():
        index = start + int(short_ranges[start:end].argmin())
        nearby = windows[index, margin - short_margin : margin + short_margin + 1]
        # The baseline is often the lowest level, but only a clipped one has no noise.
        is_clipped_below = np.count_nonzero(nearby < floor_level) >= _SHORT_SIDE_BLOCKS
        if nearby.max() < rail_level and not is_clipped_below:
            (long_range,) = measure_side_ranges(np.array([index]), _LONG_SIDE_BLOCKS)
            has_long_sides = bool(long_range < _MAX_SIDE_RANGE)
            edges.append(_Edge(index + margin, float(sizes[index]), has_long_sides))
    return edges
