"""ARMA and GARCH models of every order up to 3, by Gaussian quasi-likelihood, for one series."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from radcop_dask.stats.arrays import Floats

_ORDERS = range(4)


class OrderFit(NamedTuple):
    """A model with `p` lags of the values (AR, or ARCH) and `q` of itself (MA, or GARCH)."""

    p: int
    q: int
    parameter_count: int
    log_likelihood: float
    converged: bool


def fit_arma_orders(series: Floats) -> tuple[list[OrderFit], list[Floats]]:
    """Fit each ARMA(p, q) by least squares, and return its errors too.

    As in the filter, the series starts from its mean. So all orders explain the same values, and
    their likelihoods compare.
    """
    spread = series.std()
    anomalies = (series - series.mean()) / spread
    fits, errors = [], []
    shapes: dict[tuple[int, int], Floats] = {}
    for p, q in itertools.product(_ORDERS, _ORDERS):
        shape, converged = np.empty(0), True
        if q:
            # Starting from the models nested in it, an order never fits worse than they do.
            starts = [np.append(shapes[p, q - 1], 0.0), *([shapes[p - 1, q]] if p else [])]
            start = min(starts, key=lambda start: np.sum(_arma_errors(start, anomalies, p) ** 2))
            found = least_squares(_arma_errors, start, args=(anomalies, p), ftol=1e-6)
            shape, converged = found.x, found.success
        shapes[p, q] = shape
        errors.append(spread * _arma_errors(shape, anomalies, p))
        fits.append(OrderFit(p, q, p + q + 2, _white_log_likelihood(errors[-1]), converged))
    return fits, errors


def fit_garch_orders(errors: Floats) -> list[OrderFit]:
    """Fit each GARCH(p, q) with `arch`. Without an ARCH term, only a constant variance is left."""
    from arch.univariate import GARCH, ZeroMean

    scale = np.sqrt(np.mean(errors**2))
    fits = [OrderFit(0, 0, 1, _white_log_likelihood(errors), True)]
    for p, q in itertools.product(_ORDERS[1:], _ORDERS):
        model = ZeroMean(errors / scale, volatility=GARCH(p=p, q=q), rescale=False)
        with np.errstate(all="ignore"):
            fitted = model.fit(disp="off", show_warning=False)
        log_likelihood = fitted.loglikelihood - len(errors) * np.log(scale)
        fits.append(OrderFit(p, q, p + q + 1, log_likelihood, fitted.convergence_flag == 0))
    return fits


def _arma_errors(shape: Floats, anomalies: Floats, p: int) -> Floats:
    """Undo a moving average, and then the best `p` AR terms, which are a linear regression."""
    # Built up from reflection coefficients within (-1, 1), the moving average is invertible.
    polynomial = np.zeros(len(shape) + 1)
    polynomial[0] = 1.0
    for order, reflection in enumerate(0.999 * np.sin(shape), start=1):
        polynomial[: order + 1] += reflection * polynomial[order::-1]
    undone = lfilter([1.0], polynomial, anomalies)
    lagged = np.zeros((p, len(undone)))
    for lag in range(1, p + 1):
        lagged[lag - 1, lag:] = undone[:-lag]
    return undone - np.linalg.lstsq(lagged @ lagged.T, lagged @ undone)[0] @ lagged


def _white_log_likelihood(errors: Floats) -> float:
    return float(-len(errors) / 2 * (np.log(2 * np.pi * np.mean(errors**2)) + 1))
