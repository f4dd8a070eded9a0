"""Covariates as the terms of a trend, and data that leave the trend without a posterior."""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import linprog

from radcop_dask.stats.arrays import Floats, Mask
from radcop_dask.stats.hirain.posterior import Observations

_LEAST_KNOWN = 0.5
_SITES_PER_TERM = 3
# The share of a covariate's spread that the earlier terms must leave unexplained.
_LEAST_NOVELTY = 0.01


class Terms(NamedTuple):
    """Per covariate: whether it is `used`, and what the sites have seen of it."""

    used: Mask
    mean: Floats
    deviation: Floats
    lowest: Floats
    highest: Floats

    @classmethod
    def of(cls, at_sites: Floats) -> Self:
        """Choose, in their order, the covariates `(covariate, site)` that the sites can judge."""
        count, sites = at_sites.shape
        terms = cls(np.zeros(count, bool), *np.zeros((4, count)))
        for index in np.flatnonzero(np.isfinite(at_sites).mean(1) >= _LEAST_KNOWN):
            known = at_sites[index][np.isfinite(at_sites[index])].astype(float)
            is_constant = np.ptp(known) <= 1e-5 * np.abs(known).max()
            if is_constant or sites < _SITES_PER_TERM * (terms.used.sum() + 2):
                continue
            terms.mean[index], terms.deviation[index] = known.mean(), known.std()
            terms.lowest[index], terms.highest[index] = known.min(), known.max()
            terms.used[index] = True
            unexplained = np.linalg.qr(terms.design(at_sites).T.astype(float)).R[-1, -1]
            terms.used[index] = abs(unexplained) > _LEAST_NOVELTY * np.sqrt(sites)
        return terms

    def design(self, covariates: Floats) -> Floats:
        """Return ones and the used covariates in standard units, as `(term, place)`.

        A missing value counts as the mean, and nothing goes beyond what the sites have seen.
        """
        design = np.ones((1 + self.used.sum(), covariates.shape[1]), np.float32)
        for term, index in enumerate(np.flatnonzero(self.used), start=1):
            within = np.clip(covariates[index], self.lowest[index], self.highest[index])
            design[term] = np.nan_to_num((within - self.mean[index]) / self.deviation[index])
        return design


def is_separated(observed: Observations) -> bool:
    """Tell whether some trend is at least 0 at all wet gauges and at most 0 at all dry ones.

    The likelihood then never falls along that trend, and a flat prior has no posterior.
    """
    has_wet, has_dry = observed.wet > 0, observed.wet < observed.gauges
    if len(observed.design) == 1:
        return not (has_wet.any() and has_dry.any())
    signed = np.hstack([observed.design[:, has_wet], -observed.design[:, has_dry]]).T
    best = linprog(-signed.sum(0), A_ub=-signed, b_ub=np.zeros(len(signed)), bounds=(-1, 1))
    return not best.success or -best.fun > 1e-5


def with_pseudo_gauges(observed: Observations) -> Observations:
    """Spread half a wet and half a dry gauge per term over the sites, as Jeffreys's prior would."""
    terms, sites = observed.design.shape
    share = terms / sites
    return observed._replace(wet=observed.wet + share / 2, gauges=observed.gauges + share)
