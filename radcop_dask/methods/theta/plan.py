"""The theta maps of all seasons: what is fitted at once, and what region by region."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

from radcop_dask.engine.tiling import Region, as_slice, regions
from radcop_dask.errors import RadcopWarning, listed
from radcop_dask.methods.theta.calibration import fit_series
from radcop_dask.methods.theta.layout import gauge_variables, pooled_variables
from radcop_dask.methods.theta.maps import empty_maps, fit_patch, patch_shape
from radcop_dask.methods.theta.parameters import Parameters
from radcop_dask.methods.theta.record import Record
from radcop_dask.prepare.alignment import Aligned
from radcop_dask.prepare.geometry import with_crs_of
from radcop_dask.stats.arrays import Mask


class _Season(NamedTuple):
    """What is fitted at the gauges alone, before the maps."""

    steps: Mask
    has_own_fit: bool
    pooled: Parameters
    variables: dict[str, xr.Variable]


class MapPlan:
    """The theta maps' layout, and the lazy maps of each of their regions."""

    def __init__(self, aligned: Aligned, record: Record) -> None:
        self._radar, self._gauges, self._settings = aligned.radar, aligned.gauges, record.settings
        self._usable = np.flatnonzero(record.usable())
        self._seasons = [self._fit_season(record, *season) for season in record.season_steps()]
        record.warn_if_thin()
        self._warn_of_fallbacks()
        # On a cluster, the first region runs while the caller fits the rest and lays out the store.
        self._started = [self._build(self.regions()[0]).persist()]

    def template(self) -> xr.Dataset:
        """Return the variables, with the maps lazy and unfilled."""
        pooled, patch = self._seasons[0].pooled, patch_shape(self._radar)
        maps = empty_maps(self._radar, pooled, self._settings, len(self._usable), patch)
        parts = [xr.Dataset(season.variables) for season in self._seasons]
        small = parts[0]
        if names := self._settings.seasons:
            maps = maps.expand_dims(season=len(names)).chunk(season=1)
            small = xr.concat(parts, "season", data_vars="all").assign(
                season=np.array(names, object),
                season_has_own_fit=("season", [np.int8(s.has_own_fit) for s in self._seasons]),
            )
        return with_crs_of(self._radar, maps).assign(small.variables)

    def regions(self) -> list[Region]:
        """Return the patches, season by season."""
        _, rows, columns = self._radar.shape
        sizes = {"season": len(self._seasons), "y": rows, "x": columns}
        one_season = {"season": 1} if self._settings.seasons else {}
        return regions(sizes, one_season | patch_shape(self._radar))

    def maps(self, region: Region) -> xr.Dataset:
        """Return the lazy maps of one region."""
        if self._started and region == self.regions()[0]:
            return self._started.pop()
        return self._build(region)

    def _build(self, region: Region) -> xr.Dataset:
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
