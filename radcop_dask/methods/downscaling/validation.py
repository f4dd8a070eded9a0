"""`validate_downscaling`: the evaluation of van den Berg et al. (2011).

Fine fields are coarsened and restored. The score is the earth mover's distance between the observed
values in a coarse cell and each estimate of their distribution.
"""

from collections import ChainMap
from collections.abc import Iterable
from functools import partial, reduce
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import rankdata

from radcop_dask.engine.batches import plan_batches, run_batches
from radcop_dask.engine.budget import block_values
from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.steps import step_numbers
from radcop_dask.methods.downscaling.fields import FieldGenerator, NoiseIndex, pad_margin
from radcop_dask.methods.downscaling.model import Downscaling, ModelParameters, whole_cells
from radcop_dask.methods.downscaling.options import LAGS, SCORED_SEED
from radcop_dask.methods.downscaling.scales import (
    LEAST_CELLS,
    JointHistogram,
    Quantiles,
    SubPixel,
    as_cells,
    coarsen,
    empirical_subpixel,
    field_wide,
    without_traces,
)
from radcop_dask.numerics.arrays import Floats, Integers, Mask

_ALL = "all"
_DECILES = 10
_COLUMNS = ["n", "field_wide", "pooled", "member", "lagged"]
_MOST_STEPS_PER_BLOCK = 256  # So that a small grid, too, gives every worker something to do.
_LEAST_LEVELS = 64
_BATCH_VALUES = 2**18


def validate_downscaling(
    fine: xr.DataArray,
    model: Downscaling,
    *,
    lags: Iterable[int] = LAGS.default,
    seed: int = SCORED_SEED.default,
) -> pd.DataFrame:
    """Coarsen fine fields, and measure how well the values within each wet cell are restored.

    Parameters
    ----------
    fine
        As `open_radar` returns it, with the step and the fine cell size of `model`. For a fair
        test, it holds other steps than the training did.
    model
        From `fit_downscaling` or `Downscaling.open`.
    lags
        For each of these numbers, also score the empirical copula of the single map that lies this
        many steps earlier in `fine`.
    seed
        Fixes the member that is scored. It is the field that `downscale` makes with this seed.

    Returns
    -------
    pandas.DataFrame
        A row for each ``lag`` and each ``decile`` of the coarse cells' rank in their map; both may
        be "all". ``n`` counts the cells. The other columns are mean earth mover's distances in mm
        between the real fine values and an estimate of them, so smaller is better. The estimates
        are the ``field_wide`` distribution, the model's ``pooled`` copula, one ``member``, and the
        ``lagged`` copula. A lag's rows cover only the maps whose earlier map has at least 30 wet
        cells.

    References
    ----------
    van den Berg, M. J., Vandenberghe, S., De Baets, B. and Verhoest, N. E. C. (2011). Copula-based
    downscaling of spatial rainfall: a proof of concept. Hydrology and Earth System Sciences, 15,
    1445-1457. https://doi.org/10.5194/hess-15-1445-2011

    Examples
    --------
    Fit on the first half of an archive, and score on the second:

    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> model = rc.fit_downscaling(archive.radar[:500], factor=4)
    >>> scores = rc.validate_downscaling(archive.radar[500:], model)
    >>> overall = scores.query("lag == 'all' and decile == 'all'")
    >>> overall[["field_wide", "pooled"]].round(1).to_dict("records")
    [{'field_wide': 0.4, 'pooled': 0.1}]
    """
    lags = list(LAGS.sorted_numbers(lags))
    SCORED_SEED.check(seed)
    parameters = ModelParameters.of(model)
    fine = whole_cells(open_radar(fine), parameters.factor)
    grid = parameters.check_cube(fine, "fine")
    origin = (axis.coarsened(parameters.factor).origin for axis in (grid.y, grid.x))
    sums = _sum_distances(fine, parameters, lags, NoiseIndex(int(seed), 0, 0, *origin))
    if not sums.any():
        raise RadcopError("no complete coarse cell is wet; evaluate on a period with rain")
    sums = np.concatenate([sums.sum(axis=1, keepdims=True), sums], axis=1)
    labels = [[_ALL, *map(str, lags)], [_ALL, *map(str, range(1, _DECILES + 1))]]
    index = pd.MultiIndex.from_product(labels, names=["lag", "decile"])
    table = pd.DataFrame(sums.reshape(len(index), -1), index, _COLUMNS).query("n > 0").reset_index()
    table[_COLUMNS[1:]] = table[_COLUMNS[1:]].div(table["n"], axis=0)
    table.loc[table["lag"] == _ALL, "lagged"] = np.nan
    return table.astype({"n": int})


def _sum_distances(
    fine: xr.DataArray, parameters: ModelParameters, lags: list[int], noise_index: NoiseIndex
) -> Floats:
    """Return sums `(all and each lag, decile, column)`.

    Each block holds whole maps, since the deciles rank a cell within its map.
    """
    length = int(np.clip(block_values() // (fine.size // len(fine)), 1, _MOST_STEPS_PER_BLOCK))
    blocks = fine.data.rechunk((length, -1, -1)).to_delayed().ravel()
    numbers = pd.Index(step_numbers(fine))
    steps = np.split(numbers.to_numpy(), range(length, len(fine), length))
    score = partial(_score_block, parameters=parameters, lags=lags, noise_index=noise_index)

    def lagged_blocks(index: int) -> list[int]:
        positions = numbers.get_indexer(np.subtract.outer(steps[index], lags).ravel())
        return np.unique(positions[positions >= 0] // length).tolist()

    def tasks(batch: range) -> list[Any]:
        needs = {index: lagged_blocks(index) for index in batch}
        fits = {
            i: dask.delayed(_fit_maps)(blocks[i], steps[i], parameters.factor)
            for i in set().union(*needs.values())
        }
        return [
            dask.delayed(score)(blocks[i], steps[i], [fits[j] for j in needs[i]]) for i in batch
        ]

    results = run_batches("Evaluating", plan_batches(range(len(blocks))), tasks)
    return reduce(np.add, (sums for _, scores in results for sums in scores))


def _fit_maps(block: Floats, steps: Integers, factor: int) -> dict[int, SubPixel]:
    """Fit a distribution to each single map that has enough rain, by step number."""
    maps = zip(steps.tolist(), without_traces(block), strict=True)
    histograms = (
        (step, JointHistogram.of(fine, factor)) for step, fine in maps if (fine > 0).any()
    )
    return {
        step: empirical_subpixel(histogram, factor)
        for step, histogram in histograms
        if histogram.cells.sum() >= LEAST_CELLS
    }


def _score_block(
    block: Floats,
    steps: Integers,
    fitted: list[dict[int, SubPixel]],
    *,
    parameters: ModelParameters,
    lags: list[int],
    noise_index: NoiseIndex,
) -> Floats:
    sums = np.zeros((1 + len(lags), _DECILES, len(_COLUMNS)))
    if not (block > 0).any():
        return sums
    scales, texture, factor = parameters.scales, parameters.texture, parameters.factor
    pooled, generator, earlier = scales.subpixel(), FieldGenerator.of(scales), ChainMap(*fitted)
    for step, fine in zip(steps.tolist(), without_traces(block), strict=True):
        coarse = coarsen(fine, factor)
        if not (is_wet := coarse > 0).any():
            continue
        depths, observed = coarse[is_wet], sorted_values(fine, factor, is_wet)
        member = generator.generate(pad_margin(coarse), texture, noise_index._replace(step=step))
        columns = [
            np.ones(len(depths)),
            to_distribution(observed, depths, field_wide(depths, scales)),
            to_distribution(observed, depths, pooled.quantiles),
            between_samples(observed, sorted_values(member, factor, is_wet)),
        ]
        decile = ((rankdata(depths) - 0.5) / len(depths) * _DECILES).astype(np.intp)
        common = np.transpose([np.bincount(decile, column, _DECILES) for column in columns])
        sums[0, :, :-1] += common
        for index, lag in enumerate(lags, start=1):
            if step - lag in earlier:
                lagged = to_distribution(observed, depths, earlier[step - lag].quantiles)
                sums[index] += np.column_stack([common, np.bincount(decile, lagged, _DECILES)])
    return sums


def sorted_values(fine: Floats, factor: int, chosen: Mask) -> Floats:
    """Return the fine values of the chosen coarse cells in order, as `(cell, value)`."""
    return np.sort(as_cells(fine, factor)[chosen].reshape(-1, factor**2), axis=1)


def between_samples(observed: Floats, simulated: Floats) -> Floats:
    """Return each cell's distance between two results of `sorted_values`."""
    return np.abs(observed - simulated).mean(axis=1, dtype=np.float64)


def to_distribution(observed: Floats, depths: Floats, quantiles: Quantiles) -> Floats:
    """Return each cell's distance to the distribution of its depth.

    The area between two CDFs is that between their quantile functions, here by the midpoint rule.
    """
    cells, size = observed.shape
    repeats = -(-_LEAST_LEVELS // size)
    levels = (np.arange(size * repeats) + 0.5) / (size * repeats)
    distances, order = np.empty(cells), np.argsort(depths)
    for batch in np.array_split(order, cells * len(levels) // _BATCH_VALUES + 1):
        # Radar is quantised, so many cells have the same depth.
        distinct, inverse = np.unique(depths[batch], return_inverse=True)
        expected = quantiles(distinct, levels)[inverse]
        distances[batch] = between_samples(observed[batch].repeat(repeats, axis=1), expected)
    return distances
