"""Opening the inputs that the flags name."""

import xarray as xr

from radcop_dask.cli import options as flags
from radcop_dask.cli.declaring import Options, pick
from radcop_dask.correction import on_model_step
from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.opening import read_gauges
from radcop_dask.io.radar.opening import read_radar
from radcop_dask.io.sources import expand, origins
from radcop_dask.io.steps import describe_step, parse_step
from radcop_dask.io.times import select_period
from radcop_dask.model import Model, step_of_model
from radcop_dask.preprocess.collocation import on_one_step, overlap


def read_both(options: Options) -> tuple[xr.DataArray, xr.DataArray]:
    """Open radar and gauges on one step, and refuse them if they do not overlap."""
    gauges = gauges_of(options)
    radar, gauges = on_one_step(radar_of(options), gauges, options["step"], options["min_coverage"])
    radar = in_period(radar, options)
    overlap(radar, gauges)
    return radar, gauges


def read_for_model(model: Model | None, options: Options) -> tuple[xr.DataArray, xr.DataArray]:
    """Open radar and gauges for a model, or for fitting one."""
    if model is None:
        return read_both(options)
    return radar_for_model(model, options), gauges_of(options)


def radar_for_model(model: Model, options: Options) -> xr.DataArray:
    """Open the radar on a model's step."""
    if options["step"] and parse_step(options["step"]) != step_of_model(model):
        raise RadcopError(
            f"the model was fitted on steps of {describe_step(step_of_model(model))}; "
            "leave out --step, or fit a model at that step"
        )
    return in_period(on_model_step(radar_of(options), model, options["min_coverage"]), options)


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
