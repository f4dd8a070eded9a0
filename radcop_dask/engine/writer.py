"""Filling Zarr arrays from Dask, one bounded batch at a time, one task per chunk."""

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import dask.array as da
import xarray as xr
import zarr

from radcop_dask.engine.progress import Stage, compute
from radcop_dask.engine.tiling import Region, regions

_CHUNKS_PER_BATCH = 512


def fill_regions(
    group: zarr.Group, parts: Sequence[Region], build: Callable[[Region], xr.Dataset], name: str
) -> None:
    """Write the Dask variables of `build(region)` into each region of the group's arrays.

    Regions must be made of whole chunks of the store.
    """
    for index, region in enumerate(parts):
        sources, targets, slices = [], [], []
        for key, variable in build(region).variables.items():
            if variable.chunks is None:
                continue
            # Comparing each chunk with the fill value costs more than compressing it does.
            target = cast(Any, group[str(key)]).with_config({"write_empty_chunks": True})
            sources.append(variable.data.rechunk(target.chunks))
            targets.append(target)
            slices.append(tuple(region.get(str(dim), slice(None)) for dim in variable.dims))
        if sources:
            stored = da.store(sources, targets, regions=slices, lock=False, compute=False)
            compute(Stage(name, index, len(parts)), stored)


def with_regular_chunks(dataset: xr.Dataset) -> xr.Dataset:
    """Give all data variables Dask chunks that a Zarr array can have, and load the coordinates."""
    dataset = dataset.assign_coords(dataset.coords.to_dataset().compute().coords)
    longest: dict[str, int] = {}
    for variable in dataset.data_vars.values():
        for dim, sizes in variable.chunksizes.items():
            longest[str(dim)] = max(*sizes, longest.get(str(dim), 0))
    chunked = {
        key: variable.variable.chunk({dim: longest.get(str(dim), "auto") for dim in variable.dims})
        for key, variable in dataset.data_vars.items()
        if variable.chunks is not None or variable.ndim > 1
    }
    return dataset.assign(chunked).unify_chunks()


def batches_along(dataset: xr.Dataset, dim: str) -> list[Region]:
    """Cut a regularly chunked dataset along one dimension into batches of a bounded chunk count."""
    chunks = dataset.chunksizes
    if dim not in chunks:
        return [{}]
    across = math.prod(len(sizes) for other, sizes in chunks.items() if other != dim)
    length = chunks[dim][0] * max(1, _CHUNKS_PER_BATCH // across)
    return regions({dim: dataset.sizes[dim]}, {dim: length})
