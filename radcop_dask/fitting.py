"""Fitting a model to a radar archive and its gauges, and estimating what that takes."""

import warnings
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import xarray as xr

from radcop_dask.engine.batches import plan_batches
from radcop_dask.engine.budget import IDLE_BYTES
from radcop_dask.engine.writer import chunk_lengths
from radcop_dask.errors import RadcopWarning
from radcop_dask.io.sources import Location, origins, with_sources
from radcop_dask.io.steps import STEP_ATTRIBUTE, describe_step, step_of
from radcop_dask.io.store.fingerprint import (
    Fingerprint,
    digest_of,
    digest_of_loaded,
    fingerprint_of,
)
from radcop_dask.io.store.job import build_store
from radcop_dask.io.store.opening import MODEL, check_store_output, describe
from radcop_dask.io.store.partial import PartialStore
from radcop_dask.methods.conditional.climatology import RadarClimatology
from radcop_dask.methods.conditional.fit import Trained, train
from radcop_dask.methods.settings import FitSettings, Seasons
from radcop_dask.methods.theta.curves import Links
from radcop_dask.methods.theta.fit import Record
from radcop_dask.methods.theta.lookup import curve_nodes
from radcop_dask.methods.theta.maps import BLOCKS_A_TILE, MapPlan, cells_at_once
from radcop_dask.model import Model
from radcop_dask.options import (
    COPULA,
    CRITERION,
    ESTIMATION,
    MARGINAL,
    MIN_PAIRS,
    NEIGHBOURS,
    QC,
    WET_THRESHOLD,
)
from radcop_dask.preprocess.collocation import Aligned, Collocation, collocate
from radcop_dask.preprocess.first_pass import in_first_pass_blocks, plan_first_pass
from radcop_dask.preprocess.geometry import with_crs_of
from radcop_dask.preprocess.rechunking import Staging
from radcop_dask.qc.control import control_and_warn
from radcop_dask.qc.findings import as_variables

# JOINED: Fitting a model to a radar archive and its gauges.

_SAMPLED_STEPS = 3


def fit(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    *,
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
    """Fit the theta maps and the conditional method.

    The maps are a marginal for every cell and gauge, and a copula for each cell and its nearest
    gauges. On a record too short for them, this warns and fits the conditional method alone.

    Parameters
    ----------
    radar, gauges
        As `open_radar` and `open_gauges` return them. The finer is summed to the coarser one's
        step, and their common period is used.
    preset
        "vogl2012" is the paper's method: the default families, the ARMA-GARCH prefilter, and
        Maximum Theta with "rank-mean" as the model's default. Options that are given win over it.
    marginal
        "weibull", "gamma", "exponential", "normal", or "auto" to pick one per cell and gauge.
    copula
        "gumbel", "frank", "clayton", "gaussian", "student", or "auto" to pick one per pair. The
        last two serve Multiple Theta only.
    criterion
        What "auto" picks by: "aic" or "bic".
    estimation
        How theta is found: by pseudo-"likelihood", or from Kendall's "tau".
    prefilter
        "arma-garch" fits copulas to each series' standardised residuals. By default "none".
    seasons
        Fit each season apart: True for DJF, MAM, JJA and SON, or runs of months such as
        "MJJAS,ONDJFMA" or ["5-9", "10-4"].
    wet_threshold
        The least amount that counts as rain, in mm per step.
    neighbours
        How many of its nearest gauges each cell is fitted against.
    min_pairs
        The common wet steps that a copula needs. A cell without any gets pooled parameters.
    qc
        Leave out false gauge values, radar spikes and blind cells, and warn of shifted clocks and
        wrong units, as `check` does. `Model.findings` tells what was left out.
    store
        A path or URL to which the model is written patch by patch, instead of held in memory.
        The radar is staged there meanwhile, and after a crash the same call goes on.
    overwrite
        Replace a store that this package wrote, once the new one is complete.

    Raises
    ------
    RadcopError
        If radar and gauges do not overlap.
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
    return fit_model(radar, gauges, settings, store=store, overwrite=overwrite)


def fit_model(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    settings: FitSettings,
    *,
    store: Location | None,
    overwrite: bool,
    reuse: bool = False,
) -> Model:
    """Do what `fit` does. With `reuse`, keep a finished store of the same inputs and settings."""
    inputs = origins(radar, gauges)
    if store is not None:
        check_store_output(store, overwrite=overwrite or reuse, inputs=inputs, kind=MODEL)
    met = collocate(radar, gauges).warn_of_outside()
    if store is None:
        dataset, plan = _fit_at_gauges(met, settings, None)
        if plan:
            plan.fill(dataset)
        return Model(with_sources(dataset, inputs))

    def fill(draft: PartialStore) -> None:
        dataset, plan = _fit_at_gauges(met, settings, draft)
        group = draft.lay_out(dataset, chunk_lengths(dataset))
        if plan:
            plan.write(dataset, group, draft)

    fingerprint = _fingerprint(met, settings, inputs)
    build_store(
        store, fingerprint, fill, kind=MODEL, overwrite=overwrite, inputs=inputs, reuse=reuse
    )
    return Model.open(store)


def _fit_at_gauges(
    met: Collocation, settings: FitSettings, draft: PartialStore | None
) -> tuple[xr.Dataset, MapPlan | None]:
    """Pass over the radar, and return the model with any maps still to be fitted."""
    staging = Staging(met.radar, draft)
    found = met.survey(settings.wet_threshold, qc=settings.qc, staging=staging)
    aligned, blind, findings = control_and_warn(met, found, settings.wet_threshold, qc=settings.qc)
    sight = RadarClimatology.of(aligned.radar, found, blind)
    del found  # Its series are as large as the gauges', and this process holds them all.
    record = Record.of(aligned, settings)
    plan = MapPlan(aligned, record, staging, blind) if record.is_sufficient() else None
    if plan is None:
        message = f"{record.shortage()}; only the conditional method is fitted"
        warnings.warn(message, RadcopWarning, stacklevel=4)
    dataset = _template(aligned, plan, train(aligned, record, sight), settings)
    return dataset.assign(as_variables(findings)), plan


def _fingerprint(met: Collocation, settings: FitSettings, inputs: tuple[str, ...]) -> Fingerprint:
    """Describe a fit. One series of the radar stands in for arithmetic that no file shows."""
    gauges = met.gauges.values
    step, gauge = np.unravel_index(np.argmax(gauges == np.fmax.reduce(gauges, None)), gauges.shape)
    cell = {"y": int(met.gauges["row"][gauge]), "x": int(met.gauges["column"][gauge])}
    sample = met.radar.isel(cell).isel(time=slice(max(step - _SAMPLED_STEPS, 0), step + 1))
    digests = {"gauges": digest_of_loaded(met.given), "radar": digest_of(sample.values)}
    described = met.radar.to_dataset().assign_attrs(describe(MODEL, asdict(settings), **digests))
    return fingerprint_of(described, inputs)


def _template(
    aligned: Aligned, plan: MapPlan | None, trained: Trained, settings: FitSettings
) -> xr.Dataset:
    """Return the model, with any maps lazy and unfilled."""
    radar, gauges = aligned.radar, aligned.gauges
    grid = with_crs_of(radar, xr.Dataset(coords={dim: radar[dim].variable for dim in "yx"}))
    dataset = (plan.template() if plan else grid).assign(trained.variables(settings))
    dataset = dataset.assign_coords({key: gauges[key] for key in ("station", "lon", "lat")})
    return dataset.assign_attrs(describe(MODEL, asdict(settings)) | _calibration_period(radar))


def _calibration_period(radar: xr.DataArray) -> dict[str, str]:
    first, last = np.datetime_as_string(radar["time"].values[[0, -1]], "s")
    return {
        STEP_ATTRIBUTE: describe_step(step_of(radar)),
        "calibration_start": str(first),
        "calibration_end": str(last),
    }


# JOINED: What a fit would take, found without reading any rain.

_TASKS_A_BLOCK, _TASKS_A_PATCH = 7, 3
# The client holds the gauges, their cells and boxes, and working copies of these.
_SERIES_HELD = 10
_STAGED_SHARE = 0.1


class FitEstimate(NamedTuple):
    """Shapes and counts of the survey's blocks and the maps' patches, and sizes in bytes."""

    block: tuple[int, ...]
    blocks: int
    patch: tuple[int, int]
    patches: int
    tile_cells: int
    tasks: int
    batches: int
    client_bytes: int
    staged_bytes: int
    model_bytes: int


def estimate_fit(radar: xr.DataArray, gauges: xr.DataArray, settings: FitSettings) -> FitEstimate:
    """Plan both passes for the present workers."""
    met = collocate(radar, gauges)
    cube, staging = in_first_pass_blocks(met.radar.data), Staging(met.radar, None)
    patches = len(staging.patches())
    neighbours = min(settings.neighbours, met.gauges.sizes["station"])
    values_a_cell = len(Links._fields) * neighbours + len(curve_nodes(settings.wet_threshold))
    return FitEstimate(
        block=tuple(map(int, cube.chunksize)),
        blocks=cube.npartitions,
        patch=staging.patch,
        patches=patches,
        tile_cells=cells_at_once(len(cube)),
        tasks=_TASKS_A_BLOCK * cube.npartitions + _TASKS_A_PATCH * patches,
        batches=len(plan_first_pass(cube)) + len(plan_batches(range(patches), BLOCKS_A_TILE)),
        client_bytes=IDLE_BYTES + _SERIES_HELD * met.gauges.nbytes,
        staged_bytes=int(_STAGED_SHARE * cube.nbytes),
        model_bytes=4 * values_a_cell * cube[0].size * max(len(settings.seasons), 1),
    )
