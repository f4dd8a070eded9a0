"""Fitting the rank field, so that downscaled patches are as rough and as steady as real ones."""

import numpy as np
from scipy.optimize import nnls

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.downscaling.cells import coarsen
from radcop_dask.stats.downscaling.fields import Fields, known_roots, smooth_roots, surround
from radcop_dask.stats.downscaling.scales import LEAST_CELLS
from radcop_dask.stats.downscaling.texture import Draw, Texture, noise_scales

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
