"""Ordinary kriging and kriging with external drift, from the nearest gauges of each step.

With the Cholesky factor `L` of the gauges' correlations, `L⁻¹ v` is the whitened `v`, and kriging
becomes a few dot products. `L` serves for as long as the same gauges report.
"""

import math
from typing import NamedTuple

import numpy as np

from radcop_dask.geostat.neighbours import distance, pick_reporting, queue_gauges
from radcop_dask.geostat.variogram import Variogram, correlation
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import helper, kernel

# The most variance, in sills, that an estimated slope may add. Beyond it the target's drift lies
# far outside the gauges', and the slope would extrapolate noise.
MOST_SLOPE_VARIANCE = 4.0


class Kriged(NamedTuple):
    """Estimates and their kriging variances, as `(time, target)`."""

    mean: Floats
    variance: Floats


class Drift(NamedTuple):
    """A covariate in the units of the values, as `(time, gauge)` and `(time, target)`."""

    at_gauges: Floats
    at_targets: Floats


class _System(NamedTuple):
    """The factor `L`, and whitened by it a vector of ones and the correlations with the target."""

    factor: Floats
    ones: Floats
    target: Floats


def krige_points(
    targets: Floats,
    gauges: Floats,
    values: Floats,
    variogram: Variogram,
    neighbours: int,
    drift: Drift | None = None,
) -> Kriged:
    """Krige `values (time, gauge)` to the targets. Points are as in `nearest`.

    The sill is the generalised least-squares variance of the neighbours around their trend, so the
    variance is 0 where they agree, and NaN where there is only one. Where the neighbours cannot
    tell the drift's slope, it is 1. Both results are NaN without a gauge or the target's drift.
    """
    if drift is None:  # An empty one spares compiling the kernel a second time.
        drift = Drift(np.empty((0, 0)), np.empty((0, 0)))
    else:
        values = np.where(np.isnan(drift.at_gauges), np.nan, values)
    drift = Drift(*(np.ascontiguousarray(part, np.float32) for part in drift))
    values = np.ascontiguousarray(values, np.float32)
    neighbours = max(min(neighbours, len(gauges)), 1)
    return Kriged(*_krige(targets, gauges, values, variogram, neighbours, drift))


@kernel
def _krige(
    targets: Floats,
    gauges: Floats,
    values: Floats,
    variogram: Variogram,
    neighbours: int,
    drift: Drift,
) -> Floats:
    result = np.full((2, len(values), len(targets)), np.nan, np.float32)
    order = np.empty(len(gauges), np.int64)
    picked, solved = np.empty(neighbours, np.int64), np.empty(neighbours, np.int64)
    system = _System(np.empty((neighbours, neighbours)), np.empty(neighbours), np.empty(neighbours))
    rain, covariate = np.empty(neighbours), np.zeros(neighbours)
    for target in range(len(targets)):
        queue = queue_gauges(targets[target], gauges)
        solved[:] = -1
        for step in range(len(values)):
            count = pick_reporting(queue, order, values[step], picked)
            own_drift = 0.0
            is_dry = _gather(values[step], picked, count, rain)
            if len(drift.at_gauges):
                own_drift = drift.at_targets[step, target]
                is_dry &= _gather(drift.at_gauges[step], picked, count, covariate)
            if count == 0 or np.isnan(own_drift):
                continue
            if is_dry and count > 1:
                mean, variance = own_drift, 0.0
            else:
                _update(system, solved, picked, count, targets[target], gauges, variogram)
                mean, variance = _estimate(system, count, rain, covariate, own_drift)
            result[0, step, target], result[1, step, target] = mean, variance
    return result


@helper
def _gather(values: Floats, picked: Integers, count: int, out: Floats) -> bool:
    """Copy the picked values, and tell whether all are 0."""
    is_dry = True
    for row in range(count):
        out[row] = values[picked[row]]
        is_dry &= out[row] == 0
    return is_dry


@helper
def _update(
    system: _System,
    solved: Integers,
    picked: Integers,
    count: int,
    target: Floats,
    gauges: Floats,
    variogram: Variogram,
) -> None:
    """Turn the system of the `solved` gauges into that of the `picked` ones."""
    factor, ones, to_target = system
    for row in range(count):
        # A row depends on the nearer gauges only, so those before the first change are kept.
        if solved[row] == picked[row]:
            continue
        solved[row], solved[row + 1 :] = picked[row], -1
        gauge = gauges[picked[row]]
        for column in range(row):
            between = correlation(variogram, distance(gauge, gauges[picked[column]]))
            factor[row, column] = _substitute(factor, column, between, factor[row])
        factor[row, row] = math.sqrt(1 - _dot(factor[row], factor[row], row))
        ones[row] = _substitute(factor, row, 1.0, ones)
        between = correlation(variogram, distance(gauge, target))
        to_target[row] = _substitute(factor, row, between, to_target)


@helper
def _estimate(
    system: _System, count: int, rain: Floats, drift: Floats, own_drift: float
) -> tuple[float, float]:
    """Krige the rain, and add the slope times what kriging the drift misses at the target."""
    _, ones, target = system
    mean = _ordinary(system, count, rain)
    missed = own_drift - _ordinary(system, count, drift)
    variance = 1 - _dot(target, target, count)
    variance += (1 - _dot(target, ones, count)) ** 2 / _dot(ones, ones, count)
    spread, shared = _dot(drift, drift, count), _dot(drift, rain, count)
    slope, freedom = 1.0, count - 1
    if count > 2 and spread > 1e-12 and missed**2 <= MOST_SLOPE_VARIANCE * spread:
        slope, freedom = shared / spread, count - 2
        variance += missed**2 / spread
    squares = max(_dot(rain, rain, count) - 2 * slope * shared + slope**2 * spread, 0.0)
    return mean + slope * missed, variance * squares / freedom if freedom else np.nan


@helper
def _ordinary(system: _System, count: int, values: Floats) -> float:
    """Return the ordinary kriging estimate, and leave the whitened anomalies in `values`."""
    factor, ones, target = system
    for row in range(count):
        values[row] = _substitute(factor, row, values[row], values)
    level = _dot(ones, values, count) / _dot(ones, ones, count)
    for row in range(count):
        values[row] -= level * ones[row]
    return level + _dot(target, values, count)


@helper
def _substitute(factor: Floats, row: int, value: float, whitened: Floats) -> float:
    """Whiten one entry of a vector, given its whitened entries before `row`."""
    return (value - _dot(factor[row], whitened, row)) / factor[row, row]


@helper
def _dot(first: Floats, second: Floats, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += first[index] * second[index]
    return total
