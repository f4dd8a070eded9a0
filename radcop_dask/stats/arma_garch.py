"""The filter that takes the serial dependence out of a series: ARMA(1,1), then GARCH(1,1).

    x[t] - mean = ar * (x[t-1] - mean) + ma * e[t-1] + e[t]
    variance[t] = omega + alpha * e[t-1]**2 + beta * variance[t-1]

Both stages maximise a Gaussian quasi-likelihood. The series starts from its mean, with no error.
"""

import math
from typing import NamedTuple

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers, Mask, Samples
from radcop_dask.stats.compiled import helper, kernel
from radcop_dask.stats.elementary import mean_and_variance
from radcop_dask.stats.garch import conditional_variances, fit_garch

MIN_LENGTH = 30
# A spread below this share of the values is float32 rounding: the series is constant.
_LEAST_SPREAD = 1e-6
_LARGEST_ROOT = 0.999
_CANDIDATES = 32
_ZOOMS = 4


class ArmaGarch(NamedTuple):
    """Each series' parameters, and the standardised residuals in the layout of its values.

    A series that is constant, too short or not finite has `failed`. Its parameters are NaN, and
    its residuals are its values.
    """

    mean: Floats
    ar: Floats
    ma: Floats
    omega: Floats
    alpha: Floats
    beta: Floats
    failed: Mask
    residuals: Floats


def fit_arma_garch(samples: Samples) -> ArmaGarch:
    """Fit and filter each series on its own. The result is stationary and invertible."""
    residuals = np.array(samples.values, np.float64)
    mean, ar, ma, omega, alpha, beta = _filter_in_place(residuals, samples.offsets)
    return ArmaGarch(mean, ar, ma, omega, alpha, beta, np.isnan(mean), residuals)


# These loop where array expressions would do, since numba compiles each of those on its own.
@kernel
def _filter_in_place(values: Floats, offsets: Integers) -> Floats:
    parameters = np.full((6, len(offsets) - 1), np.nan)
    for index in range(len(offsets) - 1):
        series = values[offsets[index] : offsets[index + 1]]
        if len(series) < MIN_LENGTH:
            continue
        mean, variance = mean_and_variance(series)
        spread = math.sqrt(variance)
        if not _LEAST_SPREAD * abs(mean) < spread < np.inf:
            continue
        # Each stage sees unit variance, so no tolerance or bound depends on the unit.
        for step in range(len(series)):
            series[step] = (series[step] - mean) / spread
        ar, ma = _fit_arma(series)
        error_variance, squares = _to_errors(series, ar, ma), np.empty(len(series))
        for step in range(len(series)):
            squares[step] = series[step] ** 2 / error_variance
        omega, alpha, beta = fit_garch(squares)
        variances = conditional_variances(squares, omega, alpha, beta)
        for step in range(len(series)):
            series[step] /= math.sqrt(error_variance * variances[step])
        for row, found in enumerate((mean, ar, ma, omega * error_variance * variance, alpha, beta)):
            parameters[row, index] = found
    return parameters


@helper
def _fit_arma(anomalies: Floats) -> tuple[float, float]:
    """Minimise the squared errors, on a grid of `ma` that zooms in on its best point.

    Near `ar = -ma` the sum has several minima, and a grid finds the lowest. It is also cheap,
    since the candidates run side by side in the processor's vectors.
    """
    low, high, ma = -_LARGEST_ROOT, _LARGEST_ROOT, np.empty(_CANDIDATES)
    for _ in range(_ZOOMS):
        for candidate in range(_CANDIDATES):
            ma[candidate] = low + (high - low) * candidate / (_CANDIDATES - 1)
        best, ar = _best_candidate(anomalies, ma)
        low, high = ma[max(best - 1, 0)], ma[min(best + 1, _CANDIDATES - 1)]
    return ar, ma[best]


@helper
def _best_candidate(anomalies: Floats, ma: Floats) -> tuple[int, float]:
    """Return the place of the `ma` with the least squared errors, and the `ar` that goes with it.

    With the moving average undone, `ar` is the slope of each value on the one before.
    """
    latest, squares, products = np.zeros(len(ma)), np.zeros(len(ma)), np.zeros(len(ma))
    for anomaly in anomalies:
        for candidate in range(len(ma)):
            previous = latest[candidate]
            latest[candidate] = current = anomaly - ma[candidate] * previous
            squares[candidate] += previous * previous
            products[candidate] += previous * current
    best, best_ar, least = 0, 0.0, np.inf
    for candidate in range(len(ma)):
        square, product = squares[candidate], products[candidate]
        ar = min(max(product / square, -_LARGEST_ROOT), _LARGEST_ROOT)
        errors = square + latest[candidate] ** 2 - 2.0 * ar * product + ar * ar * square
        if errors < least:
            best, best_ar, least = candidate, ar, errors
    return best, best_ar


@helper
def _to_errors(anomalies: Floats, ar: float, ma: float) -> float:
    """Replace the anomalies by the errors, and return their mean square."""
    previous = error = squares = 0.0
    for step, anomaly in enumerate(anomalies):
        anomalies[step] = error = anomaly - ar * previous - ma * error
        previous, squares = anomaly, squares + error * error
    return squares / len(anomalies)
