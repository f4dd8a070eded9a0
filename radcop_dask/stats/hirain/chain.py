"""The Markov chain: Langevin-Hastings for the field at the sites, a random walk for the range.

With the coefficients and the variance integrated out, the field `s` at `n` sites has the density

    likelihood(s) * |R|**-0.5 * |D' R^-1 D|**-0.5 * (nu S**2 + s' Q s)**(-(nu + n - p) / 2),

where `Q` is `R^-1` less its part along the `p` columns of `D`. The chain moves `z = C' s - centre`,
where `C C' = Q / variance + diag(curvature)` is the precision of a Gaussian close to that density.
So `z` is nearly standard normal at every range, and `s' Q s` follows from it without `Q`.
"""

import math
from typing import NamedTuple

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import helper, kernel
from radcop_dask.stats.elementary import exp, log
from radcop_dask.stats.hirain.triangular import solve, solve_transposed

FIELD_ACCEPTANCE = 0.6
RANGE_ACCEPTANCE = 0.25
# Another range's factor is not in the cache if it is large. The range then moves less often.
_SITES_PER_PAUSE = 200


class Target(NamedTuple):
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


class Trace(NamedTuple):
    """The states that were kept, and the shares of moves accepted after the burn-in."""

    fields: Floats
    range_positions: Integers
    field_acceptance: float
    range_acceptance: float


class _State(NamedTuple):
    z: Floats
    field: Floats
    gradient: Floats


@kernel
def run_chain(
    target: Target,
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
    period = 1 + size // _SITES_PER_PAUSE
    field_moves = range_moves = range_tries = 0
    for iteration in range(-burn_in, kept * stride):
        forward = _propose(state, proposal, field_step, random)
        proposed = _evaluate(target, position, proposal)
        _finish_gradient(target, position, proposal)
        ratio = proposed - density + forward - _way_back(state, proposal, field_step)
        moved = ratio > -random.standard_exponential()
        if moved:
            state, proposal, density = proposal, state, proposed
        if iteration < 0:
            field_step *= math.exp(2 * (moved - FIELD_ACCEPTANCE) / (iteration + burn_in + 10))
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
                range_step = max(range_step * math.exp(gain * (moved - RANGE_ACCEPTANCE)), 0.3)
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
def _way_back(state: _State, proposal: _State, step: float) -> float:
    """Return minus the log density of the step from the proposal to the state."""
    squares = 0.0
    for site in range(len(state.z)):
        squares += (state.z[site] - proposal.z[site] - 0.5 * step**2 * proposal.gradient[site]) ** 2
    return squares / (2 * step**2)


@helper
def _evaluate(target: Target, position: int, state: _State) -> float:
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
def _squares(target: Target, position: int, state: _State) -> float:
    """Return `nu S**2 + s' Q s`."""
    centre, total = target.centres[position], 0.0
    for site in range(len(centre)):
        whole, field = np.float64(state.z[site] + centre[site]), np.float64(state.field[site])
        total += whole * whole - target.curvature[site] * field * field
    return target.prior_squares + target.variance * total


@helper
def _finish_gradient(target: Target, position: int, state: _State) -> None:
    """Turn the likelihood's gradient in the field into the density's gradient in `z`."""
    z, field, gradient = state
    centre = target.centres[position]
    pull = target.freedom * target.variance / _squares(target, position, state)
    for site in range(len(z)):
        gradient[site] += pull * target.curvature[site] * field[site]
    solve(target.factors[position], gradient)
    for site in range(len(z)):
        gradient[site] -= pull * (z[site] + centre[site])
