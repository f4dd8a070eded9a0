"""The filter that takes the serial dependence out of a series: ARMA(1,1), then GARCH(1,1).

    x[t] - mean = ar * (x[t-1] - mean) + ma * e[t-1] + e[t]
    variance[t] = omega + alpha * e[t-1]**2 + beta * variance[t-1]

Both stages maximise a Gaussian quasi-likelihood. The series starts from its mean, with no error.
"""

from typing import NamedTuple

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers, Mask, Samples
from radcop_dask.stats.compiled import helper, kernel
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


@kernel
def _filter_in_place(values: Floats, offsets: Integers) -> Floats:
    parameters = np.full((6, len(offsets) - 1), np.nan)
    for index in range(len(offsets) - 1):
        series = values[offsets[index] : offsets[index + 1]]
        if len(series) < MIN_LENGTH:
            continue
        mean, spread = series.mean(), series.std()
        if not _LEAST_SPREAD * abs(mean) < spread < np.inf:
            continue
        # Each stage sees unit variance, so no tolerance or bound depends on the unit.
        anomalies = (series - mean) / spread
        ar, ma = _fit_arma(anomalies)
        errors = _arma_errors(anomalies, ar, ma)
        error_variance = (errors * errors).mean()
        squares = errors * errors / error_variance
        omega, alpha, beta = fit_garch(squares)
        variances = error_variance * conditional_variances(squares, omega, alpha, beta)
        series[:] = errors / np.sqrt(variances)
        parameters[:, index] = mean, ar, ma, omega * error_variance * spread**2, alpha, beta
    return parameters


@kernel
def _fit_arma(anomalies: Floats) -> tuple[float, float]:
    """Minimise the squared errors, on a grid of `ma` that zooms in on its best point.

    Near `ar = -ma` the sum has several minima, and a grid finds the lowest. It is also cheap,
    since the candidates run side by side in the processor's vectors.
    """
    low, high = -_LARGEST_ROOT, _LARGEST_ROOT
    for _ in range(_ZOOMS):
        ma = np.linspace(low, high, _CANDIDATES)
        ar, squared_errors = _best_ar(anomalies, ma)
        best = int(squared_errors.argmin())
        low, high = ma[max(best - 1, 0)], ma[min(best + 1, _CANDIDATES - 1)]
    return ar[best], ma[best]


@helper
def _best_ar(anomalies: Floats, ma: Floats) -> tuple[Floats, Floats]:
    """Return the best `ar` for each `ma`, and its sum of squared errors.

    With the moving average undone, `ar` is the slope of each value on the one before.
    """
    latest, squares, products = np.zeros(len(ma)), np.zeros(len(ma)), np.zeros(len(ma))
    for anomaly in anomalies:
        for candidate in range(len(ma)):
            previous = latest[candidate]
            latest[candidate] = current = anomaly - ma[candidate] * previous
            squares[candidate] += previous * previous
            products[candidate] += previous * current
    ar = np.clip(products / squares, -_LARGEST_ROOT, _LARGEST_ROOT)
    return ar, squares + latest * latest - 2.0 * ar * products + ar * ar * squares


@helper
def _arma_errors(anomalies: Floats, ar: float, ma: float) -> Floats:
    errors = np.empty_like(anomalies)
    previous = error = 0.0
    for step, anomaly in enumerate(anomalies):
        errors[step] = error = anomaly - ar * previous - ma * error
        previous = anomaly
    return errors
