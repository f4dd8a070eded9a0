"""Theta corrections of the gauges' own cells, made from other gauges alone."""

import numpy as np

from radcop_dask.methods.theta.calibration import Neighbours, fit_cells
from radcop_dask.methods.theta.combination import CellCorrection
from radcop_dask.methods.theta.record import Record
from radcop_dask.methods.theta.settings import MULTIPLE_THETA
from radcop_dask.prepare.alignment import Aligned
from radcop_dask.prepare.geometry import crs_of, nearest_gauges, to_lon_lat
from radcop_dask.stats.arrays import Floats, Mask
from radcop_dask.stats.selection import NO_FAMILY


def neighbours_of(cells: Aligned, gauges: Aligned, usable: Mask, count: int) -> Neighbours:
    """Return the nearest usable ones of `gauges`, for the cells that hold the gauges of `cells`."""
    y, x = cells.centres
    lon, lat = (gauges.gauges[name].values[usable] for name in ("lon", "lat"))
    nearest, distance = nearest_gauges(*to_lon_lat(crs_of(cells.radar), x, y), lon, lat, count)
    return Neighbours(np.flatnonzero(usable)[nearest], distance)


def curves_at_gauges(aligned: Aligned, record: Record) -> Floats:
    """Return Multiple Theta in each gauge's cell, without that gauge, as `(season, node, gauge)`.

    With its own gauge a curve would look better at the gauges than it is anywhere else.
    """
    settings = record.settings
    neighbours = neighbours_of(aligned, aligned, record.usable(), settings.neighbours)
    is_own = neighbours.station_index == np.arange(len(record.gauges))[:, None]
    curves = []
    for steps, _ in record.season_steps():
        season = record.at_steps(steps)
        own = fit_cells(season.cells, season.gauges, neighbours, settings)
        own.links.theta[is_own], own.links.copula_family[is_own] = np.nan, NO_FAMILY
        correction = CellCorrection(own, season.pooled(), MULTIPLE_THETA, settings.wet_threshold)
        curves.append(correction.curves()[0])
    return np.stack(curves)
