"""Theta corrections at gauges that the fit has not seen, from the gauges' cells alone."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from radcop_dask.methods.seasons import season_of_steps
from radcop_dask.methods.theta.calibration import Neighbours, fit_cells
from radcop_dask.methods.theta.combination import CellCorrection
from radcop_dask.methods.theta.record import Record
from radcop_dask.methods.theta.settings import CorrectionSettings, FitSettings
from radcop_dask.prepare.alignment import Aligned
from radcop_dask.prepare.geometry import crs_of, nearest_gauges, to_lon_lat
from radcop_dask.stats.arrays import Floats, Mask


class HeldOutTheta:
    """Gives what `fit` and `correct` would give in the cells of gauges withheld from them."""

    def __init__(self, calibration: Aligned, settings: FitSettings) -> None:
        self._settings = settings
        self._record = Record.of(calibration, settings)
        self._lon, self._lat = calibration.gauges["lon"].values, calibration.gauges["lat"].values
        self._x, self._y = calibration.at_gauges["x"].values, calibration.at_gauges["y"].values
        self._cell_lon, self._cell_lat = to_lon_lat(crs_of(calibration.radar), self._x, self._y)
        self._usable = self._record.usable()

    def estimate(
        self, held_out: Mask, corrections: Sequence[CorrectionSettings], at_gauges: xr.DataArray
    ) -> Floats:
        """Correct `at_gauges (time, station)` to `(correction, time, held-out gauge)`.

        It is NaN where the other gauges allow no fit.
        """
        settings, radar = self._settings, at_gauges.values[:, held_out]
        estimates = np.full((len(corrections), *radar.shape), np.nan, np.float32)
        training = self._record.at_stations(~held_out)
        if not training.is_sufficient():
            return estimates
        neighbours = self._neighbours(held_out)
        stamps = at_gauges["time"].values.view(np.int64)
        season = season_of_steps(at_gauges, settings.seasons)
        for index, (steps, _) in enumerate(training.season_steps()):
            if not (now := season == index).any():
                continue
            record = training.at_steps(steps)
            own = fit_cells(
                self._record.cells[held_out][:, steps], record.gauges, neighbours, settings
            )
            pooled = record.pooled()
            for estimate, options in zip(estimates, corrections, strict=True):
                correction = CellCorrection(own, pooled, options, settings.wet_threshold)
                places = self._y[held_out], self._x[held_out]
                estimate[now] = correction.apply(radar[now], stamps[now], *places)
        return estimates

    def _neighbours(self, held_out: Mask) -> Neighbours:
        """Return the held-out cells' nearest gauges, as indices among the others."""
        usable = self._usable & ~held_out
        nearest, distance = nearest_gauges(
            self._cell_lon[held_out],
            self._cell_lat[held_out],
            self._lon[usable],
            self._lat[usable],
            self._settings.neighbours,
        )
        return Neighbours(np.flatnonzero(usable[~held_out])[nearest], distance)
