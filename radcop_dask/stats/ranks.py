"""Ranks and Kendall's tau of many gauge-cell pairs, on the steps where both are wet.

Every series is sorted once and its values are replaced by levels: 1 for the smallest, equal for
ties. Any pair is then ranked by counting, in time linear in its length.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import helper, kernel
from radcop_dask.stats.wet import WetSeries

# Sums of tips differ in their last float32 digits, and are still the same reading.
_TIE_TOLERANCE = 5e-7
# Small enough that a copula's fit finds the ranks still in the processor's cache.
_OBSERVATIONS_PER_BATCH = 2**18


class RankedPairs(NamedTuple):
    """Pseudo-observations `rank / (n + 1)` of several pairs, end to end, with average ranks.

    `tau` is Kendall's tau-b. It is NaN, and the pair's sample is empty, where `count` is too
    small or one side is constant.
    """

    u: Floats
    v: Floats
    offsets: Integers
    count: Integers
    tau: Floats


def rank_pairs(
    cells: WetSeries, gauges: WetSeries, neighbours: Integers, min_pairs: int
) -> Iterator[RankedPairs]:
    """Rank each cell (`u`) with the gauges (`v`) in its row of `neighbours`, batch by batch."""
    cell_steps, cell_levels = _sort_into_levels(*cells)
    gauge_steps, levels = _sort_into_levels(*gauges)
    length = 1 + int(max(cells.steps.max(initial=0), gauges.steps.max(initial=0)))
    gauge_levels = np.zeros((len(gauges.counts), length), np.uint32)
    gauge_levels[np.repeat(np.arange(len(gauge_levels)), gauges.counts), gauge_steps] = levels
    top_levels = gauge_levels.max(axis=1)

    per_cell = max(1, int(cells.counts.max(initial=0)) * neighbours.shape[1])
    batch = max(1, _OBSERVATIONS_PER_BATCH // per_cell)
    for first in range(0, len(neighbours), batch):
        offsets = cells.offsets[first : first + batch + 1]
        rows = np.ascontiguousarray(neighbours[first : first + batch], np.int64)
        yield RankedPairs(
            *_rank(offsets, cell_steps, cell_levels, gauge_levels, top_levels, rows, min_pairs)
        )


@kernel
def _sort_into_levels(
    values: Floats, offsets: Integers, steps: Integers
) -> tuple[Integers, Integers]:
    sorted_steps = np.empty_like(steps)
    levels = np.empty_like(steps)
    for series in range(len(offsets) - 1):
        start = offsets[series]
        order = np.argsort(values[start : offsets[series + 1]])
        level, previous = 0, -np.inf
        for position in range(len(order)):
            value = values[start + order[position]]
            level += value - previous > _TIE_TOLERANCE * abs(value)
            previous = value
            sorted_steps[start + position] = steps[start + order[position]]
            levels[start + position] = level
    return sorted_steps, levels


@kernel
def _rank(
    cell_offsets: Integers,
    cell_steps: Integers,
    cell_levels: Integers,
    gauge_levels: Integers,
    top_levels: Integers,
    neighbours: Integers,
    min_pairs: int,
) -> tuple[Floats, Floats, Integers, Integers, Floats]:
    capacity = (cell_offsets[-1] - cell_offsets[0]) * neighbours.shape[1]
    u, v = np.empty(capacity), np.empty(capacity)
    offsets = np.zeros(neighbours.size + 1, np.int64)
    count = np.zeros(neighbours.size, np.int64)
    tau = np.full(neighbours.size, np.nan)
    for cell in range(len(neighbours)):
        steps = cell_steps[cell_offsets[cell] : cell_offsets[cell + 1]]
        levels = cell_levels[cell_offsets[cell] : cell_offsets[cell + 1]]
        first, second = np.empty_like(levels), np.empty_like(levels)
        for column in range(neighbours.shape[1]):
            pair, gauge = cell * neighbours.shape[1] + column, neighbours[cell, column]
            n = _keep_common(steps, levels, gauge_levels[gauge], first, second)
            start, stop = offsets[pair], offsets[pair] + n
            count[pair] = n
            if n >= max(min_pairs, 2):
                tau[pair] = _rank_pair(
                    first[:n], second[:n], top_levels[gauge], u[start:stop], v[start:stop]
                )
            offsets[pair + 1] = start if np.isnan(tau[pair]) else stop
    return u[: offsets[-1]], v[: offsets[-1]], offsets, count, tau


@helper
def _keep_common(
    steps: Integers, levels: Integers, gauge_levels: Integers, first: Integers, second: Integers
) -> int:
    """Copy the levels of the steps at which the gauge is wet too, and return their number."""
    n = np.uint64(0)
    for index in range(len(steps)):
        gauge_level = gauge_levels[steps[index]]
        first[n] = levels[index]
        second[n] = gauge_level
        n += np.uint64(gauge_level > 0)
    return int(np.int64(n))


@helper
def _rank_pair(first: Integers, second: Integers, top_level: int, u: Floats, v: Floats) -> float:
    """Fill in the pseudo-observations and return tau-b. `first` is in ascending order."""
    n = len(first)
    first_below, first_ties = _average_ranks(first, first[-1], u)
    second_below, second_ties = _average_ranks(second, top_level, v)
    total = n * (n - 1) // 2
    if total in (first_ties, second_ties):
        return np.nan

    # Two stable counting sorts break each side's ties by the other side. What is then out of
    # order is strictly discordant.
    by_second = np.empty(n, np.uint32)
    for index in range(n):
        by_second[second_below[second[index]]] = index
        second_below[second[index]] += 1
    positions = np.empty(n, np.uint32)
    joint_ties, run, previous = 0, 0, -1
    for place in range(n):
        level = first[by_second[place]]
        positions[place] = first_below[level]
        first_below[level] += 1
        both = np.int64(level) << 32 | np.int64(second[by_second[place]])
        run = (run + 1) * (both == previous)
        joint_ties += run
        previous = both

    untied = total - first_ties - second_ties + joint_ties
    spread = float(total - first_ties) * float(total - second_ties)
    return (untied - 2 * _inversions(positions)) / np.sqrt(spread)


@helper
def _average_ranks(levels: Integers, top_level: int, out: Floats) -> tuple[Integers, int]:
    """Write `rank / (n + 1)`; return the count of values below each level, and of tied pairs."""
    below = np.zeros(top_level + 2, np.uint32)
    for index in range(len(levels)):
        below[levels[index] + np.uint32(1)] += 1
    ties, seen = 0, 0
    for level in range(len(below)):
        count = np.int64(below[level])
        ties += count * (count - 1)
        seen += count
        below[level] = seen
    scale = 0.5 / (len(levels) + 1)
    for index in range(len(levels)):
        level = levels[index]
        out[index] = np.int64(below[level] + below[level + np.uint32(1)] + 1) * scale
    return below, ties // 2


@helper
def _inversions(permutation: Integers) -> int:
    """Count pairs out of order, with one bit per value seen and a running count per 64 of them."""
    seen = np.zeros(len(permutation) // 64 + 1, np.uint64)
    in_higher_words = np.zeros(len(seen), np.uint32)
    inversions = 0
    for index in range(len(permutation)):
        word, bit = permutation[index] >> np.uint32(6), permutation[index] & np.uint32(63)
        inversions += np.int64(in_higher_words[word]) + np.int64(_count_bits(seen[word] >> bit))
        seen[word] |= np.uint64(1) << bit
        for lower in range(len(seen)):
            in_higher_words[lower] += lower < word
    return inversions


@intrinsic  # type: ignore[untyped-decorator]
def _count_bits(typing_context: Any, word: Any = None) -> Any:
    return word(word), lambda context, builder, signature, arguments: builder.ctpop(*arguments)
