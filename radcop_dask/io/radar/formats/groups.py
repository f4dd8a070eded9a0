"""Finding the rain among the groups of a NetCDF-4 or HDF5 file."""

import posixpath
from collections.abc import Iterator
from typing import Any

import xarray as xr

from radcop_dask.io.datasets import open_dataset
from radcop_dask.io.radar.cf_grid import is_position
from radcop_dask.io.radar.formats.cf import units_of
from radcop_dask.io.radar.headers import choose_variable, is_rain
from radcop_dask.io.radar.options import RadarOptions


def group_store(store: Any, path: str) -> Any:
    """Return a group of an open file. It is closed with the file."""
    return type(store)(store.ds[path]) if path else store


def open_rain_group(store: Any, name: str, options: RadarOptions) -> tuple[str, xr.Dataset]:
    """Return the group with the rain that is nearest to the root, with what others say of it."""
    groups = {path: open_dataset(group_store(store, path)) for path in _paths(store.ds)}
    grids = {
        posixpath.join(path, str(key)): data
        for path, dataset in groups.items()
        for key, data in dataset.data_vars.items()
        if data.ndim >= 2 and data.dtype.kind in "iuf" and not is_position(data)
    }
    if not grids:
        return "", groups[""]
    if options.variable is None:
        found = [key for key in grids if is_rain(units_of(grids[key]))] or list(grids)
    else:
        wanted = options.variable.strip("/")
        found = [key for key in grids if wanted in (key, posixpath.basename(key))]
    depth = min((key.count("/") for key in found), default=0)
    paths = {posixpath.dirname(key) for key in found if key.count("/") == depth}
    path = choose_variable(list(paths), grids, name, options)
    return path, _completed(path, groups)


def _paths(group: Any, path: str = "") -> Iterator[str]:
    yield path
    for name, child in group.groups.items():
        yield from _paths(child, posixpath.join(path, name))


def _completed(path: str, groups: dict[str, xr.Dataset]) -> xr.Dataset:
    """Add the attributes and coordinates of the groups above, and positions from any other."""
    dataset = groups[path].copy()
    above = [other for other in groups if not other or path.startswith(f"{other}/")]
    for other in dict.fromkeys([*reversed(above), *groups]):
        for key, variable in groups[other].variables.items():
            fits = all(dataset.sizes.get(dim, n) == n for dim, n in variable.sizes.items())
            is_bounds = variable.dtype.kind == "M"
            is_inherited = other in above and (variable.ndim < 2 or is_bounds)
            is_wanted = is_inherited or is_position(groups[other][key])
            if key not in dataset.variables and fits and is_wanted:
                dataset[key] = variable
        if other in above:
            dataset.attrs = groups[other].attrs | dataset.attrs
    return dataset
