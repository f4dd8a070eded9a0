"""Ordinary kriging from the nearest reporting gauges, tapered so that the field has no seams.

The correlation is exponential, with a range of four gauge spacings. A gauge's nugget grows
without bound as it nears the edge of the neighbourhood. Its weight is thus 0 at the moment another
gauge takes its place. A gauge's "rank" is its position by distance from the place that is kriged.

The standard deviation is `d = sqrt((Q + 0.12 Kz) (min(v, 2) + 0.3) / n)`. Here Q is the generalised
sum of squares of this step's gauges about their mean, Kz the kriged rain, v the kriging variance
for a sill of 1, and n the effective number of gauges.
"""

from typing import NamedTuple

import numpy as np

from radcop_dask.geostat.kriging import (
    KrigingSystem,
    ordinary_terms,
    ordinary_variance,
    whitened_weights,
)
from radcop_dask.geostat.neighbours import distance, nearest, pick_reporting
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import borrowing_helper, kernel

# Positions on the last axis. Gauges have the first four: z, x, b and θ. Kriged fields have all
# eight, with w, d, sqrt(w (1 - w)) and the taper weight.
RAIN, CELL, BOX, THETA, WET, LOCAL_SD, WET_SD, TAPER = range(8)
FIELDS = 8

NUGGET = 0.3
_NEIGHBOURS = 12
_CANDIDATES = 64  # One bit each in `_pattern`.
_RANGE_IN_SPACINGS = 4.0
_REACH_IN_SPACINGS, _LEAST_REACH_KM = 6.0, 60.0
_SCATTER_PER_RAIN = 0.12
_MOST_VARIANCE = 2.0


class Candidates(NamedTuple):
    """Each place's nearest gauges as `(place, rank)`. Only those nearer than `limit` count."""

    gauge: Integers
    km: Floats
    limit: Floats
    are_gauges: bool  # For leave-one-out: skip the steps at which the place's own gauge is missing.


class Network(NamedTuple):
    """Gauges as points in km, their nuggets, and the usual distance between them."""

    points: Floats
    nugget: Floats
    spacing: float

    def candidates(self, places: Floats | None = None) -> Candidates:
        """Find the gauges around places, or by default the other gauges around each gauge."""
        reach = max(_REACH_IN_SPACINGS * self.spacing, _LEAST_REACH_KM)
        found = nearest(self.points if places is None else places, self.points, _CANDIDATES, reach)
        limit = np.minimum(found.km[:, -1] + 1e-4, reach)
        gauge, km = found.without(np.arange(len(self.points))) if places is None else found
        return Candidates(gauge.astype(np.int32), km.astype(np.float32), limit, places is None)

    def with_nuggets_times(self, factor: float) -> "Network":
        """Return the network with larger or smaller nuggets."""
        return self._replace(nugget=factor * self.nugget)

    def krige(self, values: Floats, candidates: Candidates) -> Floats:
        """Turn `values (time, gauge, 4)` into `(time, place, FIELDS)`; 0 with no gauge in reach."""
        fields = np.zeros((len(values), len(candidates.limit), FIELDS), np.float32)
        length = _RANGE_IN_SPACINGS * self.spacing
        _krige(values, self.points, self.nugget.astype(np.float64), length, candidates, fields)
        return fields

    def krige_constants(self, values: Floats, candidates: Candidates) -> Floats:
        """Krige up to three properties `(gauge, property)`. They fade to 0 out of reach.

        They may be negative, and a gauge with a missing one does not count.
        """
        as_step = np.zeros((1, len(values), 4), np.float32)
        as_step[0, :, RAIN] = np.where(np.isnan(values).any(axis=1), np.nan, 1)
        as_step[0, :, CELL : CELL + values.shape[1]] = values
        kriged = self.krige(as_step, candidates._replace(are_gauges=False))[0]
        return kriged[:, TAPER, None] * kriged[:, CELL : CELL + values.shape[1]]


def median_spacing(points: Floats) -> float:
    """Return the median distance to the fourth nearest other site; 10 km if there are too few."""
    sites = np.unique(points, axis=0)
    if len(sites) < 5:
        return 10.0
    return max(float(np.median(nearest(sites, sites, 5).km[:, 4])), 1.0)


class _Workspace(NamedTuple):
    """Room for one place. `ranks` are those of the candidates that report, and of the next one.

    `between` and `to_place` cache the candidates' correlations, as far as they have been needed.
    Ranks and gauges are unsigned in the inner loops, which spares the test for a negative index.
    """

    ranks: Integers
    whitened: Floats
    between: Floats
    to_place: Floats


@kernel
def _krige(
    values: Floats, points: Floats, nugget: Floats, length: float, near: Candidates, fields: Floats
) -> None:
    factor = np.empty((_NEIGHBOURS, _NEIGHBOURS))
    system = KrigingSystem(
        factor, np.empty(_NEIGHBOURS), np.empty(_NEIGHBOURS), np.empty(_NEIGHBOURS)
    )
    work = _Workspace(
        np.empty(_NEIGHBOURS + 1, np.uint32),
        np.empty(_NEIGHBOURS),
        np.empty((_CANDIDATES, _CANDIDATES)),
        np.empty(_CANDIDATES),
    )
    ranks = work.ranks
    for place in range(len(near.limit)):
        gauges, km, limit = near.gauge[place], near.km[place], near.limit[place]
        solved, correlated, scatter_scale, precision = np.uint64(0), 0, 0.0, 0.0
        for step in range(len(values)):
            if near.are_gauges and np.isnan(values[step, place, RAIN]):
                continue
            picked = pick_reporting(values[step, :, RAIN], gauges, km, limit, ranks)
            if picked == 0:
                continue
            count = min(picked, _NEIGHBOURS)
            closeness = min(1.5 * (1 - km[ranks[0]] / limit), 1.0)
            fields[step, place, TAPER] = closeness**2 * (3 - 2 * closeness)
            if _is_dry(values[step], gauges, ranks, count):
                continue
            pattern = _pattern(ranks, picked)
            if pattern != solved:
                while correlated <= ranks[count - 1]:
                    _correlate(work, correlated, gauges, km, points, length)
                    correlated += 1
                edge = km[ranks[count]] + 1e-4 if picked > count else limit
                scatter_scale, precision = _solve(system, work, count, edge, gauges, km, nugget)
                solved = pattern
            out = fields[step, place]
            _estimate(system, work, count, values[step], gauges, scatter_scale, precision, out)


@borrowing_helper
def _is_dry(values: Floats, gauges: Integers, ranks: Integers, count: int) -> bool:
    """Tell whether neither the gauges nor the radar around them have rain."""
    for row in range(count):
        gauge = np.uint64(gauges[ranks[row]])
        if values[gauge, RAIN] + values[gauge, BOX] != 0:
            return False
    return True


@borrowing_helper
def _pattern(ranks: Integers, count: int) -> np.uint64:
    """Set one bit for each rank. The system stays solved while this pattern is the same."""
    pattern = np.uint64(0)
    for row in range(count):
        pattern |= np.uint64(1) << np.uint64(ranks[row])
    return pattern


@borrowing_helper
def _correlate(
    work: _Workspace, rank: int, gauges: Integers, km: Floats, points: Floats, length: float
) -> None:
    work.to_place[rank] = np.exp(-km[rank] / length)
    point = points[gauges[rank]]
    for nearer in range(rank):
        apart = distance(point, points[np.uint64(gauges[nearer])])
        work.between[rank, nearer] = np.exp(-apart / length)


@borrowing_helper
def _solve(
    system: KrigingSystem,
    work: _Workspace,
    count: int,
    edge: float,
    gauges: Integers,
    km: Floats,
    nugget: Floats,
) -> tuple[float, float]:
    """Find the weights. Return the factor `(min(v, 2) + 0.3) / n`, and the mean's precision."""
    factor, ranks, effective_count = system.factor, work.ranks, 0.0
    for row in range(count):
        rank = ranks[row]
        edge_ratio, noise = (km[rank] / edge) ** 4, nugget[gauges[rank]]
        for column in range(row):
            factor[row, column] = work.between[rank, ranks[column]]
        # The added nugget is 0 at the place, and grows without bound towards the edge.
        added = (noise + 1 - work.to_place[rank]) * edge_ratio**2 / (1 - edge_ratio)
        factor[row, row] = 1 + noise + added
        system.target[row] = work.to_place[rank]
        effective_count += 1 - edge_ratio**4
    _factorise(system, count)
    terms = ordinary_terms(system, count)
    whitened_weights(system, count, terms.multiplier)
    _solve_transposed(factor, system.weights, count)
    variance = min(ordinary_variance(terms), _MOST_VARIANCE)
    return (variance + NUGGET) / max(effective_count, 1.0), terms.precision


@borrowing_helper
def _estimate(
    system: KrigingSystem,
    work: _Workspace,
    count: int,
    values: Floats,
    gauges: Integers,
    scatter_scale: float,
    precision: float,
    out: Floats,
) -> None:
    """Fill one place's fields at one step. The scatter is that of the gauges around their mean."""
    rain = cell = box = theta = wet = squares = along_mean = 0.0
    for row in range(count):
        gauge, weight = np.uint64(gauges[work.ranks[row]]), system.weights[row]
        sqrt_rain = float(values[gauge, RAIN])
        rain += weight * sqrt_rain
        wet += weight * (sqrt_rain > 0)
        cell += weight * values[gauge, CELL]
        box += weight * values[gauge, BOX]
        theta += weight * values[gauge, THETA]
        work.whitened[row] = _substitute(system.factor, row, sqrt_rain, work.whitened)
        squares += work.whitened[row] ** 2
        along_mean += work.whitened[row] * system.ones[row]
    rain = max(rain, 0.0)
    around_mean = max(squares - along_mean**2 / precision, 0.0)
    out[RAIN], out[CELL], out[BOX], out[THETA], out[WET] = rain, cell, box, theta, wet
    out[LOCAL_SD] = np.sqrt((around_mean + _SCATTER_PER_RAIN * rain) * scatter_scale)
    out[WET_SD] = np.sqrt(max(wet * (1 - wet), 0.0))


# These three repeat `geostat.cholesky` on a square factor whose diagonal is inverted, so that
# substitution multiplies. The shared solver divides, which makes this kriging up to 45 % slower,
# and multiplying there would change the last bits, and so the samples, of HIRAIN's chains.
@borrowing_helper
def _factorise(system: KrigingSystem, count: int) -> None:
    """Do what `factorise_system` does, column by column."""
    factor, ones, target, _ = system
    for column in range(count):
        inverse = 0.0
        for row in range(column, count):
            total = factor[row, column]
            for k in range(column):
                total -= factor[row, k] * factor[column, k]
            if row == column:
                factor[row, column] = inverse = 1 / np.sqrt(total)
            else:
                factor[row, column] = total * inverse
        ones[column] = _substitute(factor, column, 1.0, ones)
        target[column] = _substitute(factor, column, target[column], target)


@borrowing_helper
def _substitute(factor: Floats, row: int, value: float, solved: Floats) -> float:
    """Return one entry of the `x` of `L x = v`, given that of `v` and the earlier ones of `x`."""
    for column in range(row):
        value -= factor[row, column] * solved[column]
    return value * factor[row, row]


@borrowing_helper
def _solve_transposed(factor: Floats, vector: Floats, size: int) -> None:
    """Replace `v` by the `x` of `L' x = v`."""
    for row in range(size - 1, -1, -1):
        total = vector[row]
        for later in range(row + 1, size):
            total -= factor[later, row] * vector[later]
        vector[row] = total * factor[row, row]
