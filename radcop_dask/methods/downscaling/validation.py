"""The evaluation of van den Berg et al. (2011): fine fields are coarsened and restored."""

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
from radcop_dask.methods.downscaling.fields import Draw, Fields, surround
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

# JOINED: The evaluation of van den Berg et al. (2011): fine fields are coarsened and restored.


_ALL = "all"
_DECILES = 10
_COLUMNS = ["n", "field_wide", "pooled", "member", "lagged"]
_MOST_STEPS_PER_BLOCK = 256  # So that a small grid, too, gives every worker something to do.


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
        Also try the empirical copula of the single map this many steps earlier in `fine`.
    seed
        Chooses the member, which is the field that `downscale` makes with this seed.

    Returns
    -------
    pandas.DataFrame
        A row for each ``lag`` and each ``decile`` of the cells' rank in their map; both may be
        "all". ``n`` counts cells. The rest are mean earth mover's distances in mm, from the real
        values to: the ``field_wide`` distribution, the model's ``pooled`` copula, one ``member``,
        and the ``lagged`` copula. A lag's rows cover the maps whose earlier one has 30 wet cells.
    """
    lags = list(LAGS.sorted_numbers(lags))
    SCORED_SEED.check(seed)
    parts = ModelParameters.of(model)
    fine = whole_cells(open_radar(fine), parts.factor)
    grid = parts.check_cube(fine, "fine")
    origin = (axis.coarsened(parts.factor).origin for axis in (grid.y, grid.x))
    sums = _sum_distances(fine, parts, lags, Draw(int(seed), 0, 0, *origin))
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
    fine: xr.DataArray, parts: ModelParameters, lags: list[int], draw: Draw
) -> Floats:
    """Return sums `(all and each lag, decile, column)`. Ranks need whole maps, so blocks are."""
    length = int(np.clip(block_values() // (fine.size // len(fine)), 1, _MOST_STEPS_PER_BLOCK))
    blocks = fine.data.rechunk((length, -1, -1)).to_delayed().ravel()
    numbers = pd.Index(step_numbers(fine))
    steps = np.split(numbers.to_numpy(), range(length, len(fine), length))
    score = partial(_score_block, parts=parts, lags=lags, draw=draw)

    def lagged_blocks(index: int) -> list[int]:
        positions = numbers.get_indexer(np.subtract.outer(steps[index], lags).ravel())
        return np.unique(positions[positions >= 0] // length).tolist()

    def tasks(batch: range) -> list[Any]:
        needs = {index: lagged_blocks(index) for index in batch}
        fits = {
            i: dask.delayed(_fit_maps)(blocks[i], steps[i], parts.factor)
            for i in set().union(*needs.values())
        }
        return [
            dask.delayed(score)(blocks[i], steps[i], [fits[j] for j in needs[i]]) for i in batch
        ]

    results = run_batches("Evaluating", plan_batches(range(len(blocks))), tasks)
    return reduce(np.add, (sums for _, scores in results for sums in scores))


def _fit_maps(block: Floats, steps: Integers, factor: int) -> dict[int, SubPixel]:
    """Return the distributions that each map gives by itself, where it has enough rain."""
    maps = zip(steps.tolist(), without_traces(block), strict=True)
    tallies = ((step, JointHistogram.of(fine, factor)) for step, fine in maps if (fine > 0).any())
    return {
        step: empirical_subpixel(tally, factor)
        for step, tally in tallies
        if tally.cells.sum() >= LEAST_CELLS
    }


def _score_block(
    block: Floats,
    steps: Integers,
    fitted: list[dict[int, SubPixel]],
    *,
    parts: ModelParameters,
    lags: list[int],
    draw: Draw,
) -> Floats:
    sums = np.zeros((1 + len(lags), _DECILES, len(_COLUMNS)))
    if not (block > 0).any():
        return sums
    pooled, fields, earlier = parts.scales.subpixel(), Fields.of(parts.scales), ChainMap(*fitted)
    for step, fine in zip(steps.tolist(), without_traces(block), strict=True):
        coarse = coarsen(fine, parts.factor)
        if not (is_wet := coarse > 0).any():
            continue
        depths, real = coarse[is_wet], sorted_values(fine, parts.factor, is_wet)
        member = fields.make(surround(coarse), parts.texture, draw._replace(step=step))
        columns = [
            np.ones(len(depths)),
            to_distribution(real, depths, field_wide(depths, parts.scales)),
            to_distribution(real, depths, pooled.quantiles),
            between_samples(real, sorted_values(member, parts.factor, is_wet)),
        ]
        decile = ((rankdata(depths) - 0.5) / len(depths) * _DECILES).astype(np.intp)
        common = np.transpose([np.bincount(decile, column, _DECILES) for column in columns])
        sums[0, :, :-1] += common
        for index, lag in enumerate(lags, start=1):
            if step - lag in earlier:
                lagged = to_distribution(real, depths, earlier[step - lag].quantiles)
                sums[index] += np.column_stack([common, np.bincount(decile, lagged, _DECILES)])
    return sums


# JOINED: Earth mover's distances between the real values in coarse cells and what stands in for them.

_LEAST_LEVELS = 64
_SLAB_VALUES = 2**18


def sorted_values(fine: Floats, factor: int, chosen: Mask) -> Floats:
    """Return the fine values of the chosen coarse cells in order, as `(cell, value)`."""
    return np.sort(as_cells(fine, factor)[chosen].reshape(-1, factor**2), axis=1)


def between_samples(real: Floats, made: Floats) -> Floats:
    """Return each cell's distance between two results of `sorted_values`."""
    return np.abs(real - made).mean(axis=1, dtype=np.float64)


def to_distribution(real: Floats, depths: Floats, quantiles: Quantiles) -> Floats:
    """Return each cell's distance to the distribution of its depth.

    The area between two CDFs is that between their quantile functions, here by the midpoint rule.
    """
    cells, size = real.shape
    repeats = -(-_LEAST_LEVELS // size)
    levels = (np.arange(size * repeats) + 0.5) / (size * repeats)
    distances, order = np.empty(cells), np.argsort(depths)
    for slab in np.array_split(order, cells * len(levels) // _SLAB_VALUES + 1):
        # Radar is quantised, so that many cells have one depth.
        distinct, places = np.unique(depths[slab], return_inverse=True)
        expected = quantiles(distinct, levels)[places]
        distances[slab] = between_samples(real[slab].repeat(repeats, axis=1), expected)
    return distances
