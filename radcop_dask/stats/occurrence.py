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


class Tallies(NamedTuple):
    """What each `(cell, neighbour)` pair saw over the steps at which both were valid.

    `radar_wet` counts the radar's wet values by curve node, each split between its two nodes as
    the look-up splits it. The sum of a curve over the record is then a dot product with it.
    `both_wet` counts those at which the gauge was wet too.
    """

    radar_wet: Floats
    both_wet: Floats
    gauge_total: Floats


def tally(cells: Floats, gauges: Floats, neighbours: Integers, threshold: float) -> Tallies:
    """Tally `cells (cell, time)` against the rows of `gauges (gauge, time)` in `neighbours`."""
    used, columns = np.unique(neighbours, return_inverse=True)
    by_time = np.ascontiguousarray(gauges[used].T)
    lowest = lowest_wet(threshold)
    states = np.concatenate([~np.isnan(by_time), by_time >= np.float64(lowest)], axis=1)
    return Tallies(
        *_tally(
            np.ascontiguousarray(cells, np.float32),
            np.nan_to_num(by_time).astype(np.float32),
            states.astype(np.float32),
            columns.reshape(neighbours.shape),
            curve_nodes(threshold),
            lowest,
        )
    )


def fit_wet_probability(tallies: Tallies, threshold: float) -> tuple[Floats, Floats]:
    """Fit `logit P(gauge wet | x) = intercept + slope * log x` to each pair, with `slope >= 0`."""
    return _fit_logistic(tallies.radar_wet, tallies.both_wet, np.log(curve_nodes(threshold)))


def wet_probability(intercept: Floats, slope: Floats, amounts: Floats) -> Floats:
    """Return `P(gauge wet)` for pairs `(cell, neighbour)` at radar `amounts (cell, node)`."""
    return _wet_probability(intercept.astype(np.float64), slope.astype(np.float64), np.log(amounts))


@kernel
def _wet_probability(intercept: Floats, slope: Floats, log_amounts: Floats) -> Floats:
    probability = np.empty((*intercept.shape, log_amounts.shape[1]))
    for cell, neighbour in np.ndindex(intercept.shape):
        for node in range(log_amounts.shape[1]):
            probability[cell, neighbour, node] = _logistic(
                intercept[cell, neighbour], slope[cell, neighbour], log_amounts[cell, node]
            )
    return probability


@helper
def _logistic(intercept: float, slope: float, log_amount: float) -> float:
    return 1 / (1 + exp(-(intercept + slope * log_amount)))


@kernel
def _tally(
    cells: Floats, amounts: Floats, states: Floats, columns: Integers, nodes: Floats, lowest: float
) -> tuple[Floats, Floats, Floats]:
    gauges = amounts.shape[1]
    radar_wet = np.empty((*columns.shape, len(nodes)))
    both_wet = np.empty_like(radar_wet)
    gauge_total = np.empty(columns.shape)
    record_total = np.zeros(gauges)
    for step in range(len(amounts)):
        for gauge in range(gauges):
            record_total[gauge] += amounts[step, gauge]
    for cell in range(len(cells)):
        # All gauges advance together, so the inner loops are contiguous and vectorise.
        counts = np.zeros((len(nodes), 2 * gauges))
        unseen = np.zeros(gauges)
        for step in range(len(amounts)):
            if cells[cell, step] >= lowest:
                node, share = locate(cells[cell, step], nodes)
                _add_scaled(counts[node], states[step], max(1 - share, 0.0))
                _add_scaled(counts[node + 1], states[step], min(share, 1.0))
            elif np.isnan(cells[cell, step]):
                _add_scaled(unseen, amounts[step], 1.0)
        for neighbour, gauge in enumerate(columns[cell]):
            gauge_total[cell, neighbour] = record_total[gauge] - unseen[gauge]
            for node in range(len(nodes)):
                radar_wet[cell, neighbour, node] = counts[node, gauge]
                both_wet[cell, neighbour, node] = counts[node, gauges + gauge]
    return radar_wet, both_wet, gauge_total


@helper
def _add_scaled(total: Floats, values: Floats, weight: float) -> None:
    for i in range(len(total)):
        total[i] += weight * values[i]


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
