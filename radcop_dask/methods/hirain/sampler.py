"""The posterior of one step and threshold by Markov chain Monte Carlo, and its convergence.

With the coefficients and the variance integrated out, the field `s` at `n` sites has the density

    likelihood(s) * |R|**-0.5 * |D' R^-1 D|**-0.5 * (nu S**2 + s' Q s)**(-(nu + n - p) / 2),

where `Q` is `R^-1` less its part along the `p` columns of `D`. The chain moves `z = C' s - centre`,
where `C C' = Q / variance + diag(curvature)` is the precision of a Gaussian close to that density.
So `z` is nearly standard normal at every range, and `s' Q s` follows from it without `Q`.

`sample_posterior` tunes that Gaussian in pilot runs, runs the chain, and completes its draws.
The field takes Langevin-Hastings steps, and the range a random walk. `assess_convergence` then
tests the trace, with diagnostics that each take their series as the rows of an array.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import scipy.fft
from scipy.special import expit

from radcop_dask.geostat.cholesky import (
    factorise,
    invert,
    multiply,
    row_of,
    solve,
    solve_transposed,
)
from radcop_dask.methods.hirain.priors import Priors
from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.numerics.compiled import exp, helper, kernel, log

# The acceptance rates that the burn-in tunes the step sizes to.
_FIELD_ACCEPTANCE = 0.6
_RANGE_ACCEPTANCE = 0.25
# Another range's factor is not in the cache if it is large. The range then moves less often.
_SITES_PER_SKIPPED_MOVE = 200

# About so many states are kept for the convergence tests, however the draws are thinned.
_TRACE_LENGTH = 1000
_PILOTS = 2
_PILOT_FRACTION = 0.2
_PILOT_STRIDE = 5
_FIRST_CURVATURE = 0.05
_LEAST_CURVATURE = 1e-4

# Critical values of |z| and of the Cramer-von Mises statistic, at 5 % and at 0.1 %.
_GEWEKE_LIMITS = (1.960, 3.291)
_STATIONARITY_LIMITS = (0.461, 1.168)
_HALF_WIDTH_LIMIT = 0.1
_LEAST_PASS_RATE = 0.9
_LEAST_SAMPLE_SIZE = 50


class Network(NamedTuple):
    """The sites that report, and what depends on their positions alone.

    `points` are distinct and in km. Each range has the packed inverse of their correlations.
    """

    points: Floats
    priors: Priors
    ranges: Floats
    inverses: Floats
    log_determinants: Floats

    @classmethod
    def of(cls, points: Floats, priors: Priors) -> Self:
        """Invert the correlation matrix at every range that the prior allows."""
        rows, columns = np.tril_indices(len(points))
        distances = np.linalg.norm(points[rows] - points[columns], axis=1)
        ranges = priors.ranges()
        inverses = distances / -ranges[:, None]
        np.exp(inverses, out=inverses)
        log_determinants = np.array([invert(matrix, len(points)) for matrix in inverses])
        return cls(points, priors, ranges, inverses, log_determinants)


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


class Trace(NamedTuple):
    """The states that were kept, and the fractions of moves accepted after the burn-in."""

    fields: Floats
    range_positions: Integers
    field_acceptance: float
    range_acceptance: float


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


class _Target(NamedTuple):
    """The density in the chain's terms. The first three have one entry per range."""

    factors: Floats
    centres: Floats
    log_constants: Floats
    wet: Floats
    gauges: Floats
    curvature: Floats
    variance: float
    prior_squares: float
    freedom: float


class _State(NamedTuple):
    z: Floats
    field: Floats
    gradient: Floats


def sample_posterior(
    network: Network, observed: Observations, schedule: Schedule, random: np.random.Generator
) -> Posterior:
    """Draw the field at the sites, the coefficients, the variance and the range."""
    trend, start = _trend(network, observed.design), network.priors.likeliest()
    curvature: Floats = _FIRST_CURVATURE * observed.gauges
    linear: Floats = (observed.wet - observed.gauges / 2) / 2
    pilot = int(_PILOT_FRACTION * schedule.burn_in / 2)
    for _ in range(_PILOTS):
        target = _target(network, observed, trend, curvature, linear, slice(start, start + 1))
        trace = _run_chain(target, 0, pilot, pilot // _PILOT_STRIDE, _PILOT_STRIDE, random)
        curvature, linear = _gaussian_likelihood(observed, trace.fields.astype(float))

    target = _target(network, observed, trend, curvature, linear, slice(None))
    length = schedule.draws * schedule.thinning
    strides = range(1, min(max(length // _TRACE_LENGTH, 1), schedule.thinning) + 1)
    stride = max(stride for stride in strides if schedule.thinning % stride == 0)
    burn_in = schedule.burn_in - 2 * _PILOTS * pilot
    trace = _run_chain(target, start, burn_in, length // stride, stride, random)
    every = schedule.thinning // stride
    fields = trace.fields[every - 1 :: every].astype(float)
    positions = trace.range_positions[every - 1 :: every].copy()

    # Given the field and the range, the rest is normal and scaled inverse chi-squared.
    along = np.einsum("dps,ds->dp", trend.projections[positions], fields)
    squares = (solve_correlations(network, positions, fields) * fields).sum(1) - (along**2).sum(1)
    variances = (target.prior_squares + squares) / random.chisquare(target.freedom, len(fields))
    along += np.sqrt(variances)[:, None] * random.standard_normal(along.shape)
    coefficients = np.einsum("dpq,dp->dq", trend.inverse_factors[positions], along)
    residuals = fields - np.einsum("dp,ps->ds", coefficients, observed.design)
    return Posterior(residuals, coefficients, variances, positions, trace)


def solve_correlations(network: Network, positions: Integers, fields: Floats) -> Floats:
    """Multiply each field by the inverse correlation matrix of its range."""
    weights = np.empty_like(fields)
    for position in np.unique(positions):
        chosen = positions == position
        weights[chosen] = multiply(network.inverses[position], fields[chosen])
    return weights


def _trend(network: Network, design: Floats) -> _Trend:
    weighted = np.array([multiply(inverse, design) for inverse in network.inverses])
    factors = np.linalg.cholesky(np.einsum("rps,qs->rpq", weighted, design))
    inverse_factors = np.linalg.inv(factors)
    return _Trend(np.einsum("rpq,rqs->rps", inverse_factors, weighted), inverse_factors)


def _gaussian_likelihood(observed: Observations, fields: Floats) -> tuple[Floats, Floats]:
    """Return `w` and `b` so that `b s - w s**2 / 2` has the log likelihood's mean derivatives."""
    probability = expit(fields)
    curvature = observed.gauges * np.maximum(
        (probability * (1 - probability)).mean(0), _LEAST_CURVATURE
    )
    return curvature, curvature * fields.mean(
        0
    ) + observed.wet - observed.gauges * probability.mean(0)


def _target(
    network: Network,
    observed: Observations,
    trend: _Trend,
    curvature: Floats,
    linear: Floats,
    ranges: slice,
) -> _Target:
    priors, (terms, sites) = network.priors, observed.design.shape
    factors, centres, log_volumes = _factorise(
        network.inverses[ranges],
        trend.projections[ranges],
        priors.variance_scale,
        curvature,
        linear,
    )
    log_constants = priors.log_masses() - network.log_determinants / 2
    log_constants += np.linalg.slogdet(trend.inverse_factors)[1]
    return _Target(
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
    inverses: Floats, projections: Floats, variance: float, curvature: Floats, linear: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the chain's `C`, `centre` and `log |C|` at each range."""
    ranges, sites = len(inverses), len(linear)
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
        centre = linear.copy()
        solve(precision, centre)
        for index, entry in enumerate(precision):  # Subnormal numbers are slow.
            factors[position, index] = entry if abs(entry) > 1e-20 else 0.0
        for site in range(sites):
            centres[position, site] = centre[site]
    return factors, centres, log_volumes


@kernel
def _run_chain(
    target: _Target,
    position: int,
    burn_in: int,
    kept: int,
    stride: int,
    random: np.random.Generator,
) -> Trace:
    """Tune the step sizes for `burn_in` iterations, then keep every `stride`-th state."""
    ranges, size = target.centres.shape
    fields, positions = np.empty((kept, size), np.float32), np.empty(kept, np.int64)
    state, proposal = _new_state(size, random), _new_state(size, random)
    density = _evaluate(target, position, state)
    _finish_gradient(target, position, state)
    field_step, range_step = size ** (-1 / 6), ranges / 4
    period = 1 + size // _SITES_PER_SKIPPED_MOVE
    field_moves = range_moves = range_tries = 0
    for iteration in range(-burn_in, kept * stride):
        forward = _propose(state, proposal, field_step, random)
        proposed = _evaluate(target, position, proposal)
        _finish_gradient(target, position, proposal)
        ratio = proposed - density + forward - _reverse_proposal(state, proposal, field_step)
        moved = ratio > -random.standard_exponential()
        if moved:
            state, proposal, density = proposal, state, proposed
        if iteration < 0:
            field_step *= math.exp(2 * (moved - _FIELD_ACCEPTANCE) / (iteration + burn_in + 10))
        else:
            field_moves += moved

        if iteration % period == 0:
            # Both are always drawn: chains with one seed then stay in step, and move alike.
            jump, needed = random.standard_normal() * range_step, -random.standard_exponential()
            other, moved = position + int(jump + math.copysign(1, jump)), False
            if 0 <= other < ranges:
                for site in range(size):
                    proposal.z[site] = state.z[site]
                proposed = _evaluate(target, other, proposal)
                moved = proposed - density > needed
            if moved:
                _finish_gradient(target, other, proposal)
                state, proposal, density, position = proposal, state, proposed, other
            if iteration < 0:
                gain = 6 / ((iteration + burn_in) / period + 10)
                range_step = max(range_step * math.exp(gain * (moved - _RANGE_ACCEPTANCE)), 0.3)
            else:
                range_moves, range_tries = range_moves + moved, range_tries + 1

        if iteration >= 0 and (iteration + 1) % stride == 0:
            positions[iteration // stride] = position
            for site in range(size):
                fields[iteration // stride, site] = state.field[site]
    return Trace(fields, positions, field_moves / (kept * stride), range_moves / range_tries)


@helper
def _new_state(size: int, random: np.random.Generator) -> _State:
    state = _State(
        np.empty(size, np.float32), np.empty(size, np.float32), np.empty(size, np.float32)
    )
    for site in range(size):
        state.z[site] = random.standard_normal()
    return state


@helper
def _propose(state: _State, proposal: _State, step: float, random: np.random.Generator) -> float:
    """Take a Langevin step, and return minus its log density."""
    squares = 0.0
    for site in range(len(state.z)):
        noise = random.standard_normal()
        proposal.z[site] = state.z[site] + step * (0.5 * step * state.gradient[site] + noise)
        squares += noise * noise
    return squares / 2


@helper
def _reverse_proposal(state: _State, proposal: _State, step: float) -> float:
    """Return minus the log density of the step from the proposal to the state."""
    squares = 0.0
    for site in range(len(state.z)):
        squares += (state.z[site] - proposal.z[site] - 0.5 * step**2 * proposal.gradient[site]) ** 2
    return squares / (2 * step**2)


@helper
def _evaluate(target: _Target, position: int, state: _State) -> float:
    """Set the field from `z`, and return the log density. Leave the likelihood's gradient."""
    z, field, gradient = state
    centre, wet, gauges = target.centres[position], target.wet, target.gauges
    for site in range(len(z)):
        field[site] = z[site] + centre[site]
    solve_transposed(target.factors[position], field)
    likelihood = 0.0
    for site in range(len(z)):
        logit = np.float64(field[site])
        odds = exp(logit)
        likelihood += wet[site] * min(logit, 700.0) - gauges[site] * log(1 + odds)
        gradient[site] = wet[site] - gauges[site] * odds / (1 + odds)
    prior = -0.5 * target.freedom * math.log(_squares(target, position, state))
    return target.log_constants[position] + likelihood + prior


@helper
def _squares(target: _Target, position: int, state: _State) -> float:
    """Return `nu S**2 + s' Q s`."""
    centre, total = target.centres[position], 0.0
    for site in range(len(centre)):
        whole, field = np.float64(state.z[site] + centre[site]), np.float64(state.field[site])
        total += whole * whole - target.curvature[site] * field * field
    return target.prior_squares + target.variance * total


@helper
def _finish_gradient(target: _Target, position: int, state: _State) -> None:
    """Turn the likelihood's gradient in the field into the density's gradient in `z`."""
    z, field, gradient = state
    centre = target.centres[position]
    shrinkage = target.freedom * target.variance / _squares(target, position, state)
    for site in range(len(z)):
        gradient[site] += shrinkage * target.curvature[site] * field[site]
    solve(target.factors[position], gradient)
    for site in range(len(z)):
        gradient[site] -= shrinkage * (z[site] + centre[site])


class Convergence(NamedTuple):
    """The pass rate of each test at 5 %, over all series, and the least effective sample size."""

    geweke_passed: float
    stationarity_passed: float
    half_width_passed: float
    effective_sample_size: float
    has_failed: bool


def assess_convergence(trace: Trace, ranges: Floats) -> Convergence:
    """Test the range and the field at every site.

    The range and 90 % of the sites must pass, as in the thesis, but at the level of 0.1 %: at 5 %
    many converged chains would fail by chance.
    """
    series = np.vstack([ranges[trace.range_positions], trace.fields.T]).astype(np.float32)
    scores, (statistics, is_precise) = np.abs(geweke(series)), heidelberger_welch(series)
    passed = (scores < _GEWEKE_LIMITS[1]) & (statistics < _STATIONARITY_LIMITS[1])
    size = float(effective_sample_size(series).min())
    return Convergence(
        float(np.mean(scores < _GEWEKE_LIMITS[0])),
        float(np.mean(statistics < _STATIONARITY_LIMITS[0])),
        float(np.mean(is_precise)),
        size,
        has_failed=not (
            passed[0] and passed.mean() >= _LEAST_PASS_RATE and size >= _LEAST_SAMPLE_SIZE
        ),
    )


def geweke(series: Floats) -> Floats:
    """Return the z-score of the mean of the first 10 % against that of the last 50 %."""
    first, last = series[:, : series.shape[1] // 10], series[:, series.shape[1] // 2 :]
    variance = sum(_long_run_variance(part) / part.shape[1] for part in (first, last))
    with np.errstate(divide="ignore", invalid="ignore"):
        return (first.mean(1) - last.mean(1)) / np.sqrt(variance)


def heidelberger_welch(series: Floats) -> tuple[Floats, Mask]:
    """Return the statistic of stationarity, and whether the half-width test is passed.

    The statistic is that of the longest part that passes, with 0, 10, ... or 50 % of the start
    dropped, or else the least. That part's 95 % interval must lie within 10 % of its mean.
    """
    variance = _long_run_variance(series[:, series.shape[1] // 2 :])
    least, is_precise = np.full(len(series), np.inf), np.zeros(len(series), bool)
    for tenths in range(6):
        undecided = np.flatnonzero((least >= _STATIONARITY_LIMITS[0]) & (variance > 0))
        if not undecided.size:
            break
        part = series[undecided, series.shape[1] * tenths // 10 :]
        length, mean = part.shape[1], part.mean(1)
        bridge = np.cumsum(part - mean[:, None], axis=1)
        statistic = (bridge**2).mean(1) / (length * variance[undecided])
        half_width = _GEWEKE_LIMITS[0] * np.sqrt(_long_run_variance(part) / length)
        least[undecided] = np.minimum(least[undecided], statistic)
        is_precise[undecided] = half_width < _HALF_WIDTH_LIMIT * np.abs(mean)
    return least, is_precise & (least < _STATIONARITY_LIMITS[0])


def effective_sample_size(series: Floats) -> Floats:
    """Return how many independent draws would give as good a mean; 1 for a series that is stuck."""
    variance = _long_run_variance(series)
    size = np.ones_like(variance)
    return np.divide(series.shape[1] * series.var(1), variance, out=size, where=variance > 0)


def _long_run_variance(series: Floats) -> Floats:
    """Return `n` times the variance of a mean of `n` values, by Geyer's monotone sequence."""
    length = series.shape[1]
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = scipy.fft.rfft(series - series.mean(1, keepdims=True), padded)
    covariances = scipy.fft.irfft(np.abs(spectrum) ** 2, padded)[:, : length // 2 * 2] / length
    pairs = np.minimum.accumulate(covariances[:, ::2] + covariances[:, 1::2], axis=1)
    # Noise may make a chain look better than independent draws, which it is not taken to be.
    return np.maximum(2 * np.maximum(pairs, 0).sum(1) - covariances[:, 0], covariances[:, 0])
