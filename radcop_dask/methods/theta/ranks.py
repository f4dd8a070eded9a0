"""Ranks and Kendall's tau of many gauge-cell pairs, on the steps where both are wet.

Every series is sorted once and its values are replaced by levels: 1 for the smallest, equal for
ties. Any pair is then ranked by counting, in time linear in its length.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import int64, void
from numba.extending import intrinsic

from radcop_dask.numerics.arrays import Floats, Integers, aligned_empty
from radcop_dask.numerics.compiled import borrowing_helper, borrowing_kernel
from radcop_dask.numerics.wet import WetSeries

# Sums of tips differ in their last float32 digits, and are still the same reading.
_TIE_TOLERANCE = 5e-7
# Small enough that a copula's fit finds the ranks still in the processor's cache.
_OBSERVATIONS_PER_BATCH = 2**17
# The tree that counts discordant pairs has this many children to a node: one vector of counts.
_CHILD_BITS = 4
_CHILDREN = 2**_CHILD_BITS
# Values go into these in turn, so that none waits for the last one's vector to be stored.
_TREES = 4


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
    series = cells.offsets, cell_steps, cell_levels, gauge_levels, gauge_levels.max(axis=1)

    pairs = np.ascontiguousarray(neighbours, np.int64)
    counts, tau = np.zeros(pairs.size, np.int64), np.full(pairs.size, np.nan)
    ends = np.empty(pairs.size, np.int64)
    longest = int(max(cells.counts.max(initial=0), gauges.counts.max(initial=0)))
    u, v = np.empty((2, _OBSERVATIONS_PER_BATCH + longest))
    scratch, first = _Scratch.of(longest), 0
    while first < pairs.size:
        end = _rank(*series, pairs, max(min_pairs, 2), first, scratch, u, v, ends, counts, tau)
        offsets, batch = np.append(0, ends[first:end]), slice(first, end)
        yield RankedPairs(u[: offsets[-1]], v[: offsets[-1]], offsets, counts[batch], tau[batch])
        first = end


def _sort_into_levels(series: WetSeries) -> tuple[Integers, Integers]:
    """Return each series' steps in the order of its values, and the levels of those values."""
    # NumPy sorts plain integers many times faster than it, or numba, sorts indices.
    keys = np.empty(len(series.steps), np.int64)
    _sort_keys(series.values, series.steps, keys)
    bounds = np.column_stack([series.offsets[:-1], series.offsets[1:]])
    for start, stop in bounds[series.counts > 1].tolist():
        keys[start:stop].sort()
    steps, levels = np.empty((2, len(keys)), np.uint32)
    _number_levels(keys, series.offsets, steps, levels)
    return steps, levels


@borrowing_helper
def _in_float_order(bits: int) -> int:
    """Make a float32's bits order like its value, or undo that."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


@borrowing_kernel
def _sort_keys(values: Floats, steps: Integers, keys: Integers) -> None:
    for index in range(len(values)):
        bits = np.int64(np.float32(values[index]).view(np.int32))
        keys[index] = _in_float_order(int(bits)) << 32 | np.int64(steps[index])


@borrowing_kernel
def _number_levels(keys: Integers, offsets: Integers, steps: Integers, levels: Integers) -> None:
    for series in range(len(offsets) - 1):
        level, previous = 0, -np.inf
        for place in range(offsets[series], offsets[series + 1]):
            value = float(np.int32(_in_float_order(keys[place] >> 32)).view(np.float32))
            level += value - previous > _TIE_TOLERANCE * abs(value)
            steps[place], levels[place], previous = keys[place] & 0xFFFFFFFF, level, value


class _Scratch(NamedTuple):
    """Room for ranking one pair. Its first side is the cell, and its second the gauge."""

    by_first: Integers  # Both levels of each common step, the second in the upper 32 bits.
    by_second: Integers  # The same, sorted. After that, `by_first` is free for their places.
    first_up_to: Integers  # By level: how many values are at or below it.
    second_up_to: Integers
    first_rank: Floats  # By level: its pseudo-observation.
    second_rank: Floats
    next_place: Integers  # By level: where its next value goes in a counting sort.
    taken: Integers
    trees: Integers

    @classmethod
    def of(cls, longest: int) -> "_Scratch":
        """Make room for series of up to so many values."""
        by_first, by_second, taken = np.empty((3, longest + 1), np.uint64)
        first_up_to, second_up_to, next_place = np.zeros((3, longest + 2), np.uint32)
        first_rank, second_rank = np.empty((2, longest + 1))
        # A tree has fewer leaves than a quarter of the values, and fewer nodes above those.
        nodes = _CHILDREN * (longest // (2 * _CHILDREN) + 2)
        trees = aligned_empty((_TREES, nodes), np.uint32)
        by_level = first_up_to, second_up_to, first_rank, second_rank, next_place
        return cls(by_first, by_second, *by_level, taken, trees)


@borrowing_kernel
def _rank(
    cell_offsets: Integers,
    cell_steps: Integers,
    cell_levels: Integers,
    gauge_levels: Integers,
    top_levels: Integers,
    neighbours: Integers,
    min_pairs: int,
    first_pair: int,
    scratch: _Scratch,
    u: Floats,
    v: Floats,
    ends: Integers,
    counts: Integers,
    tau: Floats,
) -> int:
    """Rank pairs from `first_pair` on until a batch is full, and return the next one."""
    by_first, first_up_to = scratch.by_first, scratch.first_up_to
    pair, filled = first_pair, 0
    while pair < len(tau) and filled < _OBSERVATIONS_PER_BATCH:
        cell = pair // neighbours.shape[1]
        gauge = neighbours[cell, pair - cell * neighbours.shape[1]]
        # Every step is written and only a common one is kept, which avoids an unpredictable branch.
        n, start, stop = np.uint64(0), cell_offsets[cell], cell_offsets[cell + 1]
        for index in range(np.uint64(start), np.uint64(stop)):
            level, other = cell_levels[index], gauge_levels[gauge, cell_steps[index]]
            by_first[n] = np.uint64(other) << np.uint64(32) | level
            n += np.uint64(other > 0)
            first_up_to[level] = n
        counts[pair] = n
        if counts[pair] >= min_pairs:
            first_top, second_top = cell_levels[stop - 1], top_levels[gauge]
            _sort_by_second(scratch, counts[pair], second_top)
            tau[pair] = _rank_pair(
                scratch, counts[pair], first_top, second_top, u[filled:], v[filled:]
            )
            filled += 0 if np.isnan(tau[pair]) else counts[pair]
        ends[pair] = filled
        pair += 1
    return pair


@borrowing_helper
def _sort_by_second(scratch: _Scratch, n: int, top_level: int) -> None:
    """Fill in `by_second` and `second_up_to`, by a counting sort."""
    by_first, by_second, _, up_to, _, _, next_place, _, _ = scratch
    for level in range(top_level + 1):
        up_to[level] = 0
    for index in range(n):
        up_to[by_first[index] >> np.uint64(32)] += 1
    seen = 0
    for level in range(top_level + 1):
        next_place[level] = seen
        seen += up_to[level]
        up_to[level] = seen
    for index in range(n):
        both = by_first[index]
        place = next_place[both >> np.uint64(32)]
        next_place[both >> np.uint64(32)] = place + 1
        by_second[place] = both


@borrowing_helper
def _rank_pair(
    scratch: _Scratch, n: int, first_top: int, second_top: int, u: Floats, v: Floats
) -> float:
    """Fill in the pseudo-observations, and return tau-b, which is NaN if a side is constant."""
    places, by_second, first_up_to, second_up_to, first_rank, second_rank, next_place, _, _ = (
        scratch
    )
    total = n * (n - 1) // 2
    first_untied = total - _average_ranks(first_up_to, first_top, first_rank)
    second_untied = total - _average_ranks(second_up_to, second_top, second_rank)
    for level in range(first_top):
        next_place[level + 1] = first_up_to[level]
    # Each value takes the next free place of its first level, so ties are never out of order.
    previous, joint_ties, run = np.uint64(0), 0, 0
    for index in range(n):
        both = by_second[index]
        first, second = np.uint32(both), both >> np.uint64(32)
        u[index], v[index] = first_rank[first], second_rank[second]
        places[index] = place = next_place[first]
        next_place[first] = place + 1
        run = run + 1 if both == previous else 0
        joint_ties += run
        previous = both
    untied = first_untied + second_untied - total + joint_ties
    discordant = _count_inversions(places[:n], scratch.taken, scratch.trees)
    return (untied - 2 * discordant) / np.sqrt(np.float64(first_untied) * second_untied)


@borrowing_helper
def _count_inversions(places: Integers, taken: Integers, trees: Integers) -> int:
    """Count the pairs of a permutation that are out of order.

    The places taken so far are one bit each, in words of 64 under a tree. A node of the tree
    counts the places taken under its later siblings.
    """
    leaves = _CHILDREN
    while 64 * leaves < len(places):
        leaves *= _CHILDREN
    for index in range(2 * leaves):
        for tree in range(_TREES):
            trees[tree, index] = 0
    for index in range(len(places) // 64 + 1):
        taken[index] = 0
    one, inversions = np.uint64(1), 0
    for index in range(len(places)):
        word, bit = places[index] >> np.uint64(6), places[index] & np.uint64(63)
        inversions += _count_bits(taken[word] >> bit)
        taken[word] |= one << bit
        node = word + np.uint64(leaves)
        while node > one:
            for tree in range(_TREES):
                inversions += trees[tree, node]
            _increment_earlier_siblings(trees[index & (_TREES - 1)], node)
            node >>= np.uint64(_CHILD_BITS)
    return inversions


@borrowing_helper
def _average_ranks(up_to: Integers, top_level: int, ranks: Floats) -> int:
    """Fill in each level's pseudo-observation, and return the number of tied pairs."""
    scale, twice_tied = 0.5 / (up_to[top_level] + 1), 0
    for level in range(top_level):
        below, count = np.int64(up_to[level]), np.int64(up_to[level + 1] - up_to[level])
        ranks[level + 1] = np.int32(2 * below + count + 1) * scale
        twice_tied += int(count * (count - 1))
    return twice_tied // 2


@intrinsic  # type: ignore[untyped-decorator]
def _count_bits(typing_context: Any, word: Any = None) -> Any:
    return int64(word), lambda context, builder, signature, arguments: builder.ctpop(*arguments)


@intrinsic  # type: ignore[untyped-decorator]
def _increment_earlier_siblings(typing_context: Any, tree: Any, node: Any = None) -> Any:
    """Do `tree[node - node % 16 : node] += 1` as one vector sum, which no loop compiles to."""
    counts = ir.VectorType(ir.IntType(32), _CHILDREN)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        node, lane = arguments[1], counts.element
        eldest = builder.and_(node, node.type(-_CHILDREN))
        own = builder.trunc(builder.sub(node, eldest), lane)
        in_first_lane = builder.insert_element(counts(None), own, lane(0))
        in_all_lanes = builder.shuffle_vector(in_first_lane, in_first_lane, counts(None))
        is_earlier = builder.icmp_signed("<", counts(list(range(_CHILDREN))), in_all_lanes)
        address = builder.bitcast(builder.gep(data, [eldest]), counts.as_pointer())
        total = builder.add(builder.load(address, align=4), builder.zext(is_earlier, counts))
        builder.store(total, address, align=4)

    return void(tree, node), generate
