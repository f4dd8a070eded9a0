"""The scores of one ensemble at the gauges: those of AghaKouchak et al. (2010), and proper ones."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.ensembles.checks import coverage, ensemble_crps, is_outside, ranks_among
from radcop_dask.stats.sampling import generator
from radcop_dask.stats.wet import lowest_wet
from radcop_dask.verify.scoring import Sample

DESCRIPTIONS = {
    "n": "scored values",
    "crps": "continuous ranked probability score, in mm",
    "coverage_90": "share within the central 90 % interval",
    "outside": "share below or above all members",
    "spearman_error": "mean absolute error of a member's Spearman matrix, against the gauges",
    "spearman_error_radar": "the same against the radar",
    "extremes_error": "relative error of the count above the gauges' 90th percentile",
    "extremes_error_radar": "the same against the radar without its bias",
}

_MATRIX_GAUGES, _FEWEST_STEPS = 32, 10
_EXTREME_LEVEL = 0.9


class Observations(NamedTuple):
    """Gauges and raw radar on `(step, gauge)`, the pairs to score, and the wet threshold."""

    gauges: Floats
    radar: Floats
    sample: Sample
    threshold: float


def score_members(members: Floats, seen: Observations, seed: int) -> tuple[list[float], Integers]:
    """Return the scores in the order of `DESCRIPTIONS`, and the rank histogram."""
    gauges, radar, (valid, wet), threshold = seen
    wet = wet & np.isfinite(members[0])  # A method without any fit has no values.
    drawn, observed = members[:, wet], gauges[wet]
    ranks = ranks_among(drawn, observed, generator(seed, "ties"))
    histogram = np.bincount(ranks, minlength=len(members) + 1)
    if not wet.any():
        return [0] + [np.nan] * (len(DESCRIPTIONS) - 1), histogram
    unbiased = radar[valid] * (gauges[valid].sum() / (radar[valid].sum() or np.inf))
    chosen = np.argsort(-wet.sum(axis=0), kind="stable")[:_MATRIX_GAUGES]
    of_gauges, of_radar, *of_members = (
        _spearman(np.where(valid[:, chosen], side[:, chosen], np.nan))
        for side in (gauges, radar, *members)
    )
    scores = [
        len(observed),
        float(ensemble_crps(drawn, observed).mean()),
        coverage(drawn, observed, 0.9),
        float(is_outside(drawn, observed).mean()),
        *(_mean_distance(np.array(of_members), matrix) for matrix in (of_gauges, of_radar)),
        *(
            _extremes_error(members[:, valid], side, threshold)
            for side in (gauges[valid], unbiased)
        ),
    ]
    return scores, histogram


def _spearman(series: Floats) -> Floats:
    """Return the rank correlation of every pair of gauges; NaN for too few or constant values."""
    matrix = pd.DataFrame(series).rank().corr(min_periods=_FEWEST_STEPS).to_numpy()
    return matrix[np.triu_indices(len(matrix), 1)]


def _mean_distance(values: Floats, reference: Floats) -> float:
    misses = np.abs(values - reference)
    return float(np.nanmean(misses)) if np.isfinite(misses).any() else np.nan


def _extremes_error(members: Floats, reference: Floats, threshold: float) -> float:
    """Compare a member's mean count with the reference's, above a percentile of its wet values."""
    wet = reference[reference >= lowest_wet(threshold)]
    limit = np.quantile(wet, _EXTREME_LEVEL) if wet.size else np.inf
    if not (count := np.count_nonzero(reference > limit)):
        return np.nan
    return np.count_nonzero(members > limit) / len(members) / count - 1
