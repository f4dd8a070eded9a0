"""What the agencies' HDF5 formats share."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from radcop_dask.io.datasets import HDF5_LOCK
from radcop_dask.io.radar.contents import Content, Member, opened
from radcop_dask.io.radar.formats.packing import Packing
from radcop_dask.io.radar.headers import Selection


class Image(NamedTuple):
    """A stored map: its path in the file, and its packing."""

    path: str
    packing: Packing


def is_hdf5(content: Content) -> bool:
    """Tell whether a file is HDF5."""
    return content.head.startswith(b"\x89HDF")


def has_groups(content: Content, *names: str) -> bool:
    """Tell whether a file is HDF5 with these groups at its root."""
    if not is_hdf5(content):
        return False
    with open_hdf5(content) as file:
        return all(isinstance(file.get(name), h5py.Group) for name in names)


@contextmanager
def open_hdf5(content: Content) -> Iterator[Any]:
    """Open a file for this thread alone."""
    stream = content.random_access()
    with HDF5_LOCK, h5py.File(stream, "r") as file:
        yield file


def attributes(file: Any, path: str) -> dict[str, Any]:
    """Return a group's attributes as plain numbers, strings and lists; none if it is absent."""
    found = {}
    for key, stored in file[path].attrs.items() if path in file else ():
        items = np.ravel(stored).tolist()
        items = [i.decode("latin-1").strip("\0 ") if isinstance(i, bytes) else i for i in items]
        found[key] = items[0] if len(items) == 1 else items
    return found


@functools.lru_cache(maxsize=16)
def reader(images: tuple[Image, ...]) -> functools.partial[NDArray[np.float32]]:
    """Return the function that reads these maps, shared by files of one layout."""
    return functools.partial(_read, images)


def _read(images: Sequence[Image], member: Member, wanted: Selection) -> NDArray[np.float32]:
    with opened(member) as content, open_hdf5(content) as file:
        stored = [file[images[n].path][wanted.rows, wanted.columns] for n in wanted.maps]
    maps = zip(stored, wanted.maps, strict=True)
    return np.stack([images[n].packing.unpack(raw) for raw, n in maps])
