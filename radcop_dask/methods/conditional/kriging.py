"""Ordinary kriging from the nearest reporting gauges, tapered so that the field has no seams.

The correlation is exponential, with a range of four gauge spacings. A gauge's nugget grows
without bound as it nears the edge of the neighbourhood. Its weight is thus 0 at the moment another
gauge takes its place. A gauge's "rank" is its position by distance from the place that is kriged.

The standard deviation is `d = sqrt((Q + 0.12 Kz) (min(v, 2) + 0.3) / n)`. Here Q is the generalised
sum of squares of this step's gauges about their mean, Kz the kriged rain, v the kriging variance
for a sill of 1, and n the effective number of gauges.
"""

from typing import NamedTuple, Self

import numpy as np
from numba import int64

from radcop_dask.geostat.neighbours import nearest, pick_reporting
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import borrowing_helper, borrowing_kernel, exp

# Positions on the last axis. Gauges have the first four: z, x, b and θ. Kriged fields have all
# eight, with w, d, sqrt(w (1 - w)) and the taper weight.
RAIN, CELL, BOX, THETA, WET, LOCAL_SD, WET_SD, TAPER = range(8)
FIELDS = 8

NUGGET = 0.3
_NEIGHBOURS = 12
_CANDIDATES = 64
_RANGE_IN_SPACINGS = 4.0
_REACH_IN_SPACINGS, _LEAST_REACH_KM = 6.0, 60.0
_SCATTER_PER_RAIN = 0.12
_MOST_VARIANCE = 2.0

# So many systems are solved side by side, which turns each step of the solution into vector
# instructions. That is faster than solving them one by one, even if those that recur are kept.
_LANES = 64
_ROOM = _LANES + 8  # Rows that lie a power of two apart would evict each other from the cache.
# The vectors of a system are the gauges' values up to w, and these two.
_ONES, _TARGET = WET + 1, WET + 2
_VECTORS = _TARGET + 1
# What else a system knows of a gauge: three coordinates, and these.
_KM, _NOISE, _EDGE_RATIO = 3, 4, 5
# A place is dry for sure if no more than so many of its first candidates are missing, and none is
# wet. A wet one counts as more than that, so one sum tells both.
_SPARE = 4
_WET_STATE = np.uint8(_SPARE + 1)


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
        # The last column stands for the candidates that there are not.
        states = np.zeros((len(values), len(self.points) + 1), np.uint8)
        signal = values[..., RAIN] + values[..., BOX]
        states[:, :-1] = np.where(np.isnan(signal), np.uint8(1), (signal != 0) * _WET_STATE)
        nugget = self.nugget.astype(np.float64)
        _krige(values, states, self.points, nugget, length, candidates, _Systems.empty(), fields)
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


class _Systems(NamedTuple):
    """A batch of kriging systems, with one at each position of the last axis, its "lane".

    `matrix` is `(row, gauge, lane)`: the gauges' correlations, and below them the vectors. `gauges`
    is `(property, gauge, lane)`, and `at` has each lane's step and place. `products` is
    `(3, vector, lane)`: those of the whitened vectors with the ones, the target and themselves.
    `ranks` is room for those of one place's candidates that report, and of the next one.
    """

    matrix: Floats
    gauges: Floats
    at: Integers
    products: Floats
    ranks: Integers

    @classmethod
    def empty(cls) -> Self:
        return cls(
            np.zeros((_NEIGHBOURS + _VECTORS, _NEIGHBOURS, _ROOM)),
            np.zeros((_EDGE_RATIO + 1, _NEIGHBOURS, _ROOM)),
            np.zeros((2, _LANES), np.int64),
            np.zeros((3, _VECTORS, _ROOM)),
            np.zeros(_NEIGHBOURS + 1, np.uint32),
        )


@borrowing_kernel
def _krige(
    values: Floats,
    states: Integers,
    points: Floats,
    nugget: Floats,
    length: float,
    near: Candidates,
    systems: _Systems,
    fields: Floats,
) -> None:
    ranks, lane = systems.ranks, int64(0)
    for place in range(len(near.limit)):
        gauges, km, limit = near.gauge[place], near.km[place], near.limit[place]
        usual_taper = _taper(km[0], limit)
        for step in range(len(values)):
            if near.are_gauges and np.isnan(values[step, place, RAIN]):
                continue
            if _is_surely_dry(states[step], gauges):
                fields[step, place, TAPER] = usual_taper
                continue
            picked = pick_reporting(values[step, :, RAIN], gauges, km, limit, ranks)
            if picked == 0:
                continue
            count = min(picked, _NEIGHBOURS)
            fields[step, place, TAPER] = _taper(km[ranks[0]], limit)
            if _is_dry(values[step], gauges, ranks, count):
                continue
            edge = km[ranks[count]] + 1e-4 if picked > count else limit
            for column in range(_NEIGHBOURS):
                rank = ranks[min(column, count - 1)]
                gauge = np.uint64(gauges[rank])
                for axis in range(3):
                    systems.gauges[axis, column, lane] = points[gauge, axis]
                systems.gauges[_KM, column, lane] = km[rank]
                systems.gauges[_NOISE, column, lane] = nugget[gauge]
                # A system with too few gauges is filled up with some on the edge, of no weight.
                systems.gauges[_EDGE_RATIO, column, lane] = km[rank] / edge if column < count else 1
                for field in range(WET):
                    systems.matrix[_NEIGHBOURS + field, column, lane] = values[step, gauge, field]
            systems.at[0, lane], systems.at[1, lane] = step, place
            lane += 1
            if lane == _LANES:
                _solve(systems, length, lane, fields)
                lane = int64(0)
    _solve(systems, length, lane, fields)


@borrowing_helper
def _taper(nearest_km: float, limit: float) -> float:
    closeness = min(max(1.5 * (1 - nearest_km / limit), 0.0), 1.0)
    return closeness**2 * (3 - 2 * closeness)


@borrowing_helper
def _is_surely_dry(states: Integers, gauges: Integers) -> bool:
    """Tell quickly of most dry places that they are, and that their nearest gauge reports."""
    total = 0
    for rank in range(_NEIGHBOURS + _SPARE):
        total += states[np.uint32(gauges[rank])]
    return total <= _SPARE and states[gauges[0]] == 0


@borrowing_helper
def _is_dry(values: Floats, gauges: Integers, ranks: Integers, count: int) -> bool:
    """Tell whether neither the gauges nor the radar around them have rain."""
    for row in range(count):
        gauge = np.uint64(gauges[ranks[row]])
        if values[gauge, RAIN] + values[gauge, BOX] != 0:
            return False
    return True


@borrowing_kernel
def _solve(systems: _Systems, length: float, used: int, fields: Floats) -> None:
    """Fill the fields of the lanes in use. All are solved, so that none is treated differently."""
    _correlate(systems.matrix, systems.gauges, length)
    _factorise(systems.matrix)
    _multiply(systems.matrix[_NEIGHBOURS:], systems.products)
    for lane in range(used):
        _estimate(systems, lane, fields[systems.at[0, lane], systems.at[1, lane]])


@borrowing_helper
def _correlate(matrix: Floats, gauges: Floats, length: float) -> None:
    per_km = -1 / length
    for row in range(_NEIGHBOURS):
        for column in range(row):
            for lane in range(_LANES):
                squares = 0.0
                for axis in range(3):
                    squares += (gauges[axis, row, lane] - gauges[axis, column, lane]) ** 2
                matrix[row, column, lane] = exp(np.sqrt(squares) * per_km)
        for lane in range(_LANES):
            to_place = exp(gauges[_KM, row, lane] * per_km)
            noise, ratio = gauges[_NOISE, row, lane], gauges[_EDGE_RATIO, row, lane] ** 4
            # The added nugget is 0 at the place, and grows without bound towards the edge.
            matrix[row, row, lane] = 1 + noise + (noise + 1 - to_place) * ratio**2 / (1 - ratio)
            matrix[_NEIGHBOURS + _TARGET, row, lane] = to_place
        for lane in range(_LANES):
            matrix[_NEIGHBOURS + WET, row, lane] = matrix[_NEIGHBOURS + RAIN, row, lane] > 0
            matrix[_NEIGHBOURS + _ONES, row, lane] = 1


@borrowing_helper
def _factorise(matrix: Floats) -> None:
    """Make the Cholesky factor `L`, and turn each row `v` below it into `L⁻¹ v`."""
    for column in range(_NEIGHBOURS):
        for row in range(column, _NEIGHBOURS + _VECTORS):
            for k in range(column):
                for lane in range(_LANES):
                    matrix[row, column, lane] -= matrix[row, k, lane] * matrix[column, k, lane]
        for lane in range(_LANES):
            matrix[column, column, lane] = 1 / np.sqrt(matrix[column, column, lane])
        for row in range(column + 1, _NEIGHBOURS + _VECTORS):
            for lane in range(_LANES):
                matrix[row, column, lane] *= matrix[column, column, lane]


@borrowing_helper
def _multiply(vectors: Floats, products: Floats) -> None:
    for row in range(_VECTORS):
        for index, other in enumerate((_ONES, _TARGET, row)):
            for lane in range(_LANES):
                total = 0.0
                for gauge in range(_NEIGHBOURS):
                    total += vectors[row, gauge, lane] * vectors[other, gauge, lane]
                products[index, row, lane] = total


@borrowing_helper
def _estimate(systems: _Systems, lane: int, out: Floats) -> None:
    """Fill one place's fields at one step. The scatter is that of the gauges around their mean."""
    with_ones, with_target = systems.products[0, :, lane], systems.products[1, :, lane]
    precision = with_ones[_ONES]
    multiplier = (1 - with_ones[_TARGET]) / precision
    for field in (CELL, BOX, THETA):
        out[field] = with_target[field] + multiplier * with_ones[field]
    rain = max(with_target[RAIN] + multiplier * with_ones[RAIN], 0.0)
    wet = with_target[WET] + multiplier * with_ones[WET]
    variance = min(1 - with_target[_TARGET] + multiplier**2 * precision, _MOST_VARIANCE)
    effective_count = 0.0
    for gauge in range(_NEIGHBOURS):
        effective_count += 1 - systems.gauges[_EDGE_RATIO, gauge, lane] ** 16
    around_mean = max(systems.products[2, RAIN, lane] - with_ones[RAIN] ** 2 / precision, 0.0)
    scatter = (around_mean + _SCATTER_PER_RAIN * rain) * (variance + NUGGET)
    out[RAIN], out[WET] = rain, wet
    out[LOCAL_SD] = np.sqrt(scatter / max(effective_count, 1.0))
    out[WET_SD] = np.sqrt(max(wet * (1 - wet), 0.0))
