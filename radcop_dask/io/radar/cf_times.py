"""What a CF dataset without time bounds says of its intervals, and when it was issued."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.errors import message_of
from radcop_dask.io.times import exclusive_bounds
from radcop_dask.options import RADAR_LABEL

_Stamps = NDArray[np.int64]

# NASA and JAXA keep these in one text, which subsetting services pass on under other names.
_GRANULE = re.compile(r"StartGranuleDateTime=([^;\s]+).*?StopGranuleDateTime=([^;\s]+)", re.DOTALL)
# The attributes for the start and the end: ACDD's, and NASA's, as in MERRA-2.
_PERIODS = (
    (("time_coverage_start",), ("time_coverage_end",)),
    (("RangeBeginningDate", "RangeBeginningTime"), ("RangeEndingDate", "RangeEndingTime")),
)
_SAYS_START = re.compile(
    r"^(start|begin)\w*[ _]time$|(?<!since )(?<!since the )(?<!from )(?<!from the )"
    r"\b(start|begin)\w* (\w+ )?of (\w+ ){0,3}(period|interval|accumulation|step|hour|day)\b",
    re.IGNORECASE,
)
_SHORTEST, _LONGEST = 300, 86_400
_UNSETTLED = message_of(
    "is of a product that stamps starts, but its times were changed, and are read as ends; set ",
    RADAR_LABEL,
)
_INFERRED = message_of(
    "covers one step more than its stamps span, so they are read as starts; to be sure, set ",
    RADAR_LABEL,
)


class Stamps(NamedTuple):
    """Stamps in seconds, their step and the end that they mark where known, and any doubt."""

    stamps: _Stamps
    step: int | None = None
    label: str | None = None
    warning: str | None = None


def covered_period(attrs: Mapping[Any, Any]) -> tuple[int, int] | None:
    """Return the start and the end that the global attributes give for the whole file."""
    stated = (keys for keys in _PERIODS if all(key in attrs for side in keys for key in side))
    sides = ["T".join(str(attrs[key]) for key in side) for side in next(stated, ())]
    if not (texts := _granule(attrs) or sides):
        return None
    try:
        both = pd.to_datetime(texts, format="ISO8601", utc=True).tz_convert(None).round("s")
    except ValueError:
        return None
    if both.hasnans:
        return None
    start, end = (side.as_unit("s").asi8[0] for side in exclusive_bounds(both[:1], both[1:]))
    return int(start), int(end)


def granule_stamps(attrs: Mapping[Any, Any]) -> Stamps | None:
    """Date the one map of a satellite product that has no time variable."""
    period = covered_period(attrs) if _granule(attrs) else None
    if period is None or not _is_step(period[1] - period[0]):
        return None
    return Stamps(np.array(period[1:]), period[1] - period[0], "end")


def with_meaning(stamps: _Stamps, time: xr.DataArray, attrs: Mapping[Any, Any]) -> Stamps:
    """Tell from the attributes whether stamps are starts or middles. Most files do not say."""
    texts = (str(time.attrs.get(key, "")) for key in ("long_name", "description", "comment"))
    found = _within_period(stamps, attrs)
    if any(_SAYS_START.search(text) and not re.search(r"\bend", text, re.I) for text in texts):
        return Stamps(stamps, found.step, "start")
    return found


def _within_period(stamps: _Stamps, attrs: Mapping[Any, Any]) -> Stamps:
    """Attributes outlive cutting and joining, so a period counts only if the stamps fit it."""
    if period := covered_period(attrs):
        (start, end), first, last = period, stamps.min(), stamps.max()
        step = int(np.diff(np.sort(stamps)).min()) if len(stamps) > 1 else end - start
        # A series that was joined from granules keeps the header of its first.
        is_granule = bool(_granule(attrs)) and end - start == step
        if _is_step(step) and (is_granule or end - start == last - first + step):
            if first == start:
                # Some writers give a file's whole day, whatever its stamps mean.
                is_sure = is_granule or len(stamps) == 1
                return Stamps(stamps, step, "start", None if is_sure else _INFERRED)
            if 2 * (first - start) == step:
                return Stamps(stamps + step // 2, step, "end")
            if is_granule:
                return Stamps(stamps, warning=_UNSETTLED)
    return Stamps(stamps)


def time_of_issue(dataset: xr.Dataset, time: xr.DataArray) -> int | None:
    """Return the one reference time of a forecast, if the dataset has one besides its stamps."""
    for key, variable in dataset.variables.items():
        is_issue = "forecast_reference_time" in (key, variable.attrs.get("standard_name"))
        if is_issue and key != time.name and variable.size == 1 and variable.dtype.kind == "M":
            return int(variable.values.astype("datetime64[s]").astype(np.int64).item())
    return None


def _granule(attrs: Mapping[Any, Any]) -> list[str]:
    headers = (str(text) for key, text in attrs.items() if "FileHeader" in str(key))
    return next((list(found.groups()) for found in map(_GRANULE.search, headers) if found), [])


def _is_step(seconds: int) -> bool:
    """Tell a step from the duration of a scan, and from the period of a whole archive."""
    return 0 < seconds <= _LONGEST and seconds % _SHORTEST == 0
