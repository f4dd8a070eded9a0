"""Leaving out the forecasts that come with an analysis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.contents import Member
from radcop_dask.io.radar.headers import FileHeader, Selection


class ForecastError(RadcopError):
    """A file is a nowcast. It is left out beside other files, and refused without any."""

    @classmethod
    def of(cls, name: str, minutes: int) -> "ForecastError":
        """Name the file and its lead time."""
        return cls(f"{name} is a forecast, {minutes} minutes ahead; give the analyses")


@dataclass(frozen=True)
class _SomeMaps:
    """Reads the maps with these numbers as if the file had no others."""

    read: Callable[[Member, Selection], NDArray[Any]]
    numbers: NDArray[np.intp]

    def __call__(self, member: Member, wanted: Selection) -> NDArray[Any]:
        return self.read(member, wanted._replace(maps=self.numbers[wanted.maps]))


def without_forecasts(headers: list[FileHeader]) -> tuple[list[FileHeader], list[str]]:
    """Drop the maps that lie ahead of an analysis of their own issue, and name their files.

    A time of issue alone proves nothing: Stage IV gives the start of each hour as one.
    """
    analysed = {
        issue
        for header in headers
        for stamp, issue in zip(header.stamps, header.issued, strict=False)
        if stamp <= issue
    }
    if not analysed:
        return headers, []
    kept, names = [], []
    for header in headers:
        pairs = zip(header.stamps, header.issued, strict=False)
        is_ahead = np.array([stamp > issue and issue in analysed for stamp, issue in pairs], bool)
        names += [header.name] * bool(is_ahead.any())
        if not is_ahead.any():
            kept.append(header)
        elif not is_ahead.all():
            kept.append(_with_maps(header, np.flatnonzero(~is_ahead)))
    return kept, names


def _with_maps(header: FileHeader, numbers: NDArray[np.intp]) -> FileHeader:
    source = header.source._replace(read=_SomeMaps(header.source.read, numbers), split=None)
    return header._replace(source=source, stamps=np.asarray(header.stamps)[numbers], issued=())
