"""Fitting an ensemble, and laying its members out."""

from dataclasses import asdict
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.batches import run_batches
from radcop_dask.errors import RadcopError
from radcop_dask.io.access import Location
from radcop_dask.io.chunks import split_for_workers
from radcop_dask.io.gauges.opening import open_gauges
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.sources import origins, remember
from radcop_dask.io.steps import STEP_ATTRIBUTE, describe_step, step_of
from radcop_dask.io.stores import describe
from radcop_dask.io.writing.fingerprint import digest_of_loaded
from radcop_dask.methods.cleaning import CleanRadar
from radcop_dask.methods.conditional.cubes import Conditioned
from radcop_dask.methods.correction import correction_of, on_model_step, require_model
from radcop_dask.methods.ensembles.calibration import (
    Predictor,
    fit_errors,
    fit_noise,
    wet_only,
    wettest_runs,
)
from radcop_dask.methods.ensembles.cubes import draw_conditional, draw_perturbed, step_numbers
from radcop_dask.methods.ensembles.parameters import ENSEMBLE, ErrorFit, NoiseFit, open_parameters
from radcop_dask.methods.ensembles.settings import EnsembleSettings
from radcop_dask.methods.fitting import fit_model
from radcop_dask.methods.kriging import gauge_points
from radcop_dask.methods.model import Model, settings_of
from radcop_dask.methods.results import Cubes, label
from radcop_dask.methods.theta.settings import CONDITIONAL, CorrectionSettings
from radcop_dask.prepare.alignment import meet, on_one_step, on_times
from radcop_dask.prepare.quality.control import control_and_warn


class _Drawn(NamedTuple):
    """The lazy members and flags, what was fitted, and the result's attributes."""

    members: da.Array
    flags: da.Array
    fitted: NoiseFit | ErrorFit
    attrs: dict[str, object]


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
    radar, gauges = open_radar(radar), open_gauges(gauges)
    sources = origins(radar, gauges)
    if model is None:
        radar = on_one_step(radar, gauges)[0]
    else:
        _check_model(require_model(model), settings)
        radar, sources = on_model_step(radar, model), origins(*sources, model.dataset)
    earlier = None if parameters is None else open_parameters(parameters, method, radar)
    if method == CONDITIONAL:
        model = model or fit_model(radar, gauges, settings.for_fit(), store=None, overwrite=False)
        drawn = _conditional(radar, gauges, model, earlier, settings)
    else:
        drawn = _perturbed(radar, gauges, earlier, settings)
    return remember(_labelled(drawn, radar), sources)


def _check_model(model: Model, settings: EnsembleSettings) -> None:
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


def _conditional(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    model: Model,
    earlier: xr.Dataset | None,
    settings: EnsembleSettings,
) -> _Drawn:
    options = CorrectionSettings(method=CONDITIONAL, qc=settings.qc)
    _, cubes, conditioned, digests, removed = correction_of(radar, model, gauges, options)
    assert conditioned is not None
    fitted = _fit_noise(conditioned) if earlier is None else NoiseFit.read(earlier)
    members = draw_conditional(conditioned, fitted, settings)
    stated = asdict(settings) | {"wet_threshold": settings_of(model).wet_threshold}
    return _Drawn(members, cubes.flags, fitted, describe(ENSEMBLE, stated, **digests) | removed)


def _fit_noise(conditioned: Conditioned) -> NoiseFit:
    """Read the gauges' cells in the wettest runs of steps, and fit to those."""
    _, roots, link, network, sight, (radar, gauges, _, y, x) = conditioned
    runs, numbers = wettest_runs(gauges.values), step_numbers(radar)
    read = run_batches("Fitting the ensemble", runs, lambda run: [roots[run]])
    screened = np.concatenate([values for _, (values,) in read])
    seen = sight.at(y[gauges["row"].values], x[gauges["column"].values])
    steps = np.concatenate([numbers[run] for run in runs])
    return fit_noise(Predictor(link, network, seen), screened, steps)


def _perturbed(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    earlier: xr.Dataset | None,
    settings: EnsembleSettings,
) -> _Drawn:
    met, threshold, qc = meet(radar, gauges).warn_of_outside(), settings.wet_threshold, settings.qc
    aligned, blind, _ = control_and_warn(met, met.survey(threshold, qc=qc), threshold, qc=qc)
    rain, cells = aligned.gauges.values, wet_only(aligned.at_gauges.values, threshold)
    if earlier is None:
        fitted = fit_errors(rain, cells, gauge_points(met.gauges), settings.method)
    else:
        fitted = ErrorFit.read(earlier)
    radar = radar.copy(data=split_for_workers(radar.data, met.gauges.sizes["station"]))
    clean = CleanRadar.of(radar, blind) if qc else CleanRadar(radar)
    trusted = on_times(met.gauges.copy(data=rain), radar)
    members = draw_perturbed(clean.seeing, trusted, fitted, settings)
    flags = clean.flagged(Cubes(da.zeros_like(radar.data, np.uint16), radar.data)).flags
    attrs = describe(ENSEMBLE, asdict(settings), gauges=digest_of_loaded(met.record))
    return _Drawn(members, flags, fitted, attrs)


def _labelled(drawn: _Drawn, radar: xr.DataArray) -> xr.Dataset:
    flags = drawn.flags.rechunk(drawn.members.chunks[1:], method="tasks")
    result = label(Cubes(flags, radar.data), radar, CorrectionSettings())
    rain = result["precipitation"].variable
    attrs = rain.attrs | {"long_name": "plausible rainfall, given radar and gauges"}
    result["precipitation"] = xr.Variable(
        ("member", *rain.dims), drawn.members, attrs, rain.encoding
    )
    result["member"] = "member", np.arange(len(drawn.members)), {"standard_name": "realization"}
    result.attrs = drawn.attrs | {STEP_ATTRIBUTE: describe_step(step_of(radar))}
    return result.assign(drawn.fitted.labelled().data_vars)
