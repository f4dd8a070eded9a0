"""Opening NetCDF files, Zarr stores and xarray objects as lazy datasets of rain."""

import io
import math
import posixpath
import threading
import warnings
from collections.abc import Hashable, Sequence
from typing import IO, Any

import xarray as xr
import zarr
from xarray.backends import NetCDF4BackendEntrypoint, ZarrBackendEntrypoint
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from radcop_dask.engine.faults import suppress_lasting
from radcop_dask.errors import RadcopError, UnreadableInputError
from radcop_dask.io.remote import like
from radcop_dask.io.sources import local_file, open_binary, storage_options, wrap_read_errors
from radcop_dask.io.store.bounds import without_bounds
from radcop_dask.io.store.metadata import is_as_written, read_root
from radcop_dask.io.store.opening import check_store, has_journal, open_checked
from radcop_dask.io.units import is_of_rain
from radcop_dask.io.validity import without_ranges

# The NetCDF and HDF5 libraries are not thread-safe, and xarray locks only its reads of values.
HDF5_LOCK = threading.RLock()
# Nor is `warnings.catch_warnings`.
FILTERS_LOCK = threading.RLock()

_USUAL_NAMES = ("precipitation", "rainfall_amount")
# The size of each type of classic NetCDF, by its code.
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


class _BothLocks:
    """Our lock and then xarray's, for a lazy file that is read while other threads open others.

    It has no state, so that it can be sent to a worker, which has locks of its own.
    """

    def acquire(self, blocking: bool = True) -> bool:
        if not HDF5_LOCK.acquire(blocking):
            return False
        if not (has_both := bool(NETCDF4_PYTHON_LOCK.acquire(blocking))):
            HDF5_LOCK.release()
        return has_both

    def release(self) -> None:
        NETCDF4_PYTHON_LOCK.release()
        HDF5_LOCK.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_: object) -> None:
        self.release()


def open_netcdf(location: str) -> xr.Dataset:
    """Open a NetCDF file. A plain local one stays lazy, and any other is loaded."""
    with local_file(location) as path, HDF5_LOCK:
        with open_binary(path) as stream:
            check_length(stream, location)
        with wrap_read_errors(location):
            dataset = open_dataset(path, engine=NetCDF4BackendEntrypoint, lock=_BothLocks())
            if path != location:
                with dataset:
                    dataset.load()
    return dataset


def open_zarr(location: str) -> xr.Dataset:
    """Open a Zarr group without reading its values."""
    options = storage_options(location) or None
    with wrap_read_errors(location):
        if is_as_written(own := read_root(location)):
            check_store(own["attributes"], location)
            return open_checked(location, own, cache=False, decode_timedelta=False)
        root = zarr.open(location, mode="r", storage_options=options)
        if isinstance(root, zarr.Array):
            # Its group may have lost its metadata.
            read_root(like(location, posixpath.dirname(location)))
            raise RadcopError(f"{location} is a bare Zarr array; name the group that holds it")
        check_store(root.attrs, location)

        def opened(consolidated: bool) -> xr.Dataset:
            return open_dataset(
                location,
                engine=ZarrBackendEntrypoint,
                consolidated=consolidated,
                storage_options=options,
            )

        if root.metadata.consolidated_metadata is None:
            return opened(consolidated=False)
        # Consolidated metadata can be stale, so the arrays' own is preferred. But that is
        # inconsistent during an append, and a web server cannot list it.
        with suppress_lasting(OSError, ValueError):
            is_changing = "radcop_id" in root.attrs and has_journal(location)
            if not is_changing and (dataset := opened(consolidated=False)).variables:
                return dataset
        return opened(consolidated=True)


def open_dataset(source: Any, **options: Any) -> xr.Dataset:
    """Open anything that xarray reads, lazily and without a cache.

    Give the engine as a class: to find one by name, xarray imports every plugin that is installed.
    """
    with FILTERS_LOCK, warnings.catch_warnings():
        # The decoder's warnings that matter, such as of an odd calendar, become errors later.
        warnings.simplefilter("ignore", RuntimeWarning)
        return xr.open_dataset(source, cache=False, decode_timedelta=False, **options)


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Treat a user's object like a file, also if it was opened without decoding."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "values")
    if "source" in data.encoding:
        check_store(data.attrs, data.encoding["source"])
    data = without_bounds(data)  # Those of our stores outlive sums, as by `coarsen`.
    undecoded = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
    if any(undecoded & variable.attrs.keys() for variable in data.data_vars.values()):
        data = xr.decode_cf(data, decode_timedelta=False)
    return without_ranges(data)


def rain_variables(dataset: xr.Dataset, candidates: Sequence[Hashable]) -> Sequence[Hashable]:
    """Narrow variables down by their usual names, then by units of rain."""
    named = [key for key in candidates if key in _USUAL_NAMES]
    in_rain_units = [key for key in candidates if is_of_rain(dataset[key].attrs.get("units"))]
    return named or in_rain_units or candidates


def check_length(stream: IO[bytes], name: str) -> None:
    """Refuse a classic NetCDF file that ends before its last value. Other files pass.

    The NetCDF library reads the lost end of such a file as zeros, which would pass for dry weather.
    """
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    magic = stream.read(4)
    if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return
    try:
        is_whole = _ClassicHeader(stream, magic[3]).end_of_values() <= size
    except (EOFError, LookupError, OverflowError):
        is_whole = False
    if not is_whole:
        raise UnreadableInputError(f"{name} is cut short; copy or download it again", location=name)


class _ClassicHeader:
    """Reads a classic NetCDF header: its dimensions, attributes and variables, in that order."""

    def __init__(self, stream: IO[bytes], version: int) -> None:
        self.stream = stream
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def end_of_values(self) -> int:
        records = self._number()
        lengths = [self._dimension() for _ in self._entries()]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._entries()]
        ends = [begin + size for begin, size, is_record in variables if not is_record]
        in_records = [(begin, size) for begin, size, is_record in variables if is_record]
        # A count of all ones marks a file that is still being written.
        if in_records and 0 < records < 256**self.count_bytes - 1:
            sizes = [size for _, size in in_records]
            stride = sum(map(_padded, sizes)) if len(sizes) > 1 else sizes[0]
            ends += [begin + (records - 1) * stride + size for begin, size in in_records]
        return max(ends, default=0)

    def _dimension(self) -> int:
        self._skip(self._number())
        return self._number()

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        self._skip(self._number())
        shape = [lengths[self._number()] for _ in range(self._number())]
        self._skip_attributes()
        size = _TYPE_BYTES[self._number(4)] * math.prod(filter(None, shape))
        self._number()  # The stated size, which overflows for large variables.
        return self._number(self.offset_bytes), size, 0 in shape

    def _skip_attributes(self) -> None:
        for _ in self._entries():
            self._skip(self._number())
            self._skip(_TYPE_BYTES[self._number(4)] * self._number())

    def _entries(self) -> range:
        self._number(4)  # The kind of list.
        return range(self._number())

    def _number(self, size: int | None = None) -> int:
        size = size or self.count_bytes
        if len(found := self.stream.read(size)) < size:
            raise EOFError
        return int.from_bytes(found, "big")

    def _skip(self, size: int) -> None:
        self.stream.seek(_padded(size), io.SEEK_CUR)


def _padded(size: int) -> int:
    return size + -size % 4
