"""What a gauge is expected to catch, given the radar's rank and the copula between them."""

from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.compiled import kernel
from radcop_dask.stats.copulas import Copula
from radcop_dask.stats.rank_grid import (
    GridPoints,
    conditional_ranks,
    gauge_positions,
    split,
    value_at,
)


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
