"""Each method's way from its inputs, through the fit, to lazy members."""

import math
from dataclasses import asdict
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.batches import plan_batches, run_batches
from radcop_dask.errors import RadcopError
from radcop_dask.io.steps import step_numbers
from radcop_dask.io.stores import describe
from radcop_dask.io.writing.fingerprint import digest_of_loaded
from radcop_dask.methods.cleaning import CleanRadar
from radcop_dask.methods.conditional.cubes import Conditioned
from radcop_dask.methods.correction import correction_of
from radcop_dask.methods.ensembles.calibration import (
    Predictor,
    fit_errors,
    fit_noise,
    wet_only,
    wettest_steps,
)
from radcop_dask.methods.ensembles.cubes import draw_conditional, draw_perturbed, in_whole_maps
from radcop_dask.methods.ensembles.parameters import ENSEMBLE, ErrorFit, NoiseFit
from radcop_dask.methods.ensembles.settings import EnsembleSettings
from radcop_dask.methods.fitting import fit_model
from radcop_dask.methods.flags import QualityFlag
from radcop_dask.methods.model import Model
from radcop_dask.methods.results import Cubes
from radcop_dask.methods.settings import CONDITIONAL, CorrectionSettings
from radcop_dask.prepare.alignment import meet, on_times
from radcop_dask.prepare.geometry import gauge_points, select_cells_of
from radcop_dask.prepare.quality.control import control_and_warn
from radcop_dask.stats.arrays import Mask


class Inputs(NamedTuple):
    """What goes together: radar on the result's step, and any model and earlier ensemble."""

    radar: xr.DataArray
    gauges: xr.DataArray
    model: Model | None
    earlier: xr.Dataset | None
    settings: EnsembleSettings
    sources: tuple[str, ...]


class Drawn(NamedTuple):
    """The lazy members and flags, what was fitted, and the result's attributes."""

    members: da.Array
    flags: da.Array
    fitted: xr.Dataset
    attrs: dict[str, object]


def conditional_members(inputs: Inputs) -> Drawn:
    """Fit what is not given, and draw from the conditional method's distributions."""
    radar, gauges, model, earlier, settings, _ = inputs
    model = model or fit_model(radar, gauges, settings.for_fit(), store=None, overwrite=False)
    maps, options = in_whole_maps(radar), CorrectionSettings(method=CONDITIONAL, qc=settings.qc)
    _, cubes, conditioned, digests, removed = correction_of(maps, model, gauges, options)
    assert conditioned is not None
    fitted = _fit_noise(conditioned) if earlier is None else NoiseFit.read(earlier)
    members = draw_conditional(maps, conditioned, fitted, settings)
    attrs = describe(ENSEMBLE, asdict(settings), **digests) | removed
    return Drawn(members, cubes.flags, fitted.labelled(), attrs)


def perturbed_members(inputs: Inputs) -> Drawn:
    """Survey the radar, fit unless parameters are given, and draw with the paper's generator."""
    radar, gauges, _, earlier, settings, _ = inputs
    met, threshold, qc = meet(radar, gauges).warn_of_outside(), settings.wet_threshold, settings.qc
    aligned, blind, _ = control_and_warn(met, met.survey(threshold, qc=qc), threshold, qc=qc)
    rain, cells = aligned.gauges.values, wet_only(aligned.at_gauges.values, threshold)
    if earlier is None:
        fitted = fit_errors(rain, cells, gauge_points(met.gauges), settings.method)
    else:
        fitted, blind = ErrorFit.read(earlier), blind | _blind_in(earlier, radar)
    maps = in_whole_maps(radar)
    clean = CleanRadar.of(maps, blind) if qc else CleanRadar(maps)
    trusted = on_times(met.gauges.copy(data=rain), radar)
    members = draw_perturbed(clean.seeing, trusted, fitted, settings)
    flags = clean.flagged(Cubes(da.zeros_like(maps.data, np.uint16), maps.data)).flags
    attrs = describe(ENSEMBLE, asdict(settings), gauges=digest_of_loaded(met.record))
    return Drawn(members, flags, fitted.labelled(), attrs)


def _fit_noise(conditioned: Conditioned) -> NoiseFit:
    """Read the gauges' cells at the wettest steps, each chunk once, and fit to those."""
    _, roots, link, network, sight, (radar, gauges, _, y, x) = conditioned
    steps = wettest_steps(gauges.values)
    chunk = np.searchsorted(np.cumsum(roots.chunks[0]), steps, side="right")
    batches = plan_batches(np.unique(chunk).tolist(), math.prod(radar.data.numblocks[1:]))
    read = run_batches(
        "Fitting the ensemble", batches, lambda batch: [roots[steps[np.isin(chunk, batch)]]]
    )
    screened = np.concatenate([values for _, (values,) in read])
    seen = sight.at(y[gauges["row"].values], x[gauges["column"].values])
    return fit_noise(Predictor(link, network, seen), screened, step_numbers(radar)[steps])


def _blind_in(earlier: xr.Dataset, radar: xr.DataArray) -> Mask:
    """Return the cells that an earlier ensemble knew to be blind. One event cannot show them."""
    try:
        flags = select_cells_of(radar, earlier)["quality_flag"]
    except (RadcopError, KeyError):  # Parameters also serve on another grid, or without their own.
        return np.zeros(radar.shape[1:], bool)
    return flags[-1].values & QualityFlag.BLIND_CELL.value > 0
