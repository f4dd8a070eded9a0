"""Exporting cubes and maps as GeoTIFF or CF NetCDF, for GIS programs.

`export` opens the data as `_Maps`, selects or sums them, and lays them out as GDAL expects. The
writer of the format then computes and writes them batch by batch, so a cube need not fit in memory.
"""

import io
import itertools
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import pyproj
import rasterio
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.engine import chunks
from radcop_dask.engine.batches import sum_and_count, with_culled_graph
from radcop_dask.engine.progress import Stage, compute
from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.labels import RAIN_ATTRIBUTES
from radcop_dask.io.netcdf_output import netcdf_file, with_time_bounds
from radcop_dask.io.outputs import atomic_file, check_file_output
from radcop_dask.io.radar.formats.geotiff import END_TAG, START_TAG
from radcop_dask.io.radar.grid import from_lonlat, metres_per_unit, select_bbox
from radcop_dask.io.radar.grid_mappings import axis_attributes, to_cf
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import Location, expand, is_zarr, origins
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
    MODEL_KIND,
    RECORDS,
    REWRITES,
    attributes_of,
    open_cube,
)
from radcop_dask.io.times import Moment, length_of_period, names_period, select_period
from radcop_dask.io.validity import without_ranges
from radcop_dask.options import END, START, TOTAL, TOTAL_COVERAGE, VARIABLE

_Writer = Callable[["_Maps", str], None]

# The variable that says what share of its steps each cell of a total has.
_COVERAGE = "coverage"
_CHUNKS_PER_BATCH = 4
_TIME_FIELD = re.compile("%[YymdjHMS]")
_CLOCK_FIELD = re.compile("%[HIMSTRX]")

_MOST_BANDS = 65_535
_GEOTIFF_LAYOUT = {"compress": "deflate", "zlevel": 1, "interleave": "band", "bigtiff": "if_safer"}
_GEOTIFF_TILE = 256

# These would claim that the file is a store.
_STORE_ATTRIBUTES = (
    "radcop_complete",
    "radcop_id",
    "radcop_format_version",
    FINGERPRINT,
    APPENDS,
    REWRITES,
    *RECORDS,
)


@with_storage_options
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
        A path or URL that ends in .tif or .nc. If it has ``strftime`` fields, as in
        "rain_%Y%m%d%H%M.tif", they are filled in with the end of each step, and the step is written
        to the file of that name.
    variable
        What to write. By default GeoTIFF takes the rain, and NetCDF all that lies on the grid.
    total
        Write the sum over the selected steps. A year, month or date as `start` or `end` then stands
        for the rain that fell in it: a step counts if its middle lies in the period.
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

    Examples
    --------
    Write the rain of June as one map:

    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> files = rc.export(archive.radar, "june.tif", total=True, start="2006-06", end="2006-06")
    >>> len(files)
    1
    """
    target = os.fspath(output)
    write = _writer_for(target)
    maps = _open_maps(data, variable, only_one=total or write is _write_geotiff)
    months = list(months) if isinstance(months, Iterable) else months
    maps = maps.select(start, end, months, bbox, by_middle=total)
    if total:
        target = _name_of_total(target, maps, end)
        maps = maps.total(min_coverage, start, end, months)
    maps = maps.for_gdal()

    files = _steps_by_file(maps, target)
    inputs = origins(*expand(data))
    for name in files:
        check_file_output(name, overwrite=overwrite, inputs=inputs)
    if len(files) == 1:
        with atomic_file(next(iter(files))) as path:
            write(maps, path)
    else:
        _write_each(maps, files, write)
    return list(files)


class _Maps(NamedTuple):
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
        *,
        by_middle: bool,
    ) -> "_Maps":
        """Keep a period and a box."""
        data: Any = self.dataset
        if self.step is not None:
            data = select_period(data, start, end, months, by_middle=by_middle)
        elif any(option is not None for option in (start, end, months)):
            raise RadcopError("this map has no time; leave out start, end and months")
        if bbox is not None:
            data = select_bbox(data, bbox)
        return self._replace(dataset=data)

    def total(
        self,
        min_coverage: float,
        start: Moment | None,
        end: Moment | None,
        months: Iterable[int] | None,
    ) -> "_Maps":
        """Sum this selection over time, as one step from the first start to the last end."""
        rain = self.main
        if self.step is None or rain.attrs.get("units") != "mm" or "quantile" in rain.dims:
            raise RadcopError(
                f"{rain.name} is not an amount of rain that adds up over time; leave out ", TOTAL
            )
        check_coverage(min_coverage)
        _check_named_period(rain.indexes["time"], self.step, start, end, months)
        _warn_of_gaps(rain.indexes["time"], self.step, months)
        sums, counts = sum_and_count("Summing", rain.data, rain.get_axis_num("time"))
        coverage = xr.Variable([d for d in rain.dims if d != "time"], counts / rain.sizes["time"])
        summed = sums / coverage.where(coverage >= min_coverage)
        summed.attrs = rain.attrs | {"cell_methods": "time: sum", "ancillary_variables": _COVERAGE}
        coverage.attrs = {"long_name": "share of the steps that have a value", "units": "1"}
        coverage.attrs["cell_methods"] = "time: mean"

        ends = rain.indexes["time"]
        span = ends[-1] - ends[0] + self.step
        variables = {rain.name: summed.astype(np.float32), _COVERAGE: coverage.astype(np.float32)}
        dataset = self.dataset.drop_dims("time").assign(variables).expand_dims("time", -3)
        dataset = dataset.assign_coords(time=time_coordinate(ends[-1:], span))
        if STEP_ATTRIBUTE in dataset.attrs:
            dataset = dataset.assign_attrs({STEP_ATTRIBUTE: describe_step(span)})
        return _Maps(dataset, self.crs, span)

    def for_gdal(self) -> "_Maps":
        """Put north up and east right, lengths in metres, and longitudes from -180 to 180."""
        data, crs = self.dataset, self.crs
        x, y = data["x"].values.astype(float), data["y"].values.astype(float)
        if not crs.is_geographic and (unit := metres_per_unit(crs)) != 1:
            x, y, crs = x * unit, y * unit, _in_metres(crs)
        if crs.is_geographic and (x.min() > 180 or _spans_globe(x)):
            x = np.where(x > 180, x - 360, x)
        data = data.assign_coords(x=x, y=y)
        data = data.isel(x=_sort_indexer(x), y=_sort_indexer(-y)).transpose(..., "y", "x")
        return self._replace(dataset=data, crs=crs)

    def at(self, steps: slice) -> "_Maps":
        """Keep some steps."""
        return self._replace(dataset=self.dataset.isel(time=steps, missing_dims="ignore"))

    def computed(self, stage: Stage | None = None) -> "_Maps":
        """Return the same in memory."""
        if not self.dataset.__dask_graph__():
            return self
        lazy = {name: v.data for name, v in self.dataset.data_vars.items()}
        values = compute(
            stage or Stage("Reading"), *with_culled_graph(list(map(da.asarray, lazy.values())))
        )
        return self._replace(dataset=self.dataset.copy(data=dict(zip(lazy, values, strict=True))))

    def batches(self) -> list[slice]:
        """Cut the time axis into batches of bounded size, between chunks where possible."""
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


def _open_maps(
    data: Location | xr.Dataset | xr.DataArray, variable: str | None, *, only_one: bool
) -> _Maps:
    """Find the variables on the grid: the one named, else the rain or all."""
    if (dataset := _as_dataset(data)) is None:
        dataset, variable = open_radar(data, variable=variable).to_dataset(), None
    dataset = dataset.set_coords({"spatial_ref"} & dataset.variables.keys())
    names = [str(k) for k, v in dataset.data_vars.items() if {"y", "x"} <= set(v.dims)]
    if dataset.attrs.get("radcop_kind") == MODEL_KIND and variable is None:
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
    dataset = without_ranges(dataset[chosen]).rio.write_crs(crs)
    if "time" in dataset.coords and "time" not in dataset.dims:
        dataset = dataset.expand_dims("time")
    if "time" not in dataset.dims:
        return _Maps(dataset, crs, None)
    step = step_of(dataset)
    dataset["time"].encoding = {STEP_ATTRIBUTE: describe_step(step)}
    return _Maps(dataset, crs, step)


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


def _every_step(first: pd.Timestamp, last: pd.Timestamp, step: pd.Timedelta) -> xr.DataArray:
    regular = time_coordinate(pd.date_range(first, last, freq=step), step)
    return xr.Dataset(coords={"time": regular})["time"]


def _check_named_period(
    ends: pd.DatetimeIndex,
    step: pd.Timedelta,
    start: Moment | None,
    end: Moment | None,
    months: Iterable[int] | None,
) -> None:
    """Refuse a year, month or date that is shorter than a step, and warn if the data end in it."""
    is_named = names_period(start), names_period(end)
    if start and end and all(is_named) and length_of_period(start, end) < step:
        raise RadcopError(
            f"steps of {describe_step(step)} are too long to tell how much rain fell from {start} "
            f"to {end}; widen ",
            *(START, " and ", END),
        )
    # Within a year, each of the months comes round.
    margin = step * (1 if months is None else math.ceil(pd.Timedelta(days=366) / step))
    first = ends[0] - margin if is_named[0] else ends[0]
    around = _every_step(first, ends[-1] + margin if is_named[1] else ends[-1], step)
    wanted = select_period(around, start, end, months, by_middle=True).indexes["time"]
    if wanted[0] < ends[0] or wanted[-1] > ends[-1]:
        message = (
            f"the total holds only the rain from {ends[0] - step} to {ends[-1]}, since the data "
            "lack the rest of the period"
        )
        warnings.warn(message, RadcopWarning, stacklevel=4)


def _name_of_total(target: str, maps: _Maps, end: Moment | None) -> str:
    """Fill in the last date of a named period, whose total ends on the day after it."""
    is_dated = _TIME_FIELD.search(target) and not _CLOCK_FIELD.search(target)
    if maps.step is None or not (is_dated and names_period(end)):
        return target
    return (maps.dataset.indexes["time"][-1] - maps.step / 2).strftime(target)


def _warn_of_gaps(ends: pd.DatetimeIndex, step: pd.Timedelta, months: Iterable[int] | None) -> None:
    expected = select_period(_every_step(ends[0], ends[-1], step), None, None, months)
    if len(lacking := expected.indexes["time"].difference(ends)):
        message = (
            f"the total leaves out {len(lacking):,} steps that the data lack, from {lacking[0]} on"
        )
        warnings.warn(message, RadcopWarning, stacklevel=4)


def _spans_globe(longitudes: NDArray[np.float64]) -> bool:
    if len(longitudes) < 2:
        return False
    extent, cell = np.ptp(longitudes), abs(longitudes[1] - longitudes[0])
    return bool(extent + cell / 2 < 360 < extent + 1.5 * cell)


def _sort_indexer(values: Any) -> Any:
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
    for parameter in projected["conversion"]["parameters"]:
        if isinstance(unit := parameter.get("unit"), dict) and unit["type"] == "LinearUnit":
            parameter.update(value=parameter["value"] * unit["conversion_factor"], unit="metre")
    return pyproj.CRS.from_json_dict(description)


def _writer_for(target: str) -> _Writer:
    suffix = PurePath(target).suffix.lower()
    if suffix in (".tif", ".tiff"):
        return _write_geotiff
    if suffix in (".nc", ".nc4"):
        return _write_netcdf
    raise RadcopError(f"{target} names no format; end it in .tif for GeoTIFF or .nc for NetCDF")


def _steps_by_file(maps: _Maps, target: str) -> dict[str, slice]:
    if not _TIME_FIELD.search(target):
        return {target: slice(None)}
    if maps.step is None:
        raise RadcopError(f"{target} has fields for a time, and this map has none; leave them out")
    files: dict[str, slice] = {}
    for index, name in enumerate(maps.dataset.indexes["time"].strftime(target)):
        steps = files.get(name, slice(index, index))
        if steps.stop != index:
            raise RadcopError(
                f"{target} gives the same name {name} to steps that are not consecutive; add "
                "fields such as %Y or %m to it"
            )
        files[name] = slice(steps.start, index + 1)
    return files


def _write_each(maps: _Maps, files: dict[str, slice], write: _Writer) -> None:
    """Write many files. Those within one batch of steps share its computation."""
    batches = iter(maps.batches())
    batch, loaded, is_loaded = slice(0, 0), maps, False
    for index, (name, steps) in enumerate(files.items()):
        while batch.stop <= steps.start:
            batch, is_loaded = next(batches), False
        if steps.stop > batch.stop:
            in_file = maps.at(steps)
        else:
            if not is_loaded:
                loaded, is_loaded = maps.at(batch).computed(), True
            in_file = loaded.at(slice(steps.start - batch.start, steps.stop - batch.start))
        with atomic_file(name) as path:
            write(in_file, path)
        Stage("Exporting", index, len(files)).report()


def _write_geotiff(maps: _Maps, path: str) -> None:
    """Write the first variable, with a band for each step and entry of any further dimension."""
    data = maps.main.transpose("time", ..., missing_dims="ignore")
    if (count := math.prod(data.shape[:-2])) > _MOST_BANDS:
        raise RadcopError(
            f"a GeoTIFF holds {_MOST_BANDS:,} bands, not {count:,}; put fields such as %Y%m into "
            "the output's name, or select a period"
        )
    if maps.crs.is_geographic and maps.crs.is_derived:
        raise RadcopError("GeoTIFF cannot describe a rotated pole; export to NetCDF (.nc)")
    dtype = np.dtype("uint8") if data.dtype == bool else data.dtype
    profile = {
        "width": data.sizes["x"],
        "height": data.sizes["y"],
        "count": count,
        "dtype": dtype,
        "nodata": np.nan if dtype.kind == "f" else None,
        "crs": maps.crs.to_wkt(),
        "transform": _geotransform(data["x"].values, data["y"].values),
        "tiled": min(data.shape[-2:]) > _GEOTIFF_TILE,
    }
    with _new_geotiff(path, profile) as (raster, raise_failure):
        attrs = {key: value for key, value in data.attrs.items() if isinstance(value, str)}
        raster.update_tags(**attrs | {"variable": data.name})
        raster.units = [data.attrs.get("units", "")] * count
        entries = itertools.product(*(data[dim].to_index() for dim in data.dims[:-2]))
        for band, entry in enumerate(entries, start=1):
            by_dim = dict(zip(map(str, data.dims), entry, strict=False))
            description, tags = _band_labels(by_dim, maps)
            raster.set_band_description(band, description or str(data.name))
            raster.update_tags(band, **tags)
        written = 0
        for _, batch in maps.in_batches():
            values = batch[data.name].transpose(*data.dims).values.reshape(-1, *data.shape[-2:])
            bands = list(range(written + 1, written + len(values) + 1))
            raster.write(values.astype(dtype, copy=False), bands)
            raise_failure()
            written += len(values)


@contextmanager
def _new_geotiff(path: str, profile: dict[str, Any]) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Yield a raster to write, and a function that raises the first failure to write so far.

    GDAL only logs such a failure, so Python writes the bytes for it.
    """
    failures: list[OSError] = []

    class File(io.FileIO):
        def write(self, content: Any) -> int:
            left = memoryview(content).cast("B")
            size = len(left)
            try:
                while left and not failures:
                    left = left[super().write(left) :]
            except OSError as error:
                failures.append(error)
            return size

    def opener(name: str, mode: str = "rb") -> File:
        return File(name, mode)

    def raise_failure() -> None:
        if failures:
            raise failures[0]

    Path(path).touch()
    try:
        # A sidecar file would be left behind when the file is moved to its target.
        with (
            rasterio.Env(GDAL_PAM_ENABLED="NO"),
            rasterio.open(
                path, "w", "GTiff", opener=opener, **profile, **_GEOTIFF_LAYOUT
            ) as raster,
        ):
            yield raster, raise_failure
    finally:
        raise_failure()


def _band_labels(entry: dict[str, Any], maps: _Maps) -> tuple[str, dict[str, Any]]:
    """Return a band's description and tags."""
    words = [f"{dim} {value}" for dim, value in entry.items() if dim != "time"]
    if "time" not in entry:
        return ", ".join(words), entry
    end = entry.pop("time")
    times = {START_TAG: _iso_time(end - maps.step), END_TAG: _iso_time(end)}
    return ", ".join([_iso_time(end), *words]), entry | times


def _iso_time(time: pd.Timestamp) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%S}Z"


def _geotransform(x: NDArray[np.float64], y: NDArray[np.float64]) -> Any:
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


def _write_netcdf(maps: _Maps, path: str) -> None:
    """Write all variables as NetCDF-4, with time bounds."""
    header = _cf_coordinates(maps)
    with netcdf_file(header, path) as file:
        for data in maps.dataset.data_vars.values():
            chunks = *[1] * (data.ndim - 2), *data.shape[-2:]
            file.create(data, chunks, _cf_attributes(data, maps, header))
        for steps, batch in maps.in_batches():
            file.write(batch, steps)


def _cf_coordinates(maps: _Maps) -> xr.Dataset:
    """Return the coordinates, with all that CF and GDAL need to know of them."""
    dataset, axes = maps.dataset, axis_attributes(maps.crs)
    attrs = {key: value for key, value in dataset.attrs.items() if key not in _STORE_ATTRIBUTES}
    coordinates = xr.Dataset(attrs=attrs)
    for dim in dataset.indexes:
        labels = axes.get(str(dim), dataset[dim].attrs)
        coordinates.coords[dim] = xr.Variable(dim, dataset[dim].values, labels)
    mapping = to_cf(maps.crs)
    coordinates["spatial_ref"] = xr.Variable((), np.int32(0), mapping)
    if mapping.get("grid_mapping_name") in (None, "rotated_latitude_longitude"):
        coordinates.update(_lon_lat(maps))
    return coordinates if maps.step is None else with_time_bounds(coordinates, maps.step)


def _lon_lat(maps: _Maps) -> dict[str, xr.Variable]:
    """Return each cell's position, for a rotated pole or a projection that CF has no name for."""
    x, y = np.meshgrid(maps.dataset["x"].values, maps.dataset["y"].values)
    lon, lat = from_lonlat(maps.crs).transform(x, y, direction="INVERSE")
    east = {"standard_name": "longitude", "units": "degrees_east"}
    north = {"standard_name": "latitude", "units": "degrees_north"}
    return {"lon": xr.Variable(("y", "x"), lon, east), "lat": xr.Variable(("y", "x"), lat, north)}


def _cf_attributes(data: xr.DataArray, maps: _Maps, header: xr.Dataset) -> dict[str, Any]:
    attrs = {key: value for key, value in data.attrs.items() if not key.startswith("_")}
    if attrs.get("ancillary_variables") not in maps.dataset:
        attrs.pop("ancillary_variables", None)
    if "standard_name" not in attrs:
        attrs.setdefault("long_name", str(data.name))
    if data.name == "precipitation" and attrs.get("units") == "mm" and "time" in data.dims:
        attrs = RAIN_ATTRIBUTES | attrs
    if "lon" in header.data_vars:
        attrs["coordinates"] = "lat lon"
    return attrs | {"grid_mapping": "spatial_ref"}
