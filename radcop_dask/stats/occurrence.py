"""How often a gauge is wet, and how much it catches, given the radar amount of a cell."""

from typing import NamedTuple

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import helper, kernel
from radcop_dask.stats.elementary import exp
from radcop_dask.stats.lookup import curve_nodes, locate
from radcop_dask.stats.wet import lowest_wet

# A normal prior of deviation 5 keeps the coefficients finite where the gauge is always wet.
_PRIOR_PRECISION = 1 / 5**2
_LANES = 32


class Tallies(NamedTuple):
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

    def tally(self, cells: Floats, neighbours: Integers) -> Tallies:
        """Tally `cells (cell, time)` with the gauges in their rows of `neighbours`."""
        series = np.ascontiguousarray(cells, np.float32), self._amounts, self._states
        return Tallies(*_tally(*series, neighbours.astype(np.int64), self._nodes, self._lowest))


def fit_wet_probability(tallies: Tallies, threshold: float) -> tuple[Floats, Floats]:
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
