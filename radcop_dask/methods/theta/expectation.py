"""What a gauge catches given the radar: its conditional mean, quantiles and chance of rain.

A copula's conditional ranks depend on the family alone. They are worked out once, on a grid with a
row for each theta and a column for each radar rank. A gauge's marginal then turns them into
amounts, and each of the millions of pairs only interpolates.

The chance of rain is a logistic regression on the log of the radar amount. It is fitted, like the
volume scale, from each pair's `PairSums`.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray
from scipy.special import log_expit, ndtr, ndtri

from radcop_dask.methods.theta.copulas import Copula
from radcop_dask.methods.theta.copulas.family import log_complement
from radcop_dask.methods.theta.lookup import curve_nodes, growth_past_nodes, locate
from radcop_dask.methods.theta.marginals import FittedMarginals
from radcop_dask.numerics.arrays import Floats, Integers, Mask, aligned_empty, kernel_input
from radcop_dask.numerics.compiled import borrowing_helper, borrowing_kernel, exp, helper, kernel
from radcop_dask.numerics.random import random_bits
from radcop_dask.numerics.wet import float32_at_least, lowest_wet

_Keys = NDArray[np.uint64]

# Ranks lie on an axis of asinh(logit / 4): even in the bulk, and reaching far into the wet tail.
_AXIS_START, _AXIS_END = np.arcsinh(np.array([-14.0, 200.0]) / 4).tolist()
_RADAR_RANKS = 192
_GAUGE_RANKS = 1024
# Denser near independence, where the tail of a Gumbel copula changes fastest.
_TAUS = 0.98 * np.linspace(0, 1, 48) ** 1.5
_QUADRATURE_NODES = 32
# Neighbouring tiles and folds need the same gauges' tables. Each takes 44 KiB with its key.
_TABLES_KEPT = 1024

# Conditional probabilities lie on an axis of their normal scores.
_SCORES = np.linspace(-4.5, 4.5, 64)
_DRAW_BITS = 12

# A normal prior of deviation 5 keeps the coefficients finite where the gauge is always wet.
_PRIOR_PRECISION = 1 / 5**2
_LANES = 32
_NODES_A_VECTOR = 8


class GridPoints(NamedTuple):
    """Where pairs lie on the grid, as fractional indices. A pair of weight 0 is skipped."""

    gauge: Integers  # (cell, neighbour)
    weight: Floats  # (cell, neighbour)
    row: Floats  # (cell, neighbour)
    column: Floats  # (cell, node)


def rows_of(copula: Copula, theta: Floats) -> Floats:
    """Return the rows of thetas. Negative dependence counts as none, so that no curve falls."""
    thetas = _thetas(copula)
    return np.interp(theta, thetas, np.arange(len(thetas)))


def columns_of(log_survival: Floats) -> Floats:
    """Return the columns of radar ranks."""
    return np.nan_to_num(_positions(log_survival) * (_RADAR_RANKS - 1))


def gauge_amounts(gauges: FittedMarginals) -> Floats:
    """Return each gauge's amounts along the gauges' axis, and none below 0."""
    return np.maximum(gauges.amount(_gauge_axis()), 0.0)


@cache
def _thetas(copula: Copula) -> Floats:
    return np.unique(copula.theta_from_tau(_TAUS))


def _axis(size: int) -> Floats:
    return log_expit(-4 * np.sinh(np.linspace(_AXIS_START, _AXIS_END, size)))


def _gauge_axis() -> Floats:
    """Return the log survival probabilities along the gauges' axis."""
    return _axis(_GAUGE_RANKS)


def _positions(log_survival: Floats) -> Floats:
    along = np.arcsinh((log_complement(log_survival) - log_survival) / 4)
    return np.clip((along - _AXIS_START) / (_AXIS_END - _AXIS_START), 0, 1)


def _gauge_positions(log_survival: Floats) -> Floats:
    """Return fractional indices along the gauges' axis."""
    return _positions(log_survival) * (_GAUGE_RANKS - 1)


@helper
def _gauge_position(survival: float) -> float:
    """Do what `_gauge_positions` does, for one plain survival probability."""
    along = np.arcsinh(np.log((1 - survival) / survival) / 4)
    fraction = (along - _AXIS_START) / (_AXIS_END - _AXIS_START)
    return float(min(max(fraction, 0.0), 1.0) * (_GAUGE_RANKS - 1))


def _conditional_ranks(copula: Copula, probabilities: Floats) -> Floats:
    """Return the quantiles of the gauge's `log(1 - V)`, as `(row, column, probability)`."""
    given, thetas = _axis(_RADAR_RANKS)[:, None], _thetas(copula)[:, None, None]
    return copula.conditional_log_survival(probabilities, given, thetas)


@borrowing_helper
def _split(position: float, size: int) -> tuple[np.uint32, float]:
    """Return the index below a position on an axis, and the fraction of the way to the next."""
    below = np.uint32(min(position, size - 2.0))
    return below, float(position - below)


@borrowing_helper
def _value_at(values: Floats, position: float) -> float:
    """Interpolate linearly."""
    below, fraction = _split(position, len(values))
    return float(values[below] + fraction * (values[below + np.uint32(1)] - values[below]))


def expectation_tables(copula: Copula, amounts: Floats, *, in_rank_space: bool) -> Floats:
    """Tabulate `E[Y | U]` in mm as `(gauge, row, column)`, given `gauge_amounts`.

    In rank space it is the amount at the mean rank `E[V | U]` instead.
    """
    return np.stack([_table(copula, amount.tobytes(), in_rank_space) for amount in amounts])


@lru_cache(_TABLES_KEPT)
def _table(copula: Copula, amounts: bytes, in_rank_space: bool) -> Floats:
    positions = (_mean_rank_positions if in_rank_space else _quadrature_positions)(copula)
    weights = np.ones(1) if in_rank_space else _quadrature()[1]
    table = np.empty(positions.shape[:2], np.float32)
    _average_amounts(
        np.frombuffer(amounts), positions.reshape(table.size, -1), weights, table.ravel()
    )
    return table


def add_expectations(tables: Floats, points: GridPoints, out: Floats) -> None:
    """Add each pair's weighted curve, which never falls, to `out (cell, neighbour, node)`."""
    # The ranks are constant from the cell's limit on.
    distinct = 1 + (points.column < points.column[:, -1:]).sum(axis=1)
    lefts = np.minimum(points.column, _RADAR_RANKS - 2).astype(np.uint32)
    _add_expectations(tables, *points[:3], lefts, points.column - lefts, distinct, out)


@borrowing_kernel
def _add_expectations(
    tables: Floats,
    gauges: Integers,
    weights: Floats,
    rows: Floats,
    lefts: Integers,
    fractions: Floats,
    distinct: Integers,
    out: Floats,
) -> None:
    for cell in range(len(out)):
        for neighbour in range(out.shape[1]):
            weight = weights[cell, neighbour]
            if weight == 0:
                continue
            row, up = _split(rows[cell, neighbour], tables.shape[1])
            gauge, curve = gauges[cell, neighbour], out[cell, neighbour]
            weaker, stronger = tables[gauge, row], tables[gauge, row + 1]
            highest = 0.0
            for node in range(distinct[cell]):
                left, right = lefts[cell, node], lefts[cell, node] + np.uint32(1)
                low = weaker[left] + up * (stronger[left] - weaker[left])
                high = weaker[right] + up * (stronger[right] - weaker[right])
                highest = max(highest, low + fractions[cell, node] * (high - low))
                curve[node] += weight * highest
            rest = curve[distinct[cell] :]
            for node in range(len(rest)):
                rest[node] += weight * highest


@cache
def _quadrature() -> tuple[Floats, Floats]:
    """Return Gauss-Hermite nodes as probabilities, less those of no weight, and their weights."""
    scores, weights = hermegauss(_QUADRATURE_NODES)
    kept = np.abs(scores) < 6
    return ndtr(scores[kept]), weights[kept] / weights[kept].sum()


@cache
def _quadrature_positions(copula: Copula) -> Floats:
    probabilities, _ = _quadrature()
    return _gauge_positions(_conditional_ranks(copula, probabilities))


@cache
def _mean_rank_positions(copula: Copula) -> Floats:
    probabilities, weights = _quadrature()
    survival = np.exp(_conditional_ranks(copula, probabilities))
    return _gauge_positions(np.log((survival * weights).sum(axis=-1, keepdims=True)))


@borrowing_kernel
def _average_amounts(amounts: Floats, positions: Floats, weights: Floats, means: Floats) -> None:
    for point in range(len(means)):
        total = 0.0
        for node in range(len(weights)):
            total += weights[node] * _value_at(amounts, positions[point, node])
        means[point] = total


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
    keys: _Keys,
    out: Floats,
    *,
    lowest: float,
    draws: int,
    in_rank_space: bool,
) -> None:
    """Add, for each wet value of `radar (cell, time)` and each pair, the mean of its own draws.

    It is multiplied by `factors (cell, neighbour, node)`. Draws follow from `keys (cell, time)`.
    """
    survival = np.exp(_gauge_axis()) if in_rank_space else np.empty(0)
    table = _quantile_positions(copula), _drawn_depths(), survival
    _add_means(*table, amounts, points, factors, radar, keys, lowest, draws, out)


def _depths(probabilities: Floats) -> Floats:
    """Return fractional indices along the third axis of `_quantile_positions`."""
    along = (ndtri(probabilities) - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
    return np.clip(along, 0, len(_SCORES) - 1)


@cache
def _drawn_depths() -> Floats:
    return _depths((np.arange(2**_DRAW_BITS) + 0.5) / 2**_DRAW_BITS)


@cache
def _quantile_positions(copula: Copula) -> Floats:
    return _gauge_positions(_conditional_ranks(copula, ndtr(_SCORES))).astype(np.float32)


@helper
def _interpolate_layer(table: Floats, row: float, column: float, depth: int) -> float:
    """Interpolate one layer of the table."""
    (top, down), (left, across) = _split(row, table.shape[0]), _split(column, table.shape[1])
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
            layer, fraction = _split(depth, table.shape[2])
            low = _interpolate_layer(table, row, column, int(layer))
            position = low + fraction * (
                _interpolate_layer(table, row, column, int(layer) + 1) - low
            )
            amount = _value_at(amounts[points.gauge[cell, neighbour]], position)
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
    keys: _Keys,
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
            node, fraction = locate(x, lowest, factors.shape[2])
            column = _value_at(points.column[cell], node + fraction)
            for depth in range(len(positions)):
                positions[depth] = _interpolate_layer(table, row, column, depth)
            total = 0.0
            for draw in range(neighbour * draws, (neighbour + 1) * draws):
                drawn = random_bits(keys[cell, step], draw) >> np.uint64(64 - _DRAW_BITS)
                total += _value_at(averaged, _value_at(positions, drawn_depths[drawn]))
            mean = (
                _value_at(amount, _gauge_position(total / draws))
                if len(survival)
                else total / draws
            )
            factor = _value_at(factors[cell, neighbour], node + fraction) * growth_past_nodes(x)
            out[cell, step] += points.weight[cell, neighbour] * factor * mean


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
    """Gauges `(gauge, time)`, arranged once for the sums of any number of cells."""

    def __init__(self, gauges: Floats, threshold: float) -> None:
        self._lowest, self._nodes = lowest_wet(threshold), len(curve_nodes(threshold))
        count, self._amounts = len(gauges), np.array(gauges.T, np.float32, order="C")
        # Padded to whole vectors, with a last column that is always 1 and counts the cell alone.
        self._states = np.ones((len(self._amounts), _LANES * (2 * count // _LANES + 1)), np.uint8)
        self._states[:, count : 2 * count] = self._amounts >= float32_at_least(self._lowest)
        is_missing = np.isnan(self._amounts)
        self._states[:, :count][is_missing] = self._amounts[is_missing] = 0
        self._totals = self._amounts.sum(axis=0, dtype=np.float64)
        self._scratch = np.empty(0)

    def pair_sums(self, cells: Floats, rows: Integers, neighbours: Integers) -> PairSums:
        """Sum some rows of `cells (cell, time)`, each against its row of `neighbours`.

        The next call overwrites the counts, since fresh memory costs as much as counting.
        """
        if len(self._scratch) < (size := 2 * neighbours.size * self._nodes):
            self._scratch = np.empty(size)
        radar_wet, both_wet = self._scratch[:size].reshape(2, *neighbours.shape, self._nodes)
        cell_wet, pairs = np.empty((len(rows), self._nodes)), kernel_input(neighbours, np.int64)
        counts = aligned_empty((self._nodes, self._states.shape[1]), np.float64)
        totals = np.tile(self._totals, (len(rows), 1))
        series = kernel_input(cells, np.float32), rows, self._amounts, self._states
        _pair_sums(*series, pairs, self._lowest, counts, radar_wet, both_wet, totals, cell_wet)
        return PairSums(radar_wet, both_wet, np.take_along_axis(totals, pairs, 1), cell_wet)


@borrowing_kernel
def _pair_sums(
    cells: Floats,
    rows: Integers,
    amounts: Floats,
    states: Integers,
    neighbours: Integers,
    lowest: float,
    counts: Floats,
    radar_wet: Floats,
    both_wet: Floats,
    totals: Floats,
    cell_wet: Floats,
) -> None:
    (nodes, columns), gauges = counts.shape, amounts.shape[1]
    for cell in range(len(rows)):
        series = cells[rows[cell]]
        for node in range(nodes):
            for column in range(columns):
                counts[node, column] = 0
        # All gauges advance together, so the inner loops are contiguous and vectorise.
        for step in range(len(amounts)):
            if series[step] >= lowest:
                node, fraction = locate(series[step], lowest, nodes)
                below, above, state = counts[node], counts[node + 1], states[step]
                for column in range(columns):
                    counted = np.float64(state[column])
                    below[column] += (1 - fraction) * counted
                    above[column] += fraction * counted
            elif np.isnan(series[step]):
                for gauge in range(gauges):
                    totals[cell, gauge] -= amounts[step, gauge]
        for node in range(nodes):
            cell_wet[cell, node] = counts[node, columns - 1]
        for neighbour in range(neighbours.shape[1]):
            valid = np.uint32(neighbours[cell, neighbour])
            wet = np.uint32(gauges + valid)
            for node in range(nodes):
                radar_wet[cell, neighbour, node] = counts[node, valid]
                both_wet[cell, neighbour, node] = counts[node, wet]


def fit_wet_probability(sums: PairSums, wanted: Mask, threshold: float) -> Floats:
    """Fit `logit P(gauge wet | x) = intercept + slope * log x`, with `slope >= 0`.

    Returns both as `(2, cell, neighbour)`, with NaN for the pairs that are not wanted.
    """
    log_nodes, fitted = np.log(curve_nodes(threshold)), np.full((2, wanted.size), np.nan)
    trials, successes = (each.reshape(wanted.size, -1) for each in (sums.radar_wet, sums.both_wet))
    no_slope = np.zeros_like(log_nodes)
    _fit_logistic(trials, successes, np.flatnonzero(wanted), log_nodes, no_slope, fitted)
    return fitted.reshape(2, *wanted.shape)


def weight_by_wet_probability(
    curves: Floats, intercept: Floats, slope: Floats, amounts: Floats
) -> None:
    """Multiply `curves (cell, neighbour, node)` by `P(gauge wet)` at `amounts (cell, node)`.

    A pair without an intercept has no copula either, and is skipped.
    """
    intercept, slope = (kernel_input(each, np.float64) for each in (intercept, slope))
    _multiply_by_logistic(curves, intercept, slope, np.log(amounts))


@borrowing_kernel
def _fit_logistic(
    trials: Floats, successes: Floats, pairs: Integers, logs: Floats, zeros: Floats, out: Floats
) -> None:
    for index in range(len(pairs)):
        pair, used = pairs[index], len(logs)
        # About half of the nodes lie above all that the cell has seen.
        while used and trials[pair, used - 1] == 0:
            used -= 1
        used += -used % _NODES_A_VECTOR
        intercept, slope = _newton(trials[pair], successes[pair], logs[:used])
        if slope < 0:
            intercept, slope = _newton(trials[pair], successes[pair], zeros[:used])
        out[0, pair], out[1, pair] = intercept, slope


@borrowing_helper
def _newton(trials: Floats, successes: Floats, x: Floats) -> tuple[float, float]:
    intercept = slope = 0.0
    for _ in range(50):
        gradient, gradient_x = -_PRIOR_PRECISION * intercept, -_PRIOR_PRECISION * slope
        weight, weight_x, weight_xx = _PRIOR_PRECISION, 0.0, _PRIOR_PRECISION
        for i in range(len(x)):
            probability = _logistic(intercept, slope, x[i])
            residual = successes[i] - trials[i] * probability
            variance = trials[i] * probability * (1 - probability)
            gradient += residual
            gradient_x += residual * x[i]
            weight += variance
            weight_x += variance * x[i]
            weight_xx += variance * x[i] * x[i]
        determinant = weight * weight_xx - weight_x * weight_x
        intercept_step = (weight_xx * gradient - weight_x * gradient_x) / determinant
        slope_step = (weight * gradient_x - weight_x * gradient) / determinant
        size = abs(intercept_step) + abs(slope_step)
        damping = min(1.0, 3 / size)
        intercept += damping * intercept_step
        slope += damping * slope_step
        if size < 1e-2:
            break
    return intercept, slope


@borrowing_kernel
def _multiply_by_logistic(
    curves: Floats, intercepts: Floats, slopes: Floats, log_amounts: Floats
) -> None:
    for cell in range(len(curves)):
        for neighbour in range(curves.shape[1]):
            intercept, slope = intercepts[cell, neighbour], slopes[cell, neighbour]
            if np.isnan(intercept):
                continue
            curve = curves[cell, neighbour]
            for node in range(len(curve)):
                curve[node] *= _logistic(intercept, slope, log_amounts[cell, node])


@borrowing_helper
def _logistic(intercept: float, slope: float, log_amount: float) -> float:
    return 1 / (1 + exp(-(intercept + slope * log_amount)))
