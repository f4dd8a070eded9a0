"""Fine maps: the sub-pixel distribution of the interpolated coarse depth, read at random ranks."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.compiled import kernel
from radcop_dask.stats.downscaling.conservation import REACH, with_means
from radcop_dask.stats.downscaling.interpolation import LANCZOS_RADIUS, Interpolation, fill_missing
from radcop_dask.stats.downscaling.scales import Scales
from radcop_dask.stats.downscaling.subpixel import MASSES, PROBABILITIES, SCORES
from radcop_dask.stats.downscaling.texture import Draw, Texture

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
