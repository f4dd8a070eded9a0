"""The distribution of fine rain within a coarse cell: marginals, scaling, copula, dry fraction.

The joint histogram of the two scales is sheared: it counts the fine depth over the coarse one. The
width of a row then does not blur the narrow ridge on which the pairs lie.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import digamma, ndtr, ndtri

from radcop_dask.methods.theta.copulas import COPULAS, Copula
from radcop_dask.methods.theta.marginals import Gamma, MarginalParameters
from radcop_dask.numerics.arrays import Floats, Integers

# JOINED: Coarse cells as squares of fine ones.

TRACE = 0.0005  # In mm. Less rounds to 0 at a store's precision, and is dry in training.


def without_traces(fine: Floats) -> Floats:
    """Make dry what is not measurably wet, such as a weather model's numerical drizzle."""
    return np.where(fine < TRACE, np.float32(0), fine)


def coarsen(fine: Floats, factor: int) -> Floats:
    """Average the last two axes, which the factor divides. One missing value spoils its cell."""
    *others, rows, columns = fine.shape
    lines = fine.reshape(*others, rows // factor, factor, columns).sum(axis=-2, dtype=np.float64)
    return sum((lines[..., k::factor] for k in range(1, factor)), lines[..., ::factor]) / factor**2


def as_cells(fine: Floats, factor: int) -> Floats:
    """View `(..., y, x)` as `(..., coarse row, coarse column, row, column)`."""
    *others, rows, columns = fine.shape
    return fine.reshape(*others, rows // factor, factor, columns // factor, factor).swapaxes(-3, -2)


# JOINED: Counts of fine rain by the depth of its coarse cell: all that the distributions are fitted from.

_ROWS_PER_OCTAVE = 4
_OCTAVES = (-20, 12)  # Of the coarse depth in mm.
_ROWS = _ROWS_PER_OCTAVE * (_OCTAVES[1] - _OCTAVES[0])
# Columns are even in asinh(_ZOOM * log ratio): 0.3 % wide at a ratio of 1, 6 % at one of 10.
_COLUMNS = 384
_ZOOM = 8
_WIDEST = 5.1

LOG_RATIO_EDGES = np.sinh(np.linspace(-_WIDEST, _WIDEST, _COLUMNS + 1)) / _ZOOM


class JointHistogram(NamedTuple):
    """Sums over wet coarse cells, in rows of like depth. Those of separate blocks add up."""

    cells: Integers
    depth: Floats
    log_depth: Floats
    ratios: Integers  # (row, column): wet fine cells by their depth over the coarse one
    wet_squares: Integers  # For each of `sides(factor)`, how many squares hold rain.

    @classmethod
    def of(cls, fine: Floats, factor: int) -> Self:
        """Count maps `(..., y, x)` that the factor divides. Incomplete cells are left out."""
        coarse = coarsen(fine, factor)
        depths, values = coarse[coarse > 0], as_cells(fine, factor)[coarse > 0]
        rows = np.floor((np.log2(depths) - _OCTAVES[0]) * _ROWS_PER_OCTAVE)
        rows = np.clip(rows, 0, _ROWS - 1).astype(np.intp)
        is_wet = values > 0
        cell = np.repeat(np.arange(len(depths)), is_wet.sum(axis=(1, 2)))
        warped = np.arcsinh(_ZOOM * np.log(values[is_wet] / depths[cell]))
        columns = np.clip((warped / _WIDEST + 1) * (_COLUMNS / 2), 0, _COLUMNS - 1).astype(np.intp)
        ratios = np.bincount(rows[cell] * _COLUMNS + columns, minlength=_ROWS * _COLUMNS)
        return cls(
            np.bincount(rows, minlength=_ROWS),
            # With few digits in the terms, their sums are exact in any order.
            np.bincount(rows, depths.astype(np.float32), _ROWS).astype(np.float64),
            np.bincount(rows, np.rint(np.log(depths) * 2**20), _ROWS) / 2**20,
            ratios.reshape(_ROWS, _COLUMNS),
            np.array([np.count_nonzero(coarsen(values, side)) for side in sides(factor)]),
        )

    def merged(self, other: Self) -> Self:
        """Return the tally of both samples."""
        return type(self)(*map(np.add, self, other))


def sides(factor: int) -> list[int]:
    """Return the sides of the squares that tile a coarse cell, from one fine cell to all."""
    return [side for side in range(1, factor + 1) if factor % side == 0]


# JOINED: The distribution of the fine values inside a coarse cell of known depth.

Quantiles = Callable[[Floats, Floats], Floats]  # From depths and levels to (depth, level).

# Quantiles of wet values are tabulated at these normal scores, which resolves both tails.
SCORES = np.linspace(-4, 4, 65)
PROBABILITIES = ndtr(SCORES)

_DENSE_SCORES = np.linspace(-6, 6, 1201)
_DENSITY = np.exp(-(_DENSE_SCORES**2) / 2) / np.exp(-(_DENSE_SCORES**2) / 2).sum()
# A table's product with these is the mean of the distribution that interpolates it.
MASSES = np.array(
    [np.interp(_DENSE_SCORES, SCORES, unit) @ _DENSITY for unit in np.eye(len(SCORES))]
)


class SubPixel(NamedTuple):
    """A dry mass and wet values, which together have the coarse depth as their mean."""

    depths: Floats
    shapes: Floats  # (depth, score): quantiles of the wet values over their mean
    dry_rate: float
    factor: int

    @classmethod
    def of(cls, depths: Floats, wet_quantiles: Floats, dry_rate: float, factor: int) -> Self:
        """Take quantiles `(depth, score)` of any scale."""
        return cls(depths, wet_quantiles / (wet_quantiles @ MASSES)[:, None], dry_rate, factor)

    def dry_fraction(self, depth: Floats) -> Floats:
        """Return the share of dry values."""
        return dry_fraction(depth, self.dry_rate, self.factor)

    def quantiles(self, depth: Floats, levels: Floats) -> Floats:
        """Return `(depth, level)` in mm for positive depths.

        Beyond the trained depths the wet values keep the nearest shape.
        """
        dry = self.dry_fraction(depth)
        scores = wet_scores(dry, levels)
        row, down = _bracket(np.log(depth)[:, None], np.log(self.depths))
        column, across = _bracket(scores, SCORES)
        shapes = np.pad(self.shapes, (0, 1), "edge")
        upper, lower = (
            shapes[r, column] * (1 - across) + shapes[r, column + 1] * across
            for r in (row, row + 1)
        )
        wet_mean = depth / (1 - dry)
        return np.where(scores > -np.inf, (upper + (lower - upper) * down) * wet_mean[:, None], 0)


def dry_fraction(depth: Floats, rate: float, factor: int) -> Floats:
    """Return `exp(rate * depth)`, except that a wet cell has at least one wet value."""
    fraction = np.minimum(np.exp(rate * depth.astype(np.float64)), 1 - factor**-2.0)
    return np.where(depth == 0, 1, fraction)


def wet_scores(dry: Floats, levels: Floats) -> Floats:
    """Return where levels lie among a cell's wet values, as `(cell, level)`; -inf if dry."""
    return ndtri(np.maximum(levels - dry[:, None], 0) / (1 - dry[:, None]))


def _bracket(values: Floats, nodes: Floats) -> tuple[Integers, Floats]:
    place = np.interp(values, nodes, np.arange(len(nodes)))
    return place.astype(np.intp), place % 1


# JOINED: Marginals, scaling exponent, copula and dry fraction of two scales (van den Berg et al. 2011).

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
    def fit(cls, tally: JointHistogram, factor: int, copula: str) -> Self:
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


def empirical_subpixel(tally: JointHistogram, factor: int) -> SubPixel:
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


def _fit_exponent(tally: JointHistogram, factor: int) -> float:
    """Regress the log ratio of mean wet depths on the log ratio of cell sizes, through 0."""
    relative = np.array(sides(factor)) / factor
    # Every scale holds the same water, so the mean wet depth goes inversely with the wet area.
    gain = np.log(tally.cells.sum() / (tally.wet_squares * relative**2))
    return float(gain @ np.log(relative) / (np.log(relative) ** 2).sum())


def _fit_dry_rate(tally: JointHistogram, factor: int) -> float:
    """Fit `exp(a * depth)` to the cells' dry fractions by least squares."""
    used = tally.cells > 0
    cells = tally.cells[used]
    depths, dry = tally.depth[used] / cells, 1 - tally.ratios[used].sum(axis=1) / cells / factor**2
    if not dry.any():
        return -_DRY_RATE_BOUNDS[1]
    # The misfit is flat at both ends, where a local search would stall.
    rates = -np.geomspace(*_DRY_RATE_BOUNDS, 2000)
    return float(rates[((np.exp(rates[:, None] * depths) - dry) ** 2 @ cells).argmin()])


def _wet_quantiles(tally: JointHistogram) -> tuple[Floats, Floats]:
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
