"""`export`: cubes and maps as GeoTIFF or NetCDF, for GIS programs."""

import itertools
import math
import os
import posixpath
import re
import tempfile
import uuid
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pyproj
import rasterio
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.engine import chunks
from radcop_dask.engine.batches import cut_out, sum_and_count
from radcop_dask.engine.progress import Stage, compute
from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.datasets import HDF5_LOCK
from radcop_dask.io.outputs import check_file_output
from radcop_dask.io.radar.formats.geotiff import END_TAG, START_TAG
from radcop_dask.io.radar.grid import metres_per_unit, select_bbox
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.sources import Location, expand, is_local, is_zarr, locate, origins
from radcop_dask.io.steps import (
    STEP_ATTRIBUTE,
    check_coverage,
    describe_step,
    step_of,
    time_coordinate,
)
from radcop_dask.io.store.opening import (
    APPENDS,
    FINGERPRINT,
    MODEL,
    RENEWALS,
    attributes_of,
    open_cube,
)
from radcop_dask.io.times import Moment, select_period
from radcop_dask.options import TOTAL, TOTAL_COVERAGE, VARIABLE

# JOINED: The maps to export: selected, summed, and laid out as GDAL expects.

COVERAGE = "coverage"

_CHUNKS_PER_BATCH = 4


class Fields(NamedTuple):
    """Variables on `(..., y, x)`, and the length of their intervals if they have a time axis."""

    dataset: xr.Dataset
    crs: pyproj.CRS
    step: pd.Timedelta | None

    @property
    def main(self) -> xr.DataArray:
        """The first variable."""
        return next(iter(self.dataset.data_vars.values()))

    def select(
        self,
        start: Moment | None,
        end: Moment | None,
        months: Iterable[int] | None,
        bbox: Sequence[float] | None,
    ) -> "Fields":
        """Keep a period and a box."""
        data: Any = self.dataset
        if self.step is not None:
            data = select_period(data, start, end, months)
        elif any(option is not None for option in (start, end, months)):
            raise RadcopError("this map has no time; leave out start, end and months")
        if bbox is not None:
            data = select_bbox(data, bbox)
        return self._replace(dataset=data)

    def total(self, min_coverage: float, months: Iterable[int] | None) -> "Fields":
        """Sum over time, as one step from the first start to the last end."""
        rain = self.main
        if self.step is None or rain.attrs.get("units") != "mm" or "quantile" in rain.dims:
            raise RadcopError(f"{rain.name} is no rain that adds up; leave out ", TOTAL)
        check_coverage(min_coverage)
        _warn_of_gaps(rain.indexes["time"], self.step, months)
        sums, counts = sum_and_count("Summing", rain.data, rain.get_axis_num("time"))
        share = xr.Variable([d for d in rain.dims if d != "time"], counts / rain.sizes["time"])
        summed = sums / share.where(share >= min_coverage)
        summed.attrs = rain.attrs | {"cell_methods": "time: sum", "ancillary_variables": COVERAGE}
        share.attrs = {"long_name": "share of the steps that have a value", "units": "1"}

        ends = rain.indexes["time"]
        span = ends[-1] - ends[0] + self.step
        variables = {rain.name: summed.astype(np.float32), COVERAGE: share.astype(np.float32)}
        dataset = self.dataset.drop_dims("time").assign(variables).expand_dims("time", -3)
        dataset = dataset.assign_coords(time=time_coordinate(ends[-1:], span))
        return Fields(dataset, self.crs, span)

    def for_gdal(self) -> "Fields":
        """Put north up and east right, lengths in metres, and longitudes from -180 to 180."""
        data, crs = self.dataset, self.crs
        x, y = data["x"].values.astype(float), data["y"].values.astype(float)
        if not crs.is_geographic and (unit := metres_per_unit(crs)) != 1:
            x, y, crs = x * unit, y * unit, _in_metres(crs)
        is_global = len(x) > 1 and np.ptp(x) + abs(x[1] - x[0]) / 2 < 360 < np.ptp(x) + 1.5 * abs(
            x[1] - x[0]
        )
        if crs.is_geographic and (x.min() > 180 or is_global):
            x = np.where(x > 180, x - 360, x)
        data = data.assign_coords(x=x, y=y)
        data = data.isel(x=_sorting(x), y=_sorting(-y)).transpose(..., "y", "x")
        return self._replace(dataset=data, crs=crs)

    def at(self, steps: slice) -> "Fields":
        """Keep some steps."""
        return self._replace(dataset=self.dataset.isel(time=steps, missing_dims="ignore"))

    def computed(self, stage: Stage | None = None) -> "Fields":
        """Return the same in memory."""
        if not self.dataset.__dask_graph__():
            return self
        lazy = {name: v.data for name, v in self.dataset.data_vars.items()}
        values = compute(stage or Stage("Reading"), *cut_out(list(map(da.asarray, lazy.values()))))
        return self._replace(dataset=self.dataset.copy(data=dict(zip(lazy, values, strict=True))))

    def batches(self) -> list[slice]:
        """Cut the time axis into parts of bounded size, between chunks where those allow it."""
        length = self.dataset.sizes.get("time", 1)
        per_step = math.ceil(sum(v.size for v in self.dataset.data_vars.values()) / length)
        most = max(1, _CHUNKS_PER_BATCH * chunks.block_values() // per_step)
        borders = np.cumsum(self.main.chunksizes.get("time", length))
        found, start = [], 0
        while start < length:
            fitting = borders[(start < borders) & (borders <= start + most)]
            found.append(slice(start, start := int(fitting[-1]) if fitting.size else start + most))
        return found

    def in_batches(self) -> Iterator[tuple[slice, xr.Dataset]]:
        """Compute one batch after the other."""
        batches = self.batches()
        for index, steps in enumerate(batches):
            yield steps, self.at(steps).computed(Stage("Exporting", index, len(batches))).dataset


def open_fields(
    data: Location | xr.Dataset | xr.DataArray, variable: str | None, *, only_one: bool
) -> Fields:
    """Find the variables on the grid: the one named, else the rain or all."""
    if (dataset := _as_dataset(data)) is None:
        dataset, variable = open_radar(data, variable=variable).to_dataset(), None
    dataset = dataset.set_coords({"spatial_ref"} & dataset.variables.keys())
    names = [str(k) for k, v in dataset.data_vars.items() if {"y", "x"} <= set(v.dims)]
    if dataset.attrs.get("radcop_kind") == MODEL and variable is None:
        raise RadcopError("a model is no map; export its max_theta or a station's theta_map")
    if not names or not {"x", "y"} <= dataset.coords.keys() or dataset.rio.crs is None:
        raise RadcopError("the data have no axes y and x with a CRS; open them with open_radar")
    if 0 in dataset.sizes.values():
        raise RadcopError(f"there is nothing in {dict(dataset.sizes)}; check the selection")
    chosen = sorted(names, key=lambda name: name != "precipitation")
    if variable is not None or (only_one and chosen[0] == "precipitation"):
        chosen = [variable or chosen[0]]
    if chosen[0] not in names or (only_one and len(chosen) > 1):
        raise RadcopError("set ", VARIABLE, f" to one of {names}")
    crs = pyproj.CRS(dataset.rio.crs)
    dataset = dataset[chosen].rio.write_crs(crs)
    if "time" in dataset.coords and "time" not in dataset.dims:
        dataset = dataset.expand_dims("time")
    if "time" not in dataset.dims:
        return Fields(dataset, crs, None)
    step = step_of(dataset)
    dataset["time"].encoding = {STEP_ATTRIBUTE: describe_step(step)}
    return Fields(dataset, crs, step)


def _warn_of_gaps(ends: pd.DatetimeIndex, step: pd.Timedelta, months: Iterable[int] | None) -> None:
    regular = time_coordinate(pd.date_range(ends[0], ends[-1], freq=step), step)
    expected = select_period(xr.Dataset(coords={"time": regular})["time"], None, None, months)
    if len(lacking := expected.indexes["time"].difference(ends)):
        message = (
            f"the total leaves out {len(lacking):,} steps that the data lack, from {lacking[0]} on"
        )
        warnings.warn(message, RadcopWarning, stacklevel=4)


def _as_dataset(data: Location | xr.Dataset | xr.DataArray) -> xr.Dataset | None:
    """Return a user's object or a store of ours as it is; None for other files."""
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name=data.name or "values")
    if isinstance(data, xr.Dataset):
        return data
    first, *more = expand(data)
    is_store = not more and isinstance(first, str) and is_zarr(first)
    if is_store and "radcop_format_version" in attributes_of(str(first)):
        return open_cube(str(first))
    return None


def _sorting(values: Any) -> Any:
    """Return the indexer that sorts, as a slice if it can be one."""
    spacings = np.diff(values)
    if (spacings > 0).all() or (spacings < 0).all():
        return slice(None, None, 1 if (spacings > 0).all() else -1)
    return np.argsort(values)


def _in_metres(crs: pyproj.CRS) -> pyproj.CRS:
    description = crs.to_json_dict()
    projected = description.get("source_crs", description)
    projected.pop("id", None)
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = "metre"
    return pyproj.CRS.from_json_dict(description)


# JOINED: GeoTIFF with a band for each step, and for each entry of any further dimension.

_MOST_BANDS = 65_535
_LAYOUT = {"compress": "deflate", "zlevel": 1, "interleave": "band", "bigtiff": "if_safer"}
_TILE = 256


def write_geotiff(fields: Fields, path: str) -> None:
    """Write the first variable."""
    data = fields.main.transpose("time", ..., missing_dims="ignore")
    if (count := math.prod(data.shape[:-2])) > _MOST_BANDS:
        raise RadcopError(
            f"a GeoTIFF holds {_MOST_BANDS:,} bands, not {count:,}; put fields such as %Y%m into "
            "the output's name, or select a period"
        )
    if fields.crs.is_geographic and fields.crs.is_derived:
        raise RadcopError("GeoTIFF cannot describe a rotated pole; export to NetCDF (.nc)")
    dtype = np.dtype("uint8") if data.dtype == bool else data.dtype
    profile = {
        "width": data.sizes["x"],
        "height": data.sizes["y"],
        "count": count,
        "dtype": dtype,
        "nodata": np.nan if dtype.kind == "f" else None,
        "crs": fields.crs.to_wkt(),
        "transform": _transform(data["x"].values, data["y"].values),
        "tiled": min(data.shape[-2:]) > _TILE,
    }
    # A sidecar would not follow the file to its place.
    with (
        rasterio.Env(GDAL_PAM_ENABLED="NO"),
        rasterio.open(path, "w", driver="GTiff", **profile, **_LAYOUT) as raster,
    ):
        attrs = {key: value for key, value in data.attrs.items() if isinstance(value, str)}
        raster.update_tags(**attrs | {"variable": data.name})
        raster.units = [data.attrs.get("units", "")] * count
        entries = itertools.product(*(data[dim].to_index() for dim in data.dims[:-2]))
        for band, entry in enumerate(entries, start=1):
            description, tags = _labels(dict(zip(map(str, data.dims), entry, strict=False)), fields)
            raster.set_band_description(band, description or str(data.name))
            raster.update_tags(band, **tags)
        written = 0
        for _, batch in fields.in_batches():
            maps = batch[data.name].transpose(*data.dims).values.reshape(-1, *data.shape[-2:])
            raster.write(
                maps.astype(dtype, copy=False), list(range(written + 1, written + len(maps) + 1))
            )
            written += len(maps)


def _labels(entry: dict[str, Any], fields: Fields) -> tuple[str, dict[str, Any]]:
    """Return a band's description and tags."""
    words = [f"{dim} {value}" for dim, value in entry.items() if dim != "time"]
    if "time" not in entry:
        return ", ".join(words), entry
    end = entry.pop("time")
    times = {START_TAG: _text(end - fields.step), END_TAG: _text(end)}
    return ", ".join([_text(end), *words]), entry | times


def _text(time: pd.Timestamp) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%S}Z"


def _transform(x: NDArray[np.float64], y: NDArray[np.float64]) -> Any:
    sizes = [np.ptp(axis) / (len(axis) - 1) for axis in (x, y) if len(axis) > 1]
    is_even = all(
        np.abs(axis - np.linspace(axis[0], axis[-1], len(axis))).max() <= 0.05 * size
        for axis, size in zip((a for a in (x, y) if len(a) > 1), sizes, strict=True)
    )
    if not sizes or not is_even:
        raise RadcopError("GeoTIFF needs several, evenly spaced cells; export to NetCDF (.nc)")
    # A single row or column is taken to have square cells.
    width, height = sizes[0], sizes[-1]
    return rasterio.Affine(width, 0, x[0] - width / 2, 0, -height, y[0] + height / 2)


# JOINED: CF NetCDF-4 with time bounds, written batch by batch.

_TIME = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "standard", "dtype": "float64"}
# These would claim that the file is a store.
_STORE_ATTRIBUTES = (
    "radcop_complete",
    "radcop_id",
    "radcop_format_version",
    FINGERPRINT,
    APPENDS,
    RENEWALS,
)


def write_cf_netcdf(fields: Fields, path: str) -> None:
    """Write all variables."""
    dataset = fields.dataset
    with HDF5_LOCK:
        _frame(fields).to_netcdf(path, engine="netcdf4")
        file = netCDF4.Dataset(path, "a")
    try:
        with HDF5_LOCK:
            for variable in dataset.data_vars.values():
                _define(file, variable, list(dataset))
        # The lock is free while a batch is computed, which may read NetCDF itself.
        for steps, batch in fields.in_batches():
            with HDF5_LOCK:
                for name, variable in batch.data_vars.items():
                    region = tuple(steps if dim == "time" else slice(None) for dim in variable.dims)
                    file[str(name)][region] = variable.values
    finally:
        with HDF5_LOCK:
            file.close()


def _frame(fields: Fields) -> xr.Dataset:
    """Return the coordinates, with all that CF and GDAL need to know of them."""
    dataset = fields.dataset
    axes = {axis["axis"].lower(): axis for axis in fields.crs.cs_to_cf()}
    if not fields.crs.is_geographic:
        # PROJ calls both axes of a polar projection by one direction.
        axes = {
            a: {"axis": a.upper(), "standard_name": f"projection_{a}_coordinate", "units": "m"}
            for a in "xy"
        }
    attrs = {key: value for key, value in dataset.attrs.items() if key not in _STORE_ATTRIBUTES}
    frame = xr.Dataset(attrs=attrs | {"Conventions": "CF-1.11"})
    for dim in dataset.indexes:
        labels = axes.get(str(dim), dataset[dim].attrs)
        frame.coords[dim] = xr.Variable(dim, dataset[dim].values, labels, {"_FillValue": None})
    frame["spatial_ref"] = xr.Variable((), np.int32(0), fields.crs.to_cf())
    if fields.step is not None:
        ends, encoding = dataset["time"].values, _TIME | {"_FillValue": None}
        labels = {"standard_name": "time", "axis": "T", "bounds": "time_bounds"}
        frame.coords["time"] = xr.Variable("time", ends, labels, encoding)
        bounds = np.column_stack([ends - fields.step.to_timedelta64(), ends])
        frame["time_bounds"] = xr.Variable(("time", "bounds"), bounds, encoding=encoding)
    return frame


def _define(file: Any, data: xr.DataArray, names: list[Hashable]) -> None:
    for dim, size in data.sizes.items():
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    variable = file.createVariable(
        data.name,
        np.uint8 if data.dtype == bool else data.dtype,
        data.dims,
        compression="zlib",
        complevel=1,
        chunksizes=(*[1] * (data.ndim - 2), *data.shape[-2:]),
        fill_value=np.nan if data.dtype.kind == "f" else False,
    )
    attrs = {key: value for key, value in data.attrs.items() if not key.startswith("_")}
    if attrs.get("ancillary_variables") not in names:
        attrs.pop("ancillary_variables", None)
    variable.setncatts(attrs | {"grid_mapping": "spatial_ref"})


# JOINED: Choosing what is exported, and putting the files in their place.

Writer = Callable[[Fields, str], None]

_WRITERS: dict[str, Writer] = {
    **dict.fromkeys((".tif", ".tiff"), write_geotiff),
    **dict.fromkeys((".nc", ".nc4"), write_cf_netcdf),
}
_TIME_FIELD = re.compile("%[YymdjHMS]")


def export(
    data: Location | xr.Dataset | xr.DataArray,
    output: Location,
    *,
    variable: str | None = None,
    total: bool = False,
    start: Moment | None = None,
    end: Moment | None = None,
    months: Iterable[int] | None = None,
    bbox: Sequence[float] | None = None,
    min_coverage: float = TOTAL_COVERAGE.default,
    overwrite: bool = False,
) -> list[str]:
    """Write a cube or a map as GeoTIFF or CF NetCDF.

    Parameters
    ----------
    data
        A store's path or URL, or an xarray object such as a corrected cube or a theta map.
    output
        A path or URL that ends in .tif or .nc. With ``strftime`` fields, as in
        "rain_%Y%m%d%H%M.tif", each step goes to the file that its end names.
    variable
        What to write. By default GeoTIFF takes the rain, and NetCDF all that lies on the grid.
    total
        Write the sum over the selected steps.
    start, end, months, bbox
        A selection, as in `open_radar`.
    min_coverage
        The share of steps that a cell's total needs. With fewer it is missing; otherwise it is
        scaled up to all steps.
    overwrite
        Replace existing files, each once the new one is complete.

    Returns
    -------
    list of str
        The files that were written.
    """
    target = os.fspath(output)
    if (write := _WRITERS.get(PurePath(target).suffix.lower())) is None:
        raise RadcopError(f"{target} names no format; end it in .tif for GeoTIFF or .nc for NetCDF")
    fields = open_fields(data, variable, only_one=total or write is write_geotiff)
    months = list(months) if isinstance(months, Iterable) else months
    fields = fields.select(start, end, months, bbox)
    if total:
        fields = fields.total(min_coverage, months)
    fields = fields.for_gdal()

    files = _steps_by_file(fields, target)
    inputs = origins(*expand(data))
    for name in files:
        check_file_output(name, overwrite=overwrite, inputs=inputs)
    if len(files) == 1:
        with _put_in_place(next(iter(files))) as path:
            write(fields, path)
    else:
        _write_each(fields, files, write)
    return list(files)


def _steps_by_file(fields: Fields, target: str) -> dict[str, slice]:
    if not _TIME_FIELD.search(target):
        return {target: slice(None)}
    if fields.step is None:
        raise RadcopError(f"{target} has fields for a time, and this map has none; leave them out")
    files: dict[str, slice] = {}
    for index, name in enumerate(fields.dataset.indexes["time"].strftime(target)):
        steps = files.get(name, slice(index, index))
        if steps.stop != index:
            raise RadcopError(f"{target} gives far steps the one name {name}; add fields to it")
        files[name] = slice(steps.start, index + 1)
    return files


def _write_each(fields: Fields, files: dict[str, slice], write: Writer) -> None:
    """Write many files. Those within one batch of steps share its computation."""
    batches = iter(fields.batches())
    held, loaded, is_loaded = slice(0, 0), fields, False
    for index, (name, steps) in enumerate(files.items()):
        while held.stop <= steps.start:
            held, is_loaded = next(batches), False
        if steps.stop > held.stop:
            part = fields.at(steps)
        else:
            if not is_loaded:
                loaded, is_loaded = fields.at(held).computed(), True
            part = loaded.at(slice(steps.start - held.start, steps.stop - held.start))
        with _put_in_place(name) as path:
            write(part, path)
        Stage("Exporting", index, len(files)).report()


@contextmanager
def _put_in_place(target: str) -> Iterator[str]:
    """Yield a local path to write to, and move the file to the target if that succeeds."""
    filesystem, final = locate(target)
    partial = f"{final}.partial-{uuid.uuid4().hex[:8]}"
    try:
        if is_local(filesystem):
            filesystem.makedirs(posixpath.dirname(final), exist_ok=True)
            yield partial
        else:
            with tempfile.TemporaryDirectory() as folder:
                yield (path := str(Path(folder, "export")))
                filesystem.put_file(path, partial)
        filesystem.mv(partial, final)
    except BaseException:
        if filesystem.exists(partial):
            filesystem.rm_file(partial)
        raise
