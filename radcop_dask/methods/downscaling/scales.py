"""The distribution of fine rain within a coarse cell (van den Berg et al. 2011).

`JointHistogram` accumulates the training data. `Scales` holds what is fitted to it: the gamma
marginals, their scaling exponent, the copula and the dry rate. `SubPixel` is the distribution that
follows from these, given a coarse depth.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import digamma, ndtr, ndtri

from radcop_dask.methods.theta.copulas import COPULAS, Copula
from radcop_dask.methods.theta.marginals import Gamma, MarginalParameters
from radcop_dask.numerics.arrays import Floats, Integers

EMPIRICAL = "empirical"
LEAST_CELLS = 30  # The wet coarse cells that each slice of the copula needs, and so does a fit.
_TRACE_MM = 0.0005  # Less rounds to 0 at a store's precision, so training takes it as dry.

_ROWS_PER_OCTAVE = 4
_OCTAVES = (-20, 12)  # Of the coarse depth in mm.
_ROWS = _ROWS_PER_OCTAVE * (_OCTAVES[1] - _OCTAVES[0])
# Columns are evenly spaced in asinh(_ASINH_SCALE * log ratio). They are 0.3 % wide at a ratio of 1,
# and 6 % wide at a ratio of 10.
_COLUMNS = 384
_ASINH_SCALE = 8
_LARGEST_ASINH = 5.1
_LOG_RATIO_EDGES = (
    np.sinh(np.linspace(-_LARGEST_ASINH, _LARGEST_ASINH, _COLUMNS + 1)) / _ASINH_SCALE
)

# Quantiles of wet values are tabulated at these normal scores, which resolves both tails.
NORMAL_SCORES = np.linspace(-4, 4, 65)
PROBABILITIES = ndtr(NORMAL_SCORES)
_DENSE_SCORES = np.linspace(-6, 6, 1201)
_DENSITY = np.exp(-(_DENSE_SCORES**2) / 2) / np.exp(-(_DENSE_SCORES**2) / 2).sum()
# The dot product of tabulated quantiles with these weights is the mean of their distribution.
QUADRATURE_WEIGHTS = np.array(
    [
        np.interp(_DENSE_SCORES, NORMAL_SCORES, unit) @ _DENSITY
        for unit in np.eye(len(NORMAL_SCORES))
    ]
)

_DEGREES_OF_FREEDOM = (2.0, 4.0, 8.0, 16.0, 50.0)
_SHAPE_BOUNDS = (1e-3, 50.0)
_DRY_RATE_BOUNDS = (1e-3, 1e6)
_LOG_SURVIVAL_BOUNDS = (-690.0, -1e-300)
# Limits of log(1 - v) for the coarse rank v, within which all copula families stay finite.
_GIVEN_BOUNDS = (-30.0, -1e-9)

Quantiles = Callable[[Floats, Floats], Floats]  # Maps depths and levels to (depth, level).


def without_traces(fine: Floats) -> Floats:
    """Set trace amounts to 0, such as a weather model's numerical drizzle."""
    return np.where(fine < _TRACE_MM, np.float32(0), fine)


def coarsen(fine: Floats, factor: int) -> Floats:
    """Average the last two axes, which the factor divides. A cell with any NaN is NaN."""
    *others, rows, columns = fine.shape
    lines = fine.reshape(*others, rows // factor, factor, columns).sum(axis=-2, dtype=np.float64)
    return sum((lines[..., k::factor] for k in range(1, factor)), lines[..., ::factor]) / factor**2


def as_cells(fine: Floats, factor: int) -> Floats:
    """View `(..., y, x)` as `(..., coarse row, coarse column, row, column)`."""
    *others, rows, columns = fine.shape
    return fine.reshape(*others, rows // factor, factor, columns // factor, factor).swapaxes(-3, -2)


class JointHistogram(NamedTuple):
    """Sums over wet coarse cells, binned by depth: all that the distributions are fitted from.

    A row is a bin of the coarse depth. A column is a bin of the fine depth divided by the coarse
    one, so that the width of a row does not blur the narrow ridge on which the pairs lie.
    """

    cells: Integers
    depth: Floats
    log_depth: Floats
    ratios: Integers  # (row, column): wet fine cells by their depth over the coarse one
    wet_squares: Integers  # For each of `_divisors(factor)`, how many squares hold rain.

    @classmethod
    def of(cls, fine: Floats, factor: int) -> Self:
        """Count maps `(..., y, x)` that the factor divides. Incomplete cells are left out."""
        coarse = coarsen(fine, factor)
        depths, values = coarse[coarse > 0], as_cells(fine, factor)[coarse > 0]
        rows = np.floor((np.log2(depths) - _OCTAVES[0]) * _ROWS_PER_OCTAVE)
        rows = np.clip(rows, 0, _ROWS - 1).astype(np.intp)
        is_wet = values > 0
        cell = np.repeat(np.arange(len(depths)), is_wet.sum(axis=(1, 2)))
        warped = np.arcsinh(_ASINH_SCALE * np.log(values[is_wet] / depths[cell]))
        columns = np.clip((warped / _LARGEST_ASINH + 1) * (_COLUMNS / 2), 0, _COLUMNS - 1).astype(
            np.intp
        )
        ratios = np.bincount(rows[cell] * _COLUMNS + columns, minlength=_ROWS * _COLUMNS)
        return cls(
            np.bincount(rows, minlength=_ROWS),
            # The terms are rounded so that their sums are exact, and the same in any order.
            np.bincount(rows, depths.astype(np.float32), _ROWS).astype(np.float64),
            np.bincount(rows, np.rint(np.log(depths) * 2**20), _ROWS) / 2**20,
            ratios.reshape(_ROWS, _COLUMNS),
            np.array([np.count_nonzero(coarsen(values, side)) for side in _divisors(factor)]),
        )

    def merged(self, other: Self) -> Self:
        """Return the histogram of both samples."""
        return type(self)(*map(np.add, self, other))


class SubPixel(NamedTuple):
    """The distribution of the fine values in a coarse cell of known depth.

    It has a point mass at 0 and a wet part. Its mean is the coarse depth.
    """

    depths: Floats
    shapes: Floats  # (depth, score): quantiles of the wet values over their mean
    dry_rate: float
    factor: int

    @classmethod
    def of(cls, depths: Floats, wet_quantiles: Floats, dry_rate: float, factor: int) -> Self:
        """Take quantiles `(depth, score)` of any scale."""
        return cls(
            depths, wet_quantiles / (wet_quantiles @ QUADRATURE_WEIGHTS)[:, None], dry_rate, factor
        )

    def dry_fraction(self, depth: Floats) -> Floats:
        """Return the fraction of the fine values that are dry."""
        return _dry_fraction(depth, self.dry_rate, self.factor)

    def quantiles(self, depth: Floats, levels: Floats) -> Floats:
        """Return `(depth, level)` in mm for positive depths.

        Beyond the trained depths the wet values keep the nearest shape.
        """
        dry = self.dry_fraction(depth)
        scores = _wet_scores(dry, levels)
        row, down = _bracket(np.log(depth)[:, None], np.log(self.depths))
        column, across = _bracket(scores, NORMAL_SCORES)
        shapes = np.pad(self.shapes, (0, 1), "edge")
        upper, lower = (
            shapes[r, column] * (1 - across) + shapes[r, column + 1] * across
            for r in (row, row + 1)
        )
        wet_mean = depth / (1 - dry)
        return np.where(scores > -np.inf, (upper + (lower - upper) * down) * wet_mean[:, None], 0)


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
        """The parameters of the fine cells: the scale is multiplied by `(1 / factor)**H`."""
        return self.coarse._replace(scale=self.coarse.scale * self.factor**-self.exponent)

    def fine_amounts(self, log_survival: Floats) -> Floats:
        """Turn fine ranks, given as `log(1 - u)`, into mm."""
        amounts = Gamma().amount(np.clip(log_survival, *_LOG_SURVIVAL_BOUNDS), self.fine)
        return np.maximum(amounts, 1e-30)


class Scales(NamedTuple):
    """The fitted dependence of fine rain on coarse rain: marginals, dry rate and copula."""

    marginals: Marginals
    dry_rate: float
    depths: Floats
    # (depth, probability): the fine rank u, as log(1 - u), given the rank of each coarse depth.
    slices: Floats
    theta: float = np.nan
    degrees_of_freedom: float = np.nan

    @classmethod
    def fit(cls, histogram: JointHistogram, factor: int, copula: str) -> Self:
        """Fit to a histogram of at least `LEAST_CELLS` cells."""
        cells = histogram.cells.sum()
        gamma = _fit_gamma(histogram.depth.sum() / cells, histogram.log_depth.sum() / cells)
        marginals = Marginals(*gamma, _fit_exponent(histogram, factor), factor)
        empirical = empirical_subpixel(histogram, factor)
        if copula == EMPIRICAL:
            slices = Gamma().log_survival(_wet_quantiles(histogram)[1], marginals.fine)
            # Drop the slices from the first whose gamma survival underflows. The last one kept
            # then serves all greater depths.
            valid = max(int((slices[:, -1] > _LOG_SURVIVAL_BOUNDS[0]).cumprod().sum()), 1)
            return cls(marginals, empirical.dry_rate, empirical.depths[:valid], slices[:valid])
        totals = histogram.depth[histogram.cells > 0]
        return cls(
            marginals,
            empirical.dry_rate,
            *_fit_family(COPULAS[copula], marginals, empirical, totals),
        )

    def subpixel(self) -> SubPixel:
        """Return the distribution inside a coarse cell."""
        wet = self.marginals.fine_amounts(self.slices)
        return SubPixel.of(self.depths, wet, self.dry_rate, self.marginals.factor)


def empirical_subpixel(histogram: JointHistogram, factor: int) -> SubPixel:
    """Return the empirical copula's distribution directly, since the marginals cancel in it."""
    return SubPixel.of(*_wet_quantiles(histogram), _fit_dry_rate(histogram, factor), factor)


def field_wide(wet_depths: Floats, scales: Scales) -> Quantiles:
    """Return the paper's baseline for one map: its own gamma, scaled, is used in every cell.

    It gets the same dry fractions as the copula.
    """
    shape, scale = _fit_gamma(wet_depths.mean(), np.log(wet_depths).mean())
    marginals = scales.marginals._replace(shape=shape, coarse_scale=scale)
    amounts = marginals.fine_amounts(np.log1p(-PROBABILITIES))

    def quantiles(depth: Floats, levels: Floats) -> Floats:
        scores = _wet_scores(_dry_fraction(depth, scales.dry_rate, marginals.factor), levels)
        return np.interp(scores, NORMAL_SCORES, amounts, left=0)

    return quantiles


def _fit_gamma(mean: float, mean_log: float) -> tuple[float, float]:
    """Return the maximum-likelihood shape and scale. Equal values get a narrow distribution."""

    def gap(shape: float) -> float:
        return float(np.log(shape) - digamma(shape))

    observed_gap = np.clip(np.log(mean) - mean_log, gap(_SHAPE_BOUNDS[1]), gap(_SHAPE_BOUNDS[0]))
    shape = brentq(lambda shape: gap(shape) - observed_gap, *_SHAPE_BOUNDS)
    return shape, float(mean / shape)


def _fit_exponent(histogram: JointHistogram, factor: int) -> float:
    """Regress the log ratio of mean wet depths on the log ratio of cell sizes, through 0."""
    relative = np.array(_divisors(factor)) / factor
    # Every scale holds the same water, so the mean wet depth goes inversely with the wet area.
    gain = np.log(histogram.cells.sum() / (histogram.wet_squares * relative**2))
    return float(gain @ np.log(relative) / (np.log(relative) ** 2).sum())


def _fit_dry_rate(histogram: JointHistogram, factor: int) -> float:
    """Fit `exp(a * depth)` to the cells' dry fractions by least squares."""
    used = histogram.cells > 0
    cells = histogram.cells[used]
    depths, dry = (
        histogram.depth[used] / cells,
        1 - histogram.ratios[used].sum(axis=1) / cells / factor**2,
    )
    if not dry.any():
        return -_DRY_RATE_BOUNDS[1]
    # A grid search, since the squared error is flat at both ends and a local search would stall.
    rates = -np.geomspace(*_DRY_RATE_BOUNDS, 2000)
    return float(rates[((np.exp(rates[:, None] * depths) - dry) ** 2 @ cells).argmin()])


def _wet_quantiles(histogram: JointHistogram) -> tuple[Floats, Floats]:
    """Return the rows' mean depths, and the quantiles `(depth, probability)` of their wet values.

    A row with fewer than `LEAST_CELLS` cells is pooled with its neighbours.
    """
    rows = np.flatnonzero(histogram.cells)
    depths = histogram.depth[rows] / histogram.cells[rows]
    log_ratios = np.empty((len(rows), len(PROBABILITIES)))
    for index, row in enumerate(rows):
        distance = np.abs(rows - row)
        enough = np.bincount(distance, histogram.cells[rows]).cumsum() >= LEAST_CELLS
        counts = histogram.ratios[rows[distance <= enough.argmax()]].sum(axis=0)
        below = np.concatenate([[0], counts.cumsum()]) / counts.sum()
        log_ratios[index] = np.interp(PROBABILITIES, below, _LOG_RATIO_EDGES)
    return depths, depths[:, None] * np.exp(log_ratios)


def _fit_family(
    family: Copula, marginals: Marginals, empirical: SubPixel, totals: Floats
) -> tuple[Floats, Floats, float, float]:
    """Fit a parametric copula to the empirical slices, by the least earth mover's distance.

    Returns depths, slices, theta and degrees of freedom. A likelihood would be dominated by the
    many lightest values, where the gamma marginals fit worst.
    """
    given = np.clip(Gamma().log_survival(empirical.depths, marginals.coarse), *_GIVEN_BOUNDS)
    valid = slice(max(int((given > _GIVEN_BOUNDS[0]).sum()), 1))

    def slices(copula: Copula, theta: Floats) -> Floats:
        return copula.conditional_log_survival(PROBABILITIES, given[valid, None], theta)

    def distance(tau: float, copula: Copula) -> float:
        wet = marginals.fine_amounts(slices(copula, copula.theta_from_tau(np.array(tau))))
        shapes = wet / (wet @ QUADRATURE_WEIGHTS)[:, None]
        return float(totals[valid] @ np.abs(shapes - empirical.shapes[valid]) @ QUADRATURE_WEIGHTS)

    candidates = []
    for freedom in _DEGREES_OF_FREEDOM if family.parameter_count == 2 else (np.nan,):
        copula = family.with_freedom(freedom)
        best = minimize_scalar(distance, bounds=(0.01, 0.99), args=(copula,))
        candidates.append((best.fun, float(copula.theta_from_tau(np.array(best.x))), freedom))
    _, theta, freedom = min(candidates)
    return (
        empirical.depths[valid],
        slices(family.with_freedom(freedom), np.array(theta)),
        theta,
        freedom,
    )


def _dry_fraction(depth: Floats, rate: float, factor: int) -> Floats:
    """Return `exp(rate * depth)`, except that a wet cell has at least one wet value."""
    fraction = np.minimum(np.exp(rate * depth.astype(np.float64)), 1 - factor**-2.0)
    return np.where(depth == 0, 1, fraction)


def _wet_scores(dry: Floats, levels: Floats) -> Floats:
    """Return the levels' normal scores among the wet values, as `(cell, level)`; -inf if dry."""
    return ndtri(np.maximum(levels - dry[:, None], 0) / (1 - dry[:, None]))


def _bracket(values: Floats, nodes: Floats) -> tuple[Integers, Floats]:
    """Return the node below each value, and the fraction of the way to the next."""
    position = np.interp(values, nodes, np.arange(len(nodes)))
    return position.astype(np.intp), position % 1


def _divisors(factor: int) -> list[int]:
    """Return the sides of the squares that tile a coarse cell, from one fine cell to all."""
    return [side for side in range(1, factor + 1) if factor % side == 0]
