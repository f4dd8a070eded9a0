"""Cells that the radar cannot see: above its own site, or wholly behind a mountain.

A partly blocked cell still sees when it rains, and the methods correct it. A blind one does not.
"""

import numpy as np
import xarray as xr

from radcop_dask.prepare.geometry import crs_of, nearest_gauges, to_lon_lat
from radcop_dask.prepare.quality.ledger import Ledger
from radcop_dask.prepare.survey import Survey
from radcop_dask.stats.arrays import Mask
from radcop_dask.stats.tally import VALID, WET
from radcop_dask.stats.wet import lowest_wet

_BLIND_SHARE = 0.1
_GAUGES, _REACH_KM = 3, 50.0
_LEAST_WET = 50  # In steps, and in hours.
_LEAST_REPORTED = 0.25
_WELL_SEEN, _LOW_EVERYWHERE = 0.9, 0.5


def blind_cells(radar: xr.DataArray, found: Survey, ledger: Ledger, wet_threshold: float) -> Mask:
    """Mark the cells on `(y, x)` that are wet a tenth as often as the driest gauge near them."""
    share, blind = found.per_step(WET), np.zeros(radar.shape[1:], bool)
    reported = np.count_nonzero(~np.isnan(ledger.values), axis=0)
    judges = reported >= _LEAST_REPORTED * len(ledger.values)
    if not judges.any() or np.isnan(share).all():
        return blind
    wet = np.count_nonzero(ledger.values >= lowest_wet(wet_threshold), axis=0)
    expected = wet[judges] / reported[judges]
    # A radar that is low everywhere, as with wrong units, is not blind anywhere.
    if np.nanquantile(share, _WELL_SEEN) < _LOW_EVERYWHERE * np.median(expected):
        return blind
    at = np.nonzero(share < _BLIND_SHARE * expected.max())
    if at[0].size:
        cells = to_lon_lat(crs_of(radar), radar["x"].values[at[1]], radar["y"].values[at[0]])
        lon, lat = (ledger.gauges[name].values[judges] for name in ("lon", "lat"))
        nearest, km = nearest_gauges(*cells, lon, lat, _GAUGES)
        driest = expected[nearest].min(axis=1)
        is_proven = driest * found.sums[VALID][at] * min(ledger.limits.hours, 1) >= _LEAST_WET
        blind[at] = is_proven & (km[:, 0] <= _REACH_KM) & (share[at] < _BLIND_SHARE * driest)
    return blind
