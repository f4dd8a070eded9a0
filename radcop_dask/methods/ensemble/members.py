"""`ensemble`: from the inputs, through the fit, to lazy members."""

import math
from dataclasses import asdict, replace
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.correction import collocate_for, correction_of, on_model_step
from radcop_dask.engine.batches import plan_batches, run_batches
from radcop_dask.errors import RadcopError
from radcop_dask.fitting import fit_model
from radcop_dask.io.gauges.merging import merge
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import Location, origins, with_sources
from radcop_dask.io.steps import STEP_ATTRIBUTE, describe_step, step_numbers, step_of
from radcop_dask.io.store.fingerprint import digest_of_loaded
from radcop_dask.io.store.opening import describe
from radcop_dask.io.store.write import is_appended_to
from radcop_dask.methods.cleaning import CleanRadar
from radcop_dask.methods.conditional.cubes import Conditioning
from radcop_dask.methods.ensemble.cubes import (
    draw_conditional,
    draw_perturbed,
    in_whole_maps,
    repeat_radar,
)
from radcop_dask.methods.ensemble.fit import (
    ENSEMBLE,
    EnsembleSettings,
    ErrorFit,
    GaugePredictor,
    NoiseFit,
    fit_errors,
    fit_noise,
    open_parameters,
    wet_only,
    wettest_steps,
)
from radcop_dask.methods.ensemble.options import METHOD, SEED
from radcop_dask.methods.results import Cubes, QualityFlag, label
from radcop_dask.methods.settings import CONDITIONAL, CorrectionSettings
from radcop_dask.model import Model, require_model, settings_of, step_of_model
from radcop_dask.numerics.arrays import Mask
from radcop_dask.options import MODEL, QC, WET_THRESHOLD
from radcop_dask.preprocess.collocation import Collocation, collocate, on_one_step, on_times
from radcop_dask.preprocess.geometry import gauge_points, select_cells_of
from radcop_dask.preprocess.networks import Inputs
from radcop_dask.qc.control import run_quality_control


class _Inputs(NamedTuple):
    """The checked inputs. `radar` is at the result's step, and `earlier` holds given parameters."""

    radar: xr.DataArray
    collocation: Collocation
    model: Model | None
    earlier: xr.Dataset | None
    settings: EnsembleSettings
    sources: tuple[str, ...]


class _LazyEnsemble(NamedTuple):
    """The lazy members and flags, the fitted parameters, and the result's attributes."""

    members: da.Array
    flags: da.Array
    fitted: xr.Dataset
    attrs: dict[str, object]


@with_storage_options
def ensemble(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    *,
    members: int,
    method: str = METHOD.default,
    model: Model | None = None,
    parameters: xr.Dataset | Location | None = None,
    seed: int = SEED.default,
    wet_threshold: float = WET_THRESHOLD.default,
    qc: bool = QC.default,
    append_to: Location | None = None,
) -> xr.Dataset:
    """Draw many rain fields that are all plausible, given the radar and the gauges.

    The call fits the ensemble's parameters. The fields are computed only when they are written or
    used.

    Parameters
    ----------
    radar, gauges
        As for `fit`.
    members
        The number of fields for each step, from 1 to 10,000. Asking for more members does not
        change the earlier ones.
    method
        "conditional" draws from the conditional method's distributions, with errors that are
        correlated in space and time. "gaussian" and "student" are the generators of AghaKouchak et
        al. (2010), which perturb the radar and reproduce the gauges.
    model
        From `fit` or `Model.open`, for the conditional method. Without it, one is fitted.
    parameters
        An earlier ensemble or its store. Its fitted parameters are used, and none are fitted. The
        conditional method also needs that ensemble's `model`.
    seed
        Fixes the random numbers.
    wet_threshold
        The least amount that counts as rain, in mm per step. A `model` has its own.
    qc
        Run quality control on the gauges and the radar, as in `correct`.
    append_to
        The store that `write` will append the result to. If it exists, its parameters are used,
        so that the new steps continue its members. The conditional method then needs a `model`.

    Returns
    -------
    xarray.Dataset
        ``precipitation (member, time, y, x)`` in mm, ``quality_flag (time, y, x)``, and the fitted
        parameters as small variables. Missing radar stays missing.

    References
    ----------
    AghaKouchak, A., Bárdossy, A. and Habib, E. (2010). Copula-based uncertainty modelling:
    application to multisensor precipitation estimates. Hydrological Processes, 24, 2111-2124.
    https://doi.org/10.1002/hyp.7632

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> model = rc.fit(archive.radar, archive.gauges)
    >>> fields = rc.ensemble(archive.radar, archive.gauges, members=5, model=model)
    >>> dict(fields["precipitation"].sizes)
    {'member': 5, 'time': 1000, 'y': 20, 'x': 20}
    """
    settings = EnsembleSettings(members, method, seed, wet_threshold, qc)
    inputs = _checked_inputs(radar, gauges, model, parameters, append_to, settings)
    draw = _conditional_members if method == CONDITIONAL else _perturbed_members
    return _labelled(draw(inputs), inputs)


def dry_run_ensemble(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    model: Model | None,
    parameters: Location | None,
    append_to: Location | None,
    settings: EnsembleSettings,
) -> xr.Dataset:
    """Check the inputs of `ensemble`, and return a placeholder with its chunks. Fit nothing."""
    inputs = _checked_inputs(radar, gauges, model, parameters, append_to, settings)
    maps = in_whole_maps(inputs.radar)
    members, flags = repeat_radar(maps, settings.members), da.zeros_like(maps.data, np.uint16)
    return _labelled(_LazyEnsemble(members, flags, xr.Dataset(), {}), inputs)


def check_appendable(settings: EnsembleSettings, *, has_model: bool) -> None:
    """Refuse to append members for which each call would fit another model."""
    if settings.method == CONDITIONAL and not has_model:
        raise RadcopError(
            "appending needs the same model every time; fit one first, and set ", MODEL
        )


def _checked_inputs(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    model: Model | None,
    parameters: xr.Dataset | Location | None,
    append_to: Location | None,
    settings: EnsembleSettings,
) -> _Inputs:
    """Open and collocate the inputs, and refuse options that do not go together."""
    if append_to is not None:
        check_appendable(settings, has_model=model is not None)
        if parameters is None and is_appended_to(append_to, overwrite=False, append=True):
            parameters = append_to
    opened = Inputs.opened(radar, gauges)
    step = None if model is None else step_of_model(require_model(model))
    if not opened.have_common_sums() or (step and max(map(step_of, opened.networks)) > step):
        raise RadcopError(
            "an ensemble cannot split the gauges' totals over shorter steps; pass gauges of one "
            "reading hour, and with a model only those that measure its step"
        )
    radar, gauges = opened.radar, merge(opened.networks)
    sources = origins(radar, gauges)
    if model is None:
        radar = on_one_step(radar, gauges)[0]
        collocation = collocate(radar, gauges).warn_of_outside()
    else:
        settings = _with_threshold_of(model, settings)
        radar, sources = on_model_step(radar, model), origins(*sources, model.dataset)
        collocation = collocate_for(model, radar, [gauges])
    earlier = None if parameters is None else open_parameters(parameters, settings, radar)
    return _Inputs(radar, collocation, model, earlier, settings, sources)


def _with_threshold_of(model: Model, settings: EnsembleSettings) -> EnsembleSettings:
    """Adopt the model's wet threshold. Refuse another one, or a method that takes no model."""
    if settings.method != CONDITIONAL:
        raise RadcopError(
            f"the {settings.method} method works on the radar as it is, without a model; "
            "leave out ",
            MODEL,
            ", or use the conditional method",
        )
    own = settings_of(model).wet_threshold
    if settings.wet_threshold not in (own, WET_THRESHOLD.default):
        raise RadcopError(
            f"the model was fitted with a wet threshold of {own:g}; leave out ",
            WET_THRESHOLD,
            ", or fit a model with yours",
        )
    return replace(settings, wet_threshold=own)


def _conditional_members(inputs: _Inputs) -> _LazyEnsemble:
    """Fit what is not given, and draw from the conditional method's distributions."""
    radar, collocation, model, earlier, settings, _ = inputs
    model = model or fit_model(collocation, settings.for_fit())
    maps, options = in_whole_maps(radar), CorrectionSettings(method=CONDITIONAL, qc=settings.qc)
    _, cubes, conditioned, digests, removed = correction_of(
        maps, model, collocation, options, with_distribution=True
    )
    assert conditioned is not None
    fitted = _fit_noise(conditioned) if earlier is None else NoiseFit.read(earlier)
    members = draw_conditional(maps, conditioned, fitted, settings)
    attrs = describe(ENSEMBLE, asdict(settings), **digests) | removed
    return _LazyEnsemble(members, cubes.flags, fitted.labelled(), attrs)


def _fit_noise(conditioned: Conditioning) -> NoiseFit:
    """Read the gauges' cells at the wettest steps, each chunk once, and fit to those."""
    radar, gauges, sqrt_values = conditioned.radar, conditioned.gauges, conditioned.sqrt_values
    assert gauges is not None
    assert sqrt_values is not None
    steps, fitted = wettest_steps(gauges.measured.values), conditioned.predictor
    chunk = np.searchsorted(np.cumsum(sqrt_values.chunks[0]), steps, side="right")
    batches = plan_batches(np.unique(chunk).tolist(), math.prod(radar.data.numblocks[1:]))
    read = run_batches(
        "Fitting the ensemble", batches, lambda batch: [sqrt_values[steps[np.isin(chunk, batch)]]]
    )
    screened = np.concatenate([values for _, (values,) in read])
    climatology = conditioned.climatology.at(*gauges.centres)
    predictor = GaugePredictor(fitted.regression, fitted.network, climatology)
    return fit_noise(predictor, screened, step_numbers(radar)[steps])


def _perturbed_members(inputs: _Inputs) -> _LazyEnsemble:
    """Run quality control, fit unless parameters are given, and draw with the paper's generator."""
    radar, collocation, _, earlier, settings, _ = inputs
    threshold, qc = settings.wet_threshold, settings.qc
    controlled = run_quality_control(collocation, threshold, qc=qc)
    aligned, blind = controlled.aligned, controlled.blind
    rain, cells = aligned.gauges.values, wet_only(aligned.radar_at_gauges.values, threshold)
    if earlier is None:
        fitted = fit_errors(rain, cells, gauge_points(collocation.gauges), settings.method)
    else:
        fitted, blind = ErrorFit.read(earlier), blind | _blind_in(earlier, radar)
    maps = in_whole_maps(radar)
    clean = CleanRadar.of(maps, blind) if qc else CleanRadar(maps)
    gauges = on_times(collocation.gauges.copy(data=rain), radar)
    members = draw_perturbed(clean.without_blind_cells, gauges, fitted, settings)
    flags = clean.flagged(Cubes(da.zeros_like(maps.data, np.uint16), maps.data)).flags
    attrs = describe(ENSEMBLE, asdict(settings), gauges=digest_of_loaded(collocation.record))
    return _LazyEnsemble(members, flags, fitted.labelled(), attrs)


def _blind_in(earlier: xr.Dataset, radar: xr.DataArray) -> Mask:
    """Return an earlier ensemble's blind cells, since one event is too short to reveal them."""
    try:
        flags = select_cells_of(radar, earlier)["quality_flag"]
    except (RadcopError, KeyError):  # The parameters may come with another grid, or with none.
        return np.zeros(radar.shape[1:], bool)
    return flags[-1].values & QualityFlag.BLIND_CELL.value > 0


def _labelled(drawn: _LazyEnsemble, inputs: _Inputs) -> xr.Dataset:
    radar = inputs.radar
    flags = drawn.flags.rechunk(drawn.members.chunks[1:], method="tasks")
    result = label(Cubes(flags, radar.data), radar, CorrectionSettings())
    rain = result["precipitation"].variable
    attrs = rain.attrs | {"long_name": "plausible rainfall, given radar and gauges"}
    result["precipitation"] = xr.Variable(
        ("member", *rain.dims), drawn.members, attrs, rain.encoding
    )
    result["member"] = (
        "member",
        np.arange(len(drawn.members)),
        {"standard_name": "realization", "units": "1"},
    )
    result.attrs = drawn.attrs | {STEP_ATTRIBUTE: describe_step(step_of(radar))}
    return with_sources(result.assign(drawn.fitted.data_vars), inputs.sources)
