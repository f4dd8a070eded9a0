"""The "matched" estimator: one field that has the gauges' distribution, and meets the gauges.

A mean is smoother than rain. A quantile map, fitted to leave-one-out predictions, tells how far the
square root u of a mean must move to give the gauges' share of dry steps and their heavy tail. A
cell moves in proportion to its spread, since that is the variance which its mean lacks::

    sqrt(rain) = max(u + (T(u) - u) spread / S(u), 0)

T is the map, and S the usual spread at that u. What is then left between a gauge and its cell is
added there, and fades out over the cells around it.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from radcop_dask.methods.conditional.distribution import SquaredLogistic
from radcop_dask.methods.conditional.kriging import NUGGET
from radcop_dask.numerics.arrays import Floats

_KNOTS = 20
_FEWEST_WET_VALUES = 15
# The highest knot rests on so many values, and on at least this share of the wet ones.
_TOP_VALUES, _TOP_SHARE = 4, 0.005
_SPREAD_RATIOS = 0.5, 1.5
_ROUNDS = 6  # Spreads differ at one mean, so the map is adjusted until the results match.
# Rain begins no more abruptly than over this share of u.
_ONSET = 0.1

# A gauge is trusted fully up to the first nugget, and not at all from the second on.
_TRUSTED_NUGGETS = 2 * NUGGET, 4 * NUGGET
# Its influence ends at a share of the usual distance between gauges, within these limits.
_REACH_IN_SPACINGS, _LONGEST_REACH_KM, _LEAST_REACH_IN_CELLS = 0.5, 15.0, 2.0
_OWN_CELL_WEIGHT = 1e4


class QuantileMap(NamedTuple):
    """At each knot, in square roots of mm: a `mean`, the value `matched` to it, the usual `spread`.

    Below the onset of rain the matched value is negative, so that a small spread leaves it dry too.
    """

    mean: Floats
    matched: Floats
    spread: Floats

    @classmethod
    def fit(cls, predicted: SquaredLogistic, observed: Floats, lowest: float) -> Self:
        """Fit to distributions and the square roots of the values that were measured for them."""
        mean = np.sqrt(predicted.mean())
        order = np.argsort(-mean, kind="stable")
        mean, spread, observed = mean[order], predicted.spread[order], np.sort(observed)[::-1]
        has_rain = np.count_nonzero(mean)
        wet = min(np.count_nonzero(observed >= np.sqrt(lowest)), has_rain - 1)
        if wet < _FEWEST_WET_VALUES:
            unchanged = np.linspace(0, 1, _KNOTS)
            return cls(unchanged, unchanged, np.ones(_KNOTS))

        # Ranks count from the largest value. The last two are where wet, and then all rain, ends.
        top = max(_TOP_VALUES, _TOP_SHARE * wet)
        ranks = np.linspace(top ** (1 / 3), (wet - 0.5) ** (1 / 3), _KNOTS - 2) ** 3
        knots, wanted = _at_ranks(mean, ranks), _at_ranks(observed, ranks)
        wanted[-1] = np.sqrt(lowest)
        end = min(np.count_nonzero(observed), has_rain - 1)
        onset = min(mean[end], (1 - _ONSET) * knots[-1])
        ranks, wanted = np.append(ranks, np.count_nonzero(mean > onset) - 0.5), np.append(wanted, 0)
        knots = np.append(knots, onset)
        usual = [np.median(spread[int(0.7 * r) : min(int(1.4 * r) + 2, has_rain)]) for r in ranks]
        fitted = cls(*(np.append(0, each[::-1]) for each in (knots, wanted, np.array(usual))))
        fitted.matched[0], fitted.spread[0] = -2 * onset, fitted.spread[1]
        for _ in range(_ROUNDS):
            found = np.sort(fitted._moved(mean[:has_rain], spread[:has_rain]))[::-1]
            fitted.matched[1:] += (wanted - _at_ranks(found, ranks))[::-1]
            fitted.matched[:] = np.maximum.accumulate(fitted.matched)
        return fitted

    def apply(self, distribution: SquaredLogistic) -> Floats:
        """Return the square root of the matched rain."""
        result = distribution.mean()
        at = np.flatnonzero(result > 0)
        moved = self._moved(np.sqrt(result.take(at)), distribution.spread.take(at))
        result.put(at, np.maximum(moved, 0))
        return result

    def _moved(self, mean: Floats, spread: Floats) -> Floats:
        # Beyond the highest knot, mean, matched value and spread grow in proportion.
        beyond = np.maximum(mean / self.mean[-1], 1)
        both = beyond * np.interp(mean, self.mean, self.matched + 1j * self.spread)  # One search.
        matched, usual = both.real, both.imag
        return mean + (matched - mean) * np.clip(spread / usual, *_SPREAD_RATIOS)


class Influence(NamedTuple):
    """Weights on `(cell, gauge)`: of the gauges `within` each cell, and of those `near` it."""

    within: sparse.csr_array
    near: sparse.csr_array

    @classmethod
    def of(cls, cells: Floats, gauge_cells: Floats, nuggets: Floats, reach: float) -> Self:
        """Weigh gauges by their nuggets, and by the distance between cell centres, as points."""
        pairs = KDTree(cells).sparse_distance_matrix(
            KDTree(gauge_cells), reach, output_type="ndarray"
        )
        pairs.sort(order=["i", "j"])  # So that sums do not depend on the block.
        trust = np.interp(nuggets, _TRUSTED_NUGGETS, (1, 0))[pairs["j"]]
        closeness = trust * (1 - pairs["v"] / reach) ** 2
        weights = (closeness / (1 - closeness + 1 / _OWN_CELL_WEIGHT)).astype(np.float32)
        is_within, shape = pairs["v"] < 1e-3 * reach, (len(cells), len(gauge_cells))
        within, near = (
            sparse.csr_array((weights[some], (pairs["i"][some], pairs["j"][some])), shape)
            for some in (is_within, ~is_within)
        )
        return cls(within, near)

    def meeting_gauges(self, field: Floats, anchors: Floats) -> Floats:
        """Return the rain of `field (time, cell)`, which is in square roots, once it meets gauges.

        `anchors (time, gauge, 2)` are the gauges, and the field in their cells.
        """
        measured, at_gauges = anchors[..., 0], anchors[..., 1]
        reports = ~np.isnan(measured + at_gauges)
        is_wet = reports & (measured + at_gauges > 0)
        # A gauge that is dry, as the field is in its cell, changes no other cell.
        steps, wet = np.flatnonzero(is_wet.any(axis=1)), is_wet.any(axis=0).astype(np.float32)
        cells = np.flatnonzero(np.diff(self.within.indptr) + self.near @ wet)
        within, near, part = self.within[cells], self.near[cells], np.ix_(steps, cells)
        counts, amounts, residuals = (
            np.where(reports, each, 0)[steps].T.astype(np.float32)
            for each in (1, measured**2, measured - at_gauges)
        )
        own_weight, own = within @ counts, field[part].T
        # Gauges that share a cell count with their mean amount, which keeps the volume.
        change = near @ residuals + np.sqrt(own_weight * (within @ amounts)) - own_weight * own
        rain = field**2
        rain[part] = np.maximum(own + change / (1 + own_weight + near @ counts), 0).T ** 2
        return rain

    def closeness(self, counts: Floats) -> Floats:
        """Return 1 in the cells of the gauges that count `(time, gauge)`, and less around them."""
        weights = ((self.within + self.near) @ counts.T).T
        return weights / (1 + weights)


def reach_of_gauges(spacing: float, cell_km: float) -> float:
    """Return the distance in km over which the field gives way to a gauge."""
    return max(
        min(_REACH_IN_SPACINGS * spacing, _LONGEST_REACH_KM), _LEAST_REACH_IN_CELLS * cell_km
    )


def _at_ranks(descending: Floats, ranks: Floats) -> Floats:
    return np.interp(ranks, np.arange(len(descending)), descending)
