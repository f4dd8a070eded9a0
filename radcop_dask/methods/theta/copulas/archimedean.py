"""The Gumbel-Hougaard, Frank and Clayton copulas.

Each class follows the three functions from which `compile_fit` builds its likelihood search.
Throughout, `a = -log u` and `b = -log v`.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import spence

from radcop_dask.methods.theta.copulas.family import LANES, Archimedean, compile_fit, log_complement
from radcop_dask.numerics.arrays import Floats
from radcop_dask.numerics.compiled import (
    ONE,
    borrowing_helper,
    borrowing_kernel,
    exp,
    exp32,
    log,
    log32,
)

_GUMBEL_BOUNDS = (1.0, 20.0)  # Up to a tau of 0.95, as far as vinecopulib searches.
_FRANK_BOUNDS = (-35.0, 35.0)
_CLAYTON_BOUNDS = (1e-10, 28.0)


@borrowing_helper
def _gumbel_prepare(u: Floats, v: Floats, scratch: Floats) -> tuple[Floats, int]:
    """Put `max(a, b)` and `|log(a / b)|`, which are all that the likelihood needs, in two rows.

    The default family works in single precision, which moves theta by about 1e-6 of itself.
    """
    larger, gap, padded = scratch[0], scratch[1], _padded(len(u))
    for i in range(len(u)):
        larger[i], gap[i] = (u[i], v[i]) if u[i] < v[i] else (v[i], u[i])
    for i in range(len(u), padded):
        larger[i] = gap[i] = 0.5
    for i in range(padded):
        larger[i] = -log32(larger[i])
        gap[i] = log32(larger[i] / -log32(gap[i]))
    return scratch, len(u)


@borrowing_helper
def _padded(n: int) -> int:
    return (n + LANES - 1) // LANES * LANES


@borrowing_helper
def _gumbel_log_likelihood(sample: tuple[Floats, int], theta: float) -> float:
    """Sum the log densities, in terms of `w = log(r / larger)`."""
    scratch, n = sample
    total = 0.0
    for i in range(n):
        larger, gap = np.float64(scratch[0, i]), np.float64(scratch[1, i])
        w = log(1 + exp(-theta * gap)) / theta
        r = larger * exp(w)
        total += larger * (1 + exp(-gap)) - r - (theta - 1) * (gap + 2 * w)
        total += log(1 + (theta - 1) / r)
    return total


@borrowing_helper
def _gumbel_derivatives(sample: tuple[Floats, int], theta: float) -> tuple[float, float]:
    scratch, n = sample
    larger, gap, powers, ws = scratch[0], scratch[1], scratch[2], scratch[3]
    slopes, curvatures, padded = scratch[4], scratch[5], _padded(n)
    minus_theta, inverse, excess = np.float32(-theta), np.float32(1 / theta), np.float32(theta - 1)
    two, factor = np.float32(2), np.float32(1 - 2 * theta)
    # One long chain of dependent steps stalls the processor; short loops keep it busy.
    for i in range(padded):
        powers[i] = exp32(minus_theta * gap[i])
    for i in range(padded):
        ws[i] = log32(ONE + powers[i]) * inverse
    for i in range(padded):
        weight, w, r = powers[i] / (ONE + powers[i]), ws[i], larger[i] * exp32(ws[i])
        w1 = -(gap[i] * weight + w) * inverse
        w2 = (gap[i] * gap[i] * weight * (ONE - weight) - two * w1) * inverse
        r1, r2 = r * w1, r * (w1 * w1 + w2)
        reciprocal = ONE / (r + excess)
        last = (r1 + ONE) * reciprocal
        slopes[i] = last - r1 - gap[i] - two * w + factor * w1
        curvatures[i] = r2 * reciprocal - last * last - r2 - two * two * w1 + factor * w2
    slope = curvature = 0.0
    for i in range(n):
        slope += slopes[i]
        curvature += curvatures[i]
    return slope, curvature


class Gumbel(Archimedean):
    """Dependence that is strongest in heavy rain; the final paper's choice.

    `C = exp(-r)`, with `r**theta = a**theta + b**theta`.
    """

    name = "gumbel"
    code = 1
    bounds = _GUMBEL_BOUNDS
    fit_kernel = staticmethod(
        compile_fit(
            _gumbel_prepare,
            _gumbel_derivatives,
            _gumbel_log_likelihood,
            bounds=_GUMBEL_BOUNDS,
            independence=1.0,
            precision=np.float32,
        )
    )

    def cdf(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        return np.exp(-_gumbel_norm(-np.log(u), -np.log(v), theta))

    def log_density(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        a, b = -np.log(u), -np.log(v)
        r = _gumbel_norm(a, b, theta)
        return a + b - r + (theta - 1) * np.log(a * b / r**2) + np.log1p((theta - 1) / r)

    def conditional_cdf(self, v: Floats, given_u: Floats, theta: Floats) -> Floats:
        a = -np.log(given_u)
        r = _gumbel_norm(a, -np.log(v), theta)
        return np.exp(a - r) * (a / r) ** (theta - 1)

    def conditional_log_survival(
        self, probability: Floats, given_log_survival: Floats, theta: Floats
    ) -> Floats:
        a = -log_complement(given_log_survival)
        columns = np.broadcast_arrays(-np.log(probability), a, theta)
        target, a, theta = (np.array(column, np.float64).ravel() for column in columns)
        b = np.empty_like(a)
        _gumbel_invert_conditional(target, a, theta, b)
        return log_complement(-b.reshape(columns[0].shape))

    def tau_from_theta(self, theta: Floats) -> Floats:
        return 1 - 1 / theta

    def theta_from_tau(self, tau: Floats) -> Floats:
        return 1 / np.clip(1 - tau, 1 / _GUMBEL_BOUNDS[1], 1 / _GUMBEL_BOUNDS[0])


def _gumbel_norm(a: Floats, b: Floats, theta: Floats) -> Floats:
    return np.exp(np.logaddexp(theta * np.log(a), theta * np.log(b)) / theta)


@borrowing_kernel
def _gumbel_invert_conditional(target: Floats, a: Floats, theta: Floats, b: Floats) -> None:
    """Fill in the `b` at which `-log P(V <= v | U = u)` equals the target."""
    for i in range(len(a)):
        # With w = log(r / a), the equation is a * expm1(w) + (theta - 1) * w = target. That is
        # convex in w, so Newton's method descends safely from where one term alone equals it.
        w = min(np.log1p(target[i] / a[i]), target[i] / (theta[i] - 1 + a[i]))
        step = w
        while step > 1e-8 * min(w, 1.0):
            grown = a[i] * np.expm1(w)
            step = (grown + (theta[i] - 1) * w - target[i]) / (grown + a[i] + theta[i] - 1)
            w -= step
        b[i] = a[i] * np.exp(w + np.log(-np.expm1(-theta[i] * w)) / theta[i])


@borrowing_helper
def _frank_prepare(u: Floats, v: Floats, scratch: Floats) -> tuple[Floats, Floats]:
    return u, v


@borrowing_helper
def _frank_log_likelihood(sample: tuple[Floats, Floats], theta: float) -> float:
    """Sum `log(theta * (1 - exp(-theta))) - theta * (u + v) - 2 log |d|`."""
    u, v = sample
    corner, total = np.exp(-theta), len(u) * np.log(-theta * np.expm1(-theta))
    for i in range(len(u)):
        p, q = exp(-theta * u[i]), exp(-theta * v[i])
        total -= theta * (u[i] + v[i]) + 2 * log(abs(p + q - p * q - corner))
    return float(total)


@borrowing_helper
def _frank_derivatives(sample: tuple[Floats, Floats], theta: float) -> tuple[float, float]:
    u, v = sample
    corner = np.exp(-theta)
    slope = curvature = 0.0
    for i in range(len(u)):
        p, q, total = exp(-theta * u[i]), exp(-theta * v[i]), u[i] + v[i]
        reciprocal = 1 / (p + q - p * q - corner)
        d1 = (total * p * q + corner - u[i] * p - v[i] * q) * reciprocal
        d2 = (u[i] * u[i] * p + v[i] * v[i] * q - total * total * p * q - corner) * reciprocal
        slope -= total + 2 * d1
        curvature -= 2 * (d2 - d1 * d1)
    growth = np.expm1(theta)
    return (
        slope + len(u) * (1 / theta + 1 / growth),
        curvature - len(u) * (1 / theta**2 + (1 + growth) / growth**2),
    )


class Frank(Archimedean):
    """Symmetric dependence without tails; the choice of the paper's earlier version.

    `C = -log1p(expm1(-theta u) expm1(-theta v) / expm1(-theta)) / theta`.
    """

    name = "frank"
    code = 2
    bounds = _FRANK_BOUNDS
    fit_kernel = staticmethod(
        compile_fit(
            _frank_prepare,
            _frank_derivatives,
            _frank_log_likelihood,
            bounds=_FRANK_BOUNDS,
            independence=0.0,
            cancels_within=2e-3,
        )
    )

    def cdf(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        theta = _off_zero(theta)
        term = np.expm1(-theta * u) * np.expm1(-theta * v) / np.expm1(-theta)
        one_plus_term = sum(_frank_denominator_terms(u, v, theta)) / -np.expm1(-theta)
        small = np.abs(term) < 0.5
        return -np.where(small, np.log1p(term * small), np.log(one_plus_term)) / theta

    def log_density(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        theta = _off_zero(theta)
        denominator = sum(_frank_denominator_terms(u, v, theta))
        return np.log(-theta * np.expm1(-theta) / denominator**2) - theta * (u + v)

    def conditional_cdf(self, v: Floats, given_u: Floats, theta: Floats) -> Floats:
        below, above = _frank_denominator_terms(given_u, v, _off_zero(theta))
        return below / (below + above)

    def conditional_log_survival(
        self, probability: Floats, given_log_survival: Floats, theta: Floats
    ) -> Floats:
        theta = _off_zero(theta)
        # 1 - v is log((1 + odds * exp(theta)) / (1 + odds)) / theta. That ratio is taken as it
        # stands where it is small, and through log1p elsewhere.
        odds = (1 - probability) / probability * np.exp(theta * np.expm1(given_log_survival))
        ratio = (1 + odds * np.exp(theta)) / (1 + odds)
        excess = np.maximum(np.expm1(theta) * odds / (1 + odds), -0.5)
        survival = np.where(ratio < 0.5, np.log(ratio), np.log1p(excess)) / theta
        return np.log(np.minimum(survival, 1.0))

    def tau_from_theta(self, theta: Floats) -> Floats:
        size = np.maximum(np.abs(theta), 0.1)
        debye = spence(np.exp(-size)) / size  # The first Debye function.
        closed_form = np.sign(theta) * (1 - 4 * (1 - debye) / size)
        series = theta / 9 - theta**3 / 900 + theta**5 / 52920
        return np.where(np.abs(theta) < 0.1, series, closed_form)

    def theta_from_tau(self, tau: Floats) -> Floats:
        return _frank_inverse_tau()(tau)


@cache
def _frank_inverse_tau() -> Callable[[Floats], Floats]:
    from scipy.interpolate import CubicSpline  # Slow to import, and seldom needed.

    theta = np.linspace(*_FRANK_BOUNDS, 1401)
    spline = CubicSpline(Frank().tau_from_theta(theta), theta)
    return lambda tau: spline(np.clip(tau, spline.x[0], spline.x[-1]))


def _off_zero(theta: Floats) -> Floats:
    """Step aside from the removable singularity at independence."""
    return np.where(np.abs(theta) < 1e-12, 1e-12, theta)


def _frank_denominator_terms(u: Floats, v: Floats, theta: Floats) -> tuple[Floats, Floats]:
    """Split the density's denominator into two terms of one sign, so that nothing cancels."""
    return (
        -np.exp(-theta * u) * np.expm1(-theta * v),
        -np.exp(-theta * v) * np.expm1(-theta * (1 - v)),
    )


@borrowing_helper
def _clayton_prepare(u: Floats, v: Floats, scratch: Floats) -> tuple[Floats, Floats, Floats]:
    """Return `max(a, b)`, `|a - b|` and a spare row."""
    larger, gap = scratch[0, : len(u)], scratch[1, : len(u)]
    for i in range(len(u)):
        larger[i] = -log(min(u[i], v[i]))
    for i in range(len(u)):
        gap[i] = larger[i] + log(max(u[i], v[i]))
    return larger, gap, scratch[2]


@borrowing_helper
def _clayton_log_likelihood(sample: tuple[Floats, Floats, Floats], theta: float) -> float:
    """Sum `log(1 + theta) + larger - (1 + theta) * gap - (2 + 1 / theta) * w`.

    Here `w = log(1 + exp(-theta * gap) - exp(-theta * larger))`, which cannot overflow.
    """
    larger, gap, _ = sample
    total = len(gap) * np.log1p(theta)
    for i in range(len(gap)):
        w = log(1 + exp(-theta * gap[i]) - exp(-theta * larger[i]))
        total += larger[i] - (1 + theta) * gap[i] - (2 + 1 / theta) * w
    return float(total)


@borrowing_helper
def _clayton_derivatives(
    sample: tuple[Floats, Floats, Floats], theta: float
) -> tuple[float, float]:
    larger, gap, sums = sample
    w = w1 = w2 = gaps = 0.0
    for i in range(len(gap)):
        p, q = exp(-theta * gap[i]), exp(-theta * larger[i])
        sums[i] = 1 + p - q
        reciprocal = 1 / sums[i]
        first = (larger[i] * q - gap[i] * p) * reciprocal
        w1 += first
        w2 += (gap[i] * gap[i] * p - larger[i] * larger[i] * q) * reciprocal - first * first
        gaps += gap[i]
    for i in range(len(gap)):
        w += log(sums[i])
    n, factor = len(gap), 2 + 1 / theta
    return (
        n / (1 + theta) - gaps + w / theta**2 - factor * w1,
        2 * (w1 - w / theta) / theta**2 - n / (1 + theta) ** 2 - factor * w2,
    )


class Clayton(Archimedean):
    """Dependence that is strongest in light rain.

    `C = (u**-theta + v**-theta - 1)**(-1 / theta)`.
    """

    name = "clayton"
    code = 3
    bounds = _CLAYTON_BOUNDS
    fit_kernel = staticmethod(
        compile_fit(
            _clayton_prepare,
            _clayton_derivatives,
            _clayton_log_likelihood,
            bounds=_CLAYTON_BOUNDS,
            independence=0.0,
            cancels_within=2e-4,
        )
    )

    def cdf(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        return np.exp(-_clayton_norm(-np.log(u), -np.log(v), theta))

    def log_density(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        a, b = -np.log(u), -np.log(v)
        return (
            np.log1p(theta) + (1 + theta) * (a + b) - (1 + 2 * theta) * _clayton_norm(a, b, theta)
        )

    def conditional_cdf(self, v: Floats, given_u: Floats, theta: Floats) -> Floats:
        a = -np.log(given_u)
        return np.exp((1 + theta) * (a - _clayton_norm(a, -np.log(v), theta)))

    def conditional_log_survival(
        self, probability: Floats, given_log_survival: Floats, theta: Floats
    ) -> Floats:
        a = -log_complement(given_log_survival)
        excess = np.log(np.expm1(-theta / (1 + theta) * np.log(probability)))
        return log_complement(-np.logaddexp(0, theta * a + excess) / theta)

    def tau_from_theta(self, theta: Floats) -> Floats:
        return theta / (theta + 2)

    def theta_from_tau(self, tau: Floats) -> Floats:
        return np.clip(2 * tau / np.maximum(1 - tau, 1e-9), *_CLAYTON_BOUNDS)


def _clayton_norm(a: Floats, b: Floats, theta: Floats) -> Floats:
    """Return `-log C`."""
    larger, smaller = np.maximum(a, b), np.minimum(a, b)
    return (
        larger + np.log1p(-np.exp(theta * (smaller - larger)) * np.expm1(-theta * smaller)) / theta
    )
