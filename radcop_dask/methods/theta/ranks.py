"""Ranks and Kendall's tau of many gauge-cell pairs, on the steps where both are wet.

Every series is sorted once and its values are replaced by levels: 1 for the smallest, equal for
ties. Any pair is then ranked by counting, in time linear in its length.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numba import int64
from numba.extending import intrinsic

from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import helper, kernel
from radcop_dask.numerics.wet import WetSeries

# Sums of tips differ in their last float32 digits, and are still the same reading.
_TIE_TOLERANCE = 5e-7
# Small enough that a copula's fit finds the ranks still in the processor's cache.
_OBSERVATIONS_PER_BATCH = 2**17


class RankedPairs(NamedTuple):
    """Pseudo-observations `rank / (n + 1)` of several pairs, end to end, with average ranks.

    `tau` is Kendall's tau-b. It is NaN, and the pair's sample is empty, where the count is too
    small or one side is constant.
    """

    u: Floats
    v: Floats
    offsets: Integers
    counts: Integers
    tau: Floats


def rank_pairs(
    cells: WetSeries, gauges: WetSeries, neighbours: Integers, min_pairs: int
) -> Iterator[RankedPairs]:
    """Rank each cell (`u`) with the gauges (`v`) in its row of `neighbours`, batch by batch.

    A batch's `u` and `v` are overwritten by the next, since fresh memory costs more than ranking.
    """
    cell_steps, cell_levels = _sort_into_levels(cells)
    gauge_steps, levels = _sort_into_levels(gauges)
    length = 1 + int(max(cells.steps.max(initial=0), gauges.steps.max(initial=0)))
    gauge_levels = np.zeros((len(gauges.counts), length), np.uint32)
    gauge_levels[np.repeat(np.arange(len(gauge_levels)), gauges.counts), gauge_steps] = levels
    series = cell_steps, cell_levels, gauge_levels, gauge_levels.max(axis=1)

    per_cell = max(1, int(cells.counts.max(initial=0)) * neighbours.shape[1])
    batch = max(1, _OBSERVATIONS_PER_BATCH // per_cell)
    u, v = np.empty((2, batch * per_cell))
    for first in range(0, len(neighbours), batch):
        rows = np.ascontiguousarray(neighbours[first : first + batch], np.int64)
        offsets, count, tau = _rank(cells.offsets[first:], *series, rows, min_pairs, u, v)
        yield RankedPairs(u[: offsets[-1]], v[: offsets[-1]], offsets, count, tau)


def _sort_into_levels(series: WetSeries) -> tuple[Integers, Integers]:
    """Return each series' steps in the order of its values, and the levels of those values."""
    # NumPy sorts plain integers many times faster than it, or numba, sorts indices.
    keys = _sort_keys(series.values.astype(np.float32).view(np.int32), series.steps)
    for start, stop in itertools.pairwise(series.offsets.tolist()):
        keys[start:stop].sort()
    return _levels(keys, series.offsets)


@helper
def _in_float_order(bits: int) -> int:
    """Make a float32's bits order like its value, or undo that."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


@kernel
def _sort_keys(bits: Integers, steps: Integers) -> Integers:
    keys = np.empty(len(bits), np.int64)
    for index in range(len(bits)):
        keys[index] = _in_float_order(bits[index]) << 32 | np.int64(steps[index])
    return keys


@kernel
def _levels(keys: Integers, offsets: Integers) -> tuple[Integers, Integers]:
    levels = np.empty(len(keys), np.uint32)
    for series in range(len(offsets) - 1):
        level, previous = 0, -np.inf
        for place in range(offsets[series], offsets[series + 1]):
            value = float(np.int32(_in_float_order(keys[place] >> 32)).view(np.float32))
            level += value - previous > _TIE_TOLERANCE * abs(value)
            levels[place], previous = level, value
    return keys.astype(np.uint32), levels


@kernel
def _rank(
    cell_offsets: Integers,
    cell_steps: Integers,
    cell_levels: Integers,
    gauge_levels: Integers,
    top_levels: Integers,
    neighbours: Integers,
    min_pairs: int,
    u: Floats,
    v: Floats,
) -> tuple[Integers, Integers, Floats]:
    offsets = np.zeros(neighbours.size + 1, np.int64)
    count = np.zeros(neighbours.size, np.int64)
    tau = np.full(neighbours.size, np.nan)
    for cell in range(len(neighbours)):
        steps = cell_steps[cell_offsets[cell] : cell_offsets[cell + 1]]
        levels = cell_levels[cell_offsets[cell] : cell_offsets[cell + 1]]
        for column in range(neighbours.shape[1]):
            pair, gauge = cell * neighbours.shape[1] + column, neighbours[cell, column]
            start = offsets[pair]
            if len(steps):
                common = _common_steps(steps, levels, gauge_levels[gauge], top_levels[gauge])
                count[pair] = len(common.first)
                if count[pair] >= max(min_pairs, 2):
                    tau[pair] = _rank_pair(common, u[start:], v[start:])
            offsets[pair + 1] = start if np.isnan(tau[pair]) else start + count[pair]
    return offsets, count, tau


class _Common(NamedTuple):
    """Both sides' levels at their common wet steps, in ascending order of the first side."""

    first: Integers
    second: Integers
    earlier_equals: Integers  # How many steps before this one had the same second level.
    first_up_to: Integers  # By level: how many values are at or below it.
    second_up_to: Integers


@helper
def _common_steps(steps: Integers, levels: Integers, other: Integers, top_level: int) -> _Common:
    first, second, earlier_equals = np.empty((3, len(steps)), np.uint32)
    first_up_to = np.zeros(levels[-1] + 1, np.uint32)
    second_up_to = np.zeros(top_level + 1, np.uint32)
    # Every step is written and only a common one is kept, which avoids an unpredictable branch.
    n = np.uint64(0)
    for index in range(len(steps)):
        level, other_level = levels[index], other[steps[index]]
        equals = second_up_to[other_level]
        first[n], second[n], earlier_equals[n] = level, other_level, equals
        second_up_to[other_level] = equals + 1
        n += np.uint64(other_level > 0)
        first_up_to[level] = n
    second_up_to[0] = seen = 0
    for level in range(len(second_up_to)):
        seen += second_up_to[level]
        second_up_to[level] = seen
    return _Common(first[:n], second[:n], earlier_equals[:n], first_up_to, second_up_to)


@helper
def _rank_pair(common: _Common, u: Floats, v: Floats) -> float:
    """Fill in the pseudo-observations, and return tau-b."""
    first, second, earlier_equals, first_up_to, second_up_to = common
    n = len(first)
    total = n * (n - 1) // 2
    first_ties, second_ties = _tied_pairs(first_up_to), _tied_pairs(second_up_to)
    if total in (first_ties, second_ties):
        return np.nan

    scale = 0.5 / (n + 1)
    by_second = np.empty(n, np.uint64)
    for index in range(n):
        one, other = np.uint32(first[index] - 1), np.uint32(second[index] - 1)
        below = second_up_to[other]
        u[index] = np.int64(first_up_to[one] + first_up_to[first[index]] + 1) * scale
        v[index] = np.int64(below + second_up_to[second[index]] + 1) * scale
        by_second[below + earlier_equals[index]] = np.uint64(other) << np.uint64(32) | one
    discordant, joint_ties = _discordant_pairs(by_second, first_up_to)
    untied = total - first_ties - second_ties + joint_ties
    return (untied - 2 * discordant) / np.sqrt(float(total - first_ties) * (total - second_ties))


@helper
def _tied_pairs(up_to: Integers) -> int:
    twice = 0
    for level in range(len(up_to) - 1):
        count = np.int64(up_to[level + 1]) - np.int64(up_to[level])
        twice += int(count * (count - 1))
    return twice // 2


@helper
def _discordant_pairs(by_second: Integers, next_place: Integers) -> tuple[int, int]:
    """Count discordant and jointly tied pairs among sorted `(second, first)` levels.

    Each value takes the next free place of its first level, so ties are never out of order. The
    places taken are one bit each, in words of 64 under a binary tree that counts them.
    """
    depth = 0
    while 64 << depth < len(by_second):
        depth += 1
    taken = np.zeros(1 << depth, np.uint64)
    tree = np.zeros(1 << depth, np.int64)
    one = np.uint64(1)
    discordant = joint_ties = run = 0
    previous = ~np.uint64(0)
    for both in by_second:
        place = next_place[np.uint32(both)]
        next_place[np.uint32(both)] = place + 1
        word, bit = np.uint64(place) >> np.uint64(6), np.uint64(place) & np.uint64(63)
        discordant += _count_bits(taken[word] >> bit)
        taken[word] |= one << bit
        node = word + np.uint64(len(taken))
        while node > one:
            # A node counts the places taken under its right child.
            is_right = np.int64(node & one)
            node >>= one
            discordant += tree[node] & (is_right - 1)
            tree[node] += is_right
        run = (run + 1) * (both == previous)
        joint_ties += run
        previous = both
    return discordant, joint_ties


@intrinsic  # type: ignore[untyped-decorator]
def _count_bits(typing_context: Any, word: Any = None) -> Any:
    return int64(word), lambda context, builder, signature, arguments: builder.ctpop(*arguments)
