"""Fine maps from a random rank field, and the fit that makes them as rough as real ones."""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri

from radcop_dask.methods.downscaling.interpolation import (
    LANCZOS_RADIUS,
    REACH,
    Interpolation,
    fill_missing,
    with_means,
)
from radcop_dask.methods.downscaling.scales import (
    LEAST_CELLS,
    MASSES,
    PROBABILITIES,
    SCORES,
    Scales,
    coarsen,
)
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import kernel
from radcop_dask.numerics.random import noise_key, smooth_noise, uniform_noise

# JOINED: The random rank field, which says where in a coarse cell the high and low quantiles fall.

_OFF_GRID = 0.93  # Keeps the noise's lattice from lining up with the coarse cells.
_INDEPENDENT = 4.0  # Smooth noise is uncorrelated from this distance on.


class Draw(NamedTuple):
    """Which random numbers a map takes: its step and first coarse cell count from fixed origins."""

    seed: int
    member: int
    step: int
    row: int = 0
    column: int = 0


class Texture(NamedTuple):
    """A sum of noises, one for each of `noise_scales`, and the depth at which rain sets in."""

    weights: Floats
    persistence: float  # The smooth noises' correlation from one step to the next.
    detection_limit: float = 0.0  # In mm.

    def scores(self, draw: Draw, shape: tuple[int, ...], factor: int) -> Floats:
        """Return the field on a fine map, as normal scores."""
        rows = draw.row * factor + np.arange(shape[0])
        columns = draw.column * factor + np.arange(shape[1])
        # The noise's correlation is close to 2**-distance².
        pace = np.sqrt(-np.log2(self.persistence)) if self.persistence > 0 else _INDEPENDENT
        total = np.zeros(shape, np.float32)
        for scale, weight in zip(noise_scales(factor), self.weights, strict=True):
            if weight == 0:
                continue
            key = noise_key(draw.seed, f"downscaling/{draw.member}/{scale:g}")
            if scale == 0:
                uniform = uniform_noise(key, np.array([draw.step]), rows, columns)[0]
                noise = np.log((uniform + np.float32(2**-24)) / (1 - uniform))
                _standardise_cells(noise, factor)
            else:
                places = (axis[None] / (scale * _OFF_GRID) for axis in (rows, columns))
                noise = smooth_noise(key, np.array([draw.step * pace]), *places)[0]
            noise *= np.float32(weight)
            total += noise
        return total


def noise_scales(factor: int) -> Floats:
    """Return correlation lengths in fine cells: 0, then octaves up to half a coarse cell."""
    octaves = max(int(np.log2(factor / 1.5)), 1)
    return np.array([0, *(factor / 2 ** np.arange(octaves, 0, -1))])


@kernel
def _standardise_cells(white: Floats, factor: int) -> None:
    """Give each coarse cell's noise the mean 0 and the variance 1.

    A cell of few values then gets its distribution's spread, and not a chance sample's. White noise
    has no continuity that this could break at the borders.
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


# JOINED: Fine maps: the sub-pixel distribution of the interpolated coarse depth, read at random ranks.

# Coarse cells that the interpolation reads, and as many again that fill missing ones among them.
MARGIN = 2 * LANCZOS_RADIUS
HALO = MARGIN + REACH  # No coarse cell further away changes a fine one.

_LEVELS = 256
_DRY_SLOPE = 0.3  # Of the root below 0, in typical roots per normal score.
_RUGGEDNESS_BOUNDS = (0.1, 8.0)


class Fields(NamedTuple):
    """The square roots of the sub-pixel quantiles, tabulated by the coarse root `r`.

    Rows are even in `r / (r + typical)`, and divided by `r + typical`, to cover all depths.
    """

    roots: Floats  # (level, score); negative where dry
    deviations: Floats  # The standard deviation of each row's roots.
    typical: float
    factor: int

    @classmethod
    def of(cls, scales: Scales) -> Self:
        """Tabulate the sub-pixel distribution."""
        subpixel, marginals = scales.subpixel(), scales.marginals
        typical = float(np.sqrt(marginals.shape * marginals.coarse_scale))
        share = np.clip(np.arange(_LEVELS + 1), 0.1, _LEVELS - 0.5) / _LEVELS
        coarse = (typical * share / (1 - share))[:, None]
        depths = coarse[:, 0] ** 2
        wet = np.sqrt(subpixel.quantiles(depths, PROBABILITIES)) / (coarse + typical)
        below = np.minimum(SCORES - ndtri(subpixel.dry_fraction(depths))[:, None], 0)
        roots = wet + below * _DRY_SLOPE * typical / (coarse + typical)
        deviations = np.sqrt((wet - (wet @ MASSES)[:, None]) ** 2 @ MASSES)
        deviations = np.maximum(deviations, 1e-6).astype(np.float32)
        return cls(roots.astype(np.float32), deviations, typical, subpixel.factor)

    def make(self, surrounded: Floats, texture: Texture, draw: Draw) -> Floats:
        """Downscale one map, without its `MARGIN` of cells on each side, which may be missing."""
        coarse = np.ascontiguousarray(surrounded[MARGIN:-MARGIN, MARGIN:-MARGIN], np.float32)
        if not (coarse > 0).any():
            return coarse.repeat(self.factor, axis=1).repeat(self.factor, axis=0)
        roots = known_roots(surrounded)
        field = smooth_roots(roots, self.factor)
        scores = texture.scores(draw, field.shape, self.factor)
        scores *= Interpolation.spline(self.factor)(self._spread(roots))
        _look_up(field, scores, self.roots, np.float32(self.typical))
        return with_means(field, coarse, self.factor, texture.detection_limit)

    def _spread(self, roots: Floats) -> Floats:
        """Widen the ranks where the coarse map is rugged for its depth, as in showers."""
        rows, columns = (size - 2 * (LANCZOS_RADIUS - 1) for size in roots.shape)

        def shifted(down: int, across: int) -> Floats:
            return roots[LANCZOS_RADIUS - 1 + down :, LANCZOS_RADIUS - 1 + across :][
                :rows, :columns
            ]

        centre = shifted(0, 0)
        bends = sum(
            (shifted(down, across) + shifted(-down, -across) - 2 * centre) ** 2
            for down, across in ((0, 1), (1, 0), (1, 1), (1, -1))
        )
        unit = centre + np.float32(self.typical)
        usual = self.deviations[np.rint(centre / unit * _LEVELS).astype(np.intp)] * unit
        return np.cbrt(np.clip(np.sqrt(bends / 8) / usual, *_RUGGEDNESS_BOUNDS))


def surround(coarse: Floats) -> Floats:
    """Give a whole map the margin that `Fields.make` takes."""
    return np.pad(coarse, MARGIN, constant_values=np.nan)


def known_roots(surrounded: Floats) -> Floats:
    """Return the roots of the depths with the gaps filled, and with half the margin."""
    filled = fill_missing(np.sqrt(surrounded, dtype=np.float32), LANCZOS_RADIUS)
    return filled[LANCZOS_RADIUS:-LANCZOS_RADIUS, LANCZOS_RADIUS:-LANCZOS_RADIUS]


def smooth_roots(roots: Floats, factor: int) -> Floats:
    """Interpolate what `known_roots` gives."""
    return Interpolation.lanczos(factor).keeping_means()(roots)


@kernel
def _look_up(field: Floats, scores: Floats, table: Floats, typical: np.float32) -> None:
    """Replace each interpolated coarse root by the fine root at its score."""
    zero, levels = np.float32(0), np.float32(_LEVELS)
    lowest, per_score = np.float32(SCORES[0]), np.float32(1 / (SCORES[1] - SCORES[0]))
    last_row, last_column = np.float32(_LEVELS - 1e-3), np.float32(len(SCORES) - 1.001)
    for y in range(field.shape[0]):
        for x in range(field.shape[1]):
            root = max(field[y, x], zero)
            down = min(root / (root + typical) * levels, last_row)
            across = min(max((scores[y, x] - lowest) * per_score, zero), last_column)
            row, column = np.uint32(down), np.uint32(across)
            down, across = down - np.float32(row), across - np.float32(column)
            upper, lower = table[row, column], table[row + 1, column]
            upper += across * (table[row, column + 1] - upper)
            lower += across * (table[row + 1, column + 1] - lower)
            field[y, x] = (upper + down * (lower - upper)) * (root + typical)


# JOINED: A bounded random sample of rainy patches, which is the same however the archive is cut.

_SAMPLE_CELLS = 600_000
_LEAST_PATCHES = 4
_USUAL_SIDE = 96
_LEAST_COARSE_SIDE = 5


def patch_side(factor: int) -> int:
    """Return the side of a patch in fine cells."""
    return max(_USUAL_SIDE // factor, _LEAST_COARSE_SIDE) * factor


class Candidates(NamedTuple):
    """The patches with the earliest exponential waits, each at the rate of its wet cell count."""

    waits: Floats
    places: Integers  # (patch, 3): the step number, the first fine row and the first fine column
    size: int

    @classmethod
    def of(cls, fine: Floats, steps: Integers, corner: tuple[int, int], factor: int) -> Self:
        """Choose among maps `(step, y, x)` whose first cell, `corner`, is that of a patch."""
        side = patch_side(factor)
        wet = (coarsen(fine, factor) > 0).astype(np.int32)
        for axis in (1, 2):
            wet = np.add.reduceat(wet, range(0, wet.shape[axis], side // factor), axis)
        rows, columns = (corner[axis] + side * np.arange(wet.shape[axis + 1]) for axis in (0, 1))
        uniform = uniform_noise(noise_key(0, "patches"), steps.astype(np.int64), rows, columns)
        t, y, x = np.nonzero(wet)
        waits = -np.log1p(-uniform[t, y, x].astype(np.float64)) / wet[t, y, x]
        size = max(_SAMPLE_CELLS // side**2, _LEAST_PATCHES)
        return cls._earliest(waits, np.column_stack([steps[t], rows[y], columns[x]]), size)

    def merged(self, other: Self) -> Self:
        """Return the choice among both."""
        waits = np.concatenate([self.waits, other.waits])
        return self._earliest(waits, np.concatenate([self.places, other.places]), self.size)

    @classmethod
    def _earliest(cls, waits: Floats, places: Integers, size: int) -> Self:
        kept = np.lexsort([*places.T, waits])[:size]
        return cls(waits[kept], places[kept], size)


# JOINED: Fitting the rank field, so that downscaled patches are as rough and as steady as real ones.

_PROBE = 0.4  # A usual weight, at which each noise's effect is measured.
_ROUNDS = 3
_RIDGE = 0.1  # Neighbouring octaves have like effects; this shares the weight between them.
_BORDER_EMPHASIS = 2.0
_LARGEST_WEIGHT = 2.0
_MOST_PERSISTENCE = 0.95
_STRAYS = 0.001  # The share of wet values that may lie below the detection limit.


def fit_texture(fields: Fields, patches: Floats, earlier: Floats) -> Texture:
    """Fit to fine patches `(patch, y, x)`, and to the same places one step earlier.

    Both may hold missing values.
    """
    limit = _detection_limit(patches, fields.factor)
    now, before = (_Patches(fields, fine, limit) for fine in (patches, earlier))
    weights = _fit_weights(now)
    return Texture(weights, _fit_persistence(now, before, weights), limit)


def _detection_limit(patches: Floats, factor: int) -> float:
    """Return the depth at which rain sets in, or 0 if the patches show too little of its rim."""
    is_rim = (coarsen(patches, factor) > 0) & (coarsen(patches == 0, factor) > 0)
    if np.count_nonzero(is_rim) < LEAST_CELLS:
        return 0.0
    return float(np.quantile(patches[patches > 0], _STRAYS, method="lower"))


class _Patches:
    """Real roots in complete coarse cells, and what downscaling makes of those cells."""

    def __init__(self, fields: Fields, fine: Floats, detection_limit: float) -> None:
        self.fields, self.detection_limit, factor = fields, detection_limit, fields.factor
        coarse = coarsen(fine, factor)
        self.surrounded = [surround(patch) for patch in coarse]
        gaps = np.isnan(coarse).repeat(factor, axis=1).repeat(factor, axis=2)
        self.real = np.where(gaps, np.float32(np.nan), np.sqrt(fine))

    def simulated(self, weights: Floats, persistence: float = 0.0, step: int = 0) -> Floats:
        texture = Texture(weights, persistence, self.detection_limit)
        made = [
            self.fields.make(patch, texture, Draw(0, member, step))
            for member, patch in enumerate(self.surrounded)
        ]
        return np.sqrt(made)

    def smooth(self) -> Floats:
        factor = self.fields.factor
        return np.maximum([smooth_roots(known_roots(p), factor) for p in self.surrounded], 0)


def _fit_weights(patches: _Patches) -> Floats:
    """Match the roughness. It is nearly linear in the squared weights, and rounds mend the rest."""
    factor = patches.fields.factor
    wanted, count = _roughness(patches.real, factor), len(noise_scales(factor))
    if not wanted[1]:  # Every coarse cell is even inside.
        return np.zeros(count)
    is_seen = wanted > 0
    emphasis = np.eye(len(wanted))
    # The first row compares borders with insides: any difference would show the coarse grid.
    emphasis[0, :2] = _BORDER_EMPHASIS, -_BORDER_EMPHASIS
    emphasis = emphasis[np.ix_(is_seen, is_seen)]

    def misfit(weights: Floats) -> Floats:
        made = _roughness(patches.simulated(weights), factor)
        return emphasis @ (made[is_seen] / wanted[is_seen] - 1)

    weights = np.zeros(count)
    plain = misfit(weights)
    effects = np.transpose([misfit(_PROBE * unit) - plain for unit in np.eye(count)]) / _PROBE**2
    system = np.vstack([effects, _RIDGE * np.eye(count)])
    for index in range(_ROUNDS):
        target = effects @ weights**2 - (misfit(weights) if index else plain)
        squares = nnls(system, np.concatenate([target, np.zeros(count)]))[0]
        weights = np.minimum(np.sqrt(squares), _LARGEST_WEIGHT)
    return weights


def _roughness(roots: Floats, factor: int) -> Floats:
    """Return squared mean sizes: of steps across borders, steps inside, and bends by octave."""
    both = np.concatenate([roots, roots.swapaxes(1, 2)])
    steps = np.abs(np.diff(both, axis=1))
    is_border = np.arange(1, both.shape[1]) % factor == 0
    sizes = [_mean(steps[:, is_border]), _mean(steps[:, ~is_border])]
    for lag in 2 ** np.arange(int(np.log2(factor))):
        sizes.append(
            _mean(np.abs(both[:, 2 * lag :] + both[:, : -2 * lag] - 2 * both[:, lag:-lag]))
        )
    return np.square(sizes)


def _fit_persistence(now: _Patches, before: _Patches, weights: Floats) -> float:
    """Place the real details' correlation in time between that of new and of frozen noise."""
    smooth_now, smooth_before = now.smooth(), before.smooth()

    def correlation(first: Floats, second: Floats) -> float:
        first, second = first - smooth_now, second - smooth_before
        first, second = first + 0 * second, second + 0 * first  # Missing in both alike.
        return _mean(first * second) / max(np.sqrt(_mean(first**2) * _mean(second**2)), 1e-30)

    made = now.simulated(weights)
    fresh, frozen = (correlation(made, before.simulated(weights, p, step=1)) for p in (0, 1))
    if frozen <= fresh:
        return 0.0
    share = (correlation(now.real, before.real) - fresh) / (frozen - fresh)
    return float(np.clip(share, 0, _MOST_PERSISTENCE))


def _mean(values: Floats) -> float:
    """Average what is not missing; 0 if all is."""
    is_known = ~np.isnan(values)
    return float(values.sum(where=is_known, dtype=np.float64) / max(np.count_nonzero(is_known), 1))
