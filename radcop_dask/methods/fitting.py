"""Fitting a model to a radar archive and its gauges."""

import warnings
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import xarray as xr

from radcop_dask.engine.progress import Stage, compute
from radcop_dask.engine.tiling import Region, as_slice, regions
from radcop_dask.engine.writer import fill_regions
from radcop_dask.errors import RadcopWarning, listed
from radcop_dask.io.sources import Location, origins, remember
from radcop_dask.io.steps import STEP_ATTRIBUTE, describe_step, step_of
from radcop_dask.io.stores import MODEL, check_store_output, create_store, describe
from radcop_dask.methods.model import Model
from radcop_dask.methods.seasons import Seasons
from radcop_dask.methods.theta.calibration import fit_series
from radcop_dask.methods.theta.layout import gauge_variables, pooled_variables
from radcop_dask.methods.theta.maps import empty_maps, fit_patch, patch_shape, read_once_if_small
from radcop_dask.methods.theta.parameters import Parameters
from radcop_dask.methods.theta.record import Record
from radcop_dask.methods.theta.settings import FitSettings
from radcop_dask.prepare.alignment import Aligned, overlap, read_cells
from radcop_dask.prepare.geometry import with_crs_of
from radcop_dask.stats.arrays import Mask

_STAGE = "Fitting theta maps"


def fit(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    *,
    preset: str | None = None,
    marginal: str = FitSettings.marginal,
    copula: str = FitSettings.copula,
    criterion: str = FitSettings.criterion,
    estimation: str = FitSettings.estimation,
    prefilter: str | None = None,
    seasons: Seasons = None,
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
    preset
        "vogl2012" is the paper's method: the default families, the ARMA-GARCH prefilter, and
        "rank-mean" as the model's estimator. Options that are given win over it.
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
    store
        A path or URL to which the model is written patch by patch, instead of held in memory.
    overwrite
        Replace a store that this package wrote, once the new one is complete.

    Raises
    ------
    RadcopError
        If radar and gauges do not overlap, or are too seldom wet together.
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
    )
    inputs = origins(radar, gauges)
    if store is not None:
        check_store_output(store, overwrite=overwrite, inputs=inputs, kind=MODEL)
    radar, gauges = overlap(radar, gauges)
    plan = _Plan(read_cells(read_once_if_small(radar), gauges), settings)
    dataset, parts = plan.template(), plan.regions()
    if store is not None:
        with create_store(dataset, store, overwrite=overwrite, inputs=inputs) as group:
            fill_regions(group, parts, plan.maps, _STAGE)
        return Model.open(store)

    for variable in dataset.variables.values():
        if variable.chunks:
            variable.data = np.empty(variable.shape, variable.dtype)
    for index, region in enumerate(parts):
        (fitted,) = compute(Stage(_STAGE, index, len(parts)), plan.maps(region))
        for name, values in fitted.data_vars.items():
            dataset.variables[name][region] = values.variable
    return Model(remember(dataset, inputs))


class _Season(NamedTuple):
    """What is fitted at the gauges alone, before the maps."""

    steps: Mask
    has_own_fit: bool
    pooled: Parameters
    variables: dict[str, xr.Variable]


class _Plan:
    """A model's layout, and the lazy maps of each of its regions."""

    def __init__(self, aligned: Aligned, settings: FitSettings) -> None:
        self._radar, self._gauges, self._settings = aligned.radar, aligned.gauges, settings
        record = Record.of(aligned, settings)
        record.require_wet_pairs()
        self._usable = np.flatnonzero(record.usable())
        self._seasons = [self._fit_season(record, *season) for season in record.season_steps()]
        record.warn_if_thin()
        self._warn_of_fallbacks()

    def template(self) -> xr.Dataset:
        """Return the model with its maps lazy and unfilled."""
        count = min(self._settings.neighbours, len(self._usable))
        maps = empty_maps(self._radar, self._seasons[0].pooled, count, patch_shape(self._radar))
        parts = [xr.Dataset(season.variables) for season in self._seasons]
        small = parts[0]
        if names := self._settings.seasons:
            maps = maps.expand_dims(season=len(names)).chunk(season=1)
            small = xr.concat(parts, "season", data_vars="all").assign(
                season=np.array(names, object),
                season_has_own_fit=("season", [np.int8(s.has_own_fit) for s in self._seasons]),
            )
        dataset = with_crs_of(self._radar, maps).assign(small.variables)
        dataset = dataset.assign_coords({k: self._gauges[k] for k in ("station", "lon", "lat")})
        dataset.attrs = describe(MODEL, asdict(self._settings)) | _calibration_period(self._radar)
        return dataset

    def regions(self) -> list[Region]:
        """Return the patches, season by season."""
        _, rows, columns = self._radar.shape
        sizes = {"season": len(self._seasons), "y": rows, "x": columns}
        one_season = {"season": 1} if self._settings.seasons else {}
        return regions(sizes, one_season | patch_shape(self._radar))

    def maps(self, region: Region) -> xr.Dataset:
        """Return the lazy maps of one region."""
        season = self._seasons[region["season"].start if "season" in region else 0]
        steps = as_slice(np.flatnonzero(season.steps))
        radar = self._radar.isel(time=steps, y=region["y"], x=region["x"])
        gauges = self._gauges.isel(time=steps, station=self._usable)
        numbered = gauges.assign_coords(index=("station", self._usable))
        maps = fit_patch(radar, numbered, season.pooled, self._settings)
        return maps.expand_dims("season") if "season" in region else maps

    def _fit_season(self, record: Record, steps: Mask, has_own_fit: bool) -> _Season:
        record = record.at_steps(steps)
        pooled, (marginals, _) = record.pooled(), fit_series(record.gauges, self._settings)
        variables = gauge_variables(marginals) | pooled_variables(pooled)
        return _Season(steps, has_own_fit, pooled, variables)

    def _warn_of_fallbacks(self) -> None:
        named = zip(self._settings.seasons, self._seasons, strict=False)
        failed = sum(season.variables["gauge_prefilter_failed"].values for season in self._seasons)
        stations = self._gauges["station"].values
        fallbacks = {
            "seasons with too few wet pairs are fitted on the whole record": [
                name for name, season in named if not season.has_own_fit
            ],
            "gauges with too few or too alike wet values are left out": np.delete(
                stations, self._usable
            ).tolist(),
            "gauges that the prefilter cannot fit are ranked unfiltered": stations[
                np.flatnonzero(failed)
            ].tolist(),
        }
        for what, names in fallbacks.items():
            if names:
                warnings.warn(f"{what}: {listed(names)}", RadcopWarning, stacklevel=4)


def _calibration_period(radar: xr.DataArray) -> dict[str, str]:
    first, last = np.datetime_as_string(radar["time"].values[[0, -1]], "s")
    return {
        STEP_ATTRIBUTE: describe_step(step_of(radar)),
        "calibration_start": str(first),
        "calibration_end": str(last),
    }
