"""The period that methods are fitted on, and the one that they are scored on."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

from radcop_dask.engine.tiling import as_slice
from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.period import Moment, select_period
from radcop_dask.prepare.alignment import Aligned
from radcop_dask.stats.arrays import Mask

Span = tuple[Moment | None, Moment | None]


class Periods(NamedTuple):
    """The same stations in both periods."""

    calibration: Aligned
    validation: Aligned

    def limits(self) -> dict[str, list[str]]:
        """Return each period's first and last step."""
        return {
            name: np.datetime_as_string(period.gauges["time"].values[[0, -1]], "s").tolist()
            for name, period in self._asdict().items()
        }


def split_periods(aligned: Aligned, calibration: Span, validation: Span) -> Periods:
    """Cut the record. A period without limits is what the other leaves, or else all of it."""
    fitted = _steps_within(aligned.gauges, "calibration", calibration)
    scored = _steps_within(aligned.gauges, "validation", validation)
    if fitted is None:
        if scored is None:
            return Periods(aligned, aligned)
        fitted = _rest(scored, "validation")
    elif scored is None:
        scored = _rest(fitted, "calibration")
    if shared := (fitted & scored).sum():
        message = (
            f"{shared} of the {scored.sum()} validation steps are also in the calibration period; "
            "there the methods are tested at new gauges, but not on new weather"
        )
        warnings.warn(message, RadcopWarning, stacklevel=3)
    return Periods(_select(aligned, fitted), _select(aligned, scored))


def _steps_within(gauges: xr.DataArray, period: str, limits: Span) -> Mask | None:
    start, end = limits
    if start is None and end is None:
        return None
    steps = gauges.indexes["time"]
    try:
        return steps.isin(select_period(gauges, start, end, None).indexes["time"])
    except RadcopError as error:
        raise RadcopError(
            f"{period}_start and {period}_end (--{period}-start, --{period}-end) are {start} and "
            f"{end}, which select no step; give times from {steps[0]:%Y-%m-%dT%H:%M} to "
            f"{steps[-1]:%Y-%m-%dT%H:%M}, written like those"
        ) from error


def _rest(taken: Mask, period: str) -> Mask:
    if taken.all():
        raise RadcopError(
            f"the {period} period takes the whole record and leaves no step for the other; "
            f"shorten it (--{period}-start, --{period}-end), or give both periods"
        )
    return ~taken


def _select(aligned: Aligned, steps: Mask) -> Aligned:
    return Aligned(*(part.isel(time=as_slice(np.flatnonzero(steps))) for part in aligned))
