"""Opening any cube of rain, and averaging it over areas on Dask.

One task sums one block over the areas that touch it, and another joins the tiles of those steps.
Blocks that no area touches, or that hold no selected step, are never read.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.areal.sums import TileWeights, Weights, by_tile, sum_block
from radcop_dask.engine.batches import Persisted, plan_batches, run_batches
from radcop_dask.engine.budget import block_values
from radcop_dask.engine.chunks import as_slice, with_missing_maps
from radcop_dask.engine.faults import suppress_lasting
from radcop_dask.errors import RadcopError
from radcop_dask.io import times
from radcop_dask.io.datasets import open_netcdf, rain_variables
from radcop_dask.io.fields import FieldSource, Header, Indices, header_of
from radcop_dask.io.radar.cf_grid import read_grid
from radcop_dask.io.radar.headers import conversion_for
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.radar.options import RadarOptions
from radcop_dask.io.sources import Loaded, expand, name_of
from radcop_dask.io.steps import step_of
from radcop_dask.io.store.opening import DOWNSCALING_KIND, MODEL_KIND, CheckedVariable
from radcop_dask.io.validity import RANGE_ATTRIBUTES, masked
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.options import AREAL_QUANTILES

MEMBER = "member"

# They are in mm too, but their mean over an area is no property of the area's rain.
_SPREADS = ("precipitation_quantile", "standard_deviation")


class Averaging(NamedTuple):
    """How many areas there are, the coverage that a mean needs, and any quantiles to take."""

    areas: int
    min_coverage: float
    quantiles: tuple[float, ...]


class _Steps(NamedTuple):
    """Some steps of one chunk along time, by their numbers within it."""

    chunk: int
    within: Indices


def open_rain(source: FieldSource, variable: str | None) -> xr.DataArray:
    """Open radar or a result as `(time, y, x)`, or an ensemble as `(time, member, y, x)`."""
    first, *others = expand(source)
    name, header = name_of(first), _header(first)
    if header is None or (data := _rain_in(header.dataset, variable)) is None:
        return open_radar(source, variable=variable)
    _refuse_spread(data, name)
    is_ensemble = MEMBER in data.dims
    if is_ensemble and others:
        raise RadcopError(f"{name} is one of several files of an ensemble; give one at a time")
    if others or not (is_ensemble or _is_plain_store(header.format, data)):
        return open_radar(source, variable=variable)

    dataset, key = header.dataset, str(data.name)
    if header.format == "netcdf":
        dataset = open_netcdf(header.member.location)
    elif header.format == "zarr":
        dataset = dataset.assign({key: _in_stored_chunks(data, header.member.location)})
    return _open_members(dataset, key, name) if is_ensemble else open_radar(dataset, variable=key)


def areal_means(
    rain: xr.DataArray, steps: Integers, weights: Weights, averaging: Averaging
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the means and the coverage of these rising steps, in order, a chunk at a time.

    Both are `(time, area, member)`. With quantiles, those take the members' place in the means,
    and the coverage has one entry, the least of the members'.
    """
    values = rain.data if MEMBER in rain.dims else rain.data[:, None]
    tiles = _on_workers(by_tile(weights, *values.chunks[2:]))
    most = max(1, block_values() // (values.shape[1] * averaging.areas))
    units = list(_by_chunk(steps, values.chunks[0], most))

    def build(batch: Sequence[_Steps]) -> list[Any]:
        first = batch[0].chunk
        blocks = values.blocks[first : batch[-1].chunk + 1].to_delayed(optimize_graph=False)
        return [
            _means_of(blocks[chunk - first], within, tiles, averaging) for chunk, within in batch
        ]

    planned = plan_batches(range(len(units)), len(tiles) * values.numblocks[1])
    length = min(len(planned[0]), max(1, most // max(len(unit.within) for unit in units)))
    batches = [units[first : first + length] for first in range(0, len(units), length)]
    for _, results in run_batches("Averaging", batches, build):
        yield from results


def _header(item: str | Loaded) -> Header | None:
    """Look into a source, or leave it to the radar reader with its further formats and messages."""
    with suppress_lasting(RadcopError), header_of(item) as header:
        return header
    return None


def _rain_in(dataset: xr.Dataset, variable: str | None) -> xr.DataArray | None:
    """Return the variable to average, if that is plain."""
    if dataset.attrs.get("radcop_kind") in (MODEL_KIND, DOWNSCALING_KIND):
        return None
    grids = [key for key, data in dataset.data_vars.items() if data.ndim >= 2]
    keys = [key for key in grids if key == variable] if variable else rain_variables(dataset, grids)
    return dataset[keys[0]] if len(keys) == 1 else None


def _refuse_spread(data: xr.DataArray, name: str) -> None:
    if data.name in _SPREADS or "quantile" in (*data.dims, *data.coords):
        raise RadcopError(
            f"{data.name} in {name} tells the spread in each cell, which does not average over an "
            "area; give an ensemble, and set ",
            AREAL_QUANTILES,
        )


def _is_plain_store(form: str, data: xr.DataArray) -> bool:
    """Tell a store whose values need nothing that only the radar reader does."""
    return form == "zarr" and not RANGE_ATTRIBUTES & data.attrs.keys()


def _in_stored_chunks(data: xr.DataArray, store: str) -> xr.DataArray:
    """Make a Dask chunk of each stored one. The radar reader would merge those we do not need."""
    stored = data.encoding.get("shards") or data.encoding["chunks"]
    meta = np.empty((0,) * data.ndim, data.dtype)
    values = da.from_array(CheckedVariable(data.variable, store), stored, name=False, meta=meta)
    return data.copy(deep=False, data=values)


def _open_members(dataset: xr.Dataset, key: str, name: str) -> xr.DataArray:
    """Let the radar reader check one member, and treat all members as it treats that one."""
    data = dataset[key]
    if data.chunks is None:
        with dask.config.set({"array.chunk-size": 4 * block_values()}):
            data = data.chunk(dict.fromkeys(data.dims, "auto"))
    data = masked(data)
    one = dataset.assign({key: data}).isel({MEMBER: 0}, drop=True)
    first, (grid, map_dims) = (
        open_radar(one, variable=key),
        read_grid(one, one[key], None, name),
    )
    if grid.resampling:
        raise RadcopError(f"the cells of {name} lie on no regular grid; regrid it first")
    time, step = one[times.find_time(one, one[key], name)], step_of(first)
    stamps = times.read_intervals(one, time, None, name)[0]
    along = time.dims[0] if time.ndim else "time"
    stored = data.variable if time.ndim else data.variable.set_dims((along, *data.dims))
    stored = stored.transpose(along, MEMBER, *map_dims, ...)
    values = stored.data[(as_slice(stamps.argsort()), ..., *[0] * (stored.ndim - 4))]
    conversion = conversion_for(data.attrs.get("units"), name, RadarOptions())
    values = values.map_blocks(conversion.to_depths, int(step.total_seconds()), dtype=np.float32)
    values = with_missing_maps(values, times.regular_axis(stamps.sort_values(), step, name)[1])
    coords = {**first.coords, MEMBER: data[MEMBER].values}
    return xr.DataArray(values, coords, ("time", MEMBER, "y", "x"), first.name, first.attrs)


def _on_workers(tiles: dict[tuple[int, int], TileWeights]) -> dict[tuple[int, int], Any]:
    """Send the weights once, and not with every batch."""
    lazy = [Persisted(dask.delayed(tile, pure=False, traverse=False)) for tile in tiles.values()]
    [(_, sent)] = run_batches("Sending weights", [lazy], list)
    return dict(zip(tiles, sent, strict=True))


def _by_chunk(steps: Integers, lengths: Sequence[int], most: int) -> Iterator[_Steps]:
    """Group steps by their chunk. One whose means would not fit in memory is read in parts."""
    starts = np.cumsum([0, *lengths])
    for chunk, (first, last) in enumerate(itertools.pairwise(np.searchsorted(steps, starts))):
        for part in range(first, last, most):
            yield _Steps(chunk, steps[part : min(part + most, last)] - starts[chunk])


def _means_of(
    blocks: Any, within: Indices, tiles: dict[tuple[int, int], Any], averaging: Averaging
) -> Any:
    """Return the lazy means of one chunk along time, from its blocks by member, row and column."""
    sums = [
        [
            dask.delayed(_sum_steps)(own[place], as_slice(within), tile)
            for place, tile in tiles.items()
        ]
        for own in blocks
    ]
    return dask.delayed(_join)(sums, averaging)


def _sum_steps(block: Floats, steps: Any, tile: TileWeights) -> tuple[Integers, Floats]:
    return sum_block(block[steps], tile)


def _join(sums: list[list[tuple[Integers, Floats]]], averaging: Averaging) -> tuple[Floats, Floats]:
    """Add up the tiles of each chunk of members, and divide by the share that has values."""
    parts = [_divide(tiles, averaging) for tiles in sums]
    means, coverage = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
    if averaging.quantiles:
        means = np.quantile(means, averaging.quantiles, axis=1).swapaxes(0, 1).astype(np.float32)
        coverage = coverage.min(axis=1, keepdims=True)
    return means.swapaxes(1, 2), coverage.swapaxes(1, 2)


def _divide(tiles: list[tuple[Integers, Floats]], averaging: Averaging) -> tuple[Floats, Floats]:
    total = np.zeros((*tiles[0][1].shape[:-1], averaging.areas))
    for areas, sums in tiles:
        total[..., areas] += sums
    rain, covered = total
    coverage = covered.astype(np.float32)
    is_enough = (coverage > 0) & (coverage >= np.float32(averaging.min_coverage))
    return (rain / np.where(is_enough, covered, np.nan)).astype(np.float32), coverage
