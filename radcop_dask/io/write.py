"""Writing a lazy result to a Zarr store."""

import xarray as xr

from radcop_dask.engine.writer import batches_along, fill_regions, with_regular_chunks
from radcop_dask.errors import RadcopError
from radcop_dask.io.access import Location
from radcop_dask.io.sources import origins
from radcop_dask.io.stores import create_store


def write(data: xr.Dataset | xr.DataArray, store: Location, *, overwrite: bool = False) -> None:
    """Compute a result in batches and write it as a Zarr v3 store.

    Parameters
    ----------
    data
        What `correct` returned, or any other cube. The store takes over its Dask chunks.
    store
        A path or URL. It may not be, hold or lie in anything that `data` was read from.
    overwrite
        Replace a store that this package wrote, once the new one is complete.
    """
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise RadcopError(f"write takes a cube, not a {type(data).__name__}; a model has .save")
    if 0 in data.sizes.values():
        raise RadcopError(f"there is nothing to write in {dict(data.sizes)}; check the selection")
    inputs = origins(data)
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "precipitation")
    dataset = with_regular_chunks(data)
    with create_store(dataset, store, overwrite=overwrite, inputs=inputs) as group:
        fill_regions(group, batches_along(dataset, "time"), dataset.isel, "Writing")
