"""The marginals of many series at once, each with its own family."""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple, Self

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.marginals import MARGINALS, Marginal, MarginalParameters
from radcop_dask.stats.selection import AUTO, NO_FAMILY, best_of, information_criterion
from radcop_dask.stats.wet import WetSeries


class FittedMarginals(NamedTuple):
    """One entry per series, in the types that are stored, so a reopened model acts the same."""

    family: Integers
    shape: Floats
    location: Floats
    scale: Floats
    maximum: Floats
    wet_count: Integers
    prefilter_failed: Integers

    def take(self, index: Integers | slice) -> Self:
        """Select series."""
        return type(self)(*map(itemgetter(index), self))

    def log_survival(self, x: Floats) -> Floats:
        """Return `log P(X > x)` as `(series, point)`; NaN for a series without a marginal."""
        return self._evaluate(x, lambda family: family.log_survival)

    def amount(self, log_survival: Floats) -> Floats:
        """Invert `log_survival`."""
        return self._evaluate(log_survival, lambda family: family.amount)

    def _evaluate(
        self,
        points: Floats,
        function_of: Callable[[Marginal], Callable[[Floats, MarginalParameters], Floats]],
    ) -> Floats:
        points = np.broadcast_to(points, (len(self.family), points.shape[-1]))
        result = np.full(points.shape, np.nan)
        for family in MARGINALS.values():
            rows = self.family == family.code
            fields = (self.shape, self.location, self.scale)
            parameters = MarginalParameters(*(f[rows, None].astype(np.float64) for f in fields))
            result[rows] = function_of(family)(points[rows], parameters)
        return result


def fit_marginals(
    series: WetSeries, name: str, min_count: int, criterion: str = "aic"
) -> FittedMarginals:
    """Fit every series that has enough wet values, not all the same. "auto" picks the family."""
    families = list(MARGINALS.values()) if name == AUTO else [MARGINALS[name]]
    fits = [family.fit(series.samples) for family in families]
    best = best_of(
        [
            information_criterion(criterion, log_likelihood, family.parameter_count, series.counts)
            for family, (_, log_likelihood) in zip(families, fits, strict=True)
        ]
    )
    parameters = np.choose(best, [parameters for parameters, _ in fits])
    fitted = (series.counts >= min_count) & np.isfinite(parameters).all(axis=0)
    shape, location, scale = np.where(fitted, parameters, np.nan).astype(np.float32)
    codes = np.array([family.code for family in families])[best]
    return FittedMarginals(
        family=np.where(fitted, codes, NO_FAMILY).astype(np.int8),
        shape=shape,
        location=location,
        scale=scale,
        maximum=series.maxima.astype(np.float32),
        wet_count=series.counts.astype(np.int32),
        prefilter_failed=np.zeros(len(fitted), np.int8),
    )
