"""Results that are single files: tables as CSV, and small datasets as NetCDF."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import Location, locate, put
from radcop_dask.io.outputs import check_output

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_file_output(target: Location, *, overwrite: bool, inputs: Iterable[Location]) -> bool:
    """Do what `check_output` does, and refuse to replace a folder."""
    filesystem, path = locate(target)
    if filesystem.isdir(path):
        raise RadcopError(f"{target} is a folder; remove it, or choose another output")
    return check_output(target, overwrite=overwrite, inputs=inputs)


def write_csv(table: pd.DataFrame, target: Location) -> None:
    """Write a table as UTF-8. Text that looks like a formula gets a leading apostrophe."""
    texts = table.select_dtypes(exclude=["number", "datetime", "bool"]).map(_as_text)
    safe = table.assign(**texts).rename(columns=_as_text)
    put(*locate(target), safe.to_csv(index=False, float_format="%.8g").encode())


def write_netcdf(dataset: xr.Dataset, target: Location) -> None:
    """Write a dataset that fits in memory, compressed."""
    encoding = {name: {"zlib": True, "complevel": 1} for name in dataset.data_vars}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "dataset.nc")
        dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)
        put(*locate(target), path.read_bytes())


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
