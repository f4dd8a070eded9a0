"""Stored numbers as physical values, for files that state a gain, an offset and markers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from radcop_dask.io.radar.contents import Member
from radcop_dask.io.radar.headers import Selection, Source, conversion_for
from radcop_dask.io.radar.options import RadarOptions
from radcop_dask.io.units import has_factor

Read = Callable[[Member, Selection], NDArray[Any]]


class Packing(NamedTuple):
    """A value is `gain` times the number plus `offset`. The markers of no echo stand for `dry`."""

    gain: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    no_echo: tuple[float, ...] = ()
    dry: float = 0.0

    def unpack(self, raw: NDArray[Any]) -> NDArray[np.float32]:
        """Return the values, with NaN for missing ones."""
        with np.errstate(over="ignore"):
            values = (raw * np.float64(self.gain) + self.offset).astype(np.float32)
            for markers, meaning in ((self.no_echo, self.dry), (self.missing, np.nan)):
                for marker in markers:
                    values[np.isnan(raw) if np.isnan(marker) else raw == marker] = meaning
        return values


@dataclass(frozen=True)
class _Unpacking:
    read: Read
    packing: Packing

    def __call__(self, member: Member, wanted: Selection) -> NDArray[np.float32]:
        return self.packing.unpack(self.read(member, wanted))


def packed_source(
    member: Member, read: Read, packing: Packing, units: str | None, options: RadarOptions
) -> Source:
    """Return the source of a file whose packing is its producer's, and no part of its format.

    Other programs do not apply such a packing, so a user who states one means the same, not more.
    """
    if options.scale != 1 or options.offset or has_factor(options.units or ""):
        packing = packing._replace(gain=options.scale, offset=options.offset)
    conversion = conversion_for(units, member.name, options._replace(scale=1.0, offset=0.0))
    packing = packing._replace(dry=conversion.dry)
    # The version names the cube's tasks, which differ with the packing.
    member = member._replace(version=f"{member.version} {packing[:2]}")
    return Source(member, _Unpacking(read, packing), conversion)
