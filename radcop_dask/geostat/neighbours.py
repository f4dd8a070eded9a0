"""The gauges nearest to a place, and those of them that report at a step.

Points are rows of Cartesian coordinates in km. `nearest` finds a place's candidates once, and at
each step `pick_reporting` takes the first of them that have a value. Where no number of candidates
is sure to be enough, they come from a queue as they are needed.
"""

import heapq
import math
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import borrowing_helper, helper, kernel

_Queue = list[tuple[float, int]]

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


@helper
def distance(first: Floats, second: Floats) -> float:
    """Return the straight distance, which is within 0.01 % of that on the ground up to 300 km."""
    return math.sqrt(
        (first[0] - second[0]) ** 2 + (first[1] - second[1]) ** 2 + (first[2] - second[2]) ** 2
    )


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


@helper
def queue_gauges(target: Floats, gauges: Floats) -> _Queue:
    """Queue all gauges by distance, and equally distant ones by their number.

    The queue serves searches that must find their gauges however many are missing. Asking
    `nearest` for ever more candidates is faster while most gauges report, but up to 25 % slower
    in an outage, and orders ties differently.
    """
    queue = [(distance(target, gauges[gauge]), gauge) for gauge in range(len(gauges))]
    heapq.heapify(queue)
    return queue


@helper
def pick_more(
    values: Floats, gauges: Integers, km: Floats, queue: _Queue, ranks: Integers, count: int
) -> int:
    """Go on where `pick_reporting` ran out, by moving gauges from the queue to the candidates."""
    while queue and count < len(ranks):
        ranks[count] = rank = len(gauges) - len(queue)
        km[rank], gauges[rank] = heapq.heappop(queue)
        count += not np.isnan(values[gauges[rank]])
    return count


@kernel
def inverse_distance_mean(
    targets: Floats, gauges: Floats, values: Floats, neighbours: int
) -> Floats:
    """Weight `values (time, gauge)` by `distance**-2`. NaN where no gauge reports."""
    means = np.empty((len(values), len(targets)))
    near, km = np.empty(len(gauges), np.int64), np.empty(len(gauges))
    ranks = np.empty(neighbours, np.int64)
    for target in range(len(targets)):
        queue = queue_gauges(targets[target], gauges)
        for step in range(len(values)):
            ranked = len(gauges) - len(queue)
            count = pick_reporting(values[step], near[:ranked], km, np.inf, ranks)
            if queue and count < neighbours:
                count = pick_more(values[step], near, km, queue, ranks, count)
            total = weights = 0.0
            for index in range(count):
                weight = 1 / max(km[ranks[index]], _CLOSEST_KM) ** 2
                total += weight * values[step, near[ranks[index]]]
                weights += weight
            means[step, target] = total / weights if weights else np.nan
    return means
