"""The maps to export: selected, summed, and laid out as GDAL expects."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from radcop_dask.engine.graphs import cut_out
from radcop_dask.engine.progress import Stage, compute
from radcop_dask.engine.sums import sum_and_count
from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io import chunks
from radcop_dask.io.access import Location, is_zarr
from radcop_dask.io.period import Moment, select_period
from radcop_dask.io.radar.grid import metres_per_unit, select_bbox
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.sources import expand
from radcop_dask.io.steps import (
    STEP_ATTRIBUTE,
    check_coverage,
    describe_step,
    step_of,
    time_coordinate,
)
from radcop_dask.io.stores import MODEL, attributes_of, open_cube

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
            raise RadcopError(f"{rain.name} is no rain that adds up; leave out total (--total)")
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
        raise RadcopError(f"set variable (--variable) to one of {names}")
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
