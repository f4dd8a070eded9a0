"""The gauge file formats, each recognised by a file's content.

To add a format, write a module in this folder with two functions, and list them in `FORMATS`:

- `recognises(file)` tells whether a `File` is of the format, usually from `file.head`.
- `read(file, options)` yields what the file holds. A `Table` is enough, since its columns, times
  and units are worked out later. A reader that knows more yields a `Record` or `Positions`.

`parquet` is a short example of a table, and `smhi` of an agency's format with positions.
A library that only one format needs is imported inside its `read`.
An agency that writes plain tables needs no module, only an entry in `producers`.
"""

import functools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.formats import (
    delimited,
    dwd,
    excel,
    fews,
    ghcn,
    gsdr,
    netcdf,
    parquet,
    smhi,
    zrxp,
)
from radcop_dask.io.gauges.formats.files import File
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.positions import Positions
from radcop_dask.io.gauges.records import Record
from radcop_dask.io.gauges.tables import Table

# A table is read lazily, and only until its reader is asked for the next content.
Content: TypeAlias = Table | Record | Positions

_NESTED_ARCHIVES = 3
_DOCUMENT = re.compile(
    r"(readme|licen[cs]e|liesmich)(\.\w+)?|.*\.(pdf|md|html?|docx?|png|jpe?g)|thumbs\.db|"
    r"desktop\.ini|_success|_(common_)?metadata|\.ds_store|(\._|~\$).*",
    re.IGNORECASE,
)


class Format(NamedTuple):
    """How to tell a format, and how to read it."""

    recognises: Callable[[File], bool]
    read: Callable[[File, GaugeOptions], Iterable[Content]]


def read_file(file: File, options: GaugeOptions) -> Iterable[Content]:
    """Read a file of any format."""
    if not file.head:
        raise RadcopError(f"{file.name} is empty; copy or download it again")
    return next(entry for entry in FORMATS.values() if entry.recognises(file)).read(file, options)


def is_document(name: str) -> bool:
    """Tell the descriptions and system files that folders and archives often hold."""
    return bool(_DOCUMENT.fullmatch(re.split(r"[/\\]", name)[-1]))


def _read_zip(file: File, options: GaugeOptions) -> Iterator[Content]:
    if file.depth >= _NESTED_ARCHIVES:
        raise RadcopError(f"{file.name} lies within {file.depth} archives; unpack them")
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        members = [m for m in archive.infolist() if not (m.is_dir() or is_document(m.filename))]
        tables.check_bytes(sum(m.file_size for m in members), tables.MAX_TEXT_BYTES, file.name)
        for member in members:
            opener = functools.partial(archive.open, member)
            yield from read_file(
                File(f"{file.name}/{member.filename}", opener, file.depth + 1), options
            )


# The first that recognises a file reads it. CSV accepts any file, so it stays last.
FORMATS = {
    "NetCDF": Format(netcdf.recognises, netcdf.read),
    "Parquet": Format(parquet.recognises, parquet.read),
    "Excel": Format(excel.recognises, excel.read),
    "ZIP": Format(lambda file: file.head.startswith(b"PK\x03\x04"), _read_zip),
    "DWD": Format(dwd.recognises_product, dwd.read_product),
    "DWD stations": Format(dwd.recognises_list, dwd.read_list),
    "DWD metadata": Format(dwd.recognises_metadata, dwd.read_metadata),
    "SMHI": Format(smhi.recognises, smhi.read),
    "GHCN-Daily": Format(ghcn.recognises_days, ghcn.read_days),
    "GHCN-Daily stations": Format(ghcn.recognises_list, ghcn.read_list),
    "GSDR": Format(gsdr.recognises, gsdr.read),
    "ZRXP": Format(zrxp.recognises, zrxp.read),
    "PI XML": Format(fews.recognises, fews.read),
    "CSV": Format(lambda file: True, delimited.read),
}
