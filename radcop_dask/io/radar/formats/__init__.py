"""The radar file formats, each recognised by a file's content.

To add a format, write a module in this folder with two functions, and list them in `FORMATS`:

- `recognises(content)` tells whether a `Content` is of the format, usually from `content.head`.
- `scan(content, options)` returns a `FileHeader` with the grid and the times, and reads no rain.
  Its `Source` holds the function that reads maps later, on a worker, so it must be picklable.

`radolan` is a self-contained example. `hdf5`, `rasters` and `cf` hold what several formats share.
"""

from collections.abc import Callable
from typing import NamedTuple

from radcop_dask.errors import UnreadableInputError
from radcop_dask.io.radar.contents import Content
from radcop_dask.io.radar.formats import geotiff, grib, knmi, netcdf, odim, radolan
from radcop_dask.io.radar.headers import FileHeader
from radcop_dask.io.radar.options import RadarOptions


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
}


def scan_content(content: Content, options: RadarOptions) -> FileHeader:
    """Read the header of a file of any format."""
    for known in FORMATS.values():
        if known.recognises(content):
            return known.scan(content, options)
    problem = f"of another format than {', '.join(FORMATS)} and Zarr; leave it out or convert it"
    if not content.head:
        problem = "empty; copy or download it again"
    raise UnreadableInputError(f"{content.name} is {problem}", location=content.name)
