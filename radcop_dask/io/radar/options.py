"""What the user says about the files, checked once."""

import math
import numbers
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, NamedTuple, Self

import pandas as pd
import pyproj

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.readers import Reader
from radcop_dask.io.steps import parse_step
from radcop_dask.io.times import Moment, check_label
from radcop_dask.io.units import parse_crs
from radcop_dask.options import FIRST_TIME, RADAR_CUMULATIVE, RADAR_OFFSET, RADAR_SCALE, ZR, Values

# a and b of Z = a R^b, with Z in mm^6 m^-3 and R in mm/h.
ZR_RELATIONS = {"dwd": (256.0, 1.42), "marshall-palmer": (200.0, 1.6)}


class RadarOptions(NamedTuple):
    """The keywords of `open_radar` that bear on reading. Times and steps are in seconds."""

    step: int | None = None
    variable: str | None = None
    crs: pyproj.CRS | None = None
    units: str | None = None
    scale: float = 1.0
    zr: tuple[float, float] | None = None
    label: str | None = None
    first_time: int | None = None
    time_format: str | None = None
    skip_bad: bool = False
    offset: float = 0.0
    cumulative: bool | None = None
    reader: Reader | None = None

    @classmethod
    def parse(cls, step: str | timedelta | None, reading: Values) -> Self:
        """Check the step, and the values of the options in `RADAR_READING`."""
        check_label(reading["radar_label"], "radar")
        RADAR_CUMULATIVE.check(reading["radar_cumulative"])
        offset, reader = reading["radar_offset"], reading["reader"]
        scale, zr, first_time = reading["radar_scale"], reading["zr"], reading["first_time"]
        return cls(
            step=None if step is None else int(parse_step(step).total_seconds()),
            variable=reading["variable"],
            crs=parse_crs(reading["crs"]),
            units=reading["radar_units"],
            scale=1.0 if scale is None else _parse_scale(scale),
            zr=None if zr is None else _parse_zr(zr),
            label=reading["radar_label"],
            first_time=None if first_time is None else _parse_time(first_time),
            time_format=reading["time_format"],
            skip_bad=reading["skip_bad"],
            offset=0.0 if offset is None else _parse_offset(offset),
            cumulative=reading["radar_cumulative"],
            reader=None if reader is None else Reader.parse(reader),
        )

    @property
    def reinterprets(self) -> bool:
        """Whether these options would change a result of `open_radar`."""
        changes_values = self.units or self.scale != 1 or self.offset or self.cumulative
        return bool(changes_values or self.crs or self.label == "start")


def _positive(given: Any) -> list[float]:
    """Return the numbers, or none unless all are positive and finite."""
    try:
        found = [float(number) for number in given]
    except (TypeError, ValueError):
        return []
    return found if all(0 < number < math.inf for number in found) else []


def _parse_scale(scale: float) -> float:
    if not (found := _positive([scale])):
        raise RadcopError(RADAR_SCALE, f" is {scale!r}; give a positive factor, such as 0.1")
    return found[0]


def _parse_offset(offset: float) -> float:
    if not (isinstance(offset, numbers.Real) and math.isfinite(offset)):
        raise RadcopError(RADAR_OFFSET, f" is {offset!r}; give a number, such as -32")
    return float(offset)


def _parse_zr(zr: str | Sequence[float]) -> tuple[float, float]:
    if isinstance(zr, str) and zr.lower() in ZR_RELATIONS:
        return ZR_RELATIONS[zr.lower()]
    found = _positive(zr.split(",") if isinstance(zr, str) else zr)
    if len(found) != 2 or found[0] < found[1]:
        raise RadcopError(
            ZR, f" is {zr!r}; give {', '.join(ZR_RELATIONS)}, or a,b of Z = a R^b like 200,1.6"
        )
    return found[0], found[1]


def _parse_time(moment: Moment) -> int:
    try:
        stamp = pd.to_datetime(str(moment), format="ISO8601", utc=True)
        return int(stamp.as_unit("ns").timestamp())
    except ValueError as error:
        raise RadcopError(
            FIRST_TIME, f" is {moment!r}; write it like 2021-08-23 or 2021-08-23T09:50"
        ) from error
