"""One shape of variogram for all steps of a record. Its sill is left to each step."""

import math
from typing import NamedTuple

import numpy as np

from radcop_dask.geostat.neighbours import distance
from radcop_dask.numerics.arrays import Floats, kernel_input
from radcop_dask.numerics.compiled import borrowing_kernel, helper

_MOST_STEPS = 2000
_LAG_EDGES_KM = np.geomspace(0.25, 4096, 29)
# Some nugget keeps the kriging system regular where gauges share a position.
_NUGGETS = np.arange(1, 100) / 100
_SCALES = np.geomspace(0.01, 3, 60)  # In units of the longest lag.


class Variogram(NamedTuple):
    """The exponential model `nugget + (1 - nugget) (1 - exp(-h / scale_km))`, with a sill of 1."""

    nugget: float
    scale_km: float


DEFAULT_VARIOGRAM = Variogram(nugget=0.3, scale_km=10.0)


@helper
def correlation(variogram: Variogram, lag_km: float) -> float:
    """Return the correlation of two gauges, which the nugget keeps below 1 at lag 0."""
    return (1 - variogram.nugget) * math.exp(-lag_km / variogram.scale_km)


def fit_variogram(gauges: Floats, values: Floats, drift: Floats | None = None) -> Variogram:
    """Fit `values (time, gauge)`, or what each step's regression on `drift` leaves of them.

    A record with fewer than three classes of lags gives `DEFAULT_VARIOGRAM`.
    """
    if drift is not None:
        values = np.where(np.isnan(drift), np.nan, values)
    varying = np.fmax.reduce(values, 1, initial=-np.inf) > np.fmin.reduce(values, 1, initial=np.inf)
    steps = np.flatnonzero(varying)[:: 1 + varying.sum() // _MOST_STEPS]
    residuals = _residuals(values[steps], None if drift is None else drift[steps])
    sums, series = np.zeros((3, len(_LAG_EDGES_KM) + 1)), _standardised(residuals).T
    _sum_by_lag(kernel_input(gauges, np.float64), kernel_input(series, np.float64), sums)
    pairs, lags, halved_squares = sums[:, sums[2] > 0]
    if len(pairs) < 3:
        return DEFAULT_VARIOGRAM
    return _closest_model(lags / pairs, halved_squares / pairs, pairs)


def _residuals(values: Floats, drift: Floats | None) -> Floats:
    anomalies = values - np.nanmean(values, axis=1, keepdims=True, dtype=np.float64)
    if drift is None:
        return anomalies
    drift = _residuals(np.where(np.isnan(values), np.nan, drift), None)
    spread = np.nansum(drift**2, axis=1, keepdims=True)
    slope = np.nansum(drift * anomalies, axis=1, keepdims=True) / np.maximum(spread, 1e-12)
    return anomalies - slope * drift


def _standardised(residuals: Floats) -> Floats:
    """Give each step a variance of 1, so that no single storm or wild value sets the shape."""
    deviation = np.sqrt(np.nanmean(residuals**2, axis=1))
    varying = deviation > 1e-6
    return residuals[varying] / deviation[varying, None]


@borrowing_kernel
def _sum_by_lag(gauges: Floats, series: Floats, sums: Floats) -> None:
    """Add up each class's pairs, their lags and their halved squared differences."""
    for first in range(len(gauges)):
        for second in range(first):
            count, squares = 0, 0.0
            for step in range(series.shape[1]):
                square = (series[first, step] - series[second, step]) ** 2
                count += not np.isnan(square)
                squares += 0.0 if np.isnan(square) else square
            lag, lag_class = distance(gauges[first], gauges[second]), 0
            for edge in range(len(_LAG_EDGES_KM)):
                lag_class += _LAG_EDGES_KM[edge] < lag
            sums[0, lag_class] += count
            sums[1, lag_class] += count * lag
            sums[2, lag_class] += squares / 2


def _closest_model(lags: Floats, semivariances: Floats, pairs: Floats) -> Variogram:
    """Search a grid for the least squared error in logarithms, in which the sill is an offset."""
    nuggets, scales = np.meshgrid(_NUGGETS, _SCALES * lags.max())
    models = 1 - (1 - nuggets[..., None]) * np.exp(-lags / scales[..., None])
    errors = np.log(semivariances / models)
    # Long lags have most pairs, but short ones decide the kriging weights.
    weights = np.sqrt(pairs)
    errors -= np.average(errors, axis=-1, weights=weights, keepdims=True)
    best = np.average(errors**2, axis=-1, weights=weights).argmin()
    return Variogram(float(nuggets.flat[best]), float(scales.flat[best]))
