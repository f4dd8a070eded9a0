"""The grid of theta and radar rank on which a copula's conditional ranks are worked out once.

They depend on the family alone. A gauge's marginal then turns them into amounts, and each of the
millions of pairs only interpolates.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import helper
from radcop_dask.stats.copulas import Copula
from radcop_dask.stats.copulas.family import log_complement
from radcop_dask.stats.marginals.fitted import FittedMarginals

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
