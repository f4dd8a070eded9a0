"""A cube and its observations, on the same steps and places."""

from collections.abc import Sequence
from contextlib import suppress

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.tiling import as_slice
from radcop_dask.errors import RadcopError
from radcop_dask.io.access import Location, require_store
from radcop_dask.io.datasets import open_netcdf
from radcop_dask.io.fields.headers import header_of
from radcop_dask.io.fields.opening import open_grid
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.sources import expand, name_of, origins, remember
from radcop_dask.io.steps import describe_step, offset_of, step_of, to_step
from radcop_dask.prepare.geometry import OUTSIDE, cells_of, crs_of, to_lon_lat
from radcop_dask.stats.arrays import Floats, Integers

Cube = Location | xr.Dataset | xr.DataArray

_DIMS = {
    "precipitation": ("time", "member", "y", "x"),
    "probability": ("time", "threshold", "y", "x"),
    "member_probability": ("time", "threshold", "member", "y", "x"),
}


def open_cube(source: Cube | Sequence[Cube]) -> xr.Dataset:
    """Return the variables of `Forecast` that a cube has, lazily and with their axes in order."""
    first, *others = expand(source)
    header = None
    if not others:
        # The radar reader knows more formats, and names the faults.
        with suppress(RadcopError), header_of(first) as header:
            pass
    if header is None or not {"member", "threshold"} & set(header.dataset.dims):
        return open_radar(source).expand_dims("member", 1).to_dataset()

    location = header.member.location
    dataset = open_netcdf(location) if header.format == "netcdf" else header.dataset
    if "probability" not in dataset and "exceedance_probability" in dataset:
        dataset = dataset.rename(exceedance_probability="probability")
    store = location if header.format == "zarr" else None
    found = {name: _lazy(dataset[name], store) for name in _DIMS if name in dataset}
    if "precipitation" in found and "member" not in found["precipitation"].dims:
        found["precipitation"] = found["precipitation"].expand_dims("member")
    if not found or any(set(data.dims) != set(_DIMS[name]) for name, data in found.items()):
        raise RadcopError(
            f"{name_of(first)} has no precipitation (member, time, y, x) or probability "
            "(threshold, time, y, x); pass a cube with these names and dimensions"
        )
    if "precipitation" in found and found["precipitation"].attrs.get("units") != "mm":
        raise RadcopError(f"{name_of(first)} is not in mm per step; convert it, and set its units")
    grid = open_grid(dataset)
    variables = {name: data.variable.transpose(*_DIMS[name]) for name, data in found.items()}
    axes = {dim: dataset[dim].variable for dim in ("time", "threshold") if dim in dataset.coords}
    return remember(xr.Dataset(variables, {**axes, **grid.coords}), origins(first))


def on_common_steps(cube: xr.Dataset, observed: xr.DataArray) -> tuple[xr.Dataset, xr.DataArray]:
    """Sum the side with the shorter step to the other's, and keep the steps that both have."""
    if step_of(observed) > step_of(cube):
        if set(cube.data_vars) != {"precipitation"}:
            raise RadcopError(
                f"observations with steps of {describe_step(step_of(observed))} cannot judge "
                f"probabilities for {describe_step(step_of(cube))}; make the cube at that step"
            )
        summed = to_step(cube["precipitation"], step_of(observed), offset=offset_of(observed))
        cube = summed.to_dataset()
    observed = to_step(observed, step_of(cube), offset=offset_of(cube))
    _, own, other = np.intersect1d(cube["time"], observed["time"], return_indices=True)
    if not own.size:
        raise RadcopError("the cube and the observations share no step; pass the same period")
    return cube.isel(time=as_slice(own)), observed.isel(time=as_slice(other))


def cells_of_gauges(cube: xr.Dataset, gauges: xr.DataArray) -> tuple[xr.DataArray, Integers]:
    """Return the gauges within the cube, and their cells in reading order."""
    rows, columns = cells_of(_any_of(cube), gauges["lon"].values, gauges["lat"].values)
    if not (inside := rows != OUTSIDE).any():
        raise RadcopError("none of the gauges lies within the cube; check their lon and lat")
    return gauges.isel(station=inside), (rows * cube.sizes["x"] + columns)[inside]


def cells_of_truth(cube: xr.Dataset, truth: xr.DataArray) -> tuple[da.Array, Integers]:
    """Return the part of the truth under the cube, and its cell at each centre, or -1."""
    centres = to_lon_lat(crs_of(cube), *np.meshgrid(cube["x"].values, cube["y"].values))
    rows, columns = cells_of(truth, *centres)
    if not (inside := rows != OUTSIDE).any():
        raise RadcopError("the cube and the truth (--truth) share no cell; check their CRS")
    top, left = rows[inside].min(), columns[inside].min()
    part = truth.data[:, top : rows.max() + 1, left : columns.max() + 1]
    return part, np.where(inside, (rows - top) * part.shape[2] + columns - left, -1)


def _any_of(cube: xr.Dataset) -> xr.DataArray:
    return next(iter(cube.data_vars.values()))


def _lazy(data: xr.DataArray, store: str | None) -> xr.DataArray:
    stored = data.encoding.get("preferred_chunks") or {"time": "auto"}
    if not data.chunks:
        data = data.chunk({dim: length for dim, length in stored.items() if dim in data.dims})
    if store is None:
        return data
    return data.copy(data=data.data.map_blocks(_if_seen, store, meta=data.data._meta))


def _if_seen(block: Floats, store: str) -> Floats:
    require_store(store)
    return block
