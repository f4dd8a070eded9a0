"""Bivariate copulas, fitted to many pairs at once. A new family is a class listed in `COPULAS`."""

from collections.abc import Iterator

import numpy as np

from radcop_dask.methods.theta.copulas.archimedean import Clayton, Frank, Gumbel
from radcop_dask.methods.theta.copulas.elliptical import FREEDOM_BOUNDS, Gaussian, Student
from radcop_dask.methods.theta.copulas.family import Copula
from radcop_dask.methods.theta.likelihood import AUTO, NO_FAMILY, best_of, information_criterion
from radcop_dask.methods.theta.ranks import RankedPairs
from radcop_dask.numerics.arrays import Floats, Integers

__all__ = ["COPULAS", "Copula", "components", "fit_copulas"]

COPULAS: dict[str, Copula] = {
    family.name: family for family in (Gumbel(), Frank(), Clayton(), Gaussian(), Student())
}

_FREEDOM_NODES = 1 / np.linspace(1 / FREEDOM_BOUNDS[0], 1 / FREEDOM_BOUNDS[1], 9)


def fit_copulas(
    pairs: RankedPairs, name: str, estimation: str, criterion: str
) -> tuple[Integers, Floats, Floats]:
    """Return each pair's family code, theta and degrees of freedom. "auto" picks the family."""
    if name != AUTO:
        theta, freedom, _ = COPULAS[name].fit(pairs, estimation)
        return np.where(np.isnan(theta), NO_FAMILY, COPULAS[name].code), theta, freedom
    families = list(COPULAS.values())
    fits = [family.fit(pairs, estimation, scored=True) for family in families]
    best = best_of(
        [
            information_criterion(
                criterion, fit.log_likelihood, family.parameter_count, pairs.counts
            )
            for family, fit in zip(families, fits, strict=True)
        ]
    )
    theta, freedom, _ = np.choose(best, fits)
    codes = np.array([family.code for family in families])[best]
    return np.where(np.isnan(theta), NO_FAMILY, codes), theta, freedom


def components(codes: Integers, freedom: Floats) -> Iterator[tuple[Copula, Floats]]:
    """Write pairs as blends of a few copulas that need theta alone, so that each can be tabulated.

    Yields those in use with every pair's weight. A Student-t pair lies between two neighbours.
    """
    for family in COPULAS.values():
        chosen = codes == family.code
        if family.parameter_count == 1:
            blend = [(family, chosen.astype(np.float64))]
        else:
            place = np.interp(-1 / freedom[chosen], -1 / _FREEDOM_NODES, range(len(_FREEDOM_NODES)))
            blend = []
            for index, node in enumerate(_FREEDOM_NODES if place.size else ()):
                weight = np.zeros(codes.shape)
                weight[chosen] = np.maximum(1 - np.abs(place - index), 0)
                blend.append((family.with_freedom(node), weight))
        yield from ((copula, weight) for copula, weight in blend if weight.any())
