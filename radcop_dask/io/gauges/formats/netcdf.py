"""NetCDF files."""

import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

from radcop_dask.errors import UnreadableInputError
from radcop_dask.io.gauges.formats.files import File
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.positions import Positions
from radcop_dask.io.gauges.records import Record
from radcop_dask.io.sources import local_file, wrap_read_errors


def recognises(file: File) -> bool:
    """Tell NetCDF 3 and 4."""
    return file.head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"))


def read(file: File, options: GaugeOptions) -> list[Record | Positions]:
    """Load the gauges from a local copy, if the file is remote, compressed or in an archive."""
    from radcop_dask.io.datasets import open_netcdf
    from radcop_dask.io.gauges.from_datasets import read_dataset

    with ExitStack() as stack, wrap_read_errors(file.name):
        if file.depth:
            path = str(Path(stack.enter_context(tempfile.TemporaryDirectory()), "content"))
            with file.open() as stream, Path(path).open("wb") as copy:
                shutil.copyfileobj(stream, copy)
        else:
            path = stack.enter_context(local_file(file.name))
        try:
            dataset = stack.enter_context(open_netcdf(path))
        except UnreadableInputError as error:
            # The user knows the file, not its temporary copy.
            parts = (p.replace(path, file.name) if isinstance(p, str) else p for p in error.parts)
            raise UnreadableInputError(*parts, location=file.name) from error.__cause__
        return list(read_dataset(dataset, file.name, options))
