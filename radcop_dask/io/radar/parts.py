"""What a format's reader reports of one file: all but its values, and how to get those."""

import calendar
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.contents import Member
from radcop_dask.io.radar.depths import Conversion
from radcop_dask.io.radar.grid import Grid
from radcop_dask.io.radar.options import Options

ZERO_IS_MISSING = "declares 0 as its fill value, so dry cells are read as missing"


class Selection(NamedTuple):
    """Some of a file's maps, by their rising numbers, and a rectangle of them."""

    maps: NDArray[np.intp]
    rows: slice
    columns: slice


class Source(NamedTuple):
    """All that a task needs to read one file.

    `read` returns `(time, y, x)` in the file's units, with NaN for missing values. `split` cuts a
    selection into the pieces that are stored apart, each with its location.
    """

    member: Member
    read: Callable[[Member, Selection], NDArray[Any]]
    conversion: Conversion
    split: Callable[[Member, Selection], Iterable[tuple[str, Selection]]] | None = None


class Part(NamedTuple):
    """One file's header. Stamps are seconds since 1970 in UTC, and steps are seconds.

    `step` is the stated length of an interval. `likely_step` serves only where too few stamps show
    one. `chunks` are the stored lengths along time, y and x, where they are not one whole map.
    `remark` completes a warning that begins with the file's name. `variable` is what was chosen.
    """

    source: Source
    grid: Grid
    stamps: Sequence[int] | NDArray[np.int64]
    step: int | None = None
    label: str | None = None
    likely_step: int | None = None
    chunks: dict[str, int] | None = None
    remark: str | None = None
    variable: str | None = None

    @property
    def name(self) -> str:
        """The file's location."""
        return self.source.member.name


def seconds_of(moment: datetime) -> int:
    """Return a time as a stamp. One without a zone is in UTC."""
    return calendar.timegm(moment.utctimetuple())


def time_of(stamp: int | np.integer) -> pd.Timestamp:
    """Return a stamp as a time."""
    return pd.Timestamp(int(stamp), unit="s")


def interval_length(starts: Iterable[int], ends: Iterable[int], name: str, options: Options) -> int:
    """Return the one length of intervals that a file states by both their ends."""
    lengths = {end - start for start, end in zip(starts, ends, strict=True)}
    if len(lengths) > 1 or min(lengths) <= 0:
        raise RadcopError(f"the intervals of {name} are not of one length; sum it to one step")
    if options.label == "start":
        raise RadcopError(
            f"{name} states when its intervals start and end; leave out radar_label (--radar-label)"
        )
    return lengths.pop()


def choose_variable(
    found: Sequence[str], offered: Iterable[str], name: str, options: Options
) -> str:
    """Return the one variable that was found, or ask for one of those on offer."""
    if len(found) == 1:
        return found[0]
    lacking = f"no variable {options.variable!r}" if options.variable else "no rain"
    raise RadcopError(
        f"{name} has {'several variables' if found else lacking}; "
        f"set variable (--variable) to one of {list(dict.fromkeys(offered))}"
    )
