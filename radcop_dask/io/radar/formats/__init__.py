"""The radar file formats, each recognised by a file's content.

To add a format, write a module in this folder with two functions, and list them in `FORMATS`:

- `recognises(content)` tells whether a `Content` is of the format, usually from `content.head`.
- `scan(content, options)` returns a `FileHeader` with the grid and the times, and reads no rain.
  Its `Source` holds the function that reads maps later, on a worker, so it must be picklable.

`radolan` is a self-contained example. `hdf5`, `rasters`, `packing` and `cf` hold what several
formats share. `custom` reads any other format through a function of the user's.
"""

from collections.abc import Callable
from typing import NamedTuple

from radcop_dask.errors import UnreadableInputError
from radcop_dask.io.radar.contents import Content
from radcop_dask.io.radar.formats import custom, esri, geotiff, grib, knmi, netcdf, odim, radolan
from radcop_dask.io.radar.headers import FileHeader
from radcop_dask.io.radar.options import RadarOptions
from radcop_dask.options import READER


class Format(NamedTuple):
    """How a format is recognised, and how a file's header is read."""

    recognises: Callable[[Content], bool]
    scan: Callable[[Content, RadarOptions], FileHeader]


# The first that recognises a file reads it. ODIM and KNMI files are HDF5, like NetCDF-4.
FORMATS = {
    "RADOLAN": Format(radolan.recognises, radolan.scan),
    "ODIM": Format(odim.recognises, odim.scan),
    "KNMI": Format(knmi.recognises, knmi.scan),
    "NetCDF": Format(netcdf.recognises, netcdf.scan),
    "GeoTIFF": Format(geotiff.recognises, geotiff.scan),
    "GRIB": Format(grib.recognises, grib.scan),
    "ESRI ASCII": Format(esri.recognises_ascii, esri.scan_ascii),
    "ESRI BIL": Format(esri.recognises_binary, esri.scan_binary),
}


def scan_content(content: Content, options: RadarOptions) -> FileHeader:
    """Read the header of a file of any format."""
    name = content.name
    if not content.head:
        raise UnreadableInputError(f"{name} is empty; copy or download it again", location=name)
    if options.reader:
        return custom.scan(options.reader, content, options)
    for kind, known in FORMATS.items():
        if known.recognises(content):
            header = known.scan(content, options)
            return header._replace(producer=_with_format(header.producer, kind))
    problem = f"{name} is of another format than {', '.join(FORMATS)} and Zarr"
    raise UnreadableInputError(f"{problem}; leave it out, or set ", READER, location=name)


def _with_format(producer: str, kind: str) -> str:
    return f"{producer}, as {kind}" if producer else kind
