"""Correcting a radar cube with a model."""

import itertools
from collections.abc import Iterable
from dataclasses import asdict

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar import open_radar
from radcop_dask.io.sources import origins, remember
from radcop_dask.io.steps import (
    EPOCH,
    describe_step,
    offset_of,
    step_of,
    to_step,
)
from radcop_dask.io.stores import describe
from radcop_dask.methods.flags import flag_attributes
from radcop_dask.methods.model import Model, settings_of, step_of_model
from radcop_dask.methods.seasons import season_of_steps
from radcop_dask.methods.theta.cubes import Cubes, correct_cube
from radcop_dask.methods.theta.settings import CorrectionSettings, FitSettings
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
    estimator: str | None = None,
    idw_power: float = CorrectionSettings.idw_power,
    quantiles: Iterable[float] | None = None,
    draws: int | None = None,
    seed: int = CorrectionSettings.seed,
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
        rank, as in Vogl et al. (2012), and loses rain. By default "mean", or what the model's
        preset says.
    idw_power
        The power of the distance in Multiple Theta.
    quantiles
        Probabilities, such as [0.05, 0.5, 0.95], at which to give the conditional distribution.
    draws, seed
        Take the expectation from this many seeded random draws, as the paper does with 100,
        instead of by quadrature.

    Returns
    -------
    xarray.Dataset
        ``precipitation (time, y, x)`` in mm, and its ``quality_flag``, chunked like the radar.
        Missing stays missing, and radar below the wet threshold becomes 0. With `quantiles`,
        also ``precipitation_quantile (quantile, time, y, x)``.
    """
    if not isinstance(model, Model):
        raise RadcopError(f"model is a {type(model).__name__}; pass what fit or Model.open returns")
    fitted_with = settings_of(model)
    settings = CorrectionSettings.from_options(
        fitted_with,
        method=method,
        estimator=estimator,
        idw_power=idw_power,
        quantiles=quantiles,
        draws=draws,
        seed=seed,
    )
    radar = on_model_step(open_radar(radar), model)
    parameters = select_cells_of(radar, model.dataset)
    cubes = _by_season(radar, parameters, settings, fitted_with)
    corrected = xr.Dataset(
        {
            "precipitation": (radar.dims, cubes.rain, _RAIN_ATTRIBUTES),
            "quality_flag": (radar.dims, cubes.flags, flag_attributes()),
        },
        {dim: radar[dim].variable for dim in radar.dims},
        describe("corrected", asdict(fitted_with) | asdict(settings)),
    )
    if settings.quantiles:
        corrected.coords["quantile"] = ("quantile", list(settings.quantiles), {"units": "1"})
        described = _RAIN_ATTRIBUTES | {"long_name": "conditional quantile of the rainfall"}
        stacked = da.stack(cubes.quantiles)
        corrected["precipitation_quantile"] = (("quantile", *radar.dims), stacked, described)
    return remember(with_crs_of(radar, corrected), origins(radar, parameters))


def _by_season(
    radar: xr.DataArray, model: xr.Dataset, settings: CorrectionSettings, fitted_with: FitSettings
) -> Cubes:
    """Correct each run of steps with its season's model."""
    threshold = fitted_with.wet_threshold
    if not fitted_with.seasons:
        return correct_cube(radar, model, settings, threshold)
    season = season_of_steps(radar, fitted_with.seasons)
    cubes = {
        index: correct_cube(radar, model.isel(season=index), settings, threshold)
        for index in np.unique(season)
    }
    borders = [0, *np.flatnonzero(np.diff(season)) + 1, len(season)]
    runs = []
    for start, stop in itertools.pairwise(borders):
        flags, rain, quantiles = cubes[season[start]]
        runs.append([cube[start:stop] for cube in (flags, rain, *quantiles)])
    flags, rain, *quantiles = (
        da.concatenate(parts).rechunk(radar.data.chunks) for parts in zip(*runs, strict=True)
    )
    return Cubes(flags, rain, quantiles)


def on_model_step(
    radar: xr.DataArray, model: Model, min_coverage: float | None = None
) -> xr.DataArray:
    """Sum the radar to the step that the model was fitted on."""
    step, own_step = step_of_model(model), step_of(radar)
    if step % own_step:
        raise RadcopError(
            f"the model was fitted on steps of {describe_step(step)}, and the radar's steps of "
            f"{describe_step(own_step)} do not add up to those; fit a model at the radar's step"
        )
    # The model holds for any clock, but its own gives intervals that match the gauges'.
    offset = (pd.Timestamp(model.dataset.attrs["calibration_end"]) - EPOCH) % step
    fits_clock = not (offset - offset_of(radar)) % own_step
    return to_step(radar, step, offset=offset if fits_clock else None, min_coverage=min_coverage)
