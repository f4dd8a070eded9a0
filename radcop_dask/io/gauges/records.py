"""What every gauge format is read into, before units and steps are made uniform.

`arrange` builds the table of values from a stream of readings. On the way it converts local times
to UTC, minding the hour that clocks skip in spring and the one that they repeat in autumn.
"""

import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.producers import Producer
from radcop_dask.io.steps import describe_step
from radcop_dask.io.times import usual_step
from radcop_dask.io.units import Units
from radcop_dask.options import GAUGE_TIMEZONE

# Codes of stamps, codes of stations and values, which broadcast against each other.
Readings: TypeAlias = tuple[NDArray[Any], NDArray[Any], NDArray[Any]]

_STANDARD_TIME_CURE = RadcopError(
    "if the logger keeps standard time, write ", GAUGE_TIMEZONE, " like +01:00"
)

# Each value of a station lies on another memory page. This many stay cached until read back.
_PLACES_AT_ONCE = 1024


class Values(NamedTuple):
    """Numbers as they were written, on sorted UTC stamps and sorted ids."""

    stamps: pd.DatetimeIndex
    ids: list[str]
    cells: NDArray[np.floating]


@dataclass(frozen=True)
class Record:
    """One table's or dataset's values, and what it says about them.

    `title_units` are other units that a title mentions. `is_own_output` marks a result of
    `open_gauges`, and `attrs` are those of a dataset's variable. `ignored_headings` are those of a
    wide table's columns that were read neither as a station nor as the time.

    The other fields tell how a table was understood. `zone` is that of its stamps as written, and
    `day_ends` the time by which its dates were moved to the end of their rain day.
    """

    name: str
    values: Values
    units: Units
    label: str | None
    stated_step: pd.Timedelta | None = None
    title_units: Units | None = None
    is_own_output: bool = False
    attrs: Mapping[Any, Any] = field(default_factory=dict)
    ignored_headings: Sequence[str] = ()
    producer: Producer | None = None
    states_units: bool = True
    zone: tzinfo | None = None
    day_ends: pd.Timedelta | None = None
    has_unknown_day: bool = False


class ReadingBuffer:
    """Readings that wait, compressed, until all stamps and stations are known."""

    def __init__(self) -> None:
        self._blocks: deque[list[tuple[bytes, np.dtype[Any], tuple[int, ...]]]] = deque()
        self.size, self.has_zero = 0, False

    def put(self, stamps: NDArray[Any], stations: NDArray[Any], values: NDArray[Any]) -> None:
        """Add a block. Codes mostly repeat or count up, so their differences take no room."""
        self.size += values.size
        self.has_zero = self.has_zero or bool((values == 0).any())
        steps = [np.diff(codes, prepend=np.int32(0)) for codes in (stamps, stations)]
        self._blocks.append(
            [
                (pa.compress(np.ascontiguousarray(a), "lz4", asbytes=True), a.dtype, a.shape)
                for a in (*steps, values)
            ]
        )

    def __iter__(self) -> Iterator[Readings]:
        while self._blocks:
            stamps, stations, values = (
                np.ndarray(
                    shape, dtype, pa.decompress(packed, np.prod(shape) * dtype.itemsize, "lz4")
                )
                for packed, dtype, shape in self._blocks.popleft()
            )
            yield stamps.cumsum(axis=-1), stations.cumsum(axis=-1), values

    def to_frame(self, stamps: pd.DatetimeIndex) -> pd.DataFrame:
        """Empty the buffer into the columns time, station and value."""
        blocks = [[array.ravel() for array in np.broadcast_arrays(*block)] for block in self]
        codes, stations, values = map(np.concatenate, zip(*blocks, strict=True))
        return pd.DataFrame({"time": stamps[codes], "station": stations, "value": values})


def arrange(
    name: str,
    stamps: pd.DatetimeIndex,
    ids: Sequence[str],
    blocks: Iterable[Readings],
    options: GaugeOptions,
) -> Values:
    """Put readings in their place. Repeated ones must agree."""
    first, second = _utc_candidates(stamps, options.zone, name)
    changes_clock = not first.equals(second) or first.hasnans
    if changes_clock or not (np.diff(first.asi8) > 0).all():
        utc = first.append(second).dropna().unique().sort_values()
        rows_of, later_rows_of = utc.get_indexer(first), utc.get_indexer(second)
    else:
        utc, rows_of = first, np.arange(len(first))
    sorted_ids, columns_of = np.unique(np.array(ids, object), return_inverse=True)
    tables.check_shape(len(utc), len(sorted_ids), name)
    result = Values(
        utc, list(sorted_ids), np.full((len(utc), len(sorted_ids)), np.nan, options.dtype)
    )

    repeated = _RepeatedHours(name, options.zone, len(sorted_ids))
    for stamp_codes, station_codes, numbers in blocks:
        placed = np.broadcast_arrays(rows_of[stamp_codes], columns_of[station_codes], numbers)
        rows, columns, values = (array.ravel() for array in placed)
        is_written = ~np.isnan(values)
        if changes_clock:
            codes = np.broadcast_to(stamp_codes, placed[0].shape).ravel()
            if len(skipped := codes[is_written & (rows < 0)]):
                raise RadcopError(
                    f"the time {stamps[skipped[0]]} in {name} is skipped by the clocks of "
                    f"{options.zone}; ",
                    _STANDARD_TIME_CURE,
                )
            is_written &= ~repeated.add(rows, later_rows_of[codes], columns, values)
        _write(result, (rows * len(sorted_ids) + columns)[is_written], values[is_written], name)
    if changes_clock:
        late = repeated.resolve(utc).dropna()
        places = late["row"] * len(sorted_ids) + late["column"]
        _write(result, places.to_numpy(), late["value"].to_numpy(), name)
    if utc.empty:
        raise RadcopError(f"{name} has no rows of data; check that it is complete")
    return result


def _write(result: Values, places: NDArray[np.intp], values: NDArray[Any], name: str) -> None:
    cells = result.cells.reshape(-1)
    with np.errstate(over="ignore"):
        values = values.astype(cells.dtype, copy=False)
    before, after = np.empty_like(values), np.empty_like(values)
    for first in range(0, len(places), _PLACES_AT_ONCE):
        batch = slice(first, first + _PLACES_AT_ONCE)
        before[batch] = cells[places[batch]]
        cells[places[batch]] = values[batch]
        after[batch] = cells[places[batch]]  # This shows the repeats within the batch.
    if (differs := (before < values) | (before > values) | (after != values)).any():
        row, column = divmod(places[differs.argmax()], len(result.ids))
        raise RadcopError(
            f"{name} has different values for {result.stamps[row]} at station "
            f"{result.ids[column]!r}; remove one, or set ",
            GAUGE_TIMEZONE,
            " if the times are local",
        )


def _utc_candidates(
    stamps: pd.DatetimeIndex, zone: tzinfo | None, name: str
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Return the earlier and the later UTC time that each local stamp may mean.

    They differ only in the hour that autumn repeats. Both are NaT in the hour that spring skips.
    """
    if stamps.tz is not None or zone is None:
        utc = stamps.tz_localize(None) if stamps.tz is None else stamps.tz_convert(None)
        return utc, utc
    one, other = (
        stamps.tz_localize(
            zone, ambiguous=np.full(len(stamps), is_summer), nonexistent="NaT"
        ).tz_convert(None)
        for is_summer in (True, False)
    )
    offsets = (stamps - one).dropna()
    if len(offsets) and (step := usual_step(stamps)) and (offsets.max() - offsets.min()) % step:
        raise RadcopError(
            f"the steps of {describe_step(step)} in {name} change their length with the clocks of "
            f"{zone}; write ",
            GAUGE_TIMEZONE,
            " as a fixed offset like +01:00",
        )
    # Ireland calls its winter time the shifted one.
    return one.where(one <= other, other), one.where(one > other, other)


class _RepeatedHours:
    """Collects the readings in repeated hours, and places them by their order in the file."""

    def __init__(self, name: str, zone: tzinfo | None, station_count: int) -> None:
        self._name, self._zone = name, zone
        self._last_rows = np.full(station_count, -1)
        self._readings: list[pd.DataFrame] = []
        self._forward = self._backward = 0

    def add(
        self,
        rows: NDArray[np.intp],
        later_rows: NDArray[np.intp],
        columns: NDArray[np.intp],
        values: NDArray[np.floating],
    ) -> NDArray[np.bool_]:
        """Keep the readings of a block that have two possible rows, and mark them."""
        is_repeated = rows != later_rows
        self._count_directions(
            rows[~is_repeated & (rows >= 0)], columns[~is_repeated & (rows >= 0)]
        )
        if is_repeated.any():
            kept = {"row": rows, "later": later_rows, "column": columns, "value": values}
            self._readings.append(pd.DataFrame({k: v[is_repeated] for k, v in kept.items()}))
        return is_repeated

    def _count_directions(self, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> None:
        """Count how often each station's time goes forward and back from row to row."""
        seen = np.flatnonzero(self._last_rows >= 0)
        rows, columns = np.append(self._last_rows[seen], rows), np.append(seen, columns)
        order = np.argsort(columns.astype(np.min_scalar_type(len(self._last_rows))), kind="stable")
        rows, is_last = rows[order], np.diff(columns[order], append=-1) != 0
        moves = np.diff(rows)[~is_last[:-1]]
        self._forward += int((moves > 0).sum())
        self._backward += int((moves < 0).sum())
        self._last_rows[columns[order][is_last]] = rows[is_last]

    def resolve(self, utc: pd.DatetimeIndex) -> pd.DataFrame:
        """Return the row, column and value of the readings that can be placed."""
        if not self._readings:
            return pd.DataFrame({"row": [], "column": [], "value": []}, dtype=int)
        readings = pd.concat(self._readings, ignore_index=True)
        if self._backward > self._forward:
            readings = readings[::-1]
        groups = readings.groupby(["row", "column"])["value"]
        counts = groups.transform("size")
        is_sorted = min(self._forward, self._backward) <= 0.1 * max(self._forward, self._backward)
        agree = groups.transform("nunique", dropna=False) == 1
        if (unclear := ~agree & ((counts > 2) | (not is_sorted))).any():
            raise RadcopError(
                f"the rows of {self._name} do not show which value is first in the hour that "
                f"{self._zone} repeats at {utc[readings['row'][unclear].iloc[0]]} UTC; "
                "list each once and in order, or write the times with their offset"
            )
        if len(unpaired := readings[counts == 1].dropna()):
            warnings.warn(
                f"{len(unpaired)} values of {self._name} lie in an hour that {self._zone} repeats, "
                f"as at {utc[unpaired['row'].iloc[0]]} UTC, but are there only once and so "
                f"are read as missing; {_STANDARD_TIME_CURE}",
                RadcopWarning,
                stacklevel=2,
            )
        rows = readings["row"].where(groups.cumcount() == 0, readings["later"])
        return readings.assign(row=rows)[counts > 1]
