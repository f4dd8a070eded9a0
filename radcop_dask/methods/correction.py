"""Correcting a radar cube with a model."""

from dataclasses import asdict

import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar import open_radar
from radcop_dask.io.sources import origins
from radcop_dask.io.steps import (
    EPOCH,
    STEP_ATTRIBUTE,
    describe_step,
    offset_of,
    parse_step,
    step_of,
    to_step,
)
from radcop_dask.io.stores import describe
from radcop_dask.methods.flags import flag_attributes
from radcop_dask.methods.model import Model, settings_of
from radcop_dask.methods.theta.cubes import correct_cube
from radcop_dask.methods.theta.settings import CorrectionSettings
from radcop_dask.prepare.geometry import select_cells_of, with_crs_of

_RAIN_ATTRIBUTES = {
    "standard_name": "lwe_thickness_of_precipitation_amount",
    "long_name": "radar rainfall corrected with gauges",
    "units": "mm",
    "cell_methods": "time: sum",
    "ancillary_variables": "quality_flag",
}


def correct(
    radar: xr.DataArray,
    model: Model,
    *,
    method: str = CorrectionSettings.method,
    estimator: str = CorrectionSettings.estimator,
    idw_power: float = CorrectionSettings.idw_power,
) -> xr.Dataset:
    """Correct radar of any period, lazily.

    Parameters
    ----------
    radar
        As `open_radar` returns it, on the model's grid or a part of it. A finer step is summed to
        the model's.
    model
        From `fit` or `Model.open`.
    method
        "maximum-theta" uses each cell's most dependent gauge. "multiple-theta" weights the results
        of all its gauges by inverse distance.
    estimator
        "mean" is the expected amount, and keeps totals. "rank-mean" is the amount at the expected
        rank, as in Vogl et al. (2012), and loses rain.
    idw_power
        The power of the distance in Multiple Theta.

    Returns
    -------
    xarray.Dataset
        ``precipitation (time, y, x)`` in mm, and its ``quality_flag``, chunked like the radar.
        Missing stays missing, and radar below the wet threshold becomes 0.
    """
    settings = CorrectionSettings(method=method, estimator=estimator, idw_power=idw_power)
    if not isinstance(model, Model):
        raise RadcopError(f"model is a {type(model).__name__}; pass what fit or Model.open returns")
    fitted_with = settings_of(model)
    radar = on_model_step(open_radar(radar), model)
    parameters = select_cells_of(radar, model.dataset)
    rain, flags = correct_cube(radar.data, parameters, settings, fitted_with.wet_threshold)
    variables = {
        "precipitation": (radar.dims, rain, _RAIN_ATTRIBUTES),
        "quality_flag": (radar.dims, flags, flag_attributes()),
    }
    corrected = with_crs_of(
        radar, xr.Dataset(variables, {d: radar[d].variable for d in radar.dims})
    )
    corrected.attrs = describe("corrected", asdict(fitted_with) | asdict(settings))
    corrected.encoding["sources"] = origins(radar, model.dataset)
    return corrected


def on_model_step(
    radar: xr.DataArray, model: Model, min_coverage: float | None = None
) -> xr.DataArray:
    """Sum the radar to the step that the model was fitted on."""
    step, own_step = parse_step(model.dataset.attrs[STEP_ATTRIBUTE]), step_of(radar)
    if step % own_step:
        raise RadcopError(
            f"the model was fitted on steps of {describe_step(step)}, and the radar's steps of "
            f"{describe_step(own_step)} do not add up to those; fit a model at the radar's step"
        )
    # The model holds for any clock, but its own gives intervals that match the gauges'.
    offset = (pd.Timestamp(model.dataset.attrs["calibration_end"]) - EPOCH) % step
    fits_clock = not (offset - offset_of(radar)) % own_step
    return to_step(radar, step, offset=offset if fits_clock else None, min_coverage=min_coverage)
