"""What the nearest reporting gauges say about a place, by ordinary kriging without seams.

A gauge's nugget grows without bound as it nears the edge of the neighbourhood. Its weight is thus
0 at the moment another gauge takes its place.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from radcop_dask.geostat.neighbours import distance
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import helper, kernel

# The last axis of the gauges' values, and of the kriged fields, which go on with four more.
RAIN, CELL, BOX, THETA, WET, SCATTER, WET_SCATTER, TAPER = range(8)
FIELDS = 8

NUGGET = 0.3
_NEIGHBOURS = 12
_CANDIDATES = 64  # One bit each, in the pattern of those that report.
_RANGE_IN_SPACINGS = 4.0
_REACH_IN_SPACINGS, _LEAST_REACH_KM = 6.0, 60.0
_SCATTER_PER_RAIN = 0.12
_MOST_VARIANCE = 2.0


class Candidates(NamedTuple):
    """Each place's nearest gauges as `(place, rank)`. Only those nearer than `limit` count."""

    gauge: Integers
    km: Floats
    limit: Floats
    are_gauges: bool  # Each place is a gauge, of no interest at steps where it is missing.


class Network(NamedTuple):
    """Gauges as points in km, their nuggets, and the usual distance between them."""

    points: Floats
    nugget: Floats
    spacing: float

    def candidates(self, places: Floats | None = None) -> Candidates:
        """Find the gauges around places, or by default the other gauges around each gauge."""
        reach = max(_REACH_IN_SPACINGS * self.spacing, _LEAST_REACH_KM)
        around = self.points if places is None else places
        km, gauge = KDTree(self.points).query(around, _CANDIDATES, distance_upper_bound=reach)
        limit = np.minimum(km[:, -1] + 1e-4, reach)
        if places is None:  # Gauges at one position come in any order, so look for each itself.
            km[gauge == np.arange(len(gauge))[:, None]] = np.inf
            order = np.argsort(km, axis=1, kind="stable")
            km, gauge = (np.take_along_axis(part, order, axis=1) for part in (km, gauge))
        return Candidates(gauge.astype(np.int32), km.astype(np.float32), limit, places is None)

    def krige(self, values: Floats, candidates: Candidates) -> Floats:
        """Turn `values (time, gauge, 4)` into `(time, place, FIELDS)`; 0 with no gauge in reach."""
        fields = np.zeros((len(values), len(candidates.limit), FIELDS), np.float32)
        length = _RANGE_IN_SPACINGS * self.spacing
        _krige(values, self.points, self.nugget.astype(np.float64), length, candidates, fields)
        return fields


def usual_spacing(points: Floats) -> float:
    """Return the median distance to the fourth nearest other site; 10 km if there are too few."""
    sites = np.unique(points, axis=0)
    if len(sites) < 5:
        return 10.0
    return max(float(np.median(KDTree(sites).query(sites, 5)[0][:, 4])), 1.0)


class _Solution(NamedTuple):
    """Room for one place's system.

    `factor` is the Cholesky factor with its diagonal inverted, and below it the whitened ones and
    correlations with the place. `between` holds the candidates' correlations, as far as needed.
    """

    ranks: Integers
    factor: Floats
    weights: Floats
    whitened: Floats
    between: Floats
    to_place: Floats


@kernel
def _krige(
    values: Floats, points: Floats, nugget: Floats, length: float, near: Candidates, fields: Floats
) -> None:
    room = _Solution(
        np.empty(_NEIGHBOURS, np.int64),
        np.empty((_NEIGHBOURS + 2, _NEIGHBOURS)),
        np.empty(_NEIGHBOURS),
        np.empty(_NEIGHBOURS),
        np.empty((_CANDIDATES, _CANDIDATES)),
        np.empty(_CANDIDATES),
    )
    for place in range(len(near.limit)):
        gauges, km, limit = near.gauge[place], near.km[place], near.limit[place]
        solved, correlated, scatter_scale, precision = np.uint64(0), 0, 0.0, 0.0
        for step in range(len(values)):
            if near.are_gauges and np.isnan(values[step, place, RAIN]):
                continue
            count, edge, pattern, is_dry = _pick(values, step, gauges, km, limit, room.ranks)
            if count == 0:
                continue
            closeness = min(1.5 * (1 - km[room.ranks[0]] / limit), 1.0)
            fields[step, place, TAPER] = closeness**2 * (3 - 2 * closeness)
            if is_dry:
                continue
            if pattern != solved:
                while correlated <= room.ranks[count - 1]:
                    _correlate(room, correlated, gauges, km, points, length)
                    correlated += 1
                scatter_scale, precision = _solve(room, count, edge, gauges, km, nugget)
                solved = pattern
            _weigh(room, count, values[step], gauges, scatter_scale, precision, fields[step, place])


@helper
def _pick(
    values: Floats, step: int, gauges: Integers, km: Floats, limit: float, ranks: Integers
) -> tuple[int, float, np.uint64, bool]:
    """Note the ranks of the nearest reporting gauges.

    Returns their number, the distance of the next one, their pattern, and whether all is dry.
    """
    count, pattern, total = 0, np.uint64(0), 0.0
    for rank in range(_CANDIDATES):
        if km[rank] >= limit:
            break
        gauge = gauges[rank]
        if np.isnan(values[step, gauge, RAIN]):
            continue
        pattern |= np.uint64(1) << np.uint64(rank)
        if count == _NEIGHBOURS:
            return count, km[rank] + 1e-4, pattern, total == 0
        total += values[step, gauge, RAIN] + values[step, gauge, BOX]
        ranks[count] = rank
        count += 1
    return count, limit, pattern, total == 0


@helper
def _correlate(
    room: _Solution, rank: int, gauges: Integers, km: Floats, points: Floats, length: float
) -> None:
    room.to_place[rank] = np.exp(-km[rank] / length)
    for nearer in range(rank):
        apart = distance(points[gauges[rank]], points[gauges[nearer]])
        room.between[rank, nearer] = np.exp(-apart / length)


@helper
def _solve(
    room: _Solution, count: int, edge: float, gauges: Integers, km: Floats, nugget: Floats
) -> tuple[float, float]:
    """Find the weights. Returns what turns squares into a variance, and the mean's precision."""
    factor, ranks, members = room.factor, room.ranks, 0.0
    for row in range(count):
        rank = ranks[row]
        taper, noise = (km[rank] / edge) ** 4, nugget[gauges[rank]]
        for column in range(row):
            factor[row, column] = room.between[rank, ranks[column]]
        factor[row, row] = 1 + noise + (noise + 1 - room.to_place[rank]) * taper**2 / (1 - taper)
        factor[count, row], factor[count + 1, row] = 1.0, room.to_place[rank]
        members += 1 - taper**4
    for column in range(count):
        for row in range(column, count + 2):
            total = factor[row, column]
            for k in range(column):
                total -= factor[row, k] * factor[column, k]
            is_diagonal = row == column
            factor[row, column] = (
                1 / np.sqrt(total) if is_diagonal else total * factor[column, column]
            )
    precision = covered = explained = 0.0
    for row in range(count):
        precision += factor[count, row] ** 2
        covered += factor[count, row] * factor[count + 1, row]
        explained += factor[count + 1, row] ** 2
    to_mean = (1 - covered) / precision
    for row in range(count - 1, -1, -1):
        total = factor[count + 1, row] + to_mean * factor[count, row]
        for k in range(row + 1, count):
            total -= factor[k, row] * room.weights[k]
        room.weights[row] = total * factor[row, row]
    variance = min(1 - explained + to_mean**2 * precision, _MOST_VARIANCE)
    return (variance + NUGGET) / max(members, 1.0), precision


@helper
def _weigh(
    room: _Solution,
    count: int,
    values: Floats,
    gauges: Integers,
    scatter_scale: float,
    precision: float,
    out: Floats,
) -> None:
    rain = cell = box = theta = wet = squares = level = 0.0
    for row in range(count):
        gauge, weight = gauges[room.ranks[row]], room.weights[row]
        root = float(values[gauge, RAIN])
        rain += weight * root
        wet += weight * (root > 0)
        cell += weight * values[gauge, CELL]
        box += weight * values[gauge, BOX]
        theta += weight * values[gauge, THETA]
        for column in range(row):
            root -= room.factor[row, column] * room.whitened[column]
        room.whitened[row] = root * room.factor[row, row]
        squares += room.whitened[row] ** 2
        level += room.whitened[row] * room.factor[count, row]
    rain = max(rain, 0.0)
    around_mean = max(squares - level**2 / precision, 0.0)
    out[RAIN], out[CELL], out[BOX], out[THETA], out[WET] = rain, cell, box, theta, wet
    out[SCATTER] = np.sqrt((around_mean + _SCATTER_PER_RAIN * rain) * scatter_scale)
    out[WET_SCATTER] = np.sqrt(max(wet * (1 - wet), 0.0))
