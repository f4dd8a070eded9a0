"""The posterior of one step and threshold: tuning the chain, and completing its draws."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import kernel
from radcop_dask.stats.hirain.chain import Target, Trace, run_chain
from radcop_dask.stats.hirain.network import Network
from radcop_dask.stats.hirain.triangular import factorise, multiply, row_of, solve

# About so many states are kept for the convergence tests, however the draws are thinned.
_TRACE_LENGTH = 1000
_PILOTS = 2
_PILOT_SHARE = 0.2
_PILOT_STRIDE = 5
_FIRST_CURVATURE = 0.05
_LEAST_CURVATURE = 1e-4


class Schedule(NamedTuple):
    """The `iterations` include the `burn_in`. Every `thinning`-th of the rest is a draw."""

    iterations: int = 15_000
    burn_in: int = 5_000
    thinning: int = 100

    @property
    def draws(self) -> int:
        """How many draws there are."""
        return (self.iterations - self.burn_in) // self.thinning


class Observations(NamedTuple):
    """Per site, how many of its `gauges` are `wet`. `design` is `(term, site)`, ones first."""

    wet: Floats
    gauges: Floats
    design: Floats


class Posterior(NamedTuple):
    """One entry per draw, and the chain they come from. `residuals` is the field less its trend."""

    residuals: Floats
    coefficients: Floats
    variances: Floats
    range_positions: Integers
    trace: Trace


class _Trend(NamedTuple):
    """At each range, with `D' R^-1 D = T T'`: the rows of `T^-1 D' R^-1`, and `T^-1`."""

    projections: Floats
    inverse_factors: Floats


def sample_posterior(
    network: Network, observed: Observations, schedule: Schedule, random: np.random.Generator
) -> Posterior:
    """Draw the field at the sites, the coefficients, the variance and the range."""
    trend, start = _trend(network, observed.design), network.priors.likeliest()
    curvature: Floats = _FIRST_CURVATURE * observed.gauges
    pull: Floats = (observed.wet - observed.gauges / 2) / 2
    pilot = int(_PILOT_SHARE * schedule.burn_in / 2)
    for _ in range(_PILOTS):
        target = _target(network, observed, trend, curvature, pull, slice(start, start + 1))
        trace = run_chain(target, 0, pilot, pilot // _PILOT_STRIDE, _PILOT_STRIDE, random)
        curvature, pull = _gaussian_likelihood(observed, trace.fields.astype(float))

    target = _target(network, observed, trend, curvature, pull, slice(None))
    length = schedule.draws * schedule.thinning
    strides = range(1, min(max(length // _TRACE_LENGTH, 1), schedule.thinning) + 1)
    stride = max(stride for stride in strides if schedule.thinning % stride == 0)
    burn_in = schedule.burn_in - 2 * _PILOTS * pilot
    trace = run_chain(target, start, burn_in, length // stride, stride, random)
    every = schedule.thinning // stride
    fields = trace.fields[every - 1 :: every].astype(float)
    positions = trace.range_positions[every - 1 :: every].copy()

    # Given the field and the range, the rest is normal and scaled inverse chi-squared.
    along = np.einsum("dps,ds->dp", trend.projections[positions], fields)
    squares = (weigh(network, positions, fields) * fields).sum(1) - (along**2).sum(1)
    variances = (target.prior_squares + squares) / random.chisquare(target.freedom, len(fields))
    along += np.sqrt(variances)[:, None] * random.standard_normal(along.shape)
    coefficients = np.einsum("dpq,dp->dq", trend.inverse_factors[positions], along)
    residuals = fields - np.einsum("dp,ps->ds", coefficients, observed.design)
    return Posterior(residuals, coefficients, variances, positions, trace)


def weigh(network: Network, positions: Integers, fields: Floats) -> Floats:
    """Multiply each field by the inverse correlation matrix of its range."""
    weights = np.empty_like(fields)
    for position in np.unique(positions):
        chosen = positions == position
        weights[chosen] = multiply(network.inverses[position], fields[chosen])
    return weights


def _gaussian_likelihood(observed: Observations, fields: Floats) -> tuple[Floats, Floats]:
    """Return `w` and `b` so that `b s - w s**2 / 2` has the log likelihood's mean derivatives."""
    chance = expit(fields)
    curvature = observed.gauges * np.maximum((chance * (1 - chance)).mean(0), _LEAST_CURVATURE)
    return curvature, curvature * fields.mean(0) + observed.wet - observed.gauges * chance.mean(0)


def _trend(network: Network, design: Floats) -> _Trend:
    weighted = np.array([multiply(inverse, design) for inverse in network.inverses])
    factors = np.linalg.cholesky(np.einsum("rps,qs->rpq", weighted, design))
    inverse_factors = np.linalg.inv(factors)
    return _Trend(np.einsum("rpq,rqs->rps", inverse_factors, weighted), inverse_factors)


def _target(
    network: Network,
    observed: Observations,
    trend: _Trend,
    curvature: Floats,
    pull: Floats,
    ranges: slice,
) -> Target:
    priors, (terms, sites) = network.priors, observed.design.shape
    factors, centres, log_volumes = _factorise(
        network.inverses[ranges], trend.projections[ranges], priors.variance_scale, curvature, pull
    )
    log_constants = priors.log_masses() - network.log_determinants / 2
    log_constants += np.linalg.slogdet(trend.inverse_factors)[1]
    return Target(
        factors,
        centres,
        log_constants[ranges] - log_volumes,
        observed.wet,
        observed.gauges,
        curvature,
        variance=priors.variance_scale,
        prior_squares=priors.variance_freedom * priors.variance_scale,
        freedom=priors.variance_freedom + sites - terms,
    )


@kernel
def _factorise(
    inverses: Floats, projections: Floats, variance: float, curvature: Floats, pull: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the chain's `C`, `centre` and `log |C|` at each range."""
    ranges, sites = len(inverses), len(pull)
    factors, centres = np.empty(inverses.shape, np.float32), np.empty((ranges, sites), np.float32)
    precision, log_volumes = np.empty(inverses.shape[1]), np.empty(ranges)
    for position in range(ranges):
        for index in range(len(precision)):
            precision[index] = inverses[position, index] / variance
        for site in range(sites):
            entries = row_of(precision, site)
            for projection in projections[position]:
                for other in range(site + 1):
                    entries[other] -= projection[site] / variance * projection[other]
            entries[site] += curvature[site]
        log_volumes[position] = factorise(precision, sites)
        centre = pull.copy()
        solve(precision, centre)
        for index, entry in enumerate(precision):  # Subnormal numbers are slow.
            factors[position, index] = entry if abs(entry) > 1e-20 else 0.0
        for site in range(sites):
            centres[position, site] = centre[site]
    return factors, centres, log_volumes
