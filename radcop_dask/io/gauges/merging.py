"""From records to one table of mm per step."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io import times
from radcop_dask.io.gauges import limits
from radcop_dask.io.gauges.counters import series_of, to_increments
from radcop_dask.io.gauges.records import Record
from radcop_dask.io.gauges.tables import rows_per_block
from radcop_dask.io.steps import EPOCH, describe_step, time_coordinate, to_step

DIMS = ("time", "station")
# So many values, all a multiple of a longer step apart, are no accident of missing data.
_VALUES_THAT_SHOW_A_STEP = 8


@dataclass(frozen=True)
class Part:
    """Millimetres on a gapless axis. It is not spelled out, as it can outweigh the values."""

    first_end: pd.Timestamp
    step: pd.Timedelta
    ids: list[str]
    cells: NDArray[np.floating]

    def to_array(self) -> xr.DataArray:
        """Return the gauge form, but for the positions."""
        ends = pd.date_range(self.first_end, periods=len(self.cells), freq=self.step, unit="ns")
        coords = {
            "time": time_coordinate(ends, self.step),
            "station": pd.Index(self.ids, dtype=object),
        }
        return xr.DataArray(self.cells, coords, DIMS, "precipitation", {"units": "mm"})


def to_part(record: Record, lone_step: pd.Timedelta | None = None) -> Part:
    """Bring a record to mm per its own step, using up its cells."""
    stamps, ids, cells = record.values
    spacings = np.diff(stamps.asi8)
    is_even = len(spacings) > 0 and spacings.min() == spacings.max()
    spacing = stamps[1] - stamps[0] if is_even else times.usual_step(stamps)
    step = times.require_step(record.stated_step or spacing or lone_step, record.name)
    ends = stamps + step if record.label == "start" else stamps
    if not (is_even and step == spacing):
        limits.check_shape(
            (ends[-1].value - ends[0].value) // step.value + 1, len(ids), record.name
        )
        axis, rows = times.regular_axis(ends, step, record.name)
        cells = np.full((len(axis), len(ids)), np.nan, cells.dtype)
        cells[rows] = record.values.cells
    factor = record.units.factor(step)
    if record.title_units and record.title_units.factor(step) != factor:
        raise RadcopError(
            f"the title of {record.name} speaks of other units than mm per step; "
            "set gauge_units (--gauge-units) to the right ones, such as mm or mm/h"
        )
    if factor != 1:
        np.multiply(cells, factor, out=cells, dtype=np.float64, casting="same_kind")
    part = Part(ends[0], step, ids, cells)
    _check_one_step(part, record.name)
    return part


def _check_one_step(part: Part, name: str) -> None:
    """Refuse an hourly gauge among 10-minute ones, whose sums would pass for 10-minute values."""
    for station, values in zip(part.ids, series_of(part.cells), strict=True):
        valid = ~np.isnan(values)
        if (valid[1:] & valid[:-1]).any() or valid.sum() < _VALUES_THAT_SHOW_A_STEP:
            continue
        if (every := np.gcd.reduce(np.diff(np.flatnonzero(valid)))) > 1:
            raise RadcopError(
                f"station {station!r} reports every {describe_step(every * part.step)} but "
                f"{name} has steps of {describe_step(part.step)}; use a file for each step"
            )


def merge(parts: list[Part], *, cumulative: bool) -> xr.DataArray:
    """Join the parts at one step: alike ones first, since an interval may straddle two files."""
    alike: dict[tuple[pd.Timedelta, pd.Timedelta], list[Part]] = {}
    for part in parts:
        alike.setdefault((part.step, (part.first_end - EPOCH) % part.step), []).append(part)
    _, offset = max(alike)
    step = pd.Timedelta(math.lcm(*(step.value for step, _ in alike)))
    summed = []
    for part in map(_join, alike.values()):
        if cumulative:
            part = replace(part, cells=to_increments(part.cells, part.step))
        sums = to_step(part.to_array(), step, offset=offset)
        summed.append(Part(sums.indexes["time"][0], step, part.ids, sums.values))
    return _join(summed).to_array()


def _join(parts: list[Part]) -> Part:
    ids = sorted({station for part in parts for station in part.ids})
    if len(parts) == 1 and ids == parts[0].ids:
        return parts[0]
    step, first_end = parts[0].step, min(part.first_end for part in parts)
    starts = [(part.first_end.value - first_end.value) // step.value for part in parts]
    length = max(start + len(part.cells) for start, part in zip(starts, parts, strict=True))
    limits.check_shape(length, len(ids), "the gauge data")
    if length > 100 * sum(len(part.cells) for part in parts):
        # The parts may lie so far apart that a time must be wrong.
        ends = np.unique(np.concatenate([part.to_array()["time"].values for part in parts]))
        times.regular_axis(pd.DatetimeIndex(ends), step, "the gauge data")

    cells = np.full((length, len(ids)), np.nan, parts[0].cells.dtype)
    column_of = {station: column for column, station in enumerate(ids)}
    for start, part in zip(starts, parts, strict=True):
        columns, size = [column_of[station] for station in part.ids], rows_per_block(len(part.ids))
        for first in range(0, len(part.cells), size):
            new = part.cells[first : first + size]
            target = cells[start + first : start + first + len(new)]
            old = target[:, columns]
            if len(conflicts := np.argwhere(np.abs(old - new) > 1e-3)):
                row, column = conflicts[0]
                raise RadcopError(
                    f"station {part.ids[column]!r} has {old[row, column]:g} mm in one file and "
                    f"{new[row, column]:g} mm in another at "
                    f"{part.first_end + (first + row) * step}; remove one"
                )
            target[:, columns] = np.fmax(old, new)
    return Part(first_end, step, ids, cells)
