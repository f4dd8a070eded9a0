"""Block-bootstrap intervals for the differences of the pooled scores from the raw radar's."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from radcop_dask.errors import NoIntervalsWarning
from radcop_dask.io.steps import step_of
from radcop_dask.stats.arrays import Floats, Integers, Mask, Numbers
from radcop_dask.verify.scoring import OBSERVED, RAW, Sample

COLUMNS = ["method", "score", "difference", "low", "high"]

_LEVEL = 0.95
_FEWEST_BLOCKS = 20
# Errors stay alike for as long as a rain event lasts, and for some days in daily sums.
_SHORTEST_BLOCK = pd.Timedelta(days=1)
_FEWEST_BLOCK_STEPS = 5


def difference_table(
    predictions: xr.Dataset, sample: Sample, *, bootstrap: int, block_steps: int | None, seed: int
) -> pd.DataFrame:
    """Resample blocks of steps, the same ones for all stations and methods."""
    methods = predictions.drop_vars([OBSERVED, RAW]).data_vars
    block = _block_of_each_step(predictions, block_steps)
    rainy = len(np.unique(block[sample.wet.any(axis=1)]))
    if methods and bootstrap and rainy < _FEWEST_BLOCKS:
        message = (
            f"the differences from raw radar have no intervals: {rainy} blocks of steps have "
            f"rain, and {_FEWEST_BLOCKS} are needed; use a longer record, or set bootstrap "
            "(--bootstrap) to 0"
        )
        warnings.warn(message, NoIntervalsWarning, stacklevel=3)
        bootstrap = 0
    counts = _block_counts(block.max() + 1, bootstrap, seed)

    def resampled_scores(method: object) -> dict[str, Floats]:
        sums = _block_sums(predictions[method].values, predictions[OBSERVED].values, sample, block)
        return _scores(sums @ counts.T)

    raw = resampled_scores(RAW)
    rows = []
    for method in methods:
        for score, values in resampled_scores(method).items():
            differences = values - raw[score]
            rows.append((method, score, differences[0], *_interval(differences[1:], rainy)))
    return pd.DataFrame(rows, columns=COLUMNS)


def _block_of_each_step(predictions: xr.Dataset, block_steps: int | None) -> Integers:
    """Cut by the clock, so that no block joins the two sides of a long gap."""
    step, ends = step_of(predictions), predictions.indexes["time"]
    block_steps = block_steps or max(_SHORTEST_BLOCK // step, _FEWEST_BLOCK_STEPS)
    return np.unique((ends - ends[0]) // step // block_steps, return_inverse=True)[1]


def _block_counts(blocks: int, resamples: int, seed: int) -> Floats:
    """Return how often each resample holds each block. The first row is the record itself."""
    drawn = np.random.default_rng(seed).multinomial(blocks, np.full(blocks, 1 / blocks), resamples)
    return np.vstack([np.ones(blocks), drawn])


def _block_sums(estimate: Floats, observed: Floats, sample: Sample, block: Integers) -> Floats:
    """Return `(sum, block)`: all that `_scores` needs to know of a block."""

    def summed(where: Mask, *terms: Floats) -> list[Numbers]:
        blocks = block[np.nonzero(where)[0]]
        return [np.bincount(blocks, term, block.max() + 1) for term in terms]

    m, o = (values[sample.wet].astype(np.float64) for values in (estimate, observed))
    moments = summed(sample.wet, np.ones_like(m), m, o, m * m, o * o, m * o)
    errors = summed(sample.wet, (m - o) ** 2, np.abs(m - o))
    totals = summed(sample.valid, estimate[sample.valid], observed[sample.valid])
    return np.array(moments + errors + totals)


@np.errstate(divide="ignore", invalid="ignore")
def _scores(sums: Floats) -> dict[str, Floats]:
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
    quantile = stats.t.ppf((1 - _LEVEL) / 2, blocks - 1) * np.sqrt(blocks / (blocks - 1))
    tail = stats.norm.cdf(quantile)
    return np.quantile(differences, [tail, 1 - tail])
