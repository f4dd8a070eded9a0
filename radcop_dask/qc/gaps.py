"""Gauges that end before the radar does, as they do in a live service."""

import warnings
from collections.abc import Sequence

import xarray as xr

from radcop_dask.errors import GaugesEndWarning, message_of
from radcop_dask.options import START, UPDATE
from radcop_dask.preprocess.collocation import reported_times


def warn_of_ended_gauges(radar: xr.DataArray, networks: Sequence[xr.DataArray]) -> None:
    """Warn of the radar's steps after the last value of any gauge."""
    reported = map(reported_times, networks)
    last = max((times[-1] for times in reported if len(times)), default=None)
    ends = radar.indexes["time"]
    if last is None or not len(later := ends[ends > last]):
        return
    message = message_of(
        f"the gauges end at {last}, so the last {len(later):,} of {len(ends):,} steps "
        f"({100 * len(later) / len(ends):.3g}%) are corrected without them; once they have come, "
        "correct again with ",
        *(UPDATE, " and ", START, f" {last:%Y-%m-%dT%H:%M}"),
    )
    warnings.warn(message, GaugesEndWarning, stacklevel=5)
