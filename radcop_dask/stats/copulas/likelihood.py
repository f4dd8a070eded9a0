"""Compiling the likelihood search of a one-parameter family from its three formulas."""

from collections.abc import Callable
from typing import Any

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import kernel
from radcop_dask.stats.newton import advance, start_search

FitKernel = Callable[[Floats, Floats, Integers, Floats, bool, bool], tuple[Floats, Floats]]


def compile_fit(
    prepare: Callable[[Floats, Floats], Any],
    derivatives: Callable[[Any, float], tuple[float, float]],
    log_likelihood: Callable[[Any, float], float],
    *,
    bounds: tuple[float, float],
    independence: float,
    cancels_within: float = 0.0,
) -> FitKernel:
    """Return `fit(u, v, offsets, thetas, search, scored) -> (thetas, log-likelihoods)`.

    `prepare(u, v)` computes what does not depend on theta, for the other two helpers. Steps are
    judged by their distance from `independence`, where likelihoods bend most sharply. Nearer to it
    than `cancels_within`, the formulas are rounding noise, and are extrapolated from that edge.
    """
    limits = (bounds[0] - independence, bounds[1] - independence)

    def fit(
        u: Floats, v: Floats, offsets: Integers, guesses: Floats, search: bool, scored: bool
    ) -> tuple[Floats, Floats]:
        thetas, scores = np.full(len(guesses), np.nan), np.full(len(guesses), np.nan)
        for pair in range(len(guesses)):
            start, stop = offsets[pair], offsets[pair + 1]
            if start == stop:
                continue
            sample = prepare(u[start:stop], v[start:stop])
            state = start_search(guesses[pair] - independence, limits)
            while search and not state.done:
                safe = np.copysign(max(abs(state.value), cancels_within), state.value)
                slope, curvature = derivatives(sample, independence + safe)
                state = advance(state, slope + curvature * (state.value - safe), curvature, limits)
            thetas[pair] = independence + state.value
            if scored:
                # The log-likelihood is 0 at independence.
                safe = np.copysign(max(abs(state.value), cancels_within, 1e-12), state.value)
                scores[pair] = log_likelihood(sample, independence + safe) * state.value / safe
        return thetas, scores

    fit.__qualname__ = f"fit_{prepare.__module__.rpartition('.')[2]}"  # One cache per family.
    return kernel(fit)
