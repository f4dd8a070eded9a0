"""CF datasets: Zarr stores, xarray objects, and what NetCDF files have in common with them."""

import functools
import itertools
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from radcop_dask.engine.chunks import as_slice, merged_chunks
from radcop_dask.errors import RadcopError
from radcop_dask.io import times
from radcop_dask.io.datasets import open_zarr, rain_variables
from radcop_dask.io.radar.cf_grid import is_position, read_grid
from radcop_dask.io.radar.cf_times import Stamps, granule_stamps, time_of_issue, with_meaning
from radcop_dask.io.radar.contents import Member
from radcop_dask.io.radar.headers import (
    IF_CUMULATIVE,
    ZERO_IS_MISSING,
    FileHeader,
    Selection,
    Source,
    choose_variable,
    conversion_for,
    is_rain,
    stamps_from_outside,
)
from radcop_dask.io.radar.limits import check_steps
from radcop_dask.io.radar.options import RadarOptions
from radcop_dask.io.radar.producers import producer_of
from radcop_dask.io.remote import below
from radcop_dask.io.sources import require_store, storage_options
from radcop_dask.io.store.bounds import without_bounds
from radcop_dask.io.store.opening import DOWNSCALING_KIND, MODEL_KIND
from radcop_dask.io.validity import Validity
from radcop_dask.options import MODEL

_ROLES = ("time", "y", "x")
_MAY_BE_TOTALS = re.compile(r"cum|\btp\b|_acc\b|\bRAINN?C\b|since|running", re.IGNORECASE)
_LONGEST_TITLE = 80
# The attributes by which a product is known under any name.
_TELLING = ("time_step", "GRIB_shortName", "GRIB_iDirectionIncrementInDegrees")


@dataclass(frozen=True)
class Layout:
    """A variable's name, its dimensions for time, y and x, and which of its values are valid.

    A single map has no dimension for time.
    """

    variable: Hashable
    dims: tuple[Hashable, ...]
    validity: Validity

    def select(self, stored: xr.Variable, wanted: Selection, **computing: Any) -> NDArray[Any]:
        """Read a selection of the variable as `(time, y, x)`."""
        indexers = dict(zip(self.dims, (as_slice(wanted.maps), *wanted[1:]), strict=True))
        selected = stored.isel({dim: indexers.get(dim, 0) for dim in stored.dims})
        # Loading comes first, since a lazy transpose reads through index arrays.
        return self.as_cube(selected.load(**computing))

    def as_cube(self, stored: xr.Variable) -> Any:
        """Return the array in the order `(time, y, x)`, with NaN for invalid values."""
        values = stored.transpose(*(dim for dim in self.dims if dim is not None)).data
        return self.validity.mask(values[None] if self.dims[0] is None else values)


@dataclass(frozen=True)
class InMemory:
    """Reads from the Dask array of a user's object, some of it on opening if `may_be_sampled`."""

    values: da.Array
    may_be_sampled: bool

    def __call__(self, member: Member, wanted: Selection) -> NDArray[Any]:
        return self.values[as_slice(wanted.maps), wanted.rows, wanted.columns].compute()


def scan_object(dataset: xr.Dataset, name: str, options: RadarOptions) -> FileHeader:
    """Describe a user's object. One that has Dask chunks keeps them."""

    def source(layout: Layout, data: xr.DataArray) -> Source:
        stored = data.variable.squeeze([dim for dim in data.dims if dim not in layout.dims])
        if stored.chunks is None:
            sizes = {
                role: data.sizes.get(d, 1) for role, d in zip(_ROLES, layout.dims, strict=True)
            }
            lengths = merged_chunks(sizes, _stored_chunks(layout, data)).values()
            stored = stored.chunk({d: n for d, n in zip(layout.dims, lengths, strict=True) if d})
        words = f"{data.name} {data.attrs.get('long_name')} {data.attrs.get('GRIB_stepType')}"
        may_be_sampled = data.chunks is None or _MAY_BE_TOTALS.search(words) is not None
        read = InMemory(layout.as_cube(stored), may_be_sampled)
        return Source(Member(name), read, conversion_for(units_of(data), name, options))

    header = scan_dataset(dataset, name, options, source)
    return header._replace(producer=header.producer or "an xarray object", issued=())


def scan_zarr(member: Member, options: RadarOptions) -> FileHeader:
    """Describe a Zarr store."""
    dataset = without_bounds(open_zarr(member.location))
    if dataset.attrs.get("radcop_kind") in (MODEL_KIND, DOWNSCALING_KIND):
        raise RadcopError(f"{member.location} is a model, not rain; pass it as ", MODEL)
    member = member._replace(version=f"{member.version} {dataset.attrs.get('radcop_id')}")

    def source(layout: Layout, data: xr.DataArray) -> Source:
        stored = data.variable.copy(deep=False)
        stored.attrs, stored.encoding = {}, {}
        read = functools.partial(read_zarr, layout, stored)
        split = functools.partial(_zarr_chunks, layout, data.dims)
        return file_source(member, read, split, data, options)

    header = scan_dataset(dataset, member.name, options, source)
    return header._replace(producer=header.producer or "Zarr")


def scan_dataset(
    dataset: xr.Dataset,
    name: str,
    options: RadarOptions,
    source: Callable[[Layout, xr.DataArray], Source],
) -> FileHeader:
    """Describe a dataset, whose values `source` says how to get."""
    data = dataset[_find_rain(dataset, name, options)]
    grid, map_dims = read_grid(dataset, data, options.crs, name)
    others = [dim for dim in data.dims if dim not in map_dims and data.sizes[dim] != 1]
    check_steps(max((data.sizes[dim] for dim in others), default=1), name)
    time_dim, found, issued, since = _read_times(dataset, data, others, name, options)
    if further := [dim for dim in others if dim != time_dim]:
        raise RadcopError(f"{name} has the further dimensions {further}; select one entry of each")

    layout, warning = Layout(data.name, (time_dim, *map_dims), Validity.of(data)), found.warning
    if grid.resampling:
        warning = "is a grid in no known projection, so it is resampled to the nearest cell"
    elif _hides_zero(data, layout.validity):
        warning = ZERO_IS_MISSING
    chunks = _stored_chunks(layout, data)
    header = FileHeader(
        source(layout, data),
        grid,
        found.stamps,
        found.step,
        found.label,
        chunks=chunks,
        warning=warning,
        variable=str(data.name),
        producer=str(dataset.attrs.get("title", "")).partition("\n")[0][:_LONGEST_TITLE],
        issued=issued,
        since=since,
    )
    producer = producer_of(name, dataset.attrs.get("title"), *map(data.attrs.get, _TELLING))
    return producer.applied_to(header, options)


class _Times(NamedTuple):
    """The dimension of time, its stamps, and `issued` and `since` as in a `FileHeader`."""

    dim: Hashable
    stamps: Stamps
    issued: Sequence[int] = ()
    since: Sequence[int] = ()


def _read_times(
    dataset: xr.Dataset, data: xr.DataArray, dims: list[Hashable], name: str, options: RadarOptions
) -> _Times:
    """Date the maps, which lie along one of `dims`, by the dataset or else from outside."""
    has_option = options.first_time is not None or options.time_format is not None
    candidates = times.time_variables(dataset, data)
    is_dated = any(dataset[key].dtype.kind == "M" for key in candidates)
    if is_dated or (candidates and not has_option):
        return _stated_times(dataset, dataset[times.find_time(dataset, data, name)], name, options)
    if not (dims or has_option) and (found := granule_stamps(dataset.attrs)):
        return _Times(None, found)
    dim = dims[0] if dims else None
    stamps, step = stamps_from_outside(name, data.sizes.get(dim, 1), options)
    return _Times(dim, Stamps(np.asarray(stamps), step, options.label))


def _stated_times(
    dataset: xr.Dataset, time: xr.DataArray, name: str, options: RadarOptions
) -> _Times:
    dim = time.dims[0] if time.ndim else None
    if options.cumulative and (bounds := times.read_bounds(dataset, time, name)):
        starts, ends = (side.as_unit("s").asi8 for side in times.exclusive_bounds(*bounds))
        return _Times(dim, Stamps(ends, label="end"), since=starts.tolist())
    try:
        index, length, label = times.read_intervals(dataset, time, options.label, name)
    except times.UnevenIntervalsError as error:
        raise RadcopError(error, *IF_CUMULATIVE) from None
    stamps = index.as_unit("s").asi8
    found = Stamps(stamps, int(length.total_seconds()) if length else None, label)
    if length is None:
        meant = with_meaning(stamps, time, dataset.attrs)
        found = meant if label is None else found._replace(step=meant.step)
    issue = None if options.cumulative else time_of_issue(dataset, time)
    return _Times(dim, found, [] if issue is None else [issue] * len(stamps))


def units_of(data: xr.DataArray) -> object:
    """Return a variable's units, also as plain HDF5 files spell the attribute."""
    return next((data.attrs[key] for key in ("units", "Units", "unit") if key in data.attrs), None)


def file_source(
    member: Member, read: Any, split: Any, data: xr.DataArray, options: RadarOptions
) -> Source:
    """Return the source of a stored variable."""
    conversion = conversion_for(units_of(data), member.name, options)
    return Source(member, read, conversion, split)


def _hides_zero(data: xr.DataArray, validity: Validity) -> bool:
    half_step = np.abs(data.encoding.get("scale_factor", 1)) / 2
    if validity.fill is not None and abs(validity.fill) < half_step:
        return True
    markers = (np.ravel(data.encoding.get(key, [])) for key in ("_FillValue", "missing_value"))
    return any(0 in values for values in markers) and not data.encoding.get("add_offset")


def _find_rain(dataset: xr.Dataset, name: str, options: RadarOptions) -> str:
    fields = [str(k) for k, v in dataset.data_vars.items() if v.ndim >= 2 and v.dtype.kind in "iuf"]
    if not fields:
        raise RadcopError(f"{name} holds no grid of numbers; give a file of radar rain")
    if options.variable is not None:
        return choose_variable([k for k in fields if k == options.variable], fields, name, options)
    unwanted = {v.attrs.get("bounds") for v in dataset.variables.values()}
    grids = [key for key in fields if key not in unwanted and not is_position(dataset[key])]
    cubes = [key for key in grids if dataset[key].ndim > 2] or grids
    found = [str(key) for key in rain_variables(dataset, cubes)]
    found = [key for key in found if is_rain(units_of(dataset[key]))] or found
    return choose_variable(found, fields, name, options)


def _stored_chunks(layout: Layout, data: xr.DataArray) -> dict[str, int]:
    # An array without chunks is contiguous along its first dimension.
    stored = data.encoding.get("preferred_chunks") or {data.dims[0]: 1}
    roles = dict(zip(layout.dims, _ROLES, strict=True))
    lengths = {roles[dim]: length for dim, length in stored.items() if dim in roles}
    steps = data.sizes.get(layout.dims[0], 1)
    return {"time": 1} if steps == 1 else lengths | {"time": min(lengths.get("time", steps), steps)}


def read_zarr(
    layout: Layout, stored: xr.Variable, member: Member, wanted: Selection
) -> NDArray[Any]:
    """Read from a lazy variable. A worker that does not see its store would read gaps."""
    require_store(member.location)
    return layout.select(stored, wanted)


def _zarr_chunks(
    layout: Layout, dims: tuple[Hashable, ...], member: Member, wanted: Selection
) -> Iterator[tuple[str, Selection]]:
    """Cut a selection into the files of the store."""
    location = below(member.location, str(layout.variable))
    array = zarr.open_array(location, mode="r", storage_options=storage_options(location) or None)
    lengths = dict(zip(dims, array.shards or array.chunks, strict=True))
    numbers = wanted.maps, *(np.arange(side.start, side.stop) for side in wanted[1:])
    cuts = [runs(n, lengths.get(dim, 1)) for n, dim in zip(numbers, layout.dims, strict=True)]
    for maps, rows, columns in itertools.product(*cuts):
        firsts = dict(zip(layout.dims, (maps[0], rows[0], columns[0]), strict=True))
        key = array.metadata.encode_chunk_key(
            tuple(int(firsts.get(d, 0) // lengths[d]) for d in dims)
        )
        sides = (slice(int(side[0]), int(side[-1]) + 1) for side in (rows, columns))
        yield f"{location}/{key}", Selection(maps, *sides)


def runs(numbers: NDArray[np.intp], length: int) -> list[NDArray[np.intp]]:
    """Group rising numbers by the stored chunk of this length that holds them."""
    return np.split(numbers, np.flatnonzero(np.diff(numbers // length)) + 1)
