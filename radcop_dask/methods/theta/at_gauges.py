"""Theta corrections of the gauges' own cells, made from other gauges alone."""

import math

import numpy as np
from scipy.spatial import KDTree

from radcop_dask.methods.settings import MULTIPLE_THETA
from radcop_dask.methods.theta.calibration import Neighbours, fit_cells
from radcop_dask.methods.theta.combination import CellCorrection
from radcop_dask.methods.theta.record import Record
from radcop_dask.prepare.alignment import Aligned
from radcop_dask.prepare.geometry import crs_of, nearest_gauges, to_lon_lat
from radcop_dask.stats.arrays import Floats, Mask
from radcop_dask.stats.lookup import curve_nodes
from radcop_dask.stats.selection import NO_FAMILY

_CELLS_AT_ONCE = 160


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
    # Cells near each other share their gauges, so each group needs only a few of those.
    by_place = KDTree(np.transpose(aligned.centres)).indices
    groups = np.array_split(by_place, math.ceil(len(by_place) / _CELLS_AT_ONCE))
    seasons = record.season_steps()
    curves = np.empty(
        (len(seasons), len(curve_nodes(settings.wet_threshold)), len(by_place)), np.float32
    )
    for of_season, (steps, _) in zip(curves, seasons, strict=True):
        season = record.at_steps(steps)
        pooled = season.pooled()
        for group in groups:
            used, numbered = neighbours.of_cells(group)
            own = fit_cells(season.cells[group], season.gauges[used], numbered, settings)
            own.links.theta[is_own[group]] = np.nan
            own.links.copula_family[is_own[group]] = NO_FAMILY
            correction = CellCorrection(own, pooled, MULTIPLE_THETA, settings.wet_threshold)
            of_season[:, group] = correction.curves()[0]
    return curves
