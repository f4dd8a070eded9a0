"""Opening the inputs that the flags name."""

import xarray as xr

from radcop_dask.cli import options as flags
from radcop_dask.cli.options import Options, pick
from radcop_dask.io.gauges.opening import read_gauges
from radcop_dask.io.period import select_period
from radcop_dask.io.radar.opening import read_radar
from radcop_dask.io.sources import expand, origins
from radcop_dask.prepare.alignment import on_one_step, overlap


def read_both(options: Options) -> tuple[xr.DataArray, xr.DataArray]:
    """Open radar and gauges on one step, and refuse them if they do not overlap."""
    gauges = gauges_of(options)
    radar, gauges = on_one_step(radar_of(options), gauges, options["step"], options["min_coverage"])
    radar = in_period(radar, options)
    overlap(radar, gauges)
    return radar, gauges


def radar_of(options: Options) -> xr.DataArray:
    """Open the radar unsummed, since it may have to follow the gauges' clock, or the model's."""
    return read_radar(options["radar"], step=options["step"], **pick(options, flags.RADAR))


def gauges_of(options: Options) -> xr.DataArray:
    """Open the gauges unsummed."""
    return read_gauges(options["gauges"], step=options["step"], **pick(options, flags.GAUGES))


def in_period(radar: xr.DataArray, options: Options) -> xr.DataArray:
    """Keep the steps that the flags select."""
    return select_period(radar, options["start"], options["end"], options["months"])


def with_references(radar: xr.DataArray, gauges: xr.DataArray, options: Options) -> tuple[str, ...]:
    """Return the locations of all that a validation reads."""
    references = (options["reference"] or {}).values()
    return origins(radar, gauges, *(path for grid in references for path in expand(grid)))
