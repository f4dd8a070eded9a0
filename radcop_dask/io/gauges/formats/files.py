"""A file's content, wherever it is stored and however it is compressed."""

import functools
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import IO

from radcop_dask.io.access import decompressed, naming_faults
from radcop_dask.io.gauges.headings import role_of

_ENDINGS = re.compile(r"(\.[a-z][a-z0-9]{1,6}){1,2}$", re.IGNORECASE)


@dataclass(frozen=True)
class File:
    """A path, a URL or a member of an archive. `depth` counts the archives around it."""

    name: str
    open_stored: Callable[[], AbstractContextManager[IO[bytes]]]
    depth: int = 0

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the decompressed content, and name the file in any fault while it is open."""
        with naming_faults(self.name), self.open_stored() as stored:
            yield decompressed(stored)

    @functools.cached_property
    def head(self) -> bytes:
        """The first bytes of the content."""
        with self.open() as stream:
            return stream.read(4096)

    @property
    def base_name(self) -> str:
        """The name without its folders."""
        return re.split(r"[/\\]", self.name)[-1]

    @property
    def own_name(self) -> str:
        """A lone gauge's id: from a folder such as station=007, or the name without endings."""
        folders = re.findall(r"[/\\](\w+)=([^/\\]+)(?=[/\\])", self.name)
        ids = [value for key, value in folders if role_of(key) == "station"]
        return ids[-1] if ids else _ENDINGS.sub("", self.base_name)
