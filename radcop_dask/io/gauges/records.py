"""What every gauge format is read into, before units and steps are made alike."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges import limits
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.zones import STANDARD_TIME_CURE, RepeatedHours, both_passes
from radcop_dask.io.units import Units

# Codes of stamps, codes of stations and values, which broadcast against each other.
Readings: TypeAlias = tuple[NDArray[Any], NDArray[Any], NDArray[Any]]

# A station's values lie on a memory page each. So few are still cached when they are read back.
_PLACES_AT_ONCE = 1024


class Values(NamedTuple):
    """Numbers as they were written, on sorted UTC stamps and sorted ids."""

    stamps: pd.DatetimeIndex
    ids: list[str]
    cells: NDArray[np.floating]


@dataclass(frozen=True)
class Record:
    """One table's or dataset's values, and what it says about them.

    `title_units` are other units that a title mentions. `was_read` marks a result of
    `open_gauges`, and `attrs` are those of a dataset's variable. `passed_over` are the headings of
    a wide table that were taken for no station.
    """

    name: str
    values: Values
    units: Units
    label: str | None
    stated_step: pd.Timedelta | None = None
    title_units: Units | None = None
    was_read: bool = False
    attrs: Mapping[Any, Any] = field(default_factory=dict)
    passed_over: Sequence[str] = ()


class Shelf:
    """Readings that wait, compressed, until all stamps and stations are known."""

    def __init__(self) -> None:
        self._blocks: deque[list[tuple[bytes, np.dtype[Any], tuple[int, ...]]]] = deque()

    def put(self, stamps: NDArray[Any], stations: NDArray[Any], values: NDArray[Any]) -> None:
        """Add a block. Codes mostly repeat or count up, so their differences take no room."""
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


def arrange(
    name: str,
    stamps: pd.DatetimeIndex,
    ids: Sequence[str],
    blocks: Iterable[Readings],
    options: GaugeOptions,
) -> Values:
    """Put readings in their place. Repeated ones must agree."""
    first, second = both_passes(stamps, options.zone, name)
    changes_clock = not first.equals(second) or first.hasnans
    if changes_clock or not (np.diff(first.asi8) > 0).all():
        utc = first.append(second).dropna().unique().sort_values()
        rows_of, later_rows_of = utc.get_indexer(first), utc.get_indexer(second)
    else:
        utc, rows_of = first, np.arange(len(first))
    sorted_ids, columns_of = np.unique(np.array(ids, object), return_inverse=True)
    limits.check_shape(len(utc), len(sorted_ids), name)
    result = Values(
        utc, list(sorted_ids), np.full((len(utc), len(sorted_ids)), np.nan, options.dtype)
    )

    repeated = RepeatedHours(name, options.zone, len(sorted_ids))
    for stamp_codes, station_codes, numbers in blocks:
        placed = np.broadcast_arrays(rows_of[stamp_codes], columns_of[station_codes], numbers)
        rows, columns, values = (array.ravel() for array in placed)
        is_due = ~np.isnan(values)
        if changes_clock:
            codes = np.broadcast_to(stamp_codes, placed[0].shape).ravel()
            if len(skipped := codes[is_due & (rows < 0)]):
                raise RadcopError(
                    f"the time {stamps[skipped[0]]} in {name} is skipped by the clocks of "
                    f"{options.zone}; {STANDARD_TIME_CURE}"
                )
            is_due &= ~repeated.add(rows, later_rows_of[codes], columns, values)
        _write(result, (rows * len(sorted_ids) + columns)[is_due], values[is_due], name)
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
        part = slice(first, first + _PLACES_AT_ONCE)
        before[part] = cells[places[part]]
        cells[places[part]] = values[part]
        after[part] = cells[places[part]]  # This shows the repeats within the part.
    if (differs := (before < values) | (before > values) | (after != values)).any():
        row, column = divmod(places[differs.argmax()], len(result.ids))
        raise RadcopError(
            f"{name} has different values for {result.stamps[row]} at station "
            f"{result.ids[column]!r}; remove one, or set gauge_timezone (--gauge-timezone) "
            "if the times are local"
        )
