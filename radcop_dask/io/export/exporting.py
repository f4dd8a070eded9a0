"""Choosing what is exported, and putting the files in their place."""

import os
import posixpath
import re
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath

import xarray as xr

from radcop_dask.engine.progress import Stage
from radcop_dask.errors import RadcopError
from radcop_dask.io.access import Location, is_local, locate
from radcop_dask.io.export.fields import Fields, open_fields
from radcop_dask.io.export.geotiff import write_geotiff
from radcop_dask.io.export.netcdf import write_cf_netcdf
from radcop_dask.io.files import check_file_output
from radcop_dask.io.period import Moment
from radcop_dask.io.sources import expand, origins
from radcop_dask.io.steps import RADAR_COVERAGE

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
    min_coverage: float = RADAR_COVERAGE,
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
