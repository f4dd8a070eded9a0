"""Fine maps from a coarse map and a random rank field, and the fit of that field.

Each fine cell takes a quantile of the sub-pixel distribution at its interpolated coarse depth. The
rank field says which quantile, and so where in a coarse cell the high and low values fall. It is
fitted so that downscaled patches are as rough, and as persistent in time, as observed ones.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri

from radcop_dask.methods.downscaling.interpolation import (
    LANCZOS_RADIUS,
    SHIFT_RADIUS,
    Interpolation,
    conserve_means,
    fill_missing,
)
from radcop_dask.methods.downscaling.scales import (
    LEAST_CELLS,
    NORMAL_SCORES,
    PROBABILITIES,
    QUADRATURE_WEIGHTS,
    Scales,
    coarsen,
)
from radcop_dask.numerics.arrays import Floats
from radcop_dask.numerics.compiled import kernel
from radcop_dask.numerics.random import noise_key, smooth_noise, uniform_noise

# The coarse cells that the interpolation reads on each side, and as many again to fill their gaps.
MARGIN = 2 * LANCZOS_RADIUS
HALO = MARGIN + SHIFT_RADIUS  # No coarse cell further away changes a fine one.

_LATTICE_STRETCH = 0.93  # Keeps the noise's lattice from lining up with the coarse cells.
_UNCORRELATED_LAG = 4.0  # Smooth noise is uncorrelated from this distance on.

_LEVELS = 256
_DRY_SLOPE = 0.3  # The table's slope in its dry part, in units of `typical` per normal score.
_RUGGEDNESS_BOUNDS = (0.1, 8.0)

_TRIAL_WEIGHT = 0.4  # A typical weight, at which each noise's effect on the roughness is measured.
_ITERATIONS = 3
_RIDGE = 0.1  # Neighbouring octaves have similar effects; this spreads the weight over them.
_BORDER_WEIGHT = 2.0
_LARGEST_WEIGHT = 2.0
_MOST_PERSISTENCE = 0.95
_OUTLIER_FRACTION = 0.001  # The fraction of wet values that may lie below the detection limit.


class NoiseIndex(NamedTuple):
    """Selects a map's random numbers.

    The step and the first coarse cell count from fixed origins, whatever the chunks.
    """

    seed: int
    member: int
    step: int
    row: int = 0
    column: int = 0


class Texture(NamedTuple):
    """The rank field, a weighted sum of noises at the `noise_scales`, and the detection limit."""

    weights: Floats
    persistence: float  # The smooth noises' correlation from one step to the next.
    detection_limit: float = 0.0  # In mm.

    def scores(self, index: NoiseIndex, shape: tuple[int, ...], factor: int) -> Floats:
        """Return the rank field on a fine map, as normal scores."""
        rows = index.row * factor + np.arange(shape[0])
        columns = index.column * factor + np.arange(shape[1])
        # The noise's correlation is close to 2**-distance².
        speed = np.sqrt(-np.log2(self.persistence)) if self.persistence > 0 else _UNCORRELATED_LAG
        total = np.zeros(shape, np.float32)
        for scale, weight in zip(noise_scales(factor), self.weights, strict=True):
            if weight == 0:
                continue
            key = noise_key(index.seed, f"downscaling/{index.member}/{scale:g}")
            if scale == 0:
                uniform = uniform_noise(key, np.array([index.step]), rows, columns)[0]
                noise = np.log((uniform + np.float32(2**-24)) / (1 - uniform))
                _standardise_cells(noise, factor)
            else:
                positions = (axis[None] / (scale * _LATTICE_STRETCH) for axis in (rows, columns))
                noise = smooth_noise(key, np.array([index.step * speed]), *positions)[0]
            noise *= np.float32(weight)
            total += noise
        return total


def noise_scales(factor: int) -> Floats:
    """Return correlation lengths in fine cells: 0, then octaves up to half a coarse cell."""
    octaves = max(int(np.log2(factor / 1.5)), 1)
    return np.array([0, *(factor / 2 ** np.arange(octaves, 0, -1))])


@kernel
def _standardise_cells(white: Floats, factor: int) -> None:
    """Give each coarse cell's white noise the mean 0 and the variance 1.

    A cell of few values then has the spread of its distribution, without sampling error. White
    noise has no continuity that this could break at the borders.
    """
    for top in range(0, white.shape[0], factor):
        for left in range(0, white.shape[1], factor):
            rows = range(np.uint64(top), np.uint64(top + factor))
            columns = range(np.uint64(left), np.uint64(left + factor))
            total = squares = 0.0
            for y in rows:
                for x in columns:
                    value = np.float64(white[y, x])
                    total, squares = total + value, squares + value * value
            mean = total / factor**2
            gain = 1 / np.sqrt(max(squares / factor**2 - mean**2, 1e-12))
            for y in rows:
                for x in columns:
                    white[y, x] = (white[y, x] - mean) * gain


class FieldGenerator(NamedTuple):
    """Downscales maps with a table of the square roots of the sub-pixel quantiles.

    With `r` the square root of the coarse depth, the rows are evenly spaced in `r / (r + typical)`
    and divided by `r + typical`. The table thus covers all depths.
    """

    sqrt_quantiles: Floats  # (level, score); negative where dry
    deviations: Floats  # The standard deviation of each row.
    typical: float  # The square root of the mean wet coarse depth.
    factor: int

    @classmethod
    def of(cls, scales: Scales) -> Self:
        """Tabulate the sub-pixel distribution."""
        subpixel, marginals = scales.subpixel(), scales.marginals
        typical = float(np.sqrt(marginals.shape * marginals.coarse_scale))
        fraction = np.clip(np.arange(_LEVELS + 1), 0.1, _LEVELS - 0.5) / _LEVELS
        coarse = (typical * fraction / (1 - fraction))[:, None]
        depths = coarse[:, 0] ** 2
        wet = np.sqrt(subpixel.quantiles(depths, PROBABILITIES)) / (coarse + typical)
        below = np.minimum(NORMAL_SCORES - ndtri(subpixel.dry_fraction(depths))[:, None], 0)
        table = wet + below * _DRY_SLOPE * typical / (coarse + typical)
        deviations = np.sqrt((wet - (wet @ QUADRATURE_WEIGHTS)[:, None]) ** 2 @ QUADRATURE_WEIGHTS)
        deviations = np.maximum(deviations, 1e-6).astype(np.float32)
        return cls(table.astype(np.float32), deviations, typical, subpixel.factor)

    def generate(self, padded: Floats, texture: Texture, index: NoiseIndex) -> Floats:
        """Downscale one map. Its `MARGIN` of cells on each side may be NaN, and is cut off."""
        coarse = np.ascontiguousarray(padded[MARGIN:-MARGIN, MARGIN:-MARGIN], np.float32)
        if not (coarse > 0).any():
            return coarse.repeat(self.factor, axis=1).repeat(self.factor, axis=0)
        sqrt_rain = _filled_sqrt(padded)
        field = _interpolate_sqrt(sqrt_rain, self.factor)
        scores = texture.scores(index, field.shape, self.factor)
        scores *= Interpolation.spline(self.factor)(self._spread(sqrt_rain))
        _look_up(field, scores, self.sqrt_quantiles, np.float32(self.typical))
        return conserve_means(field, coarse, self.factor, texture.detection_limit)

    def _spread(self, sqrt_rain: Floats) -> Floats:
        """Return a factor that widens the ranks where the coarse map is rugged, as in showers."""
        rows, columns = (size - 2 * (LANCZOS_RADIUS - 1) for size in sqrt_rain.shape)

        def shifted(down: int, across: int) -> Floats:
            top, left = LANCZOS_RADIUS - 1 + down, LANCZOS_RADIUS - 1 + across
            return sqrt_rain[top : top + rows, left : left + columns]

        centre = shifted(0, 0)
        curvature = sum(
            (shifted(down, across) + shifted(-down, -across) - 2 * centre) ** 2
            for down, across in ((0, 1), (1, 0), (1, 1), (1, -1))
        )
        unit = centre + np.float32(self.typical)
        usual = self.deviations[np.rint(centre / unit * _LEVELS).astype(np.intp)] * unit
        return np.cbrt(np.clip(np.sqrt(curvature / 8) / usual, *_RUGGEDNESS_BOUNDS))


def pad_margin(coarse: Floats) -> Floats:
    """Give a whole map the margin that `FieldGenerator.generate` expects."""
    return np.pad(coarse, MARGIN, constant_values=np.nan)


def _filled_sqrt(padded: Floats) -> Floats:
    """Return the square roots of the depths, with the gaps filled and half of the margin."""
    filled = fill_missing(np.sqrt(padded, dtype=np.float32), LANCZOS_RADIUS)
    return filled[LANCZOS_RADIUS:-LANCZOS_RADIUS, LANCZOS_RADIUS:-LANCZOS_RADIUS]


def _interpolate_sqrt(sqrt_rain: Floats, factor: int) -> Floats:
    """Interpolate the result of `_filled_sqrt` to the fine grid."""
    return Interpolation.lanczos(factor).mean_preserving()(sqrt_rain)


@kernel
def _look_up(field: Floats, scores: Floats, table: Floats, typical: np.float32) -> None:
    """Replace each interpolated square root by the table's value at its depth and score."""
    zero, levels = np.float32(0), np.float32(_LEVELS)
    lowest = np.float32(NORMAL_SCORES[0])
    per_score = np.float32(1 / (NORMAL_SCORES[1] - NORMAL_SCORES[0]))
    last_row, last_column = np.float32(_LEVELS - 1e-3), np.float32(len(NORMAL_SCORES) - 1.001)
    for y in range(field.shape[0]):
        for x in range(field.shape[1]):
            sqrt_depth = max(field[y, x], zero)
            down = min(sqrt_depth / (sqrt_depth + typical) * levels, last_row)
            across = min(max((scores[y, x] - lowest) * per_score, zero), last_column)
            row, column = np.uint32(down), np.uint32(across)
            down, across = down - np.float32(row), across - np.float32(column)
            upper, lower = table[row, column], table[row + 1, column]
            upper += across * (table[row, column + 1] - upper)
            lower += across * (table[row + 1, column + 1] - lower)
            field[y, x] = (upper + down * (lower - upper)) * (sqrt_depth + typical)


def fit_texture(generator: FieldGenerator, patches: Floats, earlier: Floats) -> Texture:
    """Fit to fine patches `(patch, y, x)`, and to the same patches one step earlier.

    Both may hold missing values.
    """
    limit = _detection_limit(patches, generator.factor)
    now, before = (_Patches(generator, fine, limit) for fine in (patches, earlier))
    weights = _fit_weights(now)
    return Texture(weights, _fit_persistence(now, before, weights), limit)


def _detection_limit(patches: Floats, factor: int) -> float:
    """Return the depth at which rain sets in, or 0 if too few coarse cells are partly wet."""
    is_partly_wet = (coarsen(patches, factor) > 0) & (coarsen(patches == 0, factor) > 0)
    if np.count_nonzero(is_partly_wet) < LEAST_CELLS:
        return 0.0
    return float(np.quantile(patches[patches > 0], _OUTLIER_FRACTION, method="lower"))


class _Patches:
    """Observed patches and their downscaled versions, as square roots, in complete cells."""

    def __init__(self, generator: FieldGenerator, fine: Floats, detection_limit: float) -> None:
        self.generator, self.detection_limit, factor = generator, detection_limit, generator.factor
        coarse = coarsen(fine, factor)
        self.padded = [pad_margin(patch) for patch in coarse]
        gaps = np.isnan(coarse).repeat(factor, axis=1).repeat(factor, axis=2)
        self.observed = np.where(gaps, np.float32(np.nan), np.sqrt(fine))

    def simulated(self, weights: Floats, persistence: float = 0.0, step: int = 0) -> Floats:
        texture = Texture(weights, persistence, self.detection_limit)
        simulated = [
            self.generator.generate(patch, texture, NoiseIndex(0, member, step))
            for member, patch in enumerate(self.padded)
        ]
        return np.sqrt(simulated)

    def smooth(self) -> Floats:
        factor = self.generator.factor
        return np.maximum([_interpolate_sqrt(_filled_sqrt(p), factor) for p in self.padded], 0)


def _fit_weights(patches: _Patches) -> Floats:
    """Match the roughness. It is nearly linear in the squared weights, so few iterations do."""
    factor = patches.generator.factor
    observed, count = _roughness(patches.observed, factor), len(noise_scales(factor))
    if not observed[1]:  # The rain is uniform within every coarse cell.
        return np.zeros(count)
    is_positive = observed > 0
    weighting = np.eye(len(observed))
    # The first row compares borders with interiors: any difference would show the coarse grid.
    weighting[0, :2] = _BORDER_WEIGHT, -_BORDER_WEIGHT
    weighting = weighting[np.ix_(is_positive, is_positive)]

    def residuals(weights: Floats) -> Floats:
        simulated = _roughness(patches.simulated(weights), factor)
        return weighting @ (simulated[is_positive] / observed[is_positive] - 1)

    weights = np.zeros(count)
    noiseless = residuals(weights)
    trials = [residuals(_TRIAL_WEIGHT * unit) - noiseless for unit in np.eye(count)]
    effects = np.transpose(trials) / _TRIAL_WEIGHT**2
    system = np.vstack([effects, _RIDGE * np.eye(count)])
    for iteration in range(_ITERATIONS):
        target = effects @ weights**2 - (residuals(weights) if iteration else noiseless)
        squares = nnls(system, np.concatenate([target, np.zeros(count)]))[0]
        weights = np.minimum(np.sqrt(squares), _LARGEST_WEIGHT)
    return weights


def _roughness(sqrt_rain: Floats, factor: int) -> Floats:
    """Return squares of mean absolute differences.

    These are the first differences across coarse borders and within coarse cells, and then the
    second differences at each octave.
    """
    both = np.concatenate([sqrt_rain, sqrt_rain.swapaxes(1, 2)])
    differences = np.abs(np.diff(both, axis=1))
    is_border = np.arange(1, both.shape[1]) % factor == 0
    sizes = [_mean(differences[:, is_border]), _mean(differences[:, ~is_border])]
    for lag in 2 ** np.arange(int(np.log2(factor))):
        sizes.append(
            _mean(np.abs(both[:, 2 * lag :] + both[:, : -2 * lag] - 2 * both[:, lag:-lag]))
        )
    return np.square(sizes)


def _fit_persistence(now: _Patches, before: _Patches, weights: Floats) -> float:
    """Find the correlation in time of the fine detail.

    The observed one is interpolated between those of independent noise (0) and frozen noise (1).
    """
    smooth_now, smooth_before = now.smooth(), before.smooth()

    def correlation(first: Floats, second: Floats) -> float:
        first, second = first - smooth_now, second - smooth_before
        first, second = first + 0 * second, second + 0 * first  # Give both the same NaNs.
        return _mean(first * second) / max(np.sqrt(_mean(first**2) * _mean(second**2)), 1e-30)

    simulated = now.simulated(weights)
    independent, frozen = (
        correlation(simulated, before.simulated(weights, p, step=1)) for p in (0, 1)
    )
    if frozen <= independent:
        return 0.0
    observed = correlation(now.observed, before.observed)
    persistence = (observed - independent) / (frozen - independent)
    return float(np.clip(persistence, 0, _MOST_PERSISTENCE))


def _mean(values: Floats) -> float:
    """Average what is not missing; 0 if all is."""
    is_known = ~np.isnan(values)
    return float(values.sum(where=is_known, dtype=np.float64) / max(np.count_nonzero(is_known), 1))
