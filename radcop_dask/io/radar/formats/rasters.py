"""What the formats that GDAL decodes share."""

import functools
import io
import threading
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np
import pyproj
import rasterio
from numpy.typing import NDArray

from radcop_dask.errors import CRSError, RadcopError
from radcop_dask.io.datasets import FILTERS_LOCK
from radcop_dask.io.radar.contents import Content, Member, opened
from radcop_dask.io.radar.grid import LON_LAT, Grid, even_grid
from radcop_dask.io.radar.headers import Selection
from radcop_dask.io.radar.limits import check_cells
from radcop_dask.io.radar.options import RadarOptions
from radcop_dask.options import CRS

_STREAM_LOCK = threading.Lock()
_NAME, _SIDECAR = "content", ".aux.xml"


def sidecar_of(content: Content) -> bytes:
    """Return the .aux.xml in which GDAL may keep a file's scale, nodata, CRS and tags."""
    found = content.sidecar(_SIDECAR)
    # A web server may answer with a page of its own.
    return found if b"<PAMDataset" in found[:1024] else b""


@contextmanager
def open_raster(content: Content, driver: str, sidecar: bytes = b"") -> Iterator[Any]:
    """Open a file with one driver. GDAL gets no URL, since fsspec holds the credentials."""

    def opener(path: str, mode: str = "rb") -> IO[bytes]:
        if sidecar and path == _NAME + _SIDECAR:
            return io.BytesIO(sidecar)
        if path != _NAME:
            raise FileNotFoundError(path)
        return content.seekable()

    with ExitStack() as stack:
        # Otherwise GDAL lists the whole folder for each of its files.
        stack.enter_context(rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="TRUE"))
        handle, access = content.handle, {}
        if isinstance(handle, bytes):
            in_folder = functools.partial(rasterio.MemoryFile, dirname=uuid.uuid4().hex)
            handle = stack.enter_context(in_folder(handle, filename=_NAME)).name
            if sidecar:
                stack.enter_context(in_folder(sidecar, filename=_NAME + _SIDECAR))
        elif handle is None:
            stack.enter_context(_STREAM_LOCK)
            handle, access = _NAME, {"opener": opener}
        with FILTERS_LOCK, warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            raster = stack.enter_context(rasterio.open(handle, driver=driver, **access))
        yield raster


def raster_grid(raster: Any, name: str, options: RadarOptions, *, is_fine: bool = False) -> Grid:
    """Return the grid. GDAL's transform always refers to the outer corner."""
    check_cells(raster.height, raster.width, name, is_fine=is_fine)
    transform = raster.transform
    if transform.is_identity or transform.b or transform.d:
        raise RadcopError(
            f"{name} has no position, or is turned against its CRS; georeference or warp it first"
        )
    stated = raster.crs.to_wkt() if raster.crs else options.crs and options.crs.srs
    if not stated:
        raise CRSError(
            f"{name} does not state its CRS", "set ", CRS, " to an EPSG code or PROJ string"
        )
    return _grid((transform.c, transform.f), (transform.a, transform.e), raster.shape, stated)


@functools.lru_cache(maxsize=16)
def reader(
    driver: str, bands: Sequence[int], sidecar: bytes = b""
) -> functools.partial[NDArray[np.floating]]:
    """Return the function that reads these bands, shared by files of one layout."""
    return functools.partial(_read, driver, bands, sidecar)


@functools.lru_cache(maxsize=8)
def _grid(
    corner: tuple[float, float], cell: tuple[float, float], shape: tuple[int, int], stated: str
) -> Grid:
    crs = pyproj.CRS(stated)
    # GRIB names a figure of the Earth, but its degrees are those of any map.
    is_plain = crs.is_geographic and not crs.is_derived and "GRIB" in crs.name
    return even_grid(corner, cell, shape, LON_LAT if is_plain else crs)


def _read(
    driver: str, bands: Sequence[int], sidecar: bytes, member: Member, wanted: Selection
) -> NDArray[np.floating]:
    chosen = [bands[number] for number in wanted.maps]
    window = rasterio.windows.Window.from_slices(wanted.rows, wanted.columns)
    with opened(member) as content, open_raster(content, driver, sidecar) as raster:
        stored = raster.read(chosen, window=window, masked=True)
        scales, offsets = np.array([raster.scales, raster.offsets])[
            :, np.array(chosen) - 1, None, None
        ]
    missing = np.ma.getmaskarray(stored)
    if stored.dtype.kind in "iu" and stored.dtype.itemsize > 1:
        # The type's last number is a marker also where it is not declared, as in COMEPHORE.
        missing = missing | (stored.data == np.iinfo(stored.dtype).max)
    values = stored.data.astype(np.result_type(stored.dtype, np.float32), copy=False)
    values[missing] = np.nan
    return values * scales + offsets if (scales != 1).any() or offsets.any() else values
