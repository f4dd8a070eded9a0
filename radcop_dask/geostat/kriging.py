"""The kriging system of a few gauges, and on it ordinary kriging and kriging with external drift.

With the Cholesky factor `L` of the gauges' correlations, `L⁻¹ v` is the whitened `v`, and kriging
becomes a few dot products. `L` serves for as long as the same gauges report. The conditional method
and HIRAIN put their own correlations into the same `KrigingSystem`.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from radcop_dask.geostat.cholesky import (
    dot,
    factorise_row,
    row_start,
    solve,
    solve_transposed,
    substitute,
)
from radcop_dask.geostat.neighbours import Queue, distance, pick_from_queue, queue_gauges
from radcop_dask.geostat.variogram import Variogram, correlation
from radcop_dask.numerics.arrays import Floats, Integers, kernel_input
from radcop_dask.numerics.compiled import borrowing_helper, borrowing_kernel, helper

# The most variance, in sills, that an estimated slope may add. Beyond it the target's drift lies
# far outside the gauges', and the slope would extrapolate noise.
_MOST_SLOPE_VARIANCE = 4.0


class KrigingSystem(NamedTuple):
    """Room for the system of one target. Its first `count` rows are in use, one for each gauge.

    A model writes the gauges' covariances into the packed rows of `factor`, and their
    covariances with the target, whose variance is 1, into `target`. `factorise_system` turns
    these into `L`, and into the whitened `target` and `ones`.
    """

    factor: Floats
    ones: Floats
    target: Floats
    weights: Floats


class OrdinaryTerms(NamedTuple):
    """The variance that simple kriging explains, the mean's precision, the Lagrange multiplier."""

    explained: float
    precision: float
    multiplier: float


@helper
def new_system(size: int) -> KrigingSystem:
    """Make room for up to `size` gauges."""
    packed = np.empty(size * (size + 1) // 2)
    return KrigingSystem(packed, np.empty(size), np.empty(size), np.empty(size))


@borrowing_helper
def factorise_system(system: KrigingSystem, start: int, count: int) -> None:
    """Factorise and whiten the rows from `start` on. A row depends on the earlier ones only."""
    factor, ones, target, _ = system
    for row in range(start, count):
        factorise_row(factor, row)
        ones[row] = 1.0
        substitute(factor, ones, row)
        substitute(factor, target, row)


@borrowing_helper
def whiten(system: KrigingSystem, count: int, vector: Floats) -> None:
    """Replace `v` by `L⁻¹ v`."""
    solve(system.factor, vector[:count])


@borrowing_helper
def simple_variance(system: KrigingSystem, count: int) -> float:
    """Return the kriging variance where the mean is known."""
    return 1 - dot(system.target, system.target, count)


@borrowing_helper
def ordinary_terms(system: KrigingSystem, count: int) -> OrdinaryTerms:
    """Return what follows from making the weights add up to 1, as the mean is unknown."""
    precision = weight_sum = explained = 0.0
    for row in range(count):
        precision += system.ones[row] ** 2
        weight_sum += system.ones[row] * system.target[row]
        explained += system.target[row] ** 2
    multiplier = (1 - weight_sum) / precision
    return OrdinaryTerms(explained, precision, multiplier)


@borrowing_helper
def ordinary_variance(terms: OrdinaryTerms) -> float:
    """Return the kriging variance where the mean is unknown."""
    return 1 - terms.explained + terms.multiplier**2 * terms.precision


@borrowing_helper
def whitened_weights(system: KrigingSystem, count: int, multiplier: float) -> None:
    """Set `weights` to `L'` times the kriging weights. A multiplier of 0 is simple kriging."""
    for row in range(count):
        system.weights[row] = system.target[row] + multiplier * system.ones[row]


@helper
def solve_weights(system: KrigingSystem, count: int, multiplier: float) -> None:
    """Set the weights: those of ordinary kriging, or with a multiplier of 0 of simple kriging."""
    whitened_weights(system, count, multiplier)
    solve_transposed(system.factor, system.weights[:count])


class Kriged(NamedTuple):
    """Estimates and their kriging variances, as `(time, target)`."""

    mean: Floats
    variance: Floats


class Drift(NamedTuple):
    """A covariate in the units of the values, as `(time, gauge)` and `(time, target)`."""

    at_gauges: Floats
    at_targets: Floats


def krige_points(
    targets: Floats,
    gauges: Floats,
    values: Floats,
    variogram: Variogram,
    neighbours: int,
    drift: Drift | None = None,
) -> Kriged:
    """Krige `values (time, gauge)` to the targets. Points are Cartesian, in km.

    The sill is the generalised least-squares variance of the neighbours around their trend, so the
    variance is 0 where they agree, and NaN where there is only one. Where the neighbours cannot
    tell the drift's slope, it is 1. Both results are NaN without a gauge or the target's drift.
    """
    if drift is None:  # An empty one spares compiling the kernel a second time.
        drift = Drift(np.empty((0, 0)), np.empty((0, 0)))
    else:
        values = np.where(np.isnan(drift.at_gauges), np.nan, values)
    drift = Drift(*(kernel_input(part, np.float32) for part in drift))
    count = max(min(neighbours, len(gauges)), 1)
    (ranks, solved), (rain, covariate) = np.empty((2, count), np.int64), np.zeros((2, count))
    room = _Room(new_system(count), Queue.empty(len(gauges)), ranks, solved, rain, covariate)
    result = np.full((2, len(values), len(targets)), np.nan, np.float32)
    points = kernel_input(targets, np.float64), kernel_input(gauges, np.float64)
    _krige(*points, kernel_input(values, np.float32), variogram, drift, room, result)
    return Kriged(*result)


class _Room(NamedTuple):
    """For one target: the `ranks` of its gauges that report, and those of the `solved` system."""

    system: KrigingSystem
    queue: Queue
    ranks: Integers
    solved: Integers
    rain: Floats
    covariate: Floats


@borrowing_kernel
def _krige(
    targets: Floats,
    gauges: Floats,
    values: Floats,
    variogram: Variogram,
    drift: Drift,
    room: _Room,
    result: Floats,
) -> None:
    system, queue, ranks, solved, rain, covariate = room
    near, km = queue.gauge, queue.km
    for target in range(len(targets)):
        queue_gauges(targets[target], gauges, queue)
        solved[0], ranked = -1, int64(0)
        for step in range(len(values)):
            count, ranked = pick_from_queue(values[step], queue, ranked, ranks)
            own_drift = 0.0
            is_dry = _gather(values[step], near, ranks, count, rain)
            if len(drift.at_gauges):
                own_drift = drift.at_targets[step, target]
                is_dry &= _gather(drift.at_gauges[step], near, ranks, count, covariate)
            if count == 0 or np.isnan(own_drift):
                continue
            if is_dry and count > 1:
                mean, variance = own_drift, 0.0
            else:
                _update(system, solved, ranks, count, near, km, gauges, variogram)
                mean, variance = _estimate(system, count, rain, covariate, own_drift)
            result[0, step, target], result[1, step, target] = mean, variance


@borrowing_helper
def _gather(values: Floats, near: Integers, ranks: Integers, count: int, out: Floats) -> bool:
    """Copy the picked values, and tell whether all are 0."""
    is_dry = True
    for row in range(count):
        out[row] = values[near[ranks[row]]]
        is_dry &= out[row] == 0
    return is_dry


@borrowing_helper
def _update(
    system: KrigingSystem,
    solved: Integers,
    ranks: Integers,
    count: int,
    near: Integers,
    km: Floats,
    gauges: Floats,
    variogram: Variogram,
) -> None:
    """Turn the system of the `solved` ranks into that of `ranks`, from the first that differs."""
    start = 0
    while start < count and solved[start] == ranks[start]:
        start += 1
    if start == count:
        return
    if count < len(solved):
        solved[count] = -1
    for row in range(start, count):
        solved[row], gauge = ranks[row], gauges[near[ranks[row]]]
        entries = system.factor[row_start(row) :]
        for column in range(row):
            apart = distance(gauge, gauges[near[ranks[column]]])
            entries[column] = correlation(variogram, apart)
        entries[row], system.target[row] = 1.0, correlation(variogram, km[ranks[row]])
    factorise_system(system, start, count)


@borrowing_helper
def _estimate(
    system: KrigingSystem, count: int, rain: Floats, drift: Floats, own_drift: float
) -> tuple[float, float]:
    """Krige the rain, and add the slope times what kriging the drift misses at the target."""
    variance = ordinary_variance(ordinary_terms(system, count))
    precision = dot(system.ones, system.ones, count)
    mean = _ordinary(system, count, precision, rain)
    missed = own_drift - _ordinary(system, count, precision, drift)
    spread, covariation = dot(drift, drift, count), dot(drift, rain, count)
    slope, freedom = 1.0, count - 1
    if count > 2 and spread > 1e-12 and missed**2 <= _MOST_SLOPE_VARIANCE * spread:
        slope, freedom = covariation / spread, count - 2
        variance += missed**2 / spread
    squares = max(dot(rain, rain, count) - 2 * slope * covariation + slope**2 * spread, 0.0)
    return mean + slope * missed, variance * squares / freedom if freedom else np.nan


@borrowing_helper
def _ordinary(system: KrigingSystem, count: int, precision: float, values: Floats) -> float:
    """Return the ordinary kriging estimate, and leave the whitened anomalies in `values`."""
    whiten(system, count, values)
    mean = dot(system.ones, values, count) / precision
    for row in range(count):
        values[row] -= mean * system.ones[row]
    return mean + dot(system.target, values, count)
