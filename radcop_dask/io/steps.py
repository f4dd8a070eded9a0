"""The length of a time step, and sums over longer ones."""

import re
from datetime import timedelta
from typing import Any, NamedTuple, Self, TypeGuard

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.engine.chunks import rechunk_time
from radcop_dask.errors import RadcopError
from radcop_dask.io.sources import with_reading
from radcop_dask.numerics.arrays import Integers
from radcop_dask.options import GAUGE_SHIFT, MIN_COVERAGE, STEP

# An attribute of the time coordinate. It gives a single stamp's step, and marks the normal form.
STEP_ATTRIBUTE = "radcop_step"
# An encoding of radar: the name of the Dask array that was cleaned. Other values have another name.
CLEAN_NAME = "radcop_clean"
EPOCH = pd.Timestamp(0)

_OWN_ENCODING = {"sources", "grid_mapping", CLEAN_NAME}
_SECONDS = {"D": 86_400, "h": 3600, "min": 60, "s": 1}
_SPELLINGS = {"D": "d|days?", "h": "h|hrs?|hours?", "min": "t|mins?|minutes?", "s": "s|seconds?"}
_TERMS = [rf"(?:(\d+(?:\.\d+)?) ?(?:{spelling}) ?)?" for spelling in _SPELLINGS.values()]
_PLAIN_STEP = re.compile("".join(_TERMS), re.IGNORECASE)
_ISO_STEP = re.compile(r"P(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)S)?)?", re.IGNORECASE)


class Intervals(NamedTuple):
    """Time steps of one length that end at ``epoch + offset + k * step``."""

    step: pd.Timedelta
    offset: pd.Timedelta

    @classmethod
    def ending(cls, end: pd.Timestamp, step: pd.Timedelta) -> Self:
        """Return the steps of this length of which one ends then."""
        return cls(step, (end - EPOCH) % step)

    @classmethod
    def of(cls, data: xr.DataArray | xr.Dataset) -> Self:
        """Return those of radar or gauges."""
        return cls(step_of(data), offset_of(data))

    def add_up_to(self, other: "Intervals") -> bool:
        """Tell whether each of the other intervals is a whole number of these."""
        return not (other.step % self.step or (other.offset - self.offset) % self.step)

    def ends_of(self, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Return the end of the interval that holds each of these ends of shorter steps."""
        return (times - self.offset).ceil(self.step) + self.offset

    def __str__(self) -> str:
        ending = f" ending at {EPOCH + self.offset:%H:%M}" if self.offset else ""
        return describe_step(self.step) + ending


def parse_step(step: str | timedelta) -> pd.Timedelta:
    """Read a step such as "5min", "1h", "1D" or "PT1H"."""
    seconds = 0.0
    if isinstance(step, timedelta | np.timedelta64):
        seconds = pd.Timedelta(step).total_seconds()
    elif match := _PLAIN_STEP.fullmatch(text := str(step).strip()) or _ISO_STEP.fullmatch(text):
        counts = [float(count or 0) for count in match.groups()]
        seconds = round(float(np.dot(counts, list(_SECONDS.values()))), 6)
    if not (1 <= seconds < 1e9 and seconds.is_integer()):
        raise RadcopError(f"{step!r} is not a time step; write ", STEP, " like 5min, 1h or 1D")
    return pd.Timedelta(seconds=int(seconds))


def describe_step(step: timedelta) -> str:
    """Write a step in the largest unit that divides it."""
    seconds = round(step.total_seconds())
    unit = next(unit for unit, size in _SECONDS.items() if seconds % size == 0)
    return f"{seconds // _SECONDS[unit]}{unit}"


def describe_period(data: xr.DataArray | xr.Dataset) -> str:
    """Say how many steps there are, how long, and when."""
    first, last = np.datetime_as_string(data["time"].values[[0, -1]], "m")
    count, step = data.sizes["time"], describe_step(step_of(data))
    if count == 1:
        return f"1 step of {step}, ending {first} UTC"
    return f"{count:,} steps of {step}, ending {first} to {last} UTC"


def describe_extent(data: xr.DataArray) -> str:
    """Give the size and the period of radar or gauges."""
    if "station" in data.dims:
        return f"{data.sizes['station']:,} stations, {describe_period(data)}"
    return f"{data.sizes['y']} x {data.sizes['x']} cells, {describe_period(data)}"


def step_of(data: xr.DataArray | xr.Dataset) -> pd.Timedelta:
    """Return the step of radar or gauges, whose time axis may have gaps."""
    time = data["time"]
    if known := known_step(time):
        return known
    if time.size > 1:
        nanoseconds = np.diff(time.values).astype("timedelta64[ns]").astype(np.int64)
        return pd.Timedelta(int(np.gcd.reduce(nanoseconds)))
    if STEP_ATTRIBUTE not in time.attrs:
        raise RadcopError("one time stamp does not tell how long its interval is; set ", STEP)
    return parse_step(time.attrs[STEP_ATTRIBUTE])


def known_step(time: xr.DataArray) -> pd.Timedelta | None:
    """Return the step that a reader found, if the stamps are still its own or a selection of them.

    The step is kept in the encoding, which selecting keeps and `resample` drops.
    """
    if STEP_ATTRIBUTE not in time.encoding:
        return None
    step = parse_step(time.encoding[STEP_ATTRIBUTE])
    spacings = np.unique(np.abs(np.diff(np.atleast_1d(time.values))))
    if len(spacings) == 1 and spacings[0] > step:
        # Every third step and the sums of three, as from `coarsen`, look the same.
        raise RadcopError(
            f"the stamps are {describe_step(pd.Timedelta(spacings[0]))} apart, but were read with "
            f"steps of {describe_step(step)}; it is unclear whether they are sums or single steps. "
            "To sum, set step or use xarray's resample; to leave steps out, mask them with "
            "xarray's where, or select them after correcting"
        )
    return None if (spacings % step.to_timedelta64()).any() else step


def offset_of(data: xr.DataArray | xr.Dataset) -> pd.Timedelta:
    """Return how long after a round step the intervals end: 50 minutes for hourly RADOLAN."""
    return (data.indexes["time"][0] - EPOCH) % step_of(data)


def time_coordinate(ends: pd.DatetimeIndex, step: pd.Timedelta) -> xr.Variable:
    """Build the time coordinate of radar or gauges."""
    attrs = {"standard_name": "time", STEP_ATTRIBUTE: describe_step(step)}
    attrs["units_metadata"] = "leap_seconds: none"
    return xr.Variable(
        "time", ends.as_unit("ns").to_numpy(), attrs, {STEP_ATTRIBUTE: attrs[STEP_ATTRIBUTE]}
    )


def is_normal_form(
    data: object, dims: tuple[str, ...], coords: set[str]
) -> TypeGuard[xr.DataArray]:
    """Tell whether a reader made `data`, and whether it still has the normal form."""
    return (
        isinstance(data, xr.DataArray)
        and (data.name, data.dims, data.dtype.name) == ("precipitation", dims, "float32")
        and set(data.coords) == {*dims, *coords}
        and data.size > 0
        and data.attrs.get("units") == "mm"
        and data.encoding.keys() <= _OWN_ENCODING
        and STEP_ATTRIBUTE in data["time"].attrs
        and data["time"].dtype == "datetime64[ns]"
        and bool((np.diff(data["time"].values) > np.timedelta64(0)).all())
    )


def check_coverage(min_coverage: float) -> None:
    """Refuse a coverage that is not above 0 and at most 1."""
    if not 0 < min_coverage <= 1:
        raise RadcopError(MIN_COVERAGE, f" is {min_coverage}; give a share above 0 and at most 1")


def to_step(
    data: xr.DataArray,
    step: str | timedelta,
    *,
    offset: pd.Timedelta | None = None,
    min_coverage: float | None = None,
) -> xr.DataArray:
    """Sum radar or gauges into intervals that end at ``epoch + offset + k * step``.

    The offset defaults to the source's own, which is 0 for round stamps. An interval with less than
    `min_coverage` of its values is missing, and one with more is scaled up to its full length. By
    default gauges need all values and radar 80 %. Intervals wholly inside a gap stay a gap.
    """
    length, own_step, own_offset = parse_step(step), step_of(data), offset_of(data)
    offset = own_offset if offset is None else offset
    if min_coverage is None:
        min_coverage = 1.0 if "station" in data.dims else MIN_COVERAGE.default
    check_coverage(min_coverage)
    if length % own_step:
        raise RadcopError(
            f"steps of {describe_step(own_step)} cannot be summed to {describe_step(length)}; set ",
            STEP,
            f" to a multiple of {describe_step(own_step)}",
        )
    if (offset - own_offset) % own_step:
        raise RadcopError(
            f"steps of {describe_step(own_step)} that end at {EPOCH + own_offset:%H:%M:%S} cannot "
            f"be summed to steps of {describe_step(length)} that end at {EPOCH + offset:%H:%M:%S}"
            "; open the finer data without step, or move the gauges' stamps with ",
            GAUGE_SHIFT,
            ", as -10min puts full hours on minute 50",
        )
    if length == own_step:
        return data

    ends = Intervals(length, offset).ends_of(data.indexes["time"])
    source = data.transpose("time", ...)
    add_up = _sum_intervals if source.chunks is None else _sum_intervals_lazily
    labels = ends.to_numpy().view(np.int64)
    sums = add_up(source.data, labels, length // own_step, min_coverage)
    coords = {
        name: coord.variable for name, coord in data.coords.items() if "time" not in coord.dims
    }
    coords["time"] = time_coordinate(ends.unique(), length)
    result = xr.DataArray(sums, coords, source.dims, attrs=data.attrs).rename(data.name)
    result.encoding = {k: v for k, v in data.encoding.items() if k in _OWN_ENCODING}
    return with_reading(result, min_coverage=min_coverage) if "x" in result.dims else result


def step_numbers(data: xr.DataArray) -> Integers:
    """Count the steps from a fixed epoch, so that any period gives a step the same number."""
    return np.asarray((data.indexes["time"] - EPOCH) // step_of(data))


def _sum_intervals(
    values: NDArray[Any], labels: NDArray[np.int64], full_count: int, min_coverage: float
) -> NDArray[np.float32]:
    """Sum the rows that share a label, always in the same order, whatever the block's shape."""
    _, firsts, sizes = np.unique(labels, return_index=True, return_counts=True)
    total = np.zeros((len(firsts), *values.shape[1:]))
    count = np.zeros(total.shape, np.int32)
    for position in range(sizes.max()):
        reached = slice(None) if position < sizes.min() else sizes > position
        rows = values[firsts[reached] + position]
        valid = ~np.isnan(rows)
        total[reached] += np.where(valid, rows, 0)
        count[reached] += valid
    total *= full_count / np.maximum(count, 1)
    total[count / full_count < min_coverage] = np.nan
    # Ten float32 tips of 0.01 mm must reach a threshold of 0.1 mm, and tie with one tip of 0.1 mm.
    return total.round(5).astype(np.float32)


def _sum_intervals_lazily(
    values: da.Array, labels: NDArray[np.int64], full_count: int, min_coverage: float
) -> da.Array:
    """Move each chunk border to the end of its interval, then sum block by block."""
    chunk_ends = np.cumsum(values.chunks[0])
    borders = np.unique(np.searchsorted(labels, labels[chunk_ends - 1], side="right"))
    values = rechunk_time(values, np.diff(borders, prepend=0).tolist())
    counts = np.diff(np.searchsorted(np.unique(labels), labels[borders - 1]), prepend=-1)
    column = da.from_array(labels, chunks=(values.chunks[0],))
    return da.map_blocks(
        _sum_intervals,
        values,
        column[(slice(None),) + (None,) * (values.ndim - 1)],
        full_count,
        min_coverage,
        chunks=(tuple(counts.tolist()), *values.chunks[1:]),
        meta=np.empty((0,) * values.ndim, np.float32),
    )
