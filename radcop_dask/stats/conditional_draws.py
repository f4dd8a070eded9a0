"""Quantiles of what a gauge catches given the radar's rank, and means of random draws from it."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.compiled import helper, kernel
from radcop_dask.stats.copulas import Copula
from radcop_dask.stats.lookup import growth_past_nodes, locate
from radcop_dask.stats.noise import random_bits
from radcop_dask.stats.rank_grid import (
    GridPoints,
    conditional_ranks,
    gauge_axis,
    gauge_position,
    gauge_positions,
    split,
    value_at,
)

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
