"""The ARMA-GARCH filter, which takes the serial dependence out of a series of wet values.

An ARMA(1,1) is fitted first, and then a GARCH(1,1) to its errors:

    x[t] - mean = ar * (x[t-1] - mean) + ma * e[t-1] + e[t]
    variance[t] = omega + alpha * e[t-1]**2 + beta * variance[t-1]

Both stages maximise a Gaussian quasi-likelihood. The series starts from its mean, with no error.
"""

import math
from typing import NamedTuple

import numpy as np

from radcop_dask.numerics.arrays import Floats, Integers, Mask, Samples
from radcop_dask.numerics.compiled import helper, kernel, mean_and_variance

MIN_LENGTH = 30
# A spread below this share of the values is float32 rounding: the series is constant.
_LEAST_SPREAD = 1e-6
_LARGEST_ROOT = 0.999
_CANDIDATES = 32
_ZOOMS = 4

# The GARCH search runs over `(omega, alpha, share)`, where `beta` is that share of the persistence
# which `alpha` leaves. The stationary models are then a box, and its faces are valid fits.
_MAX_PERSISTENCE = 0.9999
_LOWER = (1e-6, 0.0, 0.0)
_UPPER = (10.0, 0.999, 1.0)  # Alpha always leaves some room, or the share would have no slope.
# Rain often has one optimum with a short memory and another with a long one.
_STARTS = ((0.6, 0.3, 0.15), (0.03, 0.03, 0.97))
_MAX_STEPS = 60
_TOLERANCE = 1e-4  # Of the deviance, where a difference of 1 begins to matter.
_VALUES_PER_LOG = 16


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
        omega, alpha, beta = _fit_garch(squares)
        variances = _conditional_variances(squares, omega, alpha, beta)
        for step in range(len(series)):
            series[step] /= math.sqrt(error_variance * variances[step])
        for row, value in enumerate((mean, ar, ma, omega * error_variance * variance, alpha, beta)):
            parameters[row, index] = value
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


@kernel
def _fit_garch(squares: Floats) -> tuple[float, float, float]:
    """Fit GARCH(1,1) to squared errors whose mean is 1, and return `omega`, `alpha` and `beta`."""
    best, lowest = np.array(_STARTS[0]), np.inf
    for start in _STARTS:
        point, deviance = _descend(squares, np.array(start))
        if deviance < lowest:
            best, lowest = point, deviance
    return _parameters(best)


@helper
def _conditional_variances(squares: Floats, omega: float, alpha: float, beta: float) -> Floats:
    """Return each step's variance, given the steps before it."""
    variances = np.empty(len(squares))
    previous = variance = _backcast(squares)
    for step, square in enumerate(squares):
        variances[step] = variance = omega + alpha * previous + beta * variance
        previous = square
    return variances


@helper
def _backcast(squares: Floats) -> float:
    """Stand in for the steps before the first with a weighted mean of the next, as `arch` does."""
    total, weights, weight = 0.0, 0.0, 1.0
    for square in squares[:75]:
        total += weight * square
        weights += weight
        weight *= 0.94
    return total / weights


@helper
def _parameters(point: Floats) -> tuple[float, float, float]:
    return point[0], point[1], point[2] * (_MAX_PERSISTENCE - point[1])


@helper
def _descend(squares: Floats, point: Floats) -> tuple[Floats, float]:
    """Take Newton steps within the box, damped after Levenberg and Marquardt where they fail."""
    deviance, slope, curvature = _deviance(squares, point)
    damping = 0.0
    for _ in range(_MAX_STEPS):
        trial, gain = _newton_point(point, slope, curvature, damping), -np.inf
        if np.isfinite(trial[0] + trial[1] + trial[2]):
            at_trial = _deviance(squares, trial)
            gain = deviance - at_trial[0]
            if gain > 0.0:
                point, (deviance, slope, curvature) = trial, at_trial
        if abs(gain) < _TOLERANCE:
            break
        damping = 0.1 * damping if gain > 0.0 else max(4.0 * damping, 1e-3)
    return point, deviance


@helper
def _newton_point(point: Floats, slope: Floats, curvature: Floats, damping: float) -> Floats:
    """Return where a damped step ends, or NaN if the damped curvature is not positive."""
    system, step = curvature.copy(), np.empty(3)
    for row in range(3):
        step[row] = -slope[row]
        system[row, row] += damping * (abs(system[row, row]) + 1.0)
        if point[row] == (_LOWER[row] if slope[row] > 0.0 else _UPPER[row]):
            # The slope presses this parameter against its bound, where it stays.
            system[row, :] = system[:, row] = step[row] = 0.0
            system[row, row] = 1.0
    _solve_in_place(system, step)
    for row in range(3):
        step[row] = np.minimum(np.maximum(point[row] + step[row], _LOWER[row]), _UPPER[row])
    return step


@helper
def _solve_in_place(system: Floats, right: Floats) -> None:
    """Solve by Gauss-Jordan elimination, with NaN for a system that is not positive definite."""
    for pivot in range(len(right)):
        if not system[pivot, pivot] > 0.0:
            right[:] = np.nan
            return
        for row in range(len(right)):
            if row != pivot:
                factor = system[row, pivot] / system[pivot, pivot]
                right[row] -= factor * right[pivot]
                for column in range(len(right)):
                    system[row, column] -= factor * system[pivot, column]
    for row in range(len(right)):
        right[row] /= system[row, row]


@kernel
def _deviance(squares: Floats, point: Floats) -> tuple[float, Floats, Floats]:
    """Return the sum of `log(variance) + square / variance`, its gradient and its Hessian."""
    omega, alpha, beta = _parameters(point)
    previous = variance = _backcast(squares)
    # The variance's derivatives by omega, alpha and beta, and the second ones that are not 0.
    by_o = by_a = by_b = by_ob = by_ab = by_bb = 0.0
    # The deviance, and its first and second derivatives by the same three.
    total = o = a = b = oo = oa = ob = aa = ab = bb = 0.0
    for first in range(0, len(squares), _VALUES_PER_LOG):
        product = 1.0
        for square in squares[first : first + _VALUES_PER_LOG]:
            by_ob, by_ab, by_bb = by_o + beta * by_ob, by_a + beta * by_ab, 2 * by_b + beta * by_bb
            by_o, by_a, by_b = 1.0 + beta * by_o, previous + beta * by_a, variance + beta * by_b
            variance, previous = omega + alpha * previous + beta * variance, square
            precision = 1.0 / variance
            ratio = square * precision
            total += ratio
            product *= variance
            slope, bend = (1.0 - ratio) * precision, (2.0 * ratio - 1.0) * precision * precision
            o, a, b = o + slope * by_o, a + slope * by_a, b + slope * by_b
            oo, oa, aa = oo + bend * by_o * by_o, oa + bend * by_o * by_a, aa + bend * by_a * by_a
            ob += bend * by_o * by_b + slope * by_ob
            ab += bend * by_a * by_b + slope * by_ab
            bb += bend * by_b * by_b + slope * by_bb
        total += np.log(product)

    # The chain rule, from beta to its share of the room that alpha leaves.
    share, room = point[2], _MAX_PERSISTENCE - alpha
    oa, aa, ab = oa - share * ob, aa - share * (2.0 * ab - share * bb), room * (ab - share * bb) - b
    ob, bb = room * ob, room * room * bb
    gradient = np.array((o, a - share * b, room * b))
    return total, gradient, np.array(((oo, oa, ob), (oa, aa, ab), (ob, ab, bb)))
