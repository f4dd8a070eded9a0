"""The gauge adjustments of wradlib and mergeplg, at held-out gauges and on whole grids."""

from typing import Any

import numpy as np
import xarray as xr
from mergeplg.bk_functions import BKEDTree, OBKrigTree
from mergeplg.interpolate import InterpolateOrdinaryKriging
from mergeplg.merge import MergeKrigingExternalDrift
from pyproj import Proj
from wradlib.adjust import AdjustAdd

from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.preprocess.collocation import open_collocated, read_cells
from radcop_dask.preprocess.geometry import crs_of, to_lon_lat

PEERS = ("wradlib additive", "mergeplg additive kriging", "mergeplg external drift")

# For gauges, which are points, `full_line=False` gives the same result with less work.
_SEARCH: dict[str, Any] = {"nnear": 12, "max_distance": 300_000, "full_line": False}
_VARIOGRAM: dict[str, Any] = {
    "variogram_model": "spherical",
    "variogram_parameters": {"sill": 1.0, "range": 30_000, "nugget": 0.3},
}
# The defaults of mergeplg's merging classes.
_RADAR_THRESHOLD, _MIN_OBSERVATIONS, _MAX_ESTIMATE = 0.01, 3, 150


def held_out(
    radar: xr.DataArray, gauges: xr.DataArray, fold: Integers, scored: Mask
) -> dict[str, Floats]:
    """Return each peer's estimates in the cells of held-out gauges, on `(time, station)`.

    The raw radar stands where a peer gives no value, and where a fold has no `scored` pair in a
    step. So a total over all steps needs every valid pair marked as `scored`.
    """
    radar, gauges, at_gauges, _ = read_cells(*open_collocated(radar, gauges)[:2])
    observed, raw = gauges.values.astype(float), at_gauges.values.astype(float)
    gauge_xy, cell_xy = _in_metres(radar, at_gauges)
    usable = (np.isfinite(observed) & np.isfinite(raw)).any(axis=0)
    estimates = {name: raw.copy() for name in PEERS}
    for number in np.unique(fold):
        out, kept = fold == number, (fold != number) & usable
        steps = np.flatnonzero(scored[:, out].any(axis=1))
        if not steps.size:
            continue
        peers = _Peers(cell_xy[out], gauge_xy[kept])
        for step in steps:
            rain = peers(raw[step, out], observed[step, kept], raw[step, kept])
            for name, values in zip(PEERS, rain, strict=True):
                estimates[name][step, out] = values
    return {name: np.where(np.isnan(rain + raw), raw, rain) for name, rain in estimates.items()}


def adjust_add_steps(grid_xy: Floats, gauge_xy: Floats, radar: Floats, gauges: Floats) -> Floats:
    """Correct every step with wradlib's `AdjustAdd`.

    Positions are `(y, x, 2)` and `(gauge, 2)` in metres, rain `(time, y, x)` and `(time, gauge)`.
    """
    adjust = AdjustAdd(gauge_xy, grid_xy.reshape(-1, 2), nnear_raws=1)
    fields = np.empty_like(radar)
    for step, field in enumerate(radar):
        fields[step] = adjust(gauges[step], field.ravel()).reshape(field.shape)
    return fields


def external_drift_steps(
    grid_xy: Floats, gauge_xy: Floats, radar: Floats, gauges: Floats
) -> Floats:
    """Correct every step with mergeplg's kriging with external drift, as `adjust_add_steps`.

    A gauge beyond the grid is paired with the nearest cell, and left out where that is dry.
    """
    grids, points = _as_grids(grid_xy, radar), _as_points(gauge_xy, gauges)
    merge = MergeKrigingExternalDrift(grids, ds_gauges=points, **_VARIOGRAM, **_SEARCH)
    fields = np.empty_like(radar)
    for step in range(len(radar)):
        fields[step] = merge(grids[step], da_gauges=points[step])["rainfall"].values
    return fields


class _Peers:
    """The peers from one set of gauges to one set of cells, called step by step.

    On a few cells, mergeplg's merging classes spend nearly all their time in xarray. This calls
    the kriging classes inside them, and applies their rules for dry radar and too few gauges.
    """

    def __init__(self, cell_xy: Floats, gauge_xy: Floats) -> None:
        grid = _as_grids(cell_xy[None], np.zeros((1, 1, len(cell_xy))))
        points = _as_points(gauge_xy, np.zeros((1, len(gauge_xy))))
        variogram = InterpolateOrdinaryKriging(
            grid, None, points, **_VARIOGRAM, **_SEARCH
        ).variogram
        x, y = cell_xy.T
        self._adjust_add = AdjustAdd(gauge_xy, cell_xy, nnear_raws=1)
        self._ordinary = OBKrigTree(variogram, y, x, ds_gauges=points, **_SEARCH)
        self._drift = BKEDTree(variogram, y, x, ds_gauges=points, **_SEARCH)

    def __call__(self, raw: Floats, observed: Floats, at_gauges: Floats) -> list[Floats]:
        valid = (observed >= 0) & (at_gauges >= 0)
        additive = self._adjust_add(observed, raw, rawatobs=at_gauges, ix=np.flatnonzero(valid))
        used = valid & (at_gauges > _RADAR_THRESHOLD)
        if used.sum() <= _MIN_OBSERVATIONS:
            return [additive, raw, raw]
        observed, wet = np.where(used, observed, np.nan), raw > _RADAR_THRESHOLD
        field = np.where(wet, raw, 0)
        kriged = field + self._ordinary(observed - at_gauges)[0]
        drift = self._drift(field, observed, at_gauges)[0]
        merged = [np.where(wet, np.clip(rain, 0, _MAX_ESTIMATE), 0) for rain in (kriged, drift)]
        return [additive, *merged]


def _in_metres(radar: xr.DataArray, at_gauges: xr.DataArray) -> tuple[Floats, Floats]:
    """Return the gauges and the centres of their cells, in a projection centred on them."""
    lon, lat = at_gauges["lon"].values, at_gauges["lat"].values
    centres = to_lon_lat(crs_of(radar), at_gauges["x"].values, at_gauges["y"].values)
    project = Proj(proj="aeqd", lon_0=lon.mean(), lat_0=lat.mean(), ellps="WGS84")
    return np.column_stack(project(lon, lat)), np.column_stack(project(*centres))


def _as_grids(xy: Floats, rain: Floats) -> xr.DataArray:
    coords = {"x_grid": (("y", "x"), xy[..., 0]), "y_grid": (("y", "x"), xy[..., 1])}
    return xr.DataArray(rain, {"time": np.arange(len(rain)), **coords}, ("time", "y", "x"))


def _as_points(xy: Floats, rain: Floats) -> xr.DataArray:
    unused = ("id", np.full(len(xy), np.nan))  # mergeplg requires degrees, but only copies them.
    coords = {"x": ("id", xy[:, 0]), "y": ("id", xy[:, 1]), "lon": unused, "lat": unused}
    labels = {"time": np.arange(len(rain)), "id": np.arange(len(xy))}
    return xr.DataArray(rain, {**labels, **coords}, ("time", "id"))
