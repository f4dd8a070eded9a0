"""Selection of a period and of months, for both forms."""

import re
from collections.abc import Iterable
from datetime import date, datetime

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.engine.tiling import as_slice
from radcop_dask.errors import RadcopError
from radcop_dask.io.steps import STEP_ATTRIBUTE, step_of, time_coordinate

Moment = str | date | np.datetime64


def select_period(
    data: xr.DataArray, start: Moment | None, end: Moment | None, months: Iterable[int] | None
) -> xr.DataArray:
    """Keep the steps that end from `start` to `end` and whose middle lies in one of `months`."""
    ends, step = data.indexes["time"], step_of(data)
    keep = np.ones(len(ends), dtype=bool)
    if start is not None:
        keep &= ends >= _span(start, "start")[0]
    if end is not None:
        keep &= ends <= _span(end, "end")[1]
    if months is not None:
        keep &= np.isin(months_of(data), _month_numbers(months))
    if not keep.any():
        raise RadcopError(
            f"no time step is selected from the data, which run from {ends[0]} to {ends[-1]}; "
            "change start, end or months (--start, --end, --months)"
        )
    if STEP_ATTRIBUTE not in data["time"].encoding:
        data = data.assign_coords(time=time_coordinate(ends, step))
    if keep.all():
        return data
    return data.isel(time=as_slice(np.flatnonzero(keep)))


def months_of(data: xr.DataArray) -> NDArray[np.int32]:
    """Return the month in which the middle of each step lies."""
    return (data.indexes["time"] - step_of(data) / 2).month.to_numpy()


def _span(moment: Moment, option: str) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return the first and last instant of a year, month or day, or a time twice."""
    text = moment.isoformat() if isinstance(moment, datetime) else str(moment).strip()
    try:
        if re.fullmatch(r"\d{4}(-\d\d?){0,2}|\d{8}", text):
            period = pd.Period(text)
            return period.start_time, period.end_time
        if re.match(r"\d{4}-", text):
            instant = pd.to_datetime(text, format="ISO8601", utc=True).tz_convert(None)
            return instant, instant
    except ValueError:
        pass
    raise RadcopError(
        f"{option} (--{option}) is {text!r}; write it like 2021-08-23 or 2021-08-23T09:50"
    )


def _month_numbers(months: Iterable[int]) -> list[int]:
    numbers = list(months) if isinstance(months, Iterable) else [months]
    if not all(number in range(1, 13) for number in numbers):
        raise RadcopError(f"months (--months) is {months!r}; give numbers from 1 to 12")
    return numbers
