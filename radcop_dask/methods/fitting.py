"""Fitting a model to a radar archive and its gauges."""

import warnings
from dataclasses import asdict

import numpy as np
import xarray as xr

from radcop_dask.engine.progress import Stage, compute
from radcop_dask.engine.tiling import Region, regions
from radcop_dask.engine.writer import fill_regions
from radcop_dask.errors import RadcopWarning
from radcop_dask.io.sources import Location, origins
from radcop_dask.io.steps import STEP_ATTRIBUTE, describe_step, step_of
from radcop_dask.io.stores import check_store_output, create_store, describe
from radcop_dask.methods.model import KIND, Model
from radcop_dask.methods.theta.calibration import (
    common_wet_steps,
    fit_gauge_marginals,
    fit_pooled,
    require_wet_pairs,
)
from radcop_dask.methods.theta.layout import gauge_variables, pooled_variables
from radcop_dask.methods.theta.maps import empty_maps, fit_patch, patch_shape, read_once_if_small
from radcop_dask.methods.theta.settings import FitSettings
from radcop_dask.prepare.alignment import Aligned, by_station, overlap, read_cells
from radcop_dask.prepare.geometry import with_crs_of
from radcop_dask.stats.marginals.fitted import NO_FAMILY

_STAGE = "Fitting theta maps"
_COMFORTABLE_PAIRS = 100


def fit(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    *,
    marginal: str = FitSettings.marginal,
    copula: str = FitSettings.copula,
    wet_threshold: float = FitSettings.wet_threshold,
    neighbours: int = FitSettings.neighbours,
    min_pairs: int = FitSettings.min_pairs,
    store: Location | None = None,
    overwrite: bool = False,
) -> Model:
    """Fit a marginal to every cell and gauge, and a copula to each cell and its nearest gauges.

    Parameters
    ----------
    radar, gauges
        As `open_radar` and `open_gauges` return them. The finer is summed to the coarser one's
        step, and their common period is used.
    marginal
        The distribution of wet amounts: "weibull".
    copula
        "gumbel" or "frank".
    wet_threshold
        The least amount that counts as rain, in mm per step.
    neighbours
        How many of its nearest gauges each cell is fitted against.
    min_pairs
        The common wet steps that a copula needs. A cell without any gets pooled parameters.
    store
        A path or URL to which the model is written patch by patch, instead of held in memory.
    overwrite
        Replace a store that this package wrote, once the new one is complete.

    Raises
    ------
    RadcopError
        If radar and gauges do not overlap, or are too seldom wet together.
    """
    settings = FitSettings(
        marginal=marginal,
        copula=copula,
        wet_threshold=wet_threshold,
        neighbours=neighbours,
        min_pairs=min_pairs,
    )
    inputs = origins(radar, gauges)
    if store is not None:
        check_store_output(store, overwrite=overwrite, inputs=inputs)
    radar, gauges = overlap(radar, gauges)
    aligned = read_cells(read_once_if_small(radar), gauges)
    radar, gauges = aligned.radar, aligned.gauges
    cell_series, gauge_series = by_station(aligned.at_gauges), by_station(gauges)
    require_wet_pairs(cell_series, gauge_series, settings)
    pooled = fit_pooled(cell_series, gauge_series, settings)
    warn_if_thin(aligned, settings)
    marginals = fit_gauge_marginals(gauge_series, settings)
    numbered = gauges.assign_coords(index=("station", np.arange(gauges.sizes["station"])))
    usable = numbered.isel(station=marginals.family != NO_FAMILY)

    patch = patch_shape(radar)
    patches = regions({str(dim): size for dim, size in radar.sizes.items()}, patch)
    maps = empty_maps(radar, pooled, min(neighbours, usable.sizes["station"]), patch)
    dataset = with_crs_of(radar, maps).assign(gauge_variables(marginals) | pooled_variables(pooled))
    dataset = dataset.assign_coords({key: gauges[key] for key in ("station", "lon", "lat")})
    dataset.attrs = describe(KIND, asdict(settings)) | _calibration_period(radar)

    def maps_of(region: Region) -> xr.Dataset:
        return fit_patch(radar.isel(region), usable, pooled, settings)

    if store is not None:
        with create_store(dataset, store, overwrite=overwrite, inputs=inputs) as group:
            fill_regions(group, patches, maps_of, _STAGE)
        return Model.open(store)
    for name in maps.data_vars:
        dataset[name].data = np.empty(dataset[name].shape, dataset[name].dtype)
    for index, region in enumerate(patches):
        (fitted,) = compute(Stage(_STAGE, index, len(patches)), maps_of(region))
        for name, values in fitted.data_vars.items():
            dataset.variables[name][region] = values.variable
    dataset.encoding["sources"] = inputs
    return Model(dataset)


def warn_if_thin(aligned: Aligned, settings: FitSettings) -> None:
    """Warn where the typical gauge is seldom wet together with its own cell."""
    cells, gauges = by_station(aligned.at_gauges), by_station(aligned.gauges)
    counts = common_wet_steps(cells, gauges, settings.wet_threshold)
    typical = np.median(counts[~np.isnan(cells + gauges).all(axis=1)])
    if typical < _COMFORTABLE_PAIRS:
        message = (
            f"a typical gauge is wet together with its cell at only {typical:.0f} steps; with "
            f"fewer than {_COMFORTABLE_PAIRS}, theta is noisy and can win a maximum by chance"
        )
        warnings.warn(message, RadcopWarning, stacklevel=3)


def _calibration_period(radar: xr.DataArray) -> dict[str, str]:
    first, last = np.datetime_as_string(radar["time"].values[[0, -1]], "s")
    return {
        STEP_ATTRIBUTE: describe_step(step_of(radar)),
        "calibration_start": str(first),
        "calibration_end": str(last),
    }
