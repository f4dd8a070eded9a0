"""What a gauge catches given the radar: its conditional mean, quantiles and chance of rain.

They depend on the family alone. A gauge's marginal then turns them into amounts, and each of the
millions of pairs only interpolates.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray
from scipy.special import log_expit, ndtr, ndtri

from radcop_dask.methods.theta.copulas import Copula
from radcop_dask.methods.theta.copulas.family import log_complement
from radcop_dask.methods.theta.lookup import curve_nodes, growth_past_nodes, locate
from radcop_dask.methods.theta.marginals import FittedMarginals
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import exp, helper, kernel
from radcop_dask.numerics.random import random_bits
from radcop_dask.numerics.wet import lowest_wet

# JOINED: What a gauge catches given the radar's rank: the copula's conditional mean and quantiles.

# JOINED: The grid of theta and radar rank on which a copula's conditional ranks are worked out once.

# Ranks lie on an axis of asinh(logit / 4): even in the bulk, and reaching far into the wet tail.
_AXIS_START, _AXIS_END = np.arcsinh(np.array([-14.0, 200.0]) / 4).tolist()
_RADAR_RANKS = 192
_GAUGE_RANKS = 1024
# Denser near independence, where the tail of a Gumbel copula changes fastest.
_TAUS = 0.98 * np.linspace(0, 1, 48) ** 1.5


class GridPoints(NamedTuple):
    """Where pairs lie on the grid, as fractional indices. A pair of weight 0 is passed over."""

    gauge: Integers  # (cell, neighbour)
    weight: Floats  # (cell, neighbour)
    row: Floats  # (cell, neighbour)
    column: Floats  # (cell, node)


def rows_of(copula: Copula, theta: Floats) -> Floats:
    """Place thetas. Negative dependence counts as none: more radar never means less rain."""
    thetas = _thetas(copula)
    return np.interp(theta, thetas, np.arange(len(thetas)))


def columns_of(log_survival: Floats) -> Floats:
    """Place radar ranks."""
    return np.nan_to_num(_positions(log_survival) * (_RADAR_RANKS - 1))


def gauge_axis() -> Floats:
    """Return the log survival probabilities along the gauges' axis."""
    return _axis(_GAUGE_RANKS)


def gauge_amounts(gauges: FittedMarginals) -> Floats:
    """Return each gauge's amounts along the gauges' axis, and none below 0."""
    return np.maximum(gauges.amount(gauge_axis()), 0.0)


def gauge_positions(log_survival: Floats) -> Floats:
    """Return fractional indices along the gauges' axis."""
    return _positions(log_survival) * (_GAUGE_RANKS - 1)


def conditional_ranks(copula: Copula, probabilities: Floats) -> Floats:
    """Return the quantiles of the gauge's `log(1 - V)`, as `(row, column, probability)`."""
    given, thetas = _axis(_RADAR_RANKS)[:, None], _thetas(copula)[:, None, None]
    return copula.conditional_log_survival(probabilities, given, thetas)


@helper
def gauge_position(survival: float) -> float:
    """Do what `gauge_positions` does, for one plain survival probability."""
    along = np.arcsinh(np.log((1 - survival) / survival) / 4)
    share = (along - _AXIS_START) / (_AXIS_END - _AXIS_START)
    return float(min(max(share, 0.0), 1.0) * (_GAUGE_RANKS - 1))


@helper
def split(position: float, size: int) -> tuple[np.uint32, float]:
    """Return the index below a position on an axis, and the share of the way to the next."""
    below = np.uint32(min(position, size - 2.0))
    return below, float(position - below)


@helper
def value_at(values: Floats, position: float) -> float:
    """Interpolate linearly."""
    below, share = split(position, len(values))
    return float(values[below] + share * (values[below + np.uint32(1)] - values[below]))


def _axis(size: int) -> Floats:
    return log_expit(-4 * np.sinh(np.linspace(_AXIS_START, _AXIS_END, size)))


def _positions(log_survival: Floats) -> Floats:
    along = np.arcsinh((log_complement(log_survival) - log_survival) / 4)
    return np.clip((along - _AXIS_START) / (_AXIS_END - _AXIS_START), 0, 1)


@cache
def _thetas(copula: Copula) -> Floats:
    return np.unique(copula.theta_from_tau(_TAUS))


# JOINED: What a gauge is expected to catch, given the radar's rank and the copula between them.


def _quadrature(size: int) -> tuple[Floats, Floats]:
    """Return Gauss-Hermite nodes as probabilities, less those of no weight, and their weights."""
    scores, weights = hermegauss(size)
    kept = np.abs(scores) < 6
    return ndtr(scores[kept]), weights[kept] / weights[kept].sum()


_PROBABILITIES, _WEIGHTS = _quadrature(32)


def mean_tables(copula: Copula, amounts: Floats) -> Floats:
    """Tabulate `E[Y | U]` in mm as `(gauge, row, column)`, given `gauge_amounts`."""
    return _average_amounts(amounts, _quadrature_positions(copula), _WEIGHTS)


def rank_mean_tables(copula: Copula, amounts: Floats) -> Floats:
    """Tabulate the amount at the mean rank `E[V | U]` in the same way."""
    return _average_amounts(amounts, _mean_rank_positions(copula), np.ones(1))


@kernel
def add_expectations(tables: Floats, points: GridPoints, out: Floats) -> None:
    """Add each pair's weighted curve, which never falls, to `out (cell, neighbour, node)`."""
    lefts, shares = np.empty(out.shape[2], np.uint32), np.empty(out.shape[2])
    for cell in range(len(out)):
        distinct = 1  # The ranks stand still from the cell's limit on.
        for node, column in enumerate(points.column[cell]):
            lefts[node], shares[node] = split(column, tables.shape[2])
            distinct += column < points.column[cell, -1]
        for neighbour, weight in enumerate(points.weight[cell]):
            if weight == 0:
                continue
            row, up = split(points.row[cell, neighbour], tables.shape[1])
            table, curve = tables[points.gauge[cell, neighbour]], out[cell, neighbour]
            weaker, stronger = table[row], table[row + 1]
            highest = 0.0
            for node in range(distinct):
                left, right = lefts[node], lefts[node] + np.uint32(1)
                low = weaker[left] + up * (stronger[left] - weaker[left])
                high = weaker[right] + up * (stronger[right] - weaker[right])
                highest = max(highest, low + shares[node] * (high - low))
                curve[node] += weight * highest
            for node in range(distinct, len(curve)):
                curve[node] += weight * highest


@cache
def _quadrature_positions(copula: Copula) -> Floats:
    return gauge_positions(conditional_ranks(copula, _PROBABILITIES))


@cache
def _mean_rank_positions(copula: Copula) -> Floats:
    survival = np.exp(conditional_ranks(copula, _PROBABILITIES))
    return gauge_positions(np.log((survival * _WEIGHTS).sum(axis=-1, keepdims=True)))


@kernel
def _average_amounts(amounts: Floats, positions: Floats, weights: Floats) -> Floats:
    tables = np.empty((len(amounts), *positions.shape[:2]), np.float32)
    for gauge in range(len(amounts)):
        amount = amounts[gauge]
        for row, column in np.ndindex(positions.shape[:2]):
            total = 0.0
            for node in range(len(weights)):
                total += weights[node] * value_at(amount, positions[row, column, node])
            tables[gauge, row, column] = total
    return tables


# JOINED: Quantiles of what a gauge catches given the radar's rank, and means of random draws from it.

Keys = NDArray[np.uint64]

# Conditional probabilities lie on an axis of their normal scores.
_SCORES = np.linspace(-4.5, 4.5, 64)
_DRAW_BITS = 12


def add_quantiles(
    copula: Copula, amounts: Floats, points: GridPoints, probabilities: Floats, out: Floats
) -> None:
    """Add weighted quantiles to `out (cell, neighbour, node)`; none for a probability up to 0."""
    depths = np.where(probabilities > 0, _depths(probabilities), np.nan)
    _add_quantiles(_quantile_positions(copula), amounts, points, depths, out)


def add_means_of_draws(
    copula: Copula,
    amounts: Floats,
    points: GridPoints,
    factors: Floats,
    radar: Floats,
    keys: Keys,
    out: Floats,
    *,
    lowest: float,
    draws: int,
    in_rank_space: bool,
) -> None:
    """Add, for each wet value of `radar (cell, time)` and each pair, the mean of its own draws.

    It is multiplied by `factors (cell, neighbour, node)`. Draws follow from `keys (cell, time)`.
    """
    survival = np.exp(gauge_axis()) if in_rank_space else np.empty(0)
    table = _quantile_positions(copula), _drawn_depths(), survival
    _add_means(*table, amounts, points, factors, radar, keys, lowest, draws, out)


def _depths(probabilities: Floats) -> Floats:
    along = (ndtri(probabilities) - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
    return np.clip(along, 0, len(_SCORES) - 1)


@cache
def _drawn_depths() -> Floats:
    return _depths((np.arange(2**_DRAW_BITS) + 0.5) / 2**_DRAW_BITS)


@cache
def _quantile_positions(copula: Copula) -> Floats:
    return gauge_positions(conditional_ranks(copula, ndtr(_SCORES))).astype(np.float32)


@helper
def _position(table: Floats, row: float, column: float, depth: int) -> float:
    """Interpolate one layer of the table."""
    (top, down), (left, across) = split(row, table.shape[0]), split(column, table.shape[1])
    upper = (1 - across) * table[top, left, depth] + across * table[top, left + 1, depth]
    lower = (1 - across) * table[top + 1, left, depth] + across * table[top + 1, left + 1, depth]
    return float(upper + down * (lower - upper))


@kernel
def _add_quantiles(
    table: Floats, amounts: Floats, points: GridPoints, depths: Floats, out: Floats
) -> None:
    for cell, neighbour, node in np.ndindex(out.shape):
        weight, depth = float(points.weight[cell, neighbour]), float(depths[cell, neighbour, node])
        if weight > 0 and not np.isnan(depth):
            row, column = float(points.row[cell, neighbour]), float(points.column[cell, node])
            layer, share = split(depth, table.shape[2])
            low = _position(table, row, column, int(layer))
            position = low + share * (_position(table, row, column, int(layer) + 1) - low)
            amount = value_at(amounts[points.gauge[cell, neighbour]], position)
            out[cell, neighbour, node] += weight * amount


@kernel
def _add_means(
    table: Floats,
    drawn_depths: Floats,
    survival: Floats,
    amounts: Floats,
    points: GridPoints,
    factors: Floats,
    radar: Floats,
    keys: Keys,
    lowest: float,
    draws: int,
    out: Floats,
) -> None:
    positions = np.empty(table.shape[2])
    for cell, neighbour in np.ndindex(points.weight.shape):
        if points.weight[cell, neighbour] == 0:
            continue
        amount, row = amounts[points.gauge[cell, neighbour]], float(points.row[cell, neighbour])
        averaged = survival if len(survival) else amount
        for step, x in enumerate(radar[cell]):
            if not x >= lowest:
                continue
            node, share = locate(x, lowest, factors.shape[2])
            column = value_at(points.column[cell], node + share)
            for depth in range(len(positions)):
                positions[depth] = _position(table, row, column, depth)
            total = 0.0
            for draw in range(neighbour * draws, (neighbour + 1) * draws):
                drawn = random_bits(keys[cell, step], draw) >> np.uint64(64 - _DRAW_BITS)
                total += value_at(averaged, value_at(positions, drawn_depths[drawn]))
            mean = (
                value_at(amount, gauge_position(total / draws)) if len(survival) else total / draws
            )
            factor = value_at(factors[cell, neighbour], node + share) * growth_past_nodes(x)
            out[cell, step] += points.weight[cell, neighbour] * factor * mean


# JOINED: How often a gauge is wet, and how much it catches, given the radar amount of a cell.

# A normal prior of deviation 5 keeps the coefficients finite where the gauge is always wet.
_PRIOR_PRECISION = 1 / 5**2
_LANES = 32


class PairSums(NamedTuple):
    """What each `(cell, neighbour)` pair saw over the steps at which both were valid.

    `radar_wet` counts the radar's wet values by curve node, each split between its two nodes as
    the look-up splits it. The sum of a curve over the record is then a dot product with it.
    `both_wet` counts those at which the gauge was wet too, and `cell_wet (cell, node)` all of the
    cell's, whether or not a gauge reported.
    """

    radar_wet: Floats
    both_wet: Floats
    gauge_total: Floats
    cell_wet: Floats


class GaugeRecord:
    """Gauges `(gauge, time)`, arranged once so that any number of cells can be tallied."""

    def __init__(self, gauges: Floats, threshold: float) -> None:
        self._lowest, self._nodes = lowest_wet(threshold), len(curve_nodes(threshold))
        count, self._amounts = len(gauges), np.array(gauges.T, np.float32, order="C")
        # Padded to whole vectors, with a last column that is always 1 and counts the cell alone.
        self._states = np.ones((len(self._amounts), _LANES * (2 * count // _LANES + 1)), np.float32)
        self._states[:, count : 2 * count] = self._amounts >= np.float64(self._lowest)
        is_missing = np.isnan(self._amounts)
        self._states[:, :count][is_missing] = self._amounts[is_missing] = 0

    def tally(self, cells: Floats, neighbours: Integers) -> PairSums:
        """Tally `cells (cell, time)` with the gauges in their rows of `neighbours`."""
        series = np.ascontiguousarray(cells, np.float32), self._amounts, self._states
        return PairSums(*_tally(*series, neighbours.astype(np.int64), self._nodes, self._lowest))


def fit_wet_probability(tallies: PairSums, threshold: float) -> tuple[Floats, Floats]:
    """Fit `logit P(gauge wet | x) = intercept + slope * log x` to each pair, with `slope >= 0`."""
    return _fit_logistic(tallies.radar_wet, tallies.both_wet, np.log(curve_nodes(threshold)))


def weight_by_wet_probability(
    curves: Floats, intercept: Floats, slope: Floats, amounts: Floats
) -> None:
    """Multiply `curves (cell, neighbour, node)` by `P(gauge wet)` at `amounts (cell, node)`."""
    _weight(curves, intercept.astype(np.float64), slope.astype(np.float64), np.log(amounts))


@kernel
def _weight(curves: Floats, intercepts: Floats, slopes: Floats, log_amounts: Floats) -> None:
    for cell, neighbour in np.ndindex(intercepts.shape):
        intercept, slope = float(intercepts[cell, neighbour]), float(slopes[cell, neighbour])
        curve = curves[cell, neighbour]
        for node in range(len(curve)):
            curve[node] *= _logistic(intercept, slope, log_amounts[cell, node])


@helper
def _logistic(intercept: float, slope: float, log_amount: float) -> float:
    return 1 / (1 + exp(-(intercept + slope * log_amount)))


@kernel
def _tally(
    cells: Floats, amounts: Floats, states: Floats, neighbours: Integers, nodes: int, lowest: float
) -> tuple[Floats, Floats, Floats, Floats]:
    gauges = amounts.shape[1]
    radar_wet = np.empty((*neighbours.shape, nodes), np.float32)
    both_wet = np.empty_like(radar_wet)
    gauge_total = np.empty(neighbours.shape)
    cell_wet = np.empty((len(cells), nodes))
    record_total = np.zeros((1, gauges))
    for step in range(len(amounts)):
        _add_row(record_total, 0, amounts, step, 1.0)
    for cell in range(len(cells)):
        # All gauges advance together, so the inner loops are contiguous and vectorise.
        counts = np.zeros((nodes, states.shape[1]))
        totals = record_total.copy()
        for step in range(len(amounts)):
            if cells[cell, step] >= lowest:
                node, share = locate(cells[cell, step], lowest, nodes)
                _add_row(counts, node, states, step, 1 - share)
                _add_row(counts, node + 1, states, step, share)
            elif np.isnan(cells[cell, step]):
                _add_row(totals, 0, amounts, step, -1.0)
        for node in range(nodes):
            cell_wet[cell, node] = counts[node, -1]
        for column, gauge in enumerate(neighbours[cell]):
            gauge_total[cell, column] = totals[0, gauge]
            for node in range(nodes):
                radar_wet[cell, column, node] = counts[node, gauge]
                both_wet[cell, column, node] = counts[node, gauges + gauge]
    return radar_wet, both_wet, gauge_total, cell_wet


@helper
def _add_row(target: Floats, row: int, source: Floats, source_row: int, weight: float) -> None:
    for column in range(target.shape[1]):
        target[row, column] += weight * source[source_row, column]


@kernel
def _fit_logistic(trials: Floats, successes: Floats, log_nodes: Floats) -> tuple[Floats, Floats]:
    intercepts, slopes = np.empty(trials.shape[:2]), np.empty(trials.shape[:2])
    level = np.zeros_like(log_nodes)
    for pair in np.ndindex(trials.shape[:2]):
        intercept, slope = _newton(trials[pair], successes[pair], log_nodes)
        if slope < 0:
            intercept, slope = _newton(trials[pair], successes[pair], level)
        intercepts[pair], slopes[pair] = intercept, slope
    return intercepts, slopes


@helper
def _newton(trials: Floats, successes: Floats, x: Floats) -> tuple[float, float]:
    intercept = slope = 0.0
    for _ in range(50):
        pull, pull_x = -_PRIOR_PRECISION * intercept, -_PRIOR_PRECISION * slope
        weight, weight_x, weight_xx = _PRIOR_PRECISION, 0.0, _PRIOR_PRECISION
        for i in range(len(x)):
            probability = _logistic(intercept, slope, x[i])
            residual = successes[i] - trials[i] * probability
            variance = trials[i] * probability * (1 - probability)
            pull += residual
            pull_x += residual * x[i]
            weight += variance
            weight_x += variance * x[i]
            weight_xx += variance * x[i] * x[i]
        determinant = weight * weight_xx - weight_x * weight_x
        intercept_step = (weight_xx * pull - weight_x * pull_x) / determinant
        slope_step = (weight * pull_x - weight_x * pull) / determinant
        size = abs(intercept_step) + abs(slope_step)
        damping = min(1.0, 3 / size)
        intercept += damping * intercept_step
        slope += damping * slope_step
        if size < 1e-2:
            break
    return intercept, slope
