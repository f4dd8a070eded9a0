"""The gauge adjustments of wradlib and mergeplg, at held-out gauges and on whole grids."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from mergeplg.bk_functions import BKEDTree, OBKrigTree
from mergeplg.interpolate import InterpolateOrdinaryKriging
from mergeplg.merge import MergeKrigingExternalDrift
from pyproj import Proj
from wradlib.adjust import AdjustAdd
from wradlib.ipol import OrdinaryKriging

from radcop_dask.geostat.variogram import Variogram, fit_variogram
from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.preprocess.collocation import open_collocated, read_cells
from radcop_dask.preprocess.geometry import crs_of, to_lon_lat

UNFITTED = ("wradlib additive", "mergeplg additive kriging", "mergeplg external drift")
FITTED = tuple(f"{name}, fitted" for name in UNFITTED)
PEERS = UNFITTED + FITTED

# Takes one step's radar in the cells, its gauge values, and the radar at those gauges.
Adjustment = Callable[[Floats, Floats, Floats], Floats]

# For gauges, which are points, `full_line=False` gives the same result with less work.
_SEARCH: dict[str, Any] = {"nnear": 12, "max_distance": 300_000, "full_line": False}
_VARIOGRAM: dict[str, Any] = {
    "variogram_model": "spherical",
    "variogram_parameters": {"sill": 1.0, "range": 30_000, "nugget": 0.3},
}
# The defaults of mergeplg's merging classes.
_RADAR_THRESHOLD, _MIN_OBSERVATIONS, _MAX_ESTIMATE = 0.01, 3, 150
_SHIFT_METRES = 0.01


def held_out(
    radar: xr.DataArray, gauges: xr.DataArray, fold: Integers, scored: Mask
) -> dict[str, Floats]:
    """Return each peer's estimates in the cells of held-out gauges, on `(time, station)`.

    The raw radar stands where a peer gives no value, and may stand at pairs that are not `scored`.
    So a total over all steps needs every valid pair marked as `scored`.
    """
    radar, gauges, at_gauges, _ = read_cells(*open_collocated(radar, gauges)[:2])
    observed, raw = gauges.values.astype(float), at_gauges.values.astype(float)
    gauge_xy, cell_xy = _in_metres(radar, at_gauges)
    usable = (np.isfinite(observed) & np.isfinite(raw)).any(axis=0)
    estimates = {name: raw.copy() for name in PEERS}
    for number in np.unique(fold):
        out = (fold == number) & scored.any(axis=0)
        kept = (fold != number) & usable
        if not out.any():
            continue
        peers = adjustments(cell_xy[out], gauge_xy[kept], observed[:, kept], raw[:, kept])
        for step in np.flatnonzero(scored[:, out].any(axis=1)):
            for name, adjust in peers.items():
                rain = adjust(raw[step, out], observed[step, kept], raw[step, kept])
                estimates[name][step, out] = rain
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


def adjustments(
    cell_xy: Floats, gauge_xy: Floats, observed: Floats, raw: Floats
) -> dict[str, Adjustment]:
    """Set up `PEERS` from the training gauges' record and the radar in their cells.

    The fitted ones get the variogram of what they krige, at the gauges that they use.
    """
    points = np.column_stack([gauge_xy / 1000, np.zeros(len(gauge_xy))])
    under_rain = np.where(raw > _RADAR_THRESHOLD, observed, np.nan)
    differences = _for_mergeplg(fit_variogram(points, under_rain - raw))
    residuals = _for_mergeplg(fit_variogram(points, under_rain, raw))
    kriging = _for_wradlib(fit_variogram(points, observed - raw))
    # wradlib's kriging system is singular if two gauges have exactly the same position.
    apart = gauge_xy + _SHIFT_METRES * np.arange(len(gauge_xy))[:, None]
    made = [
        _wradlib(cell_xy, gauge_xy),
        _mergeplg(OBKrigTree, cell_xy, gauge_xy, _VARIOGRAM),
        _mergeplg(BKEDTree, cell_xy, gauge_xy, _VARIOGRAM),
        _wradlib(cell_xy, apart, **kriging),
        _mergeplg(OBKrigTree, cell_xy, gauge_xy, differences),
        _mergeplg(BKEDTree, cell_xy, gauge_xy, residuals),
    ]
    return dict(zip(PEERS, made, strict=True))


def _for_wradlib(variogram: Variogram) -> dict[str, Any]:
    nugget, metres = variogram.nugget, 1000 * variogram.scale_km
    covariance = f"{nugget:f} Nug(0) + {1 - nugget:f} Exp({metres:f})"
    return {"ipclass": OrdinaryKriging, "cov": covariance, "nnearest": _SEARCH["nnear"]}


def _for_mergeplg(variogram: Variogram) -> dict[str, Any]:
    # PyKrige's range of an exponential model is three times its scale.
    parameters = {"sill": 1.0, "range": 3000 * variogram.scale_km, "nugget": variogram.nugget}
    return {"variogram_model": "exponential", "variogram_parameters": parameters}


def _wradlib(cell_xy: Floats, gauge_xy: Floats, **interpolation: Any) -> Adjustment:
    """Return `AdjustAdd`, which by default interpolates by inverse distance."""
    # It warns at each step that has fewer gauges than `nnearest`, and then takes them all.
    with warnings.catch_warnings(action="ignore"):
        adjust_add = AdjustAdd(gauge_xy, cell_xy, nnear_raws=1, **interpolation)

    def adjust(raw: Floats, observed: Floats, at_gauges: Floats) -> Floats:
        valid = np.flatnonzero((observed >= 0) & (at_gauges >= 0))
        with warnings.catch_warnings(action="ignore"):
            return adjust_add(observed, raw, rawatobs=at_gauges, ix=valid)

    return adjust


def _mergeplg(
    kriging: type, cell_xy: Floats, gauge_xy: Floats, model: dict[str, Any]
) -> Adjustment:
    """Return additive kriging for `OBKrigTree`, and kriging with external drift for `BKEDTree`.

    On a few cells, mergeplg's merging classes spend nearly all their time in xarray. This calls
    the kriging classes inside them, and applies their rules for dry radar and too few gauges.
    """
    grid = _as_grids(cell_xy[None], np.zeros((1, 1, len(cell_xy))))
    points = _as_points(gauge_xy, np.zeros((1, len(gauge_xy))))
    variogram = InterpolateOrdinaryKriging(grid, None, points, **model, **_SEARCH).variogram
    krige = kriging(variogram, cell_xy[:, 1], cell_xy[:, 0], ds_gauges=points, **_SEARCH)

    def adjust(raw: Floats, observed: Floats, at_gauges: Floats) -> Floats:
        used = (observed >= 0) & (at_gauges > _RADAR_THRESHOLD)
        if used.sum() <= _MIN_OBSERVATIONS:
            return raw
        observed, wet = np.where(used, observed, np.nan), raw > _RADAR_THRESHOLD
        field = np.where(wet, raw, 0)
        if kriging is BKEDTree:
            rain = krige(field, observed, at_gauges)[0]
        else:
            rain = field + krige(observed - at_gauges)[0]
        return np.where(wet, np.clip(rain, 0, _MAX_ESTIMATE), 0)

    return adjust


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
