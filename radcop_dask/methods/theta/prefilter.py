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
from radcop_dask.numerics.compiled import borrowing_helper, borrowing_kernel, mean_and_variance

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

_Three = tuple[float, float, float]
_Derivatives = tuple[_Three, _Three, _Three]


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
    parameters = np.full((6, len(samples.offsets) - 1), np.nan)
    squares, grid = np.empty(np.diff(samples.offsets).max(initial=0)), np.empty((4, _CANDIDATES))
    _filter_in_place(residuals, samples.offsets, squares, grid, parameters)
    mean, ar, ma, omega, alpha, beta = parameters
    return ArmaGarch(mean, ar, ma, omega, alpha, beta, np.isnan(mean), residuals)


# These loop where array expressions would do, since numba compiles each of those on its own.
@borrowing_kernel
def _filter_in_place(
    values: Floats, offsets: Integers, scratch: Floats, grid: Floats, parameters: Floats
) -> None:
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
        ar, ma = _fit_arma(series, grid)
        error_variance, squares = _to_errors(series, ar, ma), scratch[: len(series)]
        for step in range(len(series)):
            squares[step] = series[step] * series[step] / error_variance
        backcast = _backcast(squares)
        omega, alpha, beta = _fit_garch(squares, backcast)
        previous = conditional = backcast
        for step in range(len(series)):
            conditional, previous = omega + alpha * previous + beta * conditional, squares[step]
            series[step] /= math.sqrt(error_variance * conditional)
        for row, value in enumerate((mean, ar, ma, omega * error_variance * variance, alpha, beta)):
            parameters[row, index] = value


@borrowing_helper
def _fit_arma(anomalies: Floats, grid: Floats) -> tuple[float, float]:
    """Minimise the squared errors, on a grid of `ma` that zooms in on its best point.

    Near `ar = -ma` the sum has several minima, and a grid finds the lowest. It is also cheap,
    since the candidates run side by side in the processor's vectors.
    """
    low, high, ma = -_LARGEST_ROOT, _LARGEST_ROOT, grid[0]
    for _ in range(_ZOOMS):
        for candidate in range(_CANDIDATES):
            ma[candidate] = low + (high - low) * candidate / (_CANDIDATES - 1)
        best, ar = _best_candidate(anomalies, grid)
        low, high = ma[max(best - 1, 0)], ma[min(best + 1, _CANDIDATES - 1)]
    return ar, ma[best]


@borrowing_helper
def _best_candidate(anomalies: Floats, grid: Floats) -> tuple[int, float]:
    """Return the place of the `ma` with the least squared errors, and the `ar` that goes with it.

    The grid's first row holds the candidates, and the others take their sums. With the moving
    average undone, `ar` is the slope of each value on the one before.
    """
    ma, latest, squares, products = grid[0], grid[1], grid[2], grid[3]
    for candidate in range(len(ma)):
        latest[candidate] = squares[candidate] = products[candidate] = 0.0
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
        errors = (
            square + latest[candidate] * latest[candidate] - 2.0 * ar * product + ar * ar * square
        )
        if errors < least:
            best, best_ar, least = candidate, ar, errors
    return best, best_ar


@borrowing_helper
def _to_errors(anomalies: Floats, ar: float, ma: float) -> float:
    """Replace the anomalies by the errors, and return their mean square."""
    previous = error = squares = 0.0
    for step, anomaly in enumerate(anomalies):
        anomalies[step] = error = anomaly - ar * previous - ma * error
        previous, squares = anomaly, squares + error * error
    return squares / len(anomalies)


@borrowing_helper
def _fit_garch(squares: Floats, backcast: float) -> _Three:
    """Fit GARCH(1,1) to squared errors whose mean is 1, and return `omega`, `alpha` and `beta`."""
    best, lowest = _STARTS[0], np.inf
    for start in _STARTS:
        point, deviance = _descend(squares, backcast, start)
        if deviance < lowest:
            best, lowest = point, deviance
    return _parameters(best)


@borrowing_helper
def _backcast(squares: Floats) -> float:
    """Stand in for the steps before the first with a weighted mean of the next, as `arch` does."""
    total, weights, weight = 0.0, 0.0, 1.0
    for square in squares[:75]:
        total += weight * square
        weights += weight
        weight *= 0.94
    return total / weights


@borrowing_helper
def _parameters(point: _Three) -> _Three:
    return point[0], point[1], point[2] * (_MAX_PERSISTENCE - point[1])


@borrowing_helper
def _descend(squares: Floats, backcast: float, point: _Three) -> tuple[_Three, float]:
    """Take Newton steps within the box, damped after Levenberg and Marquardt where they fail."""
    zeros, trial, deviance, damping = (0.0, 0.0, 0.0), point, np.inf, 0.0
    derivatives = zeros, zeros, zeros
    for _ in range(1 + _MAX_STEPS):
        gain = -np.inf
        if not np.isnan(trial[0] + trial[1] + trial[2]):
            at_trial, of_trial = _deviance(squares, backcast, trial)
            gain = deviance - at_trial
            if gain > 0.0:
                point, deviance, derivatives = trial, at_trial, of_trial
        if abs(gain) < _TOLERANCE:
            break
        damping = 0.1 * damping if gain > 0.0 else max(4.0 * damping, 1e-3)
        trial = _newton_point(point, derivatives, damping)
    return point, deviance


@borrowing_helper
def _newton_point(point: _Three, derivatives: _Derivatives, damping: float) -> _Three:
    """Return where a damped step ends, or NaN if the damped curvature is not positive."""
    slope, diagonal, (oa, ob, ab) = derivatives
    # A parameter that the slope presses against its bound stays there.
    free_o, o, oo = _unless_pressed(0, point, slope, diagonal, damping)
    free_a, a, aa = _unless_pressed(1, point, slope, diagonal, damping)
    free_b, b, bb = _unless_pressed(2, point, slope, diagonal, damping)
    oa, ob, ab = oa * free_o * free_a, ob * free_o * free_b, ab * free_a * free_b
    # Gaussian elimination, whose pivots are positive if the curvature is.
    a, aa, ab = a - oa / oo * o, aa - oa / oo * oa, ab - oa / oo * ob
    b, bb = b - ob / oo * o - ab / aa * a, bb - ob / oo * ob - ab / aa * ab
    if not (oo > 0.0 and aa > 0.0 and bb > 0.0):
        return np.nan, np.nan, np.nan
    by_b = b / bb
    by_a = (a - ab * by_b) / aa
    by_o = (o - oa * by_a - ob * by_b) / oo
    return (
        min(max(point[0] - by_o, _LOWER[0]), _UPPER[0]),
        min(max(point[1] - by_a, _LOWER[1]), _UPPER[1]),
        min(max(point[2] - by_b, _LOWER[2]), _UPPER[2]),
    )


@borrowing_helper
def _unless_pressed(
    row: int, point: _Three, slope: _Three, diagonal: _Three, damping: float
) -> _Three:
    """Return 1, a parameter's slope and its damped curvature, or else 0, 0 and 1."""
    if point[row] == (_LOWER[row] if slope[row] > 0.0 else _UPPER[row]):
        return 0.0, 0.0, 1.0
    return 1.0, slope[row], diagonal[row] + damping * (abs(diagonal[row]) + 1.0)


@borrowing_helper
def _deviance(squares: Floats, backcast: float, point: _Three) -> tuple[float, _Derivatives]:
    """Return the sum of `log(variance) + square / variance`, and its derivatives.

    These are the gradient, the Hessian's diagonal, and the Hessian's entries above that.
    """
    omega, alpha, beta = _parameters(point)
    previous = variance = backcast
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
    return total, ((o, a - share * b, room * b), (oo, aa, bb), (oa, ob, ab))
