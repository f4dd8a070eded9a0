"""The gauges that HIRAIN uses, and the priors that they suggest."""

import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

from radcop_dask.errors import RadcopError, RadcopWarning, listed
from radcop_dask.methods.hirain.lattice import MOST_SITES
from radcop_dask.methods.hirain.settings import Settings
from radcop_dask.prepare.alignment import SWAPPED, looks_swapped
from radcop_dask.prepare.geometry import OUTSIDE, cells_of, gauge_points
from radcop_dask.stats.hirain.climatology import LEAST_OF_EACH, estimate_priors
from radcop_dask.stats.wet import lowest_wet


def gauges_within(grid: xr.DataArray, gauges: xr.DataArray) -> xr.DataArray:
    """Leave out the gauges beyond the grid."""
    is_outside = cells_of(grid, gauges["lon"].values, gauges["lat"].values)[0] == OUTSIDE
    if is_outside.all():
        cure = SWAPPED if looks_swapped(grid, gauges) else "check its CRS (--crs)"
        raise RadcopError(
            f"none of the gauges (around lon {gauges['lon'].median():.2f}, lat "
            f"{gauges['lat'].median():.2f}) lies within the grid; {cure}"
        )
    if is_outside.any():
        outside = listed(gauges["station"].values[is_outside].tolist())
        warnings.warn(f"gauges outside the grid are left out: {outside}", RadcopWarning, 3)
    return gauges.isel(station=~is_outside)


def with_estimated_priors(settings: Settings, gauges: xr.DataArray) -> Settings:
    """Fill in the priors that are not set, from the lorelograms at the lowest threshold."""
    if settings.variance_prior and settings.range_prior:
        return settings
    gauges = gauges.isel(station=slice(None, None, 1 + gauges.sizes["station"] // (2 * MOST_SITES)))
    wet = (gauges.values >= lowest_wet(settings.thresholds[0])).astype(np.float32)
    wet[np.isnan(gauges.values)] = np.nan
    if (priors := estimate_priors(gauge_points(gauges), wet)) is None:
        raise RadcopError(
            f"no step has {LEAST_OF_EACH} wet and {LEAST_OF_EACH} dry gauges to estimate priors "
            "from; pass a longer record, or set range_prior (--range-prior) instead of priors"
        )
    return replace(
        settings,
        variance_prior=settings.variance_prior or priors[:2],
        range_prior=settings.range_prior or priors[2:],
    )
