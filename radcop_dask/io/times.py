"""Time stamps: from a source's to a regular axis of UTC interval ends, and selecting a period."""

import re
from collections.abc import Hashable, Iterable
from datetime import date, datetime

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.engine.chunks import as_slice, with_missing_maps
from radcop_dask.errors import Hint, RadcopError
from radcop_dask.io.steps import (
    STEP_ATTRIBUTE,
    describe_step,
    known_step,
    parse_step,
    step_of,
    time_coordinate,
)
from radcop_dask.options import END, MONTHS, START, STEP

Moment = str | date | np.datetime64

# The usual names of variables that hold the starts and the ends of intervals.
_STARTS = ("start_time", "time_start", "starttime", "begin_time")
_ENDS = ("end_time", "time_end", "endtime")
_PERIOD = re.compile(r"\d{4}(-\d\d?){0,2}|\d{8}")
# What an inclusive interval lacks, and the round length that it then falls short of.
_INCLUSIVE_UNITS = (
    (pd.Timedelta(seconds=1), pd.Timedelta(minutes=1)),
    (pd.Timedelta(minutes=1), pd.Timedelta(minutes=15)),
)


class UnevenIntervalsError(RadcopError):
    """The intervals that a source states differ in length."""


def time_variables(dataset: xr.Dataset, data: xr.DataArray) -> list[Hashable]:
    """Name the variables that could hold the stamps of `data`."""
    return [
        key
        for key, variable in dataset.variables.items()
        if variable.ndim <= 1
        and set(variable.dims) <= set(data.dims)
        and (variable.dtype.kind == "M" or str(key).lower() == "time")
    ]


def find_time(dataset: xr.Dataset, data: xr.DataArray, name: str) -> Hashable:
    """Name the variable with the stamps of `data`: an axis, or else a scalar."""
    if not (candidates := time_variables(dataset, data)):
        raise RadcopError(f"{name} has no time coordinate; add one with dates in CF units")
    return max(
        candidates,
        key=lambda key: (
            dataset[key].size,
            dataset[key].attrs.get("standard_name") == "time",
            str(key).lower() == "time",
            str(key).lower() in ("valid_time", *_ENDS),
            str(key).lower() not in _STARTS,
        ),
    )


def read_intervals(
    dataset: xr.Dataset, time: xr.DataArray, label: str | None, name: str
) -> tuple[pd.DatetimeIndex, pd.Timedelta | None, str | None]:
    """Return the stamps, the step if the source states it, and which end the stamps label."""
    stamps = _read_stamps(time, name)
    if (bounds := read_bounds(dataset, time, name)) is None:
        stated = time.attrs.get(STEP_ATTRIBUTE) if time.size == 1 else None
        label = label or ("start" if str(time.name).lower() in _STARTS else None)
        return stamps, parse_step(stated) if stated else known_step(time), label

    starts, ends = bounds
    labelled = {"start": starts, "end": ends}.get(str(label), stamps)
    starts, ends = exclusive_bounds(starts, ends)
    lengths = (ends - starts).unique()
    if len(lengths) > 1 or lengths[0] <= pd.Timedelta(0):
        raise UnevenIntervalsError(
            f"the time bounds of {name} are not of one length; sum it to one step"
        )
    if not ((starts <= stamps) & (stamps <= ends) & (stamps == labelled)).all():
        raise RadcopError(
            f"the time bounds of {name} contradict its stamps or the label option; "
            "leave the option out, or correct the bounds"
        )
    return ends, lengths[0], "end"


def exclusive_bounds(
    starts: pd.DatetimeIndex, ends: pd.DatetimeIndex
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Complete intervals that name their last second or minute, as 01:00:00 to 01:59:59 does."""
    for unit, whole in _INCLUSIVE_UNITS:
        if ((ends - starts) % whole == whole - unit).all():
            is_start_late = (ends == ends.floor(whole)).all()
            return (starts - unit, ends) if is_start_late else (starts, ends + unit)
    return starts, ends


def read_bounds(
    dataset: xr.Dataset, time: xr.DataArray, name: str
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex] | None:
    """Return the starts and ends of the intervals as the source states them, if it does."""
    if (bounds := _bounds(dataset, time)) is None:
        return None
    starts, ends = (
        _read_stamps(side.drop_indexes(time.dims, errors="ignore"), name) for side in bounds
    )
    return starts, ends


def check_label(label: str | None, kind: str) -> None:
    """Refuse a label option that is neither "start" nor "end"."""
    if label not in (None, "start", "end"):
        raise RadcopError(Hint(f"{kind}_label"), f" is {label!r}; set it to start or end")


def usual_step(stamps: pd.DatetimeIndex) -> pd.Timedelta | None:
    """Return the commonest spacing, so that one stray stamp does not pass for a finer step."""
    spacings, counts = np.unique(np.diff(np.unique(stamps)), return_counts=True)
    return pd.Timedelta(spacings[counts.argmax()]) if counts.size else None


def require_step(step: pd.Timedelta | None, name: str) -> pd.Timedelta:
    """Return the step, or ask for it."""
    if step is None:
        raise RadcopError(
            f"{name} has one time stamp, which does not tell how long its interval is; set ", STEP
        )
    return step


def regular_axis(
    ends: pd.DatetimeIndex, step: pd.Timedelta, name: str
) -> tuple[pd.DatetimeIndex, NDArray[np.int64]]:
    """Return the gapless axis that sorted stamps lie on, and their positions on it."""
    if ends.has_duplicates:
        raise RadcopError(f"{name} holds the time {ends[ends.duplicated()][0]} twice; remove one")
    remainders = pd.Series((ends - ends[0]) % step)
    if len(strays := ends[remainders != remainders.mode()[0]]):
        raise RadcopError(
            f"the time {strays[0]} in {name} is off its step of {describe_step(step)} "
            f"({len(strays)} such times in all); correct or remove it"
        )
    positions = ((ends - ends[0]) // step).to_numpy()
    if positions[-1] > max(100_000, 100 * len(ends)):
        last = np.diff(positions).argmax()
        raise RadcopError(
            f"{name} is nearly all gap: it has no time stamp between {ends[last]} and "
            f"{ends[last + 1]}; correct these times, or open the periods one by one"
        )
    return pd.date_range(ends[0], ends[-1], freq=step, unit="ns"), positions


def select_period(
    data: xr.DataArray,
    start: Moment | None,
    end: Moment | None,
    months: Iterable[int] | None,
    *,
    by_middle: bool = False,
) -> xr.DataArray:
    """Keep the steps that end from `start` to `end` and whose middle lies in one of `months`.

    With `by_middle`, a year, month or date as `start` or `end` also goes by the steps' middles, so
    that it holds the rain that fell in it.
    """
    ends, step = data.indexes["time"], step_of(data)
    middles = ends - step / 2 if by_middle else ends
    keep = np.ones(len(ends), dtype=bool)
    if start is not None:
        keep &= (middles if names_period(start) else ends) >= _span(start, START)[0]
    if end is not None:
        keep &= (middles if names_period(end) else ends) <= _span(end, END)[1]
    if months is not None:
        keep &= np.isin(months_of(data), _month_numbers(months))
    if not keep.any():
        raise RadcopError(
            f"no time step is selected from the data, which run from {ends[0]} to {ends[-1]}; "
            "change start, end or months (",
            *(START.as_flag, ", ", END.as_flag, ", ", MONTHS.as_flag, ")"),
        )
    if STEP_ATTRIBUTE not in data["time"].encoding:
        data = data.assign_coords(time=time_coordinate(ends, step))
    if keep.all():
        return data
    return data.isel(time=as_slice(np.flatnonzero(keep)))


def with_absent_steps(radar: xr.DataArray) -> xr.DataArray:
    """Add the steps that the time axis skips as missing maps, but for months that it lacks."""
    times, step = radar.indexes["time"], step_of(radar)
    axis = pd.date_range(times[0], times[-1], freq=step)
    if len(axis) == len(times):
        return radar
    months, own_months = ((ends - step / 2).to_period("M") for ends in (axis, times))
    axis = axis[months.isin(own_months)]
    coords = {**radar.coords, "time": time_coordinate(axis, step)}
    values = with_missing_maps(radar.data, axis.get_indexer(times))
    filled = xr.DataArray(values, coords, radar.dims, radar.name, radar.attrs)
    filled.encoding = radar.encoding
    return filled


def names_period(moment: Moment | None) -> bool:
    """Tell a year, a month or a date from a time of day, and from none."""
    return bool(_PERIOD.fullmatch(str(moment).strip()))


def length_of_period(start: Moment, end: Moment) -> pd.Timedelta:
    """Return the time from the first instant of `start` to the last of `end`."""
    return (_span(end, END)[1] - _span(start, START)[0]).round("s")


def months_of(data: xr.DataArray) -> NDArray[np.int32]:
    """Return the month in which the middle of each step lies."""
    return (data.indexes["time"] - step_of(data) / 2).month.to_numpy()


def _read_stamps(time: xr.DataArray, name: str) -> pd.DatetimeIndex:
    """Return the stamps to the second, since times stored as floats are a little off."""
    if time.dtype.kind == "O" and _is_julian(time):
        # IMERG names this calendar, and means the usual one. They agree from 1901 to 2099.
        dates = [moment.isoformat() for moment in np.ravel(time.values)]
        time = xr.DataArray(pd.to_datetime(dates, format="ISO8601"), dims="time")
    if time.dtype.kind != "M":
        raise RadcopError(
            f"{time.name!r} in {name} does not hold dates of the standard calendar; "
            "give it CF units such as 'hours since 2020-01-01'"
        )
    stamps = pd.DatetimeIndex(time.to_index() if time.ndim else [time.values[()]])
    if stamps.empty or stamps.hasnans:
        raise RadcopError(f"{name} has missing time stamps or none at all; give each step its time")
    return (stamps.tz_convert(None) if stamps.tz else stamps).round("s").as_unit("ns")


def _is_julian(time: xr.DataArray) -> bool:
    moments = np.ravel(time.values)
    return all(getattr(m, "calendar", "") == "julian" and 1900 < m.year < 2100 for m in moments)


def _bounds(dataset: xr.Dataset, time: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray] | None:
    """Return the starts and ends, from CF bounds or from variables named so."""
    key = time.attrs.get("bounds", time.encoding.get("bounds"))
    if key in dataset.variables:
        bounds = dataset[key].transpose(*time.dims, ...)
        sides = bounds[..., 0], bounds[..., -1]
        # Bounds without a length mark instants, or were never filled in.
        return None if (sides[0].values == sides[1].values).all() else sides
    alike = {
        str(key).lower(): dataset[key]
        for key, variable in dataset.variables.items()
        if variable.dims == time.dims and variable.dtype.kind == "M"
    }
    start = next((alike[key] for key in _STARTS if key in alike), None)
    end = next((alike[key] for key in _ENDS if key in alike), time)
    return None if start is None or (start.values == end.values).all() else (start, end)


def _span(moment: Moment, option: Hint) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return the first and last instant of a year, month or day, or a time twice."""
    text = moment.isoformat() if isinstance(moment, datetime) else str(moment).strip()
    try:
        if names_period(text):
            period = pd.Period(text)
            return period.start_time, period.end_time
        if re.match(r"\d{4}-", text):
            instant = pd.to_datetime(text, format="ISO8601", utc=True).tz_convert(None)
            return instant, instant
    except ValueError:
        pass
    raise RadcopError(option, f" is {text!r}; write it like 2021-08-23 or 2021-08-23T09:50")


def _month_numbers(months: Iterable[int]) -> list[int]:
    numbers = list(months) if isinstance(months, Iterable) else [months]
    if not all(number in range(1, 13) for number in numbers):
        raise RadcopError(MONTHS, f" is {months!r}; give numbers from 1 to 12")
    return numbers
