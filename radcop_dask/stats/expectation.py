"""What a gauge is expected to catch, given the radar's rank and the copula between them.

The conditional ranks at the quadrature nodes depend on the copula family alone, and are worked
out once on a grid of theta and radar rank. A gauge's marginal turns them into that gauge's table,
and each of the millions of pairs then only interpolates.
"""

from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import log_expit, ndtr

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import kernel
from radcop_dask.stats.copulas import Copula
from radcop_dask.stats.copulas.family import log_complement
from radcop_dask.stats.marginals.fitted import FittedMarginals

# Ranks lie on an axis of asinh(logit / 4): even in the bulk, and reaching far into the wet tail.
_AXIS_START, _AXIS_END = np.arcsinh(np.array([-14.0, 200.0]) / 4)
_RADAR_RANKS = 192
_GAUGE_RANKS = 2048
# Denser near independence, where the tail of a Gumbel copula changes fastest.
_TAUS = 0.98 * np.linspace(0, 1, 48) ** 1.5


def _quadrature(size: int) -> tuple[Floats, Floats]:
    """Return Gauss-Hermite nodes as probabilities, less those of no weight, and their weights."""
    scores, weights = hermegauss(size)
    kept = np.abs(scores) < 6
    return ndtr(scores[kept]), weights[kept] / weights[kept].sum()


_PROBABILITIES, _WEIGHTS = _quadrature(32)


def mean_tables(copula: Copula, gauges: FittedMarginals) -> Floats:
    """Tabulate `E[Y | U]` in mm, as `(gauge, theta, radar rank)`."""
    amounts = np.maximum(gauges.amount(_axis(_GAUGE_RANKS)), 0.0)
    return _average_amounts(amounts, _conditional_positions(copula), _WEIGHTS)


def rank_mean_tables(copula: Copula, gauges: FittedMarginals) -> Floats:
    """Tabulate the amount at the mean rank `E[V | U]`, as `(gauge, theta, radar rank)`."""
    amounts = np.maximum(gauges.amount(_axis(_GAUGE_RANKS)), 0.0)
    return _average_amounts(amounts, _mean_rank_positions(copula), np.ones(1))


def interpolate(
    copula: Copula,
    tables: Floats,
    gauge: Integers,
    theta: Floats,
    log_survival: Floats,
    out: Floats,
) -> None:
    """Read the tables for pairs `(cell, neighbour)` at ascending radar ranks `(cell, node)`.

    The curves go to `out (cell, neighbour, node)`, except where theta is NaN. They never fall, and
    negative dependence is taken as independence: more radar never means less rain.
    """
    thetas = _thetas(copula)
    rows = np.interp(theta, thetas, np.arange(len(thetas)))
    columns = np.nan_to_num(_position(log_survival, _RADAR_RANKS))
    _interpolate(tables, np.ascontiguousarray(gauge, np.int64), rows, columns, out)


def _axis(size: int) -> Floats:
    """Return the log survival probabilities of an axis of ranks."""
    return log_expit(-4 * np.sinh(np.linspace(_AXIS_START, _AXIS_END, size)))


def _position(log_survival: Floats, size: int) -> Floats:
    """Return fractional indices into `_axis(size)`."""
    along = np.arcsinh((log_complement(log_survival) - log_survival) / 4)
    return np.clip((along - _AXIS_START) / (_AXIS_END - _AXIS_START), 0, 1) * (size - 1)


@cache
def _thetas(copula: Copula) -> Floats:
    return np.unique(copula.theta_from_tau(_TAUS))


def _conditional_ranks(copula: Copula) -> Floats:
    """Return `log(1 - V)` as `(theta, radar rank, quadrature node)`."""
    return copula.conditional_log_survival(
        _PROBABILITIES, _axis(_RADAR_RANKS)[:, None], _thetas(copula)[:, None, None]
    )


@cache
def _conditional_positions(copula: Copula) -> Floats:
    return _position(_conditional_ranks(copula), _GAUGE_RANKS)


@cache
def _mean_rank_positions(copula: Copula) -> Floats:
    survival = (np.exp(_conditional_ranks(copula)) * _WEIGHTS).sum(axis=-1, keepdims=True)
    return _position(np.log(survival), _GAUGE_RANKS)


@kernel
def _average_amounts(amounts: Floats, positions: Floats, weights: Floats) -> Floats:
    tables = np.empty((len(amounts), *positions.shape[:2]), np.float32)
    for gauge in range(len(amounts)):
        amount = amounts[gauge]
        for row, column in np.ndindex(positions.shape[:2]):
            total = 0.0
            for node in range(len(weights)):
                position = positions[row, column, node]
                below = np.uint32(min(position, len(amount) - 2.0))
                low, high = amount[below], amount[below + np.uint32(1)]
                total += weights[node] * (low + (position - below) * (high - low))
            tables[gauge, row, column] = total
    return tables


@kernel
def _interpolate(
    tables: Floats, gauge: Integers, rows: Floats, columns: Floats, out: Floats
) -> None:
    lefts, shares = np.empty(columns.shape[1], np.uint32), np.empty(columns.shape[1])
    for cell in range(len(gauge)):
        distinct = 1  # The ranks stand still from the cell's limit on.
        for node, column in enumerate(columns[cell]):
            lefts[node] = min(column, tables.shape[2] - 2.0)
            shares[node] = column - lefts[node]
            distinct += column < columns[cell, -1]
        for neighbour in range(gauge.shape[1]):
            if np.isnan(rows[cell, neighbour]):
                continue
            row = min(int(rows[cell, neighbour]), tables.shape[1] - 2)
            up = rows[cell, neighbour] - row
            table = tables[gauge[cell, neighbour]]
            weaker, stronger, curve = table[row], table[row + 1], out[cell, neighbour]
            highest = 0.0
            for node in range(distinct):
                left, right = lefts[node], lefts[node] + np.uint32(1)
                low = weaker[left] + up * (stronger[left] - weaker[left])
                high = weaker[right] + up * (stronger[right] - weaker[right])
                curve[node] = highest = max(highest, low + shares[node] * (high - low))
            curve[distinct:] = highest
