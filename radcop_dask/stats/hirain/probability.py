"""The posterior predictive probability of rain, from all the draws of a chain.

The latent field's mean is kriged exactly. Its spread about that mean, between the draws and within
each, comes from the nearest sites alone, which spares a whole field for every draw.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import kernel
from radcop_dask.stats.elementary import exp
from radcop_dask.stats.hirain.fields import LatentFields
from radcop_dask.stats.hirain.network import Network
from radcop_dask.stats.hirain.posterior import Posterior, weigh
from radcop_dask.stats.hirain.triangular import dot, factorise, row_of, solve, solve_transposed

_NEIGHBOURS = 16
_BLOCK = 2**16
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class Neighbourhoods(NamedTuple):
    """Per place, its nearest `sites` with their simple kriging `weights` at one range."""

    sites: Integers
    weights: Floats
    variances: Floats
    range_km: float

    @classmethod
    def of(cls, places: Floats, network: Network) -> Self:
        """Solve at the prior's likeliest range."""
        count, tree = min(_NEIGHBOURS, len(network.points)), KDTree(network.points)
        sites = np.empty((len(places), count), np.int16)
        for start in range(0, len(places), _BLOCK):
            block = slice(start, start + _BLOCK)
            # In the order of their numbers, so that neighbouring places share one system.
            sites[block] = np.sort(tree.query(places[block], k=range(1, count + 1))[1])
        range_km = float(network.ranges[network.priors.likeliest()])
        return cls(sites, *_krige_locally(places, network.points, sites, range_km), range_km)


def kriged_mean(
    fields: LatentFields, network: Network, nodes: Integers, posterior: Posterior
) -> Floats:
    """Return the posterior mean of the latent field less its trend, on the whole lattice."""
    positions = posterior.range_positions
    weights = weigh(network, positions, posterior.residuals) / len(positions)
    mean = np.zeros(fields.shape, np.float32)
    for position in np.unique(positions):
        summed = weights[positions == position].sum(0)
        fields.add_kriged(mean, float(network.ranges[position]), nodes, summed)
    return mean


def predictive_probability(
    mean: Floats, design: Floats, near: Neighbourhoods, network: Network, posterior: Posterior
) -> Floats:
    """Average the chance of rain over the draws, given `kriged_mean` and the design at places."""
    draws = len(posterior.variances)
    # Each draw takes one quantile of the kriging error, and its mirror image.
    shuffled = np.argsort(np.arange(draws) * _GOLDEN_RATIO % 1)
    errors = np.sqrt(posterior.variances) * ndtri(0.5 + (shuffled + 0.5) / (2 * draws))
    by_draw = (
        (posterior.residuals - posterior.residuals.mean(0)).T,
        posterior.coefficients.T,
        errors,
        near.range_km / network.ranges[posterior.range_positions],
    )
    return _average(mean, design, near, *(np.ascontiguousarray(v, np.float32) for v in by_draw))


@kernel
def _krige_locally(
    places: Floats, points: Floats, sites: Integers, range_km: float
) -> tuple[Floats, Floats]:
    count = sites.shape[1]
    weights, variances = np.empty(sites.shape, np.float32), np.empty(len(sites), np.float32)
    factor, vector = np.empty(count * (count + 1) // 2), np.empty(count)
    y, x = np.full(count, np.nan), np.full(count, np.nan)
    for place in range(len(places)):
        is_same = True
        for row, site in enumerate(sites[place]):
            is_same &= y[row] == points[site, 0] and x[row] == points[site, 1]
            y[row], x[row] = points[site, 0], points[site, 1]
        if not is_same:
            for row in range(count):
                entries = row_of(factor, row)
                for column in range(row + 1):
                    squares = (y[row] - y[column]) ** 2 + (x[row] - x[column]) ** 2
                    entries[column] = exp(-math.sqrt(squares) / range_km)
            factorise(factor, count)
        for row in range(count):
            squares = (y[row] - places[place, 0]) ** 2 + (x[row] - places[place, 1]) ** 2
            vector[row] = exp(-math.sqrt(squares) / range_km)
        solve(factor, vector)
        variances[place] = max(1 - dot(vector, vector, count), 0.0)
        solve_transposed(factor, vector)
        for row in range(count):
            weights[place, row] = vector[row]
    return weights, variances


@kernel
def _average(
    mean: Floats,
    design: Floats,
    near: Neighbourhoods,
    anomalies: Floats,
    coefficients: Floats,
    errors: Floats,
    shortness: Floats,
) -> Floats:
    draws = len(errors)
    probability, centre = np.empty(len(mean), np.float32), np.empty(draws, np.float32)
    for place in range(len(mean)):
        centre[:] = mean[place]
        for term in range(len(design)):
            value = design[term, place]
            for draw in range(draws):
                centre[draw] += value * coefficients[term, draw]
        for rank in range(near.sites.shape[1]):
            weight, at_site = near.weights[place, rank], anomalies[near.sites[place, rank]]
            for draw in range(draws):
                centre[draw] += weight * at_site[draw]
        variance, total = near.variances[place], 0.0
        for draw in range(draws):
            # Near a site the variance is inverse to the range, and far from all it is 1.
            scaled = shortness[draw] * variance
            error = errors[draw] * math.sqrt(scaled / (1 - variance + scaled))
            total += 1 / (1 + exp(error - centre[draw])) + 1 / (1 + exp(-error - centre[draw]))
        probability[place] = total / (2 * draws)
    return probability
