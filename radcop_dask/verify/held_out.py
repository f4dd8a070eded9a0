"""Theta corrections at gauges that the fit has not seen, from the gauges' cells alone."""

from collections.abc import Sequence

import numpy as np

from radcop_dask.methods.theta.calibration import (
    Neighbours,
    common_wet_steps,
    fit_cells,
    fit_gauge_marginals,
    fit_pooled,
)
from radcop_dask.methods.theta.curves import cell_curves
from radcop_dask.methods.theta.settings import CorrectionSettings, FitSettings
from radcop_dask.prepare.alignment import Aligned, by_station
from radcop_dask.prepare.geometry import crs_of, nearest_gauges, to_lon_lat
from radcop_dask.stats.arrays import Floats, Mask
from radcop_dask.stats.lookup import apply_curves
from radcop_dask.stats.marginals.fitted import NO_FAMILY


class HeldOutTheta:
    """Gives what `fit` and `correct` would give in the cells of gauges withheld from them."""

    def __init__(self, aligned: Aligned, settings: FitSettings) -> None:
        self._settings = settings
        self._cells, self._gauges = by_station(aligned.at_gauges), by_station(aligned.gauges)
        self._lon, self._lat = aligned.gauges["lon"].values, aligned.gauges["lat"].values
        centres = aligned.at_gauges["x"].values, aligned.at_gauges["y"].values
        self._cell_lon, self._cell_lat = to_lon_lat(crs_of(aligned.radar), *centres)
        # Both depend on a gauge's own record only, so no fold learns from them about another.
        self._usable = fit_gauge_marginals(self._gauges, settings).family != NO_FAMILY
        pairs = common_wet_steps(self._cells, self._gauges, settings.wet_threshold)
        self._sufficient = self._usable & (pairs >= settings.min_pairs)

    def estimate(self, held_out: Mask, corrections: Sequence[CorrectionSettings]) -> Floats:
        """Return `(correction, time, held-out gauge)`; NaN if the others allow no fit."""
        settings, cells = self._settings, self._cells[held_out]
        if not (self._sufficient & ~held_out).any():
            return np.full((len(corrections), *cells.T.shape), np.nan, np.float32)
        training = np.flatnonzero(self._usable & ~held_out)
        nearest, distance = nearest_gauges(
            self._cell_lon[held_out],
            self._cell_lat[held_out],
            self._lon[training],
            self._lat[training],
            settings.neighbours,
        )
        own = fit_cells(cells, self._gauges, Neighbours(training[nearest], distance), settings)
        pooled = fit_pooled(self._cells[~held_out], self._gauges[~held_out], settings)
        threshold = settings.wet_threshold
        curves = (cell_curves(own, pooled, correction, threshold) for correction in corrections)
        return np.stack([apply_curves(cells.T, curve.values, threshold) for curve in curves])
