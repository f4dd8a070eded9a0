"""Writing catchment series as CSV, Parquet or NetCDF, a few steps at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.netcdf_output import auxiliary_coordinates, netcdf_file, with_time_bounds
from radcop_dask.io.outputs import as_text
from radcop_dask.io.steps import step_of

# A writer takes all coordinates, the series in parts along time, and a local path.
Writer = Callable[[xr.Dataset, Iterable[xr.Dataset], str], None]

_ROWS_AT_ONCE = 2**20
_NETCDF_CHUNK_VALUES = 2**18


def writer_for(target: str) -> Writer:
    """Choose the format by a name's suffix."""
    writers = {
        ".csv": _write_csv,
        ".parquet": _write_parquet,
        ".nc": _write_netcdf,
        ".nc4": _write_netcdf,
    }
    if (writer := writers.get(Path(target).suffix.lower())) is None:
        raise RadcopError(f"{target} names no format; end it in .csv, .parquet or .nc")
    return writer


def _write_csv(axes: xr.Dataset, parts: Iterable[xr.Dataset], path: str) -> None:
    options = pyarrow.csv.WriteOptions(include_header=False)
    with Path(path).open("wb") as file:
        for table in _long_tables(axes, parts, as_text):
            if not file.tell():  # Arrow would quote the headings.
                file.write(f"{','.join(table.column_names)}\n".encode())
            pyarrow.csv.write_csv(table, file, options)


def _write_parquet(axes: xr.Dataset, parts: Iterable[xr.Dataset], path: str) -> None:
    tables = _long_tables(axes, parts, lambda label: label)
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as file:
        file.write_table(first)
        for table in tables:
            file.write_table(table)


def _long_tables(
    axes: xr.Dataset, parts: Iterable[xr.Dataset], spell: Callable[[object], object]
) -> Iterator[pa.Table]:
    """Yield rows by time, then catchment, then member or quantile."""
    labels = {
        dim: pa.array([spell(label) for label in index.tolist()])
        for dim, index in axes.indexes.items()
        if dim != "time"
    }
    length = math.ceil(_ROWS_AT_ONCE / math.prod(map(len, labels.values())))
    for part in parts:
        for first in range(0, part.sizes["time"], length):
            steps = part.isel(time=slice(first, first + length))
            rain = steps["precipitation"].variable
            known = labels | {"time": pa.array(steps["time"].values.astype("datetime64[s]"))}
            places = zip(rain.dims, np.indices(rain.shape, np.int32), strict=True)
            columns = {dim: known[dim].take(place.ravel()) for dim, place in places}
            for name, data in steps.data_vars.items():
                values = data.variable.set_dims(rain.sizes).values.ravel()
                columns[name] = pa.array(values, from_pandas=True)  # NaN becomes an empty cell.
            yield pa.table(columns)


def _write_netcdf(axes: xr.Dataset, parts: Iterable[xr.Dataset], path: str) -> None:
    """Write a CF time series with time bounds."""
    with netcdf_file(with_time_bounds(axes, step_of(axes)), path) as file:
        first = 0
        for part in parts:
            for data in () if first else part.data_vars.values():
                steps = math.ceil(_NETCDF_CHUNK_VALUES / math.prod(data.shape[1:]))
                chunks = min(steps, axes.sizes["time"]), *data.shape[1:]
                attrs = data.attrs | {"coordinates": auxiliary_coordinates(data)}
                file.create(data.astype(np.float32), chunks, attrs)
            file.write(part, slice(first, first := first + part.sizes["time"]))
