"""Fitting an ensemble's parameters to series at the gauges, on NumPy arrays."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from radcop_dask.errors import RadcopError
from radcop_dask.methods.conditional.sight import shortfall, sight_of_gauges
from radcop_dask.methods.ensembles.parameters import ErrorFit, NoiseFit
from radcop_dask.methods.ensembles.settings import GAUSSIAN, STUDENT
from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.conditional.link import Link, design_matrix, distribution_of
from radcop_dask.stats.conditional.surroundings import (
    RAIN,
    THETA,
    TRUST,
    Candidates,
    Network,
    usual_spacing,
)
from radcop_dask.stats.ensembles.correlation import fit_correlation
from radcop_dask.stats.ensembles.degrees import fit_degrees
from radcop_dask.stats.ensembles.normal_scores import moments_of, normal_scores, pairs_of, steps_for
from radcop_dask.stats.ensembles.persistence import fit_persistence
from radcop_dask.stats.ensembles.relative_errors import RelativeErrors
from radcop_dask.stats.wet import lowest_wet

_RUN_STEPS, _MOST_RUNS, _MOST_VALUES = 128, 32, 1_000_000
# A dry gauge only bounds its score, so scores count where rain is likely: location over spread.
_LIKELY_WET = 0.5
_LIGHT_RAIN = 0.1  # Of the mean wet value.
_FEWEST_ERRORS = 10
# Farther pairs are many, and hardly add to what near ones say of the mixing variable.
_DEGREES_PAIRS = 2000


class TooFewErrorsError(RadcopError):
    """The radar is too seldom wet at the gauges for an empirical distribution."""


class Predictor(NamedTuple):
    """The conditional method at its gauges. `sight` is what `Sight.at` gives for their cells."""

    link: Link
    network: Network
    sight: Floats

    def scores(self, roots: Floats, gauges: Integers, near: Candidates) -> tuple[Floats, float]:
        """Return some gauges' normal scores, predicted from `near` ones, and their dry share."""
        link, network, sight = self
        kriged, own = network.krige(roots, near), roots[:, gauges]
        seen = sight_of_gauges(sight, network, near)
        lacking = shortfall(sight[gauges], seen, link.sight_tolerance)
        step, place = np.nonzero(np.isfinite(own[..., RAIN]) & (kriged[..., TRUST] > 0.5))
        design = design_matrix(kriged[step, place], own[step, place], lacking[place])
        location, spread = distribution_of(design, link.coefficients)
        counts = (spread > 0) & (location > _LIKELY_WET * spread)
        at = step[counts], place[counts]
        root = own[..., RAIN][at] / np.sqrt(link.volume)
        scores = np.full(own.shape[:2], np.nan)
        scores[at] = normal_scores(expit((root - location[counts]) / spread[counts]), root == 0)
        return scores, float(np.mean(root == 0)) if root.size else 0.0


def wettest_steps(rain: Floats) -> Integers:
    """Choose the steps of a bounded number of runs: those with the most wet gauges."""
    run = np.arange(len(rain)) // _RUN_STEPS
    wet = np.bincount(run, (rain > 0).sum(axis=1))
    count = np.clip(_MOST_VALUES // (_RUN_STEPS * rain.shape[1]), 1, _MOST_RUNS)
    return np.flatnonzero(np.isin(run, np.argsort(-wet, kind="stable")[:count]))


def fit_noise(predictor: Predictor, roots: Floats, steps: Integers) -> NoiseFit:
    """Fit the conditional method's noise to the screened gauges at these numbered steps."""
    network = predictor.network
    others = network.candidates()
    alone, dry_share = predictor.scores(roots, np.arange(len(network.points)), others)
    # Two gauges that predict each other err in opposite ways. Two cells without a gauge do not,
    # so both gauges of a pair are left out together.
    pairs = pairs_of(network.points)
    gauges, partners = np.concatenate(pairs[:2]), np.concatenate(pairs[1::-1])
    near = _without(others, gauges, partners)
    scores, _ = predictor.scores(roots[steps_for(pairs, alone)], gauges, near)
    moments = moments_of(*np.split(scores, 2, axis=1))
    among = fit_correlation(pairs.km, moments, dry_share, network.spacing)
    # Without gauges, what is left is the error of the theta maps.
    rain, theta = roots[..., RAIN] ** 2, wet_only(roots[..., THETA] ** 2, _LIGHT_RAIN)
    try:
        far = fit_errors(rain, theta, network.points, GAUSSIAN).correlation
    except TooFewErrorsError:
        far = among
    return NoiseFit(among, far, fit_persistence(alone, steps, dry_share))


def fit_errors(rain: Floats, radar: Floats, points: Floats, method: str) -> ErrorFit:
    """Fit the paper's generator to gauges and their cells, the latter as `wet_only` gives them."""
    if (count := np.count_nonzero((rain > 0) & (radar > 0))) < _FEWEST_ERRORS:
        raise TooFewErrorsError(
            f"a gauge and its cell are wet together {count} times, and the {method} method needs "
            f"{_FEWEST_ERRORS}; use a longer record, or the conditional method (--method)"
        )
    errors = RelativeErrors.of(rain, radar)
    pairs = pairs_of(points)
    steps = steps_for(pairs, np.where(radar > 0, rain, np.nan))
    levels, is_dry = errors.levels(rain[steps], radar[steps]), rain[steps] == 0
    scores = normal_scores(np.where(is_dry & (levels > 0), errors.dry_share, levels), is_dry)
    moments = moments_of(scores[:, pairs.first], scores[:, pairs.second])
    correlation = fit_correlation(pairs.km, moments, errors.dry_share, usual_spacing(points))
    if method != STUDENT:
        return ErrorFit(correlation, errors)
    near = np.argsort(pairs.km, kind="stable")[:_DEGREES_PAIRS]
    wet = np.where(is_dry, np.nan, levels)
    # Two gauges at one position are still parted by the nugget.
    between = correlation(np.maximum(pairs.km[near], 1e-6))
    sides = wet[:, pairs.first[near]], wet[:, pairs.second[near]]
    degrees = fit_degrees(*sides, between, errors.dry_share)
    return ErrorFit(correlation, errors, degrees)


def wet_only(radar: Floats, threshold: float) -> Floats:
    """Make radar below the wet threshold 0."""
    return np.where(radar < lowest_wet(threshold), np.float32(0), radar)


def _without(others: Candidates, gauges: Integers, partners: Integers) -> Candidates:
    """Return the candidates of these gauges, each less its partner."""
    gauge, km = others.gauge[gauges], others.km[gauges]
    km[gauge == partners[:, None]] = np.inf
    order = np.argsort(km, axis=1, kind="stable")
    gauge, km = np.take_along_axis(gauge, order, 1), np.take_along_axis(km, order, 1)
    return Candidates(gauge, km, others.limit[gauges], False)
