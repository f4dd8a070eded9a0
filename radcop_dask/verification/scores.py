"""Scores of estimates at gauges: every method on one sample, with bootstrap intervals.

The scores of single values take `(estimate, observed)` without NaN, which their formulas call `m`
and `o`. A score that is undefined for its sample, such as a correlation with a constant, is NaN.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.special import ndtr, ndtri

from radcop_dask.errors import NoIntervalsWarning
from radcop_dask.io.steps import parse_step, step_of
from radcop_dask.methods.conditional.distribution import (
    SquaredLogistic,
    quantile_levels,
    standardised,
)
from radcop_dask.numerics.arrays import Floats, Integers, Mask, Numbers
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.options import BOOTSTRAP
from radcop_dask.preprocess.collocation import STEP_COORDINATE

OBSERVED = "observed"
RAW = "raw"
ALL_STATIONS = "all"
SAMPLES = {"either-wet": np.logical_or, "both-wet": np.logical_and}

_CONFIDENCE = 0.95
_FEW_PAIRS = 200  # Comparing each of so many with each takes less time than a call of SciPy.
_FEWEST_BLOCKS = 20
# Errors stay correlated for as long as a rain event lasts, and for some days in daily sums.
_SHORTEST_BLOCK = pd.Timedelta(days=1)
_FEWEST_BLOCK_STEPS = 5
_DIFFERENCE_COLUMNS = ["method", "score", "difference", "low", "high"]


class CensoredNormal(NamedTuple):
    """Rain is `max(location + spread * N, 0)`, with `N` standard normal."""

    location: Floats
    spread: Floats

    def quantile(self, level: float) -> Floats:
        """Return the rain that is not exceeded with this probability."""
        return np.maximum(self.location + self.spread * float(ndtri(level)), 0)

    def exceedance(self, rain: Floats | float) -> Floats:
        """Return the probability of more than this rain."""
        return ndtr(standardised(self.location - rain, self.spread))


Distribution = SquaredLogistic | CensoredNormal


class Estimate(NamedTuple):
    """What a method gives on `(time, gauge)`: the rain, and its distribution if it has one."""

    rain: Floats
    distribution: Distribution | None = None


class Sample(NamedTuple):
    """Masks on `(time, station)`: where all methods have a value, and which of those are wet."""

    valid: Mask
    wet: Mask


def rmse(estimate: Floats, observed: Floats) -> float:
    """Root mean square error, `sqrt(mean((m - o)**2))`."""
    return float(np.sqrt(np.mean((estimate - observed) ** 2))) if observed.size else np.nan


def mae(estimate: Floats, observed: Floats) -> float:
    """Mean absolute error, `mean(|m - o|)`."""
    return float(np.mean(np.abs(estimate - observed))) if observed.size else np.nan


def pearson_r(estimate: Floats, observed: Floats) -> float:
    """Pearson's correlation, `cov(m, o) / (std(m) std(o))`."""
    return float(np.corrcoef(estimate, observed)[0, 1]) if _vary(estimate, observed) else np.nan


def kendall_tau(estimate: Floats, observed: Floats) -> float:
    """Kendall's tau-b: concordant less discordant pairs, over the pairs that are not tied."""
    if not _vary(estimate, observed):
        return np.nan
    if estimate.size <= _FEW_PAIRS:
        m, o = (np.sign(values[:, None] - values) for values in (estimate, observed))
        return float((m * o).sum() / np.sqrt(np.count_nonzero(m) * np.count_nonzero(o)))
    return float(stats.kendalltau(estimate, observed).statistic)


def nash_sutcliffe(estimate: Floats, observed: Floats) -> float:
    """Nash-Sutcliffe efficiency, `1 - mean((m - o)**2) / var(o)` (Vogl et al. 2012, Table 3)."""
    return 1 - rmse(estimate, observed) ** 2 / float(observed.var()) if _vary(observed) else np.nan


def volume_bias(estimate: Floats, observed: Floats) -> float:
    """Relative error of the total, `sum(m) / sum(o) - 1`."""
    return float(estimate.sum() / observed.sum() - 1) if observed.sum() > 0 else np.nan


def _vary(*samples: Floats) -> bool:
    return all(sample.size and np.ptp(sample) > 0 for sample in samples)


_ON_WET_SAMPLE = {
    "rmse": rmse,
    "mae": mae,
    "r": pearson_r,
    "tau": kendall_tau,
    "nse": nash_sutcliffe,
}
_SCORE_COLUMNS = ["method", "station", "n", *_ON_WET_SAMPLE, "volume_bias", "crps", "coverage_90"]


def crps(distribution: Distribution, observed: Floats) -> Floats:
    """Return the continuous ranked probability score: twice the mean pinball loss of all levels."""
    total = np.zeros(observed.shape)
    for level, weight in zip(*quantile_levels(64), strict=True):
        error = observed - distribution.quantile(level)
        total += weight * (np.abs(error) + (2 * level - 1) * error)
    return total


def randomised_pit(distribution: Distribution, observed: Floats, uniform: Floats) -> Floats:
    """Return `P(rain <= observed)`, and for an observed 0 a uniform random fraction of it."""
    return (1 - distribution.exceedance(observed)) * np.where(observed > 0, 1, uniform)


def score_distribution(distribution: Distribution, observed: Floats, uniform: Floats) -> Floats:
    """Return each pair's CRPS and randomised PIT."""
    scores = np.full((2, *observed.shape), np.nan, np.float32)
    valid = ~np.isnan(observed + distribution.location)
    # Most pairs are dry and certain to be, and cost nothing.
    is_certainly_dry = (
        valid & (observed == 0) & (distribution.spread == 0) & (distribution.location <= 0)
    )
    scores[0, is_certainly_dry], scores[1, is_certainly_dry] = 0, uniform[is_certainly_dry]
    rest = valid & ~is_certainly_dry
    uncertain = type(distribution)(*(parameter[rest] for parameter in distribution))
    scores[:, rest] = (
        crps(uncertain, observed[rest]),
        randomised_pit(uncertain, observed[rest], uniform[rest]),
    )
    return scores


def distribution_score_names(method: str) -> tuple[str, str]:
    """Name the variables that hold what `score_distribution` returns."""
    return f"{method}_crps", f"{method}_pit"


def common_sample(predictions: xr.Dataset, sample: str, threshold: float) -> Sample:
    """Find the pairs that every method is scored on."""
    observed, raw = (predictions[name].values.astype(np.float64) for name in (OBSERVED, RAW))
    valid = predictions.notnull().to_dataarray().all("variable").values
    wet = SAMPLES[sample](observed >= lowest_wet(threshold), raw >= lowest_wet(threshold))
    return Sample(valid, valid & wet)


def score_table(
    predictions: xr.Dataset, distribution_scores: xr.Dataset, sample: Sample
) -> pd.DataFrame:
    """Score every variable `(time, station)` against the observed one, pooled and by station.

    `distribution_scores` holds `<method>_crps` and `<method>_pit` for the methods that give a
    distribution.
    """
    observed = predictions[OBSERVED].values.astype(np.float64)
    columns: list[tuple[str, slice | Integers | int]] = [*pools_of(predictions).items()]
    columns += [(station, at) for at, station in enumerate(predictions.indexes["station"])]
    rows = []
    for method in predictions.drop_vars(OBSERVED).data_vars:
        estimate = predictions[method].values.astype(np.float64)
        of_distribution = [
            distribution_scores[n].values
            for n in distribution_score_names(str(method))
            if n in distribution_scores
        ]
        for station, at in columns:
            wet = sample.wet[:, at]
            row = _row(estimate[:, at], observed[:, at], sample.valid[:, at], wet)
            if STEP_COORDINATE in predictions.coords:
                row[STEP_COORDINATE] = np.ravel(predictions[STEP_COORDINATE].values[at])[0]
            if of_distribution and not np.isnan(of_distribution[0][:, at][wet]).all():
                score, pit = (values[:, at][wet] for values in of_distribution)
                row |= {
                    "crps": score.mean(dtype=float),
                    "coverage_90": np.mean(abs(pit - 0.5) <= 0.45),
                }
            rows.append({"method": method, "station": station, **row})
    step = [STEP_COORDINATE] if STEP_COORDINATE in predictions.coords else []
    return pd.DataFrame(rows, columns=[*_SCORE_COLUMNS, *step])


def pools_of(predictions: xr.Dataset) -> dict[str, slice | Integers]:
    """Name the stations that are scored together. Errors of different steps do not compare."""
    if STEP_COORDINATE not in predictions.coords:
        return {ALL_STATIONS: slice(None)}
    own = predictions[STEP_COORDINATE].values
    steps = sorted(set(own.tolist()), key=parse_step)
    names = [ALL_STATIONS, *(f"{ALL_STATIONS} {step}" for step in steps[1:])]
    return {name: np.flatnonzero(own == step) for name, step in zip(names, steps, strict=True)}


def _row(estimate: Floats, observed: Floats, valid: Mask, wet: Mask) -> dict[str, float]:
    scored = estimate[wet], observed[wet]
    return {
        "n": len(scored[0]),
        **{name: score(*scored) for name, score in _ON_WET_SAMPLE.items()},
        "volume_bias": volume_bias(estimate[valid], observed[valid]),
    }


def difference_table(
    predictions: xr.Dataset, sample: Sample, *, bootstrap: int, block_steps: int | None, seed: int
) -> pd.DataFrame:
    """Return the pooled scores' differences from the raw radar's, with bootstrap intervals.

    Blocks of steps are resampled, the same ones for all stations and methods.
    """
    methods = predictions.drop_vars([OBSERVED, RAW]).data_vars
    block = _block_of_each_step(predictions, block_steps)
    rainy = len(np.unique(block[sample.wet.any(axis=1)]))
    if methods and bootstrap and rainy < _FEWEST_BLOCKS:
        message = (
            "the differences from raw radar have no intervals: confidence intervals come from "
            f"resampling blocks of steps, but only {rainy} blocks have rain, and {_FEWEST_BLOCKS} "
            f"are needed; use a longer record, or set {BOOTSTRAP} to 0"
        )
        warnings.warn(message, NoIntervalsWarning, stacklevel=3)
        bootstrap = 0
    counts = _block_counts(block.max() + 1, bootstrap, seed)

    def resampled_scores(method: object) -> dict[str, Floats]:
        sums = _block_sums(predictions[method].values, predictions[OBSERVED].values, sample, block)
        return _scores_from_sums(sums @ counts.T)

    raw = resampled_scores(RAW)
    rows = []
    for method in methods:
        for score, values in resampled_scores(method).items():
            differences = values - raw[score]
            rows.append((method, score, differences[0], *_interval(differences[1:], rainy)))
    return pd.DataFrame(rows, columns=_DIFFERENCE_COLUMNS)


def _block_of_each_step(predictions: xr.Dataset, block_steps: int | None) -> Integers:
    """Cut the blocks by time, so that none spans a long gap in the record."""
    step, ends = step_of(predictions), predictions.indexes["time"]
    block_steps = block_steps or max(_SHORTEST_BLOCK // step, _FEWEST_BLOCK_STEPS)
    return np.unique((ends - ends[0]) // step // block_steps, return_inverse=True)[1]


def _block_counts(blocks: int, resamples: int, seed: int) -> Floats:
    """Return how often each resample holds each block. The first row is the record itself."""
    drawn = np.random.default_rng(seed).multinomial(blocks, np.full(blocks, 1 / blocks), resamples)
    return np.vstack([np.ones(blocks), drawn])


def _block_sums(estimate: Floats, observed: Floats, sample: Sample, block: Integers) -> Floats:
    """Return `(sum, block)`: all that `_scores_from_sums` needs of each block."""

    def summed(where: Mask, *terms: Floats) -> list[Numbers]:
        blocks = block[np.nonzero(where)[0]]
        return [np.bincount(blocks, term, block.max() + 1) for term in terms]

    m, o = (values[sample.wet].astype(np.float64) for values in (estimate, observed))
    moments = summed(sample.wet, np.ones_like(m), m, o, m * m, o * o, m * o)
    errors = summed(sample.wet, (m - o) ** 2, np.abs(m - o))
    totals = summed(sample.valid, estimate[sample.valid], observed[sample.valid])
    return np.array(moments + errors + totals)


@np.errstate(divide="ignore", invalid="ignore")
def _scores_from_sums(sums: Floats) -> dict[str, Floats]:
    """Return the scores that follow from sums. Kendall's tau does not: it needs the pairs."""
    m, o, mm, oo, mo, squared_error, absolute_error = sums[1:-2] / sums[0]
    estimated_total, observed_total = np.where(sums[-1] > 0, sums[-2:], np.nan)
    return {
        "rmse": np.sqrt(squared_error),
        "mae": absolute_error,
        "r": (mo - m * o) / np.sqrt(_variance(m, mm) * _variance(o, oo)),
        "nse": 1 - squared_error / _variance(o, oo),
        "volume_bias": estimated_total / observed_total - 1,
    }


def _variance(mean: Floats, mean_square: Floats) -> Floats:
    """Return NaN for a constant, whose variance is only rounding."""
    variance = mean_square - mean**2
    return np.where(variance > 1e-12 * mean_square, variance, np.nan)


def _interval(differences: Floats, blocks: int) -> Floats:
    """Return percentiles, moved outwards as Student's t widens an interval from few values."""
    if not differences.size:
        return np.full(2, np.nan)
    quantile = stats.t.ppf((1 - _CONFIDENCE) / 2, blocks - 1) * np.sqrt(blocks / (blocks - 1))
    tail = stats.norm.cdf(quantile)
    return np.quantile(differences, [tail, 1 - tail])
