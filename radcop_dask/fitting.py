"""Fitting a model to a radar archive and its gauges, and estimating what that takes."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.engine.batches import plan_batches
from radcop_dask.engine.budget import IDLE_BYTES
from radcop_dask.engine.writer import chunk_lengths
from radcop_dask.errors import RadcopWarning, message_of
from radcop_dask.io.fields import FieldSource
from radcop_dask.io.labels import with_long_names
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import Location, with_sources
from radcop_dask.io.steps import STEP_ATTRIBUTE, describe_step, offset_of, step_of
from radcop_dask.io.store.fingerprint import (
    Fingerprint,
    digest_of,
    digest_of_networks,
    fingerprint_of,
)
from radcop_dask.io.store.job import build_store, other_work
from radcop_dask.io.store.opening import MODEL_KIND, check_store_output, describe
from radcop_dask.io.store.partial import PartialStore
from radcop_dask.methods.conditional.climatology import RadarClimatology
from radcop_dask.methods.conditional.fit import (
    Trained,
    split_for_fit,
    train,
)
from radcop_dask.methods.settings import FitSettings, Seasons
from radcop_dask.methods.theta.curves import PairParameters
from radcop_dask.methods.theta.fit import Record
from radcop_dask.methods.theta.lookup import curve_nodes
from radcop_dask.methods.theta.maps import BLOCKS_A_TILE, MapPlan, cells_at_once
from radcop_dask.model import LEAD_ATTRIBUTE, OUTPUT_STEP_ATTRIBUTE, READING_OFFSET_ATTRIBUTE, Model
from radcop_dask.options import (
    COPULA,
    CRITERION,
    ESTIMATION,
    FIT,
    FIT_INPUTS,
    MARGINAL,
    MIN_PAIRS,
    NEIGHBOURS,
    OUTPUT_STEP,
    QC,
    WET_THRESHOLD,
    pick,
    with_keywords,
)
from radcop_dask.preprocess.collocation import Aligned, Collocation
from radcop_dask.preprocess.first_pass import in_first_pass_blocks, plan_first_pass
from radcop_dask.preprocess.geometry import with_crs_of
from radcop_dask.preprocess.networks import Gauges, Inputs, collocate_for_fit
from radcop_dask.preprocess.rechunking import Staging
from radcop_dask.qc.control import Controlled, run_quality_control
from radcop_dask.qc.findings import as_variables
from radcop_dask.qc.lags import find_lead

_SAMPLED_STEPS = 3
_TASKS_A_BLOCK, _TASKS_A_TILE = 7, 3
# The client holds the gauges, their cells and boxes, and working copies of these.
_SERIES_IN_CLIENT = 10
_STAGED_SHARE = 0.1


@with_storage_options
def fit(
    radar: xr.DataArray,
    gauges: Gauges,
    *,
    output_step: str | timedelta | None = None,
    elevation: FieldSource | None = None,
    preset: str | None = None,
    marginal: str = MARGINAL.default,
    copula: str = COPULA.default,
    criterion: str = CRITERION.default,
    estimation: str = ESTIMATION.default,
    prefilter: str | None = None,
    seasons: Seasons = None,
    wet_threshold: float = WET_THRESHOLD.default,
    neighbours: int = NEIGHBOURS.default,
    min_pairs: int = MIN_PAIRS.default,
    qc: bool = QC.default,
    store: Location | None = None,
    overwrite: bool = False,
) -> Model:
    """Fit the theta maps and the conditional method to radar and gauges of the same period.

    The theta maps consist of a distribution of wet amounts (a marginal) for every cell and gauge,
    and a copula that describes how each cell depends on each of its nearest gauges. Theta is the
    copula's parameter. If the record is too short for the maps, this warns and fits the conditional
    method alone.

    Parameters
    ----------
    radar, gauges
        As `open_radar` and `open_gauges` return them. `gauges` may be a list of networks, each with
        its own step and reading hour. The common period is used.
    output_step
        The step that `correct` is to give, such as "5min". It may be any multiple of the radar's
        step, and each gauge network is then used at its own step. Without it, all inputs are summed
        to the longest of their steps.
    elevation
        A terrain raster in any projection, as a path or a DataArray with a coordinate reference
        system. The effect of height on rain is then fitted, as far as the gauges show one.
    preset
        "vogl2012" follows the paper: the default families, the ARMA-GARCH prefilter, and Maximum
        Theta with "rank-mean" as the model's default. Options that you give override it.
    marginal
        The distribution of wet amounts: "weibull", "gamma", "exponential" or "normal". "auto" picks
        the best one for each cell and gauge.
    copula
        The copula family: "gumbel", "frank", "clayton", "gaussian" or "student". "auto" picks the
        best one for each pair of a cell and a gauge. With "student" and "auto", thetas cannot be
        compared, so Multiple Theta works but Maximum Theta does not.
    criterion
        The information criterion that "auto" picks by: "aic" for Akaike's, or "bic" for the
        Bayesian one.
    estimation
        How theta is estimated: "likelihood" maximises the pseudo-likelihood of the ranks, and "tau"
        converts Kendall's rank correlation.
    prefilter
        "arma-garch" first removes the autocorrelation of each series and of its variance with an
        ARMA-GARCH time series model, and fits the copulas to the residuals. By default "none".
    seasons
        Fit separate theta maps for each season. True gives December to February, March to May, June
        to August and September to November. Other seasons are runs of months, written with their
        initials, as in "MJJAS,ONDJFMA", or with their numbers, as in ["5-9", "10-4"].
    wet_threshold
        The least amount that counts as rain, in mm per step.
    neighbours
        How many of its nearest gauges each cell is fitted against.
    min_pairs
        The number of steps at which a cell and a gauge must both be wet for their copula to be
        fitted. A cell without any copula gets parameters that are pooled over all gauges.
    qc
        Run quality control, as `check` does. It leaves out false gauge values, radar spikes and
        blind cells, in which the radar misses nearly all rain. It also warns of shifted clocks and
        wrong units. `Model.findings` tells what was left out.
    store
        A path or URL to which the model is written tile by tile, instead of being held in memory. A
        temporary copy of the radar is kept there during the fit. After a crash, the same call
        continues where it stopped.
    overwrite
        Replace a store that this package wrote, once the new one is complete.

    Returns
    -------
    Model
        The fitted model, for `correct` and `ensemble`.

    Raises
    ------
    RadcopError
        If radar and gauges do not overlap.

    References
    ----------
    Vogl, S., Laux, P., Qiu, W., Mao, G. and Kunstmann, H. (2012). Copula-based assimilation of
    radar and gauge information to derive bias-corrected precipitation fields. Hydrology and Earth
    System Sciences, 16, 2311-2328. https://doi.org/10.5194/hess-16-2311-2012

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> model = rc.fit(archive.radar, archive.gauges)
    >>> print(f"the largest theta of a typical cell is {model.max_theta.median():.1f}")
    the largest theta of a typical cell is 1.9
    """
    settings = FitSettings.from_options(
        preset=preset,
        marginal=marginal,
        copula=copula,
        criterion=criterion,
        estimation=estimation,
        prefilter=prefilter,
        seasons=seasons,
        wet_threshold=wet_threshold,
        neighbours=neighbours,
        min_pairs=min_pairs,
        qc=qc,
    )
    collocation = collocate_for_fit(Inputs.opened(radar, gauges), output_step, elevation)
    return fit_model(collocation, settings, store=store, overwrite=overwrite)


def fit_model(
    collocation: Collocation,
    settings: FitSettings,
    *,
    store: Location | None = None,
    overwrite: bool = False,
    reuse: bool = False,
    after_first_pass: Callable[[Controlled], object] | None = None,
) -> Model:
    """Do what `fit` does, on collocated inputs.

    With `reuse`, a finished store of the same inputs and settings is kept, and the radar is not
    read. Otherwise `after_first_pass` is called before anything is fitted or replaced.
    """
    inputs = collocation.sources
    if store is None:
        dataset, plan = _fit_at_gauges(collocation, settings, None, after_first_pass)
        if plan:
            plan.fill(dataset)
        return Model(with_sources(dataset, inputs))

    def fill(partial_store: PartialStore) -> None:
        dataset, plan = _fit_at_gauges(collocation, settings, partial_store, after_first_pass)
        group = partial_store.lay_out(dataset, chunk_lengths(dataset))
        if plan:
            plan.write(dataset, group, partial_store)

    check_store_output(store, overwrite=overwrite or reuse, inputs=inputs, kind=MODEL_KIND)
    fingerprint = _fingerprint(collocation, settings, inputs)
    build_store(
        store, fingerprint, fill, kind=MODEL_KIND, overwrite=overwrite, inputs=inputs, reuse=reuse
    )
    return Model.open(store)


def is_fitted_on(model: Model, controlled: Controlled) -> bool:
    """Tell whether a model comes from this radar, by a sum over every value of every cell."""
    radar, first_pass = controlled.collocation.radar, controlled.first_pass
    found = RadarClimatology.of(radar, first_pass, controlled.blind).mean_sqrt
    stored = RadarClimatology.read(model.dataset, qc=False).mean_sqrt
    return bool(np.allclose(found, stored, rtol=1e-6, atol=0, equal_nan=True))


def _fit_at_gauges(
    collocation: Collocation,
    settings: FitSettings,
    partial_store: PartialStore | None,
    after_first_pass: Callable[[Controlled], object] | None,
) -> tuple[xr.Dataset, MapPlan | None]:
    """Make the first pass, and return the model with any maps still to be fitted."""
    staging = Staging(collocation.radar, partial_store)
    controlled = run_quality_control(
        collocation, settings.wet_threshold, qc=settings.qc, staging=staging
    )
    if after_first_pass:
        with other_work() if partial_store else nullcontext():
            after_first_pass(controlled)
    aligned, blind, findings = controlled.aligned, controlled.blind, controlled.findings
    timing = _timing_attributes(collocation, find_lead(collocation, aligned.gauges))
    aligned = split_for_fit(aligned, controlled.totals, settings)
    climatology = RadarClimatology.of(aligned.radar, controlled.first_pass, blind)
    del controlled  # The first pass's series are as large as the gauges'.
    record = Record.of(aligned, settings)
    plan = MapPlan(aligned, record, staging, blind) if record.is_sufficient() else None
    if plan is None:
        message = message_of(*record.shortage(), "; only the conditional method is fitted")
        warnings.warn(message, RadcopWarning, stacklevel=4)
    trained = train(aligned, record, climatology, collocation.terrain)
    dataset = _template(aligned, plan, trained, settings).assign_attrs(timing)
    return with_long_names(dataset.assign(as_variables(findings))), plan


def _timing_attributes(collocation: Collocation, lead: pd.Timedelta | None) -> dict[str, object]:
    attrs: dict[str, object] = {} if lead is None else {LEAD_ATTRIBUTE: int(lead.total_seconds())}
    if collocation.output_step is not None:
        coarsest = max((network.record for network in collocation.each_network), key=step_of)
        attrs[OUTPUT_STEP_ATTRIBUTE] = describe_step(collocation.output_step)
        attrs[READING_OFFSET_ATTRIBUTE] = int(offset_of(coarsest).total_seconds())
    return attrs


def _fingerprint(
    collocation: Collocation, settings: FitSettings, inputs: tuple[str, ...]
) -> Fingerprint:
    """Describe a fit. One series of the radar stands in for arithmetic that no file shows."""
    radar, gauges, *_ = collocation.each_network[0]
    is_largest = gauges.values == np.fmax.reduce(gauges.values, None)
    step, gauge = np.unravel_index(np.argmax(is_largest), gauges.shape)
    cell = {"y": int(gauges["row"][gauge]), "x": int(gauges["column"][gauge])}
    sample = radar.isel(cell).isel(time=slice(max(step - _SAMPLED_STEPS, 0), step + 1))
    networks = [network.given for network in collocation.each_network]
    digests = {"gauges": digest_of_networks(networks), "radar": digest_of(sample.values)}
    if terrain := collocation.terrain:
        digests["elevation"] = digest_of(terrain.cells, terrain.gauges.to_numpy())
    options = asdict(settings)
    if collocation.output_step is not None:
        options[OUTPUT_STEP.name] = describe_step(collocation.output_step)
    described = collocation.radar.to_dataset().assign_attrs(
        describe(MODEL_KIND, options, **digests)
    )
    return fingerprint_of(described, inputs)


def _template(
    aligned: Aligned, plan: MapPlan | None, trained: Trained, settings: FitSettings
) -> xr.Dataset:
    """Return the model, with any maps lazy and unfilled."""
    radar, gauges = aligned.radar, aligned.gauges
    grid = with_crs_of(radar, xr.Dataset(coords={dim: radar[dim].variable for dim in "yx"}))
    dataset = (plan.template() if plan else grid).assign(trained.variables(settings))
    dataset = dataset.assign_coords({key: gauges[key] for key in ("station", "lon", "lat")})
    return dataset.assign_attrs(describe(MODEL_KIND, asdict(settings)) | _calibration_period(radar))


def _calibration_period(radar: xr.DataArray) -> dict[str, str]:
    first, last = np.datetime_as_string(radar["time"].values[[0, -1]], "s")
    return {
        STEP_ATTRIBUTE: describe_step(step_of(radar)),
        "calibration_start": str(first),
        "calibration_end": str(last),
    }


class FitEstimate(NamedTuple):
    """What a fit would take.

    Attributes
    ----------
    block, blocks
        The steps, rows and columns of a block of the first pass, and the number of blocks.
    tile, tiles, cells_at_once
        The rows and columns of a tile of the theta maps, the number of tiles, and how many of a
        tile's cells are fitted together.
    tasks, batches
        About how many Dask tasks there are, and in how many batches they are submitted.
    client_bytes, staged_bytes, model_bytes
        The memory of this process, the radar staged in the store if a tenth of it is wet, and
        the model before compression.
    """

    block: tuple[int, ...]
    blocks: int
    tile: tuple[int, int]
    tiles: int
    cells_at_once: int
    tasks: int
    batches: int
    client_bytes: int
    staged_bytes: int
    model_bytes: int


@with_storage_options
@with_keywords(FIT_INPUTS, FIT)
def estimate_fit(radar: xr.DataArray, gauges: Gauges, **options: Any) -> FitEstimate:
    """Estimate the tasks, memory and storage that `fit` would need on the present workers.

    None of the radar's rain is read.

    Parameters
    ----------
    radar, gauges
        As for `fit`.
    **options
        The options of `fit`.

    Returns
    -------
    FitEstimate
        Among others, the numbers of ``tasks`` and ``batches``, the memory that this process needs
        as ``client_bytes``, and the model's uncompressed size as ``model_bytes``.

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(100, 100), steps=1000, stations=10)
    >>> estimate = rc.estimate_fit(archive.radar, archive.gauges)
    >>> print(f"the model takes {estimate.model_bytes / 1e6:.0f} MB")
    the model takes 7 MB
    """
    settings = FitSettings.from_options(**pick(options, FIT))
    collocation = Inputs.opened(radar, gauges).collocate(options["output_step"])
    return estimate_collocated(collocation, settings)


def estimate_collocated(collocation: Collocation, settings: FitSettings) -> FitEstimate:
    """Do what `estimate_fit` does, on collocated inputs."""
    cube, staging = in_first_pass_blocks(collocation.radar.data), Staging(collocation.radar, None)
    tiles = len(staging.tiles())
    neighbours = min(settings.neighbours, collocation.gauges.sizes["station"])
    values_a_cell = len(PairParameters._fields) * neighbours + len(
        curve_nodes(settings.wet_threshold)
    )
    return FitEstimate(
        block=tuple(map(int, cube.chunksize)),
        blocks=cube.npartitions,
        tile=staging.tile_shape,
        tiles=tiles,
        cells_at_once=cells_at_once(len(cube)),
        tasks=_TASKS_A_BLOCK * cube.npartitions + _TASKS_A_TILE * tiles,
        batches=len(plan_first_pass(cube)) + len(plan_batches(range(tiles), BLOCKS_A_TILE)),
        client_bytes=IDLE_BYTES + _SERIES_IN_CLIENT * collocation.gauges.nbytes,
        staged_bytes=int(_STAGED_SHARE * cube.nbytes),
        model_bytes=4 * values_a_cell * cube[0].size * max(len(settings.seasons), 1),
    )
