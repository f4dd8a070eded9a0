"""The gauges nearest to a place, and those of them that report at a step.

Points are rows of Cartesian coordinates in km. `nearest` finds a place's candidates once, and at
each step `pick_reporting` takes the first of them that have a value. Where no number of candidates
is sure to be enough, they come from a queue as they are needed.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numba import int64
from scipy.spatial import KDTree

from radcop_dask.numerics.arrays import Floats, Integers, kernel_input
from radcop_dask.numerics.compiled import borrowing_helper, borrowing_kernel

_CLOSEST_KM = 0.001


class Nearest(NamedTuple):
    """Gauges and their distances as `(place, rank)`, the nearest first.

    Where the gauges in reach run out, the distance is infinite and the gauge must not be used.
    """

    gauge: Integers
    km: Floats

    def without(self, excluded: Integers) -> Self:
        """Move one gauge per place, such as the place itself, out of reach and to the row's end."""
        # Gauges at one position come in any order, so a gauge need not be its own first.
        km = np.where(self.gauge == excluded[:, None], np.inf, self.km)
        order = np.argsort(km, axis=1, kind="stable")
        gauge = np.take_along_axis(self.gauge, order, axis=1)
        return type(self)(gauge, np.take_along_axis(km, order, axis=1))


def nearest(
    places: Floats, gauges: Floats, ranks: int | list[int], reach_km: float = np.inf
) -> Nearest:
    """Find the first `ranks` gauges of each place, or those of the listed ranks, counted from 1.

    The order of equally distant gauges is repeatable, but depends on the highest rank asked for.
    """
    listed = ranks if isinstance(ranks, list) else range(1, ranks + 1)
    km, gauge = KDTree(gauges).query(places, listed, distance_upper_bound=reach_km)
    return Nearest(gauge, km)


@borrowing_helper
def distance(first: Floats, second: Floats) -> float:
    """Return the straight distance, which is within 0.01 % of that on the ground up to 300 km."""
    x, y, z = first[0] - second[0], first[1] - second[1], first[2] - second[2]
    return math.sqrt(x * x + y * y + z * z)


@borrowing_helper
def pick_reporting(
    values: Floats, gauges: Integers, km: Floats, reach_km: float, ranks: Integers
) -> int:
    """Fill `ranks` with those of the nearest candidates that have a value, and return their count.

    `gauges` and `km` are one place's candidates, and `values` has an entry for every gauge.
    """
    count = 0
    for rank in range(len(gauges)):
        if count == len(ranks) or km[rank] >= reach_km:
            break
        # Written always and kept only with a value, which avoids an unpredictable branch.
        # Unsigned indices spare the test for a negative one.
        ranks[np.uint64(count)] = rank
        count += not np.isnan(values[np.uint64(gauges[rank])])
    return count


class Queue(NamedTuple):
    """Room for all gauges by their distance from one target, and ties by their number.

    `gauge` and `km` hold the candidates that are ranked so far, and the heap the others. The queue
    serves searches that must find their gauges however many are missing. Asking `nearest` for ever
    more candidates is up to 25 % slower in an outage.
    """

    gauge: Integers
    km: Floats
    heap_gauge: Integers
    heap_km: Floats

    @classmethod
    def empty(cls, gauges: int) -> Self:
        """Make room for so many gauges."""
        (gauge, heap_gauge), (km, heap_km) = np.empty((2, gauges), np.int64), np.empty((2, gauges))
        return cls(gauge, km, heap_gauge, heap_km)


@borrowing_helper
def queue_gauges(target: Floats, gauges: Floats, queue: Queue) -> None:
    """Put all gauges on the heap."""
    for gauge in range(len(gauges)):
        queue.heap_gauge[gauge], queue.heap_km[gauge] = gauge, distance(target, gauges[gauge])
    for index in range(len(gauges) // 2 - 1, -1, -1):
        _sift_down(queue.heap_gauge, queue.heap_km, index, len(gauges))


@borrowing_helper
def pick_from_queue(values: Floats, queue: Queue, ranked: int, ranks: Integers) -> tuple[int, int]:
    """Do what `pick_reporting` does, and rank more gauges as needed. Return both counts."""
    gauge, km, heap_gauge, heap_km = queue
    count = rank = 0
    while count < len(ranks) and rank < len(gauge):
        if rank == ranked:
            gauge[rank], km[rank], ranked = heap_gauge[0], heap_km[0], ranked + 1
            left = len(gauge) - ranked
            heap_gauge[0], heap_km[0] = heap_gauge[left], heap_km[left]
            _sift_down(heap_gauge, heap_km, int64(0), left)
        ranks[count] = rank
        count += not np.isnan(values[gauge[rank]])
        rank += 1
    return count, ranked


@borrowing_helper
def _sift_down(gauge: Integers, km: Floats, at: int, size: int) -> None:
    """Restore a binary heap below one entry. Numba takes seconds to compile `heapq`."""
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and _is_before(gauge, km, child + 1, child):
            child += 1
        if not _is_before(gauge, km, child, at):
            break
        gauge[at], gauge[child], km[at], km[child] = gauge[child], gauge[at], km[child], km[at]
        at = child


@borrowing_helper
def _is_before(gauge: Integers, km: Floats, first: int, second: int) -> bool:
    return km[first] < km[second] or (km[first] == km[second] and gauge[first] < gauge[second])


def inverse_distance_mean(
    targets: Floats, gauges: Floats, values: Floats, neighbours: int
) -> Floats:
    """Weight `values (time, gauge)` by `distance**-2`. NaN where no gauge reports."""
    means, ranks = np.empty((len(values), len(targets))), np.empty(neighbours, np.int64)
    targets, gauges, values = (kernel_input(each, np.float64) for each in (targets, gauges, values))
    _weigh(targets, gauges, values, Queue.empty(len(gauges)), ranks, means)
    return means


@borrowing_kernel
def _weigh(
    targets: Floats, gauges: Floats, values: Floats, queue: Queue, ranks: Integers, means: Floats
) -> None:
    for target in range(len(targets)):
        queue_gauges(targets[target], gauges, queue)
        ranked = int64(0)
        for step in range(len(values)):
            count, ranked = pick_from_queue(values[step], queue, ranked, ranks)
            total = weights = 0.0
            for index in range(count):
                km = max(queue.km[ranks[index]], _CLOSEST_KM)
                total += values[step, queue.gauge[ranks[index]]] / (km * km)
                weights += 1 / (km * km)
            means[step, target] = total / weights if weights else np.nan
