"""The evaluation of van den Berg et al. (2011): fine fields are coarsened and restored."""

from collections.abc import Iterable, Mapping
from functools import partial

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import rankdata

from radcop_dask.engine.budget import block_values
from radcop_dask.engine.progress import Stage, compute
from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.methods.downscaling.grids import step_numbers, whole_cells
from radcop_dask.methods.downscaling.options import check_draws, sorted_lags
from radcop_dask.methods.downscaling.state import Downscaling, Parts
from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.downscaling import distances
from radcop_dask.stats.downscaling.cells import coarsen, without_traces
from radcop_dask.stats.downscaling.fields import Fields, surround
from radcop_dask.stats.downscaling.scales import LEAST_CELLS, empirical_subpixel, field_wide
from radcop_dask.stats.downscaling.subpixel import SubPixel
from radcop_dask.stats.downscaling.tally import Tally
from radcop_dask.stats.downscaling.texture import Draw

LAGS = (0, 1, 2, 5, 10)

_ALL = "all"
_DECILES = 10
_COLUMNS = ["n", "field_wide", "pooled", "member", "lagged"]
_BLOCKS_PER_BATCH = 16
_MOST_STEPS_PER_BLOCK = 64  # Each step's copula passes through the client.


def validate_downscaling(
    fine: xr.DataArray, state: Downscaling, *, lags: Iterable[int] = LAGS, seed: int = 0
) -> pd.DataFrame:
    """Coarsen fine fields, and measure how well the values within each wet cell are restored.

    Parameters
    ----------
    fine
        As `open_radar` returns it, with the step and the fine cell size of `state`. For a fair
        test, it holds other steps than the training did.
    state
        From `fit_downscaling` or `Downscaling.open`.
    lags
        Also try the empirical copula of the single map this many steps earlier in `fine`.
    seed
        Chooses the member.

    Returns
    -------
    pandas.DataFrame
        A row for each ``lag`` and each ``decile`` of the cells' rank in their map; both may be
        "all". ``n`` counts cells. The rest are mean earth mover's distances in mm, from the real
        values to: the ``field_wide`` distribution, the state's ``pooled`` copula, one ``member``,
        and the ``lagged`` copula. A lag's rows cover the maps whose earlier one has 30 wet cells.
    """
    lags = sorted_lags(lags)
    check_draws(None, seed)
    parts = Parts.of(state)
    fine = whole_cells(open_radar(fine), parts.factor)
    parts.check_cube(fine, "fine")
    sums = _sum_distances(fine, parts, lags, seed)
    if not sums.any():
        raise RadcopError("no complete coarse cell is wet; evaluate on a period with rain")
    sums = np.concatenate([sums.sum(axis=1, keepdims=True), sums], axis=1)
    labels = [[_ALL, *map(str, lags)], [_ALL, *map(str, range(1, _DECILES + 1))]]
    index = pd.MultiIndex.from_product(labels, names=["lag", "decile"])
    table = pd.DataFrame(sums.reshape(len(index), -1), index, _COLUMNS).query("n > 0").reset_index()
    table[_COLUMNS[1:]] = table[_COLUMNS[1:]].div(table["n"], axis=0)
    table.loc[table["lag"] == _ALL, "lagged"] = np.nan
    return table.astype({"n": int})


def _sum_distances(fine: xr.DataArray, parts: Parts, lags: list[int], seed: int) -> Floats:
    """Return sums `(all and each lag, decile, column)`. Ranks need whole maps, so blocks are."""
    length = int(np.clip(block_values() // (fine.size // len(fine)), 1, _MOST_STEPS_PER_BLOCK))
    blocks = fine.data.rechunk((length, -1, -1)).to_delayed().ravel()
    steps = np.split(step_numbers(fine), range(length, len(fine), length))
    score = partial(_score_block, parts=parts, lags=lags, seed=seed)
    sums = np.zeros((1 + len(lags), _DECILES, len(_COLUMNS)))
    own: dict[int, SubPixel] = {}
    firsts = range(0, len(blocks), _BLOCKS_PER_BATCH)
    for number, first in enumerate(firsts):
        batch = range(first, min(first + _BLOCKS_PER_BATCH, len(blocks)))
        if lags:
            own = {step: own[step] for step in own if step >= steps[first][0] - lags[-1]}
            fits = [dask.delayed(_fit_maps)(blocks[i], steps[i], parts.factor) for i in batch]
            for fitted in compute(Stage("Evaluating", 2 * number, 2 * len(firsts)), *fits):
                own |= fitted
        scores = []
        for i in batch:
            needed = own.keys() & set(np.subtract.outer(steps[i], lags).ravel().tolist())
            task = partial(score, steps=steps[i], earlier={step: own[step] for step in needed})
            scores.append(dask.delayed(task)(blocks[i]))
        sums += sum(compute(Stage("Evaluating", 2 * number + 1, 2 * len(firsts)), *scores))
    return sums


def _fit_maps(block: Floats, steps: Integers, factor: int) -> dict[int, SubPixel]:
    """Return the distributions that each map gives by itself, where it has enough rain."""
    maps = zip(steps.tolist(), without_traces(block), strict=True)
    tallies = ((step, Tally.of(fine, factor)) for step, fine in maps if (fine > 0).any())
    return {
        step: empirical_subpixel(tally, factor)
        for step, tally in tallies
        if tally.cells.sum() >= LEAST_CELLS
    }


def _score_block(
    block: Floats,
    *,
    steps: Integers,
    earlier: Mapping[int, SubPixel],
    parts: Parts,
    lags: list[int],
    seed: int,
) -> Floats:
    sums = np.zeros((1 + len(lags), _DECILES, len(_COLUMNS)))
    if not (block > 0).any():
        return sums
    pooled, fields = parts.scales.subpixel(), Fields.of(parts.scales)
    for step, fine in zip(steps.tolist(), without_traces(block), strict=True):
        coarse = coarsen(fine, parts.factor)
        if not (is_wet := coarse > 0).any():
            continue
        depths, real = coarse[is_wet], distances.sorted_values(fine, parts.factor, is_wet)
        member = fields.make(surround(coarse), parts.texture, Draw(seed, 0, step))
        columns = [
            np.ones(len(depths)),
            distances.to_distribution(real, depths, field_wide(depths, parts.scales)),
            distances.to_distribution(real, depths, pooled.quantiles),
            distances.between_samples(real, distances.sorted_values(member, parts.factor, is_wet)),
        ]
        decile = ((rankdata(depths) - 0.5) / len(depths) * _DECILES).astype(np.intp)
        common = np.transpose([np.bincount(decile, column, _DECILES) for column in columns])
        sums[0, :, :-1] += common
        for index, lag in enumerate(lags, start=1):
            if step - lag in earlier:
                lagged = distances.to_distribution(real, depths, earlier[step - lag].quantiles)
                sums[index] += np.column_stack([common, np.bincount(decile, lagged, _DECILES)])
    return sums
