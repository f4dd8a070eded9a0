"""NetCDF files, classic or HDF5."""

import functools
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import netCDF4
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.io.datasets import HDF5_LOCK, check_length, open_dataset
from radcop_dask.io.radar.contents import Content, Member, opened
from radcop_dask.io.radar.formats import cf
from radcop_dask.io.radar.formats.groups import group_store, open_rain_group
from radcop_dask.io.radar.formats.hdf5 import is_hdf5
from radcop_dask.io.radar.headers import FileHeader, Selection, Source
from radcop_dask.io.radar.options import RadarOptions

# The library reads a classic header in pages, and fails where one ends beyond its memory.
_PADDING = bytes(8192)


def recognises(content: Content) -> bool:
    """Tell whether a file is NetCDF."""
    return content.head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")) or is_hdf5(content)


def scan(content: Content, options: RadarOptions) -> FileHeader:
    """Read the header."""

    def source(layout: cf.Layout, data: xr.DataArray) -> Source:
        stored = data.encoding.get("preferred_chunks", {}).get(layout.dims[0], 1)
        split = functools.partial(_time_chunks, stored) if layout.dims[0] else None
        read = functools.partial(read_maps, layout, group=group)
        return cf.file_source(content.member, read, split, data, options)

    with open_store(content) as store:
        if not store.ds.groups:
            group = ""
            return cf.scan_dataset(open_dataset(store), content.name, options, source)
        group, dataset = open_rain_group(store, content.name, options)
        within = options._replace(
            variable=options.variable and posixpath.basename(options.variable)
        )
        header = cf.scan_dataset(dataset, content.name, within, source)
        return header._replace(variable=posixpath.join(group, str(header.variable)))


def read_maps(
    layout: cf.Layout, member: Member, wanted: Selection, group: str = ""
) -> NDArray[Any]:
    """Read some of one variable, and nothing else of the file."""
    with opened(member) as content, open_store(content) as root:
        store = group_store(root, group)
        others = [name for name in store.ds.variables if name != layout.variable]
        dataset = open_dataset(
            store, drop_variables=others, decode_times=False, decode_coords=False
        )
        return layout.select(dataset.variables[layout.variable], wanted)


def _time_chunks(length: int, member: Member, wanted: Selection) -> list[tuple[str, Selection]]:
    return [(member.name, wanted._replace(maps=maps)) for maps in cf.runs(wanted.maps, length)]


@contextmanager
def open_store(content: Content) -> Iterator[Any]:
    """Open the file for this thread alone. A large one that is not at hand is read in ranges."""
    handle, is_classic = content.handle, not is_hdf5(content)
    if is_classic:
        check_length(content.random_access(), content.name)
        handle = handle or content.local_copy()
    stream = content.seekable() if handle is None else None
    with HDF5_LOCK:
        store: Any
        if isinstance(handle, bytes):
            memory = handle + _PADDING if is_classic else handle
            store = xr.backends.NetCDF4DataStore(netCDF4.Dataset("memory", memory=memory))
        elif handle:
            store = xr.backends.NetCDF4DataStore(netCDF4.Dataset(handle))
        else:
            store = xr.backends.H5NetCDFStore.open(stream, phony_dims="sort")
        try:
            yield store
        finally:
            store.close()
