"""Checking an ensemble's inputs, and laying its members out."""

from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import Location
from radcop_dask.io.gauges.opening import open_gauges
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.sources import origins, remember
from radcop_dask.io.steps import STEP_ATTRIBUTE, describe_step, step_of
from radcop_dask.methods.correction import on_model_step, require_model
from radcop_dask.methods.ensembles.cubes import in_whole_maps, repeat_radar
from radcop_dask.methods.ensembles.drawing import (
    Drawn,
    Inputs,
    conditional_members,
    perturbed_members,
)
from radcop_dask.methods.ensembles.parameters import open_parameters
from radcop_dask.methods.ensembles.settings import EnsembleSettings
from radcop_dask.methods.model import Model, settings_of
from radcop_dask.methods.results import Cubes, label
from radcop_dask.methods.settings import CONDITIONAL, CorrectionSettings
from radcop_dask.prepare.alignment import on_one_step


def ensemble(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    *,
    members: int,
    method: str = EnsembleSettings.method,
    model: Model | None = None,
    parameters: xr.Dataset | Location | None = None,
    seed: int = EnsembleSettings.seed,
    wet_threshold: float = EnsembleSettings.wet_threshold,
    qc: bool = EnsembleSettings.qc,
) -> xr.Dataset:
    """Draw plausible rain fields. The call fits their parameters, and the fields stay lazy.

    Parameters
    ----------
    radar, gauges
        As for `fit`.
    members
        The number of fields for each step, from 1 to 10,000. More members leave the first as they
        are.
    method
        "conditional" draws from the conditional method's distributions, with errors that are
        correlated in space and time. "gaussian" and "student" are the generators of AghaKouchak et
        al. (2010), which perturb the radar and reproduce the gauges.
    model
        From `fit` or `Model.open`, for the conditional method. Without it, one is fitted.
    parameters
        An earlier ensemble or its store, whose fitted parameters to use instead of fitting any.
        The conditional method also needs that ensemble's `model`.
    seed
        Chooses the random numbers.
    wet_threshold
        The least amount that counts as rain, in mm per step. A `model` has its own.
    qc
        Leave out false gauge values, mend radar spikes and treat blind cells, as `correct` does.

    Returns
    -------
    xarray.Dataset
        ``precipitation (member, time, y, x)`` in mm, ``quality_flag (time, y, x)``, and the fitted
        parameters as small variables. Missing radar stays missing.
    """
    settings = EnsembleSettings(members, method, seed, wet_threshold, qc)
    inputs = _checked(radar, gauges, model, parameters, settings)
    draw = conditional_members if method == CONDITIONAL else perturbed_members
    return _labelled(draw(inputs), inputs)


def outline_ensemble(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    model: Model | None,
    parameters: Location | None,
    settings: EnsembleSettings,
) -> xr.Dataset:
    """Check what `ensemble` is given, and return a stand-in with its chunks, without any fit."""
    inputs = _checked(radar, gauges, model, parameters, settings)
    maps = in_whole_maps(inputs.radar)
    members, flags = repeat_radar(maps, settings.members), da.zeros_like(maps.data, np.uint16)
    return _labelled(Drawn(members, flags, xr.Dataset(), {}), inputs)


def _checked(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    model: Model | None,
    parameters: xr.Dataset | Location | None,
    settings: EnsembleSettings,
) -> Inputs:
    radar, gauges = open_radar(radar), open_gauges(gauges)
    sources = origins(radar, gauges)
    if model is None:
        radar = on_one_step(radar, gauges)[0]
    else:
        settings = _with_threshold_of(require_model(model), settings)
        radar, sources = on_model_step(radar, model), origins(*sources, model.dataset)
    earlier = None if parameters is None else open_parameters(parameters, settings, radar)
    return Inputs(radar, gauges, model, earlier, settings, sources)


def _with_threshold_of(model: Model, settings: EnsembleSettings) -> EnsembleSettings:
    if settings.method != CONDITIONAL:
        raise RadcopError(
            f"the {settings.method} method works on the radar as it is, without a model; leave out "
            "model (--model), or use the conditional method"
        )
    own = settings_of(model).wet_threshold
    if settings.wet_threshold not in (own, EnsembleSettings.wet_threshold):
        raise RadcopError(
            f"the model was fitted with a wet threshold of {own:g}; leave out wet_threshold "
            "(--wet-threshold), or fit a model with yours"
        )
    return replace(settings, wet_threshold=own)


def _labelled(drawn: Drawn, inputs: Inputs) -> xr.Dataset:
    radar = inputs.radar
    flags = drawn.flags.rechunk(drawn.members.chunks[1:], method="tasks")
    result = label(Cubes(flags, radar.data), radar, CorrectionSettings())
    rain = result["precipitation"].variable
    attrs = rain.attrs | {"long_name": "plausible rainfall, given radar and gauges"}
    result["precipitation"] = xr.Variable(
        ("member", *rain.dims), drawn.members, attrs, rain.encoding
    )
    result["member"] = "member", np.arange(len(drawn.members)), {"standard_name": "realization"}
    result.attrs = drawn.attrs | {STEP_ATTRIBUTE: describe_step(step_of(radar))}
    return remember(result.assign(drawn.fitted.data_vars), inputs.sources)
