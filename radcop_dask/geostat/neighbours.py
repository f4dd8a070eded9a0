"""The nearest gauges that report at a step. Points are rows of Cartesian coordinates in km."""

import heapq
import math

import numpy as np

from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import helper, kernel

Queue = list[tuple[float, int]]

_CLOSEST_KM = 0.001


@helper
def distance(first: Floats, second: Floats) -> float:
    """Return the straight distance, which is within 0.01 % of that on the ground up to 300 km."""
    return math.sqrt(
        (first[0] - second[0]) ** 2 + (first[1] - second[1]) ** 2 + (first[2] - second[2]) ** 2
    )


@helper
def queue_gauges(target: Floats, gauges: Floats) -> Queue:
    """Queue the gauges by distance. A heap sorts no more of them than the steps need."""
    queue = [(distance(target, gauges[gauge]), gauge) for gauge in range(len(gauges))]
    heapq.heapify(queue)
    return queue


@helper
def pick_reporting(queue: Queue, order: Integers, values: Floats, picked: Integers) -> int:
    """Fill `picked` with the nearest gauges that have a value, and return how many there are.

    `order` keeps the gauges that have left the queue, from one call to the next.
    """
    count = 0
    for place in range(len(order)):
        if place == len(order) - len(queue):
            order[place] = heapq.heappop(queue)[1]
        if not np.isnan(values[order[place]]):
            picked[count] = order[place]
            count += 1
            if count == len(picked):
                break
    return count


@kernel
def inverse_distance_mean(
    targets: Floats, gauges: Floats, values: Floats, neighbours: int
) -> Floats:
    """Weight `values (time, gauge)` by `distance**-2`. NaN where no gauge reports."""
    means = np.empty((len(values), len(targets)))
    order, picked = np.empty(len(gauges), np.int64), np.empty(neighbours, np.int64)
    for target in range(len(targets)):
        queue = queue_gauges(targets[target], gauges)
        for step in range(len(values)):
            total = weights = 0.0
            for gauge in picked[: pick_reporting(queue, order, values[step], picked)]:
                weight = 1 / max(distance(targets[target], gauges[gauge]), _CLOSEST_KM) ** 2
                total += weight * values[step, gauge]
                weights += weight
            means[step, target] = total / weights if weights else np.nan
    return means
