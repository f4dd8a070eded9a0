"""Marginals, scaling exponent, copula and dry fraction of two scales (van den Berg et al. 2011)."""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import digamma

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.copulas import COPULAS, Copula
from radcop_dask.stats.downscaling.subpixel import (
    MASSES,
    PROBABILITIES,
    SCORES,
    Quantiles,
    SubPixel,
    dry_fraction,
    wet_scores,
)
from radcop_dask.stats.downscaling.tally import LOG_RATIO_EDGES, Tally, sides
from radcop_dask.stats.marginals.family import MarginalParameters
from radcop_dask.stats.marginals.gamma import Gamma

EMPIRICAL = "empirical"
LEAST_CELLS = 30  # Wet coarse cells behind each slice of the copula, and so behind a fit.

_FREEDOMS = (2.0, 4.0, 8.0, 16.0, 50.0)
_SHAPE_BOUNDS = (1e-3, 50.0)
_DRY_RATE_BOUNDS = (1e-3, 1e6)
_LOG_SURVIVAL_BOUNDS = (-690.0, -1e-300)
# Parametric slices are taken no further out than this, where all families stay finite.
_GIVEN_BOUNDS = (-30.0, -1e-9)


class Marginals(NamedTuple):
    """Gamma distributions of wet depths, with one shape at both scales."""

    shape: float
    coarse_scale: float
    exponent: float
    factor: int

    @property
    def coarse(self) -> MarginalParameters:
        """The parameters of the coarse cells."""
        return MarginalParameters(np.array(self.shape), np.array(0.0), np.array(self.coarse_scale))

    @property
    def fine(self) -> MarginalParameters:
        """The same with the scale times `r**H`, where `r` is the fine size over the coarse one."""
        return self.coarse._replace(scale=self.coarse.scale * self.factor**-self.exponent)

    def fine_amounts(self, log_survival: Floats) -> Floats:
        """Turn fine ranks, given as `log(1 - u)`, into mm."""
        amounts = Gamma().amount(np.clip(log_survival, *_LOG_SURVIVAL_BOUNDS), self.fine)
        return np.maximum(amounts, 1e-30)


class Scales(NamedTuple):
    """How fine rain depends on coarse rain."""

    marginals: Marginals
    dry_rate: float
    depths: Floats
    # (depth, probability): the fine rank u, as log(1 - u), given the rank of each coarse depth.
    slices: Floats
    theta: float = np.nan
    degrees_of_freedom: float = np.nan

    @classmethod
    def fit(cls, tally: Tally, factor: int, copula: str) -> Self:
        """Fit all parts to a tally of at least `LEAST_CELLS` cells."""
        cells = tally.cells.sum()
        gamma = fit_gamma(tally.depth.sum() / cells, tally.log_depth.sum() / cells)
        marginals = Marginals(*gamma, _fit_exponent(tally, factor), factor)
        seen = empirical_subpixel(tally, factor)
        if copula == EMPIRICAL:
            slices = Gamma().log_survival(_wet_quantiles(tally)[1], marginals.fine)
            # Where the gamma's tail ends before the data do, the last sound slice serves.
            sound = max(int((slices[:, -1] > _LOG_SURVIVAL_BOUNDS[0]).cumprod().sum()), 1)
            return cls(marginals, seen.dry_rate, seen.depths[:sound], slices[:sound])
        totals = tally.depth[tally.cells > 0]
        return cls(marginals, seen.dry_rate, *_fit_family(COPULAS[copula], marginals, seen, totals))

    def subpixel(self) -> SubPixel:
        """Return the distribution inside a coarse cell."""
        wet = self.marginals.fine_amounts(self.slices)
        return SubPixel.of(self.depths, wet, self.dry_rate, self.marginals.factor)


def fit_gamma(mean: float, mean_log: float) -> tuple[float, float]:
    """Return the likeliest shape and scale. Equal values get a narrow distribution."""

    def gap(shape: float) -> float:
        return float(np.log(shape) - digamma(shape))

    seen = np.clip(np.log(mean) - mean_log, gap(_SHAPE_BOUNDS[1]), gap(_SHAPE_BOUNDS[0]))
    shape = brentq(lambda shape: gap(shape) - seen, *_SHAPE_BOUNDS)
    return shape, float(mean / shape)


def empirical_subpixel(tally: Tally, factor: int) -> SubPixel:
    """Return what the empirical copula gives, without the way through the marginals and back."""
    return SubPixel.of(*_wet_quantiles(tally), _fit_dry_rate(tally, factor), factor)


def field_wide(wet_depths: Floats, scales: Scales) -> Quantiles:
    """Return the paper's baseline for one map: its own gamma, scaled, in every cell alike.

    It gets the same dry fractions as the copula.
    """
    shape, scale = fit_gamma(wet_depths.mean(), np.log(wet_depths).mean())
    marginals = scales.marginals._replace(shape=shape, coarse_scale=scale)
    amounts = marginals.fine_amounts(np.log1p(-PROBABILITIES))

    def quantiles(depth: Floats, levels: Floats) -> Floats:
        scores = wet_scores(dry_fraction(depth, scales.dry_rate, marginals.factor), levels)
        return np.interp(scores, SCORES, amounts, left=0)

    return quantiles


def _fit_exponent(tally: Tally, factor: int) -> float:
    """Regress the log ratio of mean wet depths on the log ratio of cell sizes, through 0."""
    relative = np.array(sides(factor)) / factor
    # Every scale holds the same water, so the mean wet depth goes inversely with the wet area.
    gain = np.log(tally.cells.sum() / (tally.wet_squares * relative**2))
    return float(gain @ np.log(relative) / (np.log(relative) ** 2).sum())


def _fit_dry_rate(tally: Tally, factor: int) -> float:
    """Fit `exp(a * depth)` to the cells' dry fractions by least squares."""
    used = tally.cells > 0
    cells = tally.cells[used]
    depths, dry = tally.depth[used] / cells, 1 - tally.ratios[used].sum(axis=1) / cells / factor**2
    if not dry.any():
        return -_DRY_RATE_BOUNDS[1]
    # The misfit is flat at both ends, where a local search would stall.
    rates = -np.geomspace(*_DRY_RATE_BOUNDS, 2000)
    return float(rates[((np.exp(rates[:, None] * depths) - dry) ** 2 @ cells).argmin()])


def _wet_quantiles(tally: Tally) -> tuple[Floats, Floats]:
    """Return the rows' mean depths, and the quantiles `(depth, probability)` of their wet values.

    A thin row borrows from its neighbours.
    """
    rows = np.flatnonzero(tally.cells)
    depths = tally.depth[rows] / tally.cells[rows]
    log_ratios = np.empty((len(rows), len(PROBABILITIES)))
    for index, row in enumerate(rows):
        distance = np.abs(rows - row)
        enough = np.bincount(distance, tally.cells[rows]).cumsum() >= LEAST_CELLS
        counts = tally.ratios[rows[distance <= enough.argmax()]].sum(axis=0)
        below = np.concatenate([[0], counts.cumsum()]) / counts.sum()
        log_ratios[index] = np.interp(PROBABILITIES, below, LOG_RATIO_EDGES)
    return depths, depths[:, None] * np.exp(log_ratios)


def _fit_family(
    family: Copula, marginals: Marginals, seen: SubPixel, totals: Floats
) -> tuple[Floats, Floats, float, float]:
    """Find the parameters whose slices are nearest to the seen ones, by earth mover's distance.

    Returns depths, slices, theta and degrees of freedom. A likelihood would be ruled by the many
    lightest values, where the gamma marginals fit worst.
    """
    given = np.clip(Gamma().log_survival(seen.depths, marginals.coarse), *_GIVEN_BOUNDS)
    sound = slice(max(int((given > _GIVEN_BOUNDS[0]).sum()), 1))

    def slices(copula: Copula, theta: Floats) -> Floats:
        return copula.conditional_log_survival(PROBABILITIES, given[sound, None], theta)

    def distance(tau: float, copula: Copula) -> float:
        wet = marginals.fine_amounts(slices(copula, copula.theta_from_tau(np.array(tau))))
        shapes = wet / (wet @ MASSES)[:, None]
        return float(totals[sound] @ np.abs(shapes - seen.shapes[sound]) @ MASSES)

    found = []
    for freedom in _FREEDOMS if family.parameter_count == 2 else (np.nan,):
        copula = family.with_freedom(freedom)
        best = minimize_scalar(distance, bounds=(0.01, 0.99), args=(copula,))
        found.append((best.fun, float(copula.theta_from_tau(np.array(best.x))), freedom))
    _, theta, freedom = min(found)
    return seen.depths[sound], slices(family.with_freedom(freedom), np.array(theta)), theta, freedom
