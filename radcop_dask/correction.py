"""Correcting radar with a model: checking and cleaning the inputs, and applying a method."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import NamedTuple

import pandas as pd
import xarray as xr

from radcop_dask.engine.chunks import split_for_workers
from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.opening import open_gauges
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.sources import origins, with_sources
from radcop_dask.io.steps import EPOCH, describe_step, offset_of, step_of, to_step
from radcop_dask.io.store.fingerprint import digest_of_loaded
from radcop_dask.io.store.opening import CORRECTED_KIND, describe
from radcop_dask.methods.cleaning import CleanRadar, clean_gauges
from radcop_dask.methods.conditional.climatology import RadarClimatology
from radcop_dask.methods.conditional.cubes import Conditioned, conditional_cubes
from radcop_dask.methods.results import Cubes, label
from radcop_dask.methods.settings import CONDITIONAL, CorrectionSettings
from radcop_dask.methods.theta.cubes import theta_cubes
from radcop_dask.model import (
    Model,
    digest_of_model,
    require_model,
    require_theta_maps,
    settings_of,
    step_of_model,
)
from radcop_dask.options import IDW_POWER, QC, SEED
from radcop_dask.preprocess.collocation import Collocation, collocate
from radcop_dask.preprocess.geometry import select_cells_of
from radcop_dask.qc.findings import read_findings

# Screening one gauge takes as much memory as correcting this many cells.
_VALUES_PER_GAUGE = 8


class Correction(NamedTuple):
    """The lazy results of a correction, before they are labelled.

    `radar` is in the results' chunks, and only the conditional method gives `conditioned`.
    `digests` identify the model and the gauges, and `removed` is the attribute on gauge values left
    out.
    """

    radar: xr.DataArray
    cubes: Cubes
    conditioned: Conditioned | None
    digests: dict[str, str]
    removed: dict[str, str]


def correct(
    radar: xr.DataArray,
    model: Model,
    *,
    gauges: xr.DataArray | None = None,
    method: str | None = None,
    quantiles: Iterable[float] | None = None,
    thresholds: Iterable[float] | None = None,
    estimator: str | None = None,
    idw_power: float = IDW_POWER.default,
    draws: int | None = None,
    seed: int = SEED.default,
    qc: bool = QC.default,
) -> xr.Dataset:
    """Correct radar of any period, lazily.

    Parameters
    ----------
    radar
        As `open_radar` returns it, on the model's grid or a part of it. A finer step is summed to
        the model's.
    model
        From `fit` or `Model.open`.
    gauges
        The gauges of the radar's period, for the conditional method. They may come and go, and
        need not be those of the fit.
    method
        "conditional" uses the same step's gauges, and is the default with `gauges`.
        "maximum-theta", the default otherwise and with the paper's preset, uses the climate of
        each cell's most dependent gauge. "multiple-theta" weights those of all its gauges.
    quantiles
        Probabilities, such as [0.05, 0.5, 0.95], at which to give each cell's distribution.
    thresholds
        Amounts in mm whose probability of being exceeded to give. Conditional method only.
    estimator
        Of the theta methods: "mean" is the expected amount, and keeps totals. "rank-mean" is the
        amount at the expected rank, as in Vogl et al. (2012), and loses rain. By default "mean",
        or what the model's preset says.
    idw_power
        The power in the theta methods' inverse distance weights.
    draws, seed
        Take the theta methods' expectation from this many seeded random draws, as the paper does
        with 100, instead of by quadrature.
    qc
        Replace and flag radar spikes, treat the model's blind cells, and leave out false gauge
        values.

    Returns
    -------
    xarray.Dataset
        ``precipitation (time, y, x)`` in mm and its ``quality_flag``, chunked like the radar, and
        on request ``precipitation_quantile`` and ``exceedance_probability``. Missing radar stays
        missing.
    """
    settings = CorrectionSettings.from_options(
        settings_of(require_model(model)),
        method=method,
        has_gauges=gauges is not None,
        quantiles=quantiles,
        thresholds=thresholds,
        estimator=estimator,
        idw_power=idw_power,
        draws=draws,
        seed=seed,
        qc=qc,
    )
    radar = on_model_step(open_radar(radar), model)
    return corrected_cube(radar, model, None if gauges is None else open_gauges(gauges), settings)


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
    # The model is valid at any offset of the steps, but its own offset matches the gauges' steps.
    offset = (pd.Timestamp(model.dataset.attrs["calibration_end"]) - EPOCH) % step
    can_align = not (offset - offset_of(radar)) % own_step
    return to_step(radar, step, offset=offset if can_align else None, min_coverage=min_coverage)


def collocate_for(model: Model, radar: xr.DataArray, gauges: xr.DataArray) -> Collocation:
    """Collocate gauges with radar at the model's step. Refuse another grid or coarser gauges."""
    select_cells_of(radar, model.dataset)  # Another grid is the likelier cause of no overlap.
    if step_of(gauges) > step_of(radar):
        raise RadcopError(
            f"gauges with steps of {describe_step(step_of(gauges))} cannot correct steps of "
            f"{describe_step(step_of(radar))}; fit a model at the gauges' step, or leave them out"
        )
    return collocate(radar, gauges).warn_of_outside()


def corrected_cube(
    radar: xr.DataArray,
    model: Model,
    gauges: xr.DataArray | None,
    settings: CorrectionSettings,
    collocation: Collocation | None = None,
) -> xr.Dataset:
    """Do what `correct` does, on normalised inputs with the radar at the model's step.

    `collocation` is that of these inputs, where the caller has it already.
    """
    if collocation is None and gauges is not None and settings.method == CONDITIONAL:
        collocation = collocate_for(model, radar, gauges)
    radar, cubes, _, digests, removed = correction_of(radar, model, collocation, settings)
    corrected = label(cubes, radar, settings)
    options = asdict(settings_of(model)) | asdict(settings)
    corrected.attrs = describe(CORRECTED_KIND, options, **digests) | removed
    sources = origins(radar, model.dataset, *([] if gauges is None else [gauges]))
    return with_sources(corrected, sources)


def correction_of(
    radar: xr.DataArray, model: Model, collocation: Collocation | None, settings: CorrectionSettings
) -> Correction:
    """Clean the inputs and apply the method, as `corrected_cube` does, but label nothing."""
    per_step = 0 if collocation is None else _VALUES_PER_GAUGE * collocation.given.sizes["station"]
    radar = radar.copy(data=split_for_workers(radar.data, per_step))
    dataset, fitted_with = model.dataset, settings_of(model)
    digests = {"model": digest_of_model(model)}
    cells = select_cells_of(radar, dataset)
    clean = CleanRadar(radar)
    if settings.qc:
        clean = CleanRadar.of(radar, RadarClimatology.read(cells, qc=True).blind)
    if collocation is None or settings.method != CONDITIONAL:
        maps = require_theta_maps(cells)
        cubes = theta_cubes(clean.without_blind_cells, maps, settings, fitted_with)
        return Correction(radar, clean.flagged(cubes), None, digests, {})

    gauges = collocation.record
    digests["gauges"] = digest_of_loaded(gauges)
    removed: dict[str, str] = {}
    if settings.qc:
        gauges, removed = clean_gauges(gauges, radar, read_findings(dataset))
    cubes, conditioned = conditional_cubes(clean.despiked, gauges, dataset, settings, fitted_with)
    return Correction(radar, clean.flagged(cubes), conditioned, digests, removed)
