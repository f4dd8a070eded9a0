"""The Gumbel-Hougaard copula: `C = exp(-r)`, with `r**theta = a**theta + b**theta`.

Throughout, `a = -log u` and `b = -log v`.
"""

import numpy as np

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.compiled import helper, kernel
from radcop_dask.stats.copulas.family import Archimedean, log_complement
from radcop_dask.stats.copulas.likelihood import compile_fit
from radcop_dask.stats.elementary import exp, log

_BOUNDS = (1.0, 20.0)  # Up to a tau of 0.95, as far as vinecopulib searches.


@helper
def _prepare(u: Floats, v: Floats) -> tuple[Floats, Floats]:
    """Return `max(a, b)` and `|log(a / b)|`, which are all that the likelihood needs."""
    larger, gap = np.empty(len(u)), np.empty(len(u))
    for i in range(len(u)):
        larger[i] = -log(min(u[i], v[i]))
    for i in range(len(u)):
        gap[i] = -log(max(u[i], v[i]))
    for i in range(len(u)):
        gap[i] = log(larger[i] / gap[i])
    return larger, gap


@helper
def _log_likelihood(sample: tuple[Floats, Floats], theta: float) -> float:
    """Sum the log densities, in terms of `w = log(r / larger)`."""
    larger, gap = sample
    ws, total = np.empty(len(gap)), 0.0
    for i in range(len(gap)):
        ws[i] = log(1 + exp(-theta * gap[i])) / theta
    for i in range(len(gap)):
        r = larger[i] * exp(ws[i])
        total += larger[i] * (1 + exp(-gap[i])) - r - (theta - 1) * (gap[i] + 2 * ws[i])
        total += log(1 + (theta - 1) / r)
    return total


@helper
def _derivatives(sample: tuple[Floats, Floats], theta: float) -> tuple[float, float]:
    larger, gap = sample
    slope = curvature = 0.0
    inverse = 1 / theta
    # One long chain of dependent steps stalls the processor; short loops keep it busy.
    powers, ws, rs = np.empty(len(gap)), np.empty(len(gap)), np.empty(len(gap))
    for i in range(len(gap)):
        powers[i] = exp(-theta * gap[i])
    for i in range(len(gap)):
        ws[i] = log(1 + powers[i]) * inverse
    for i in range(len(gap)):
        rs[i] = larger[i] * exp(ws[i])
    for i in range(len(gap)):
        share, w, r = powers[i] / (1 + powers[i]), ws[i], rs[i]
        w1 = -(gap[i] * share + w) * inverse
        w2 = (gap[i] * gap[i] * share * (1 - share) - 2 * w1) * inverse
        r1, r2 = r * w1, r * (w1 * w1 + w2)
        reciprocal = 1 / (r + theta - 1)
        last = (r1 + 1) * reciprocal
        slope += last - r1 - gap[i] - 2 * w + (1 - 2 * theta) * w1
        curvature += r2 * reciprocal - last * last - r2 - 4 * w1 + (1 - 2 * theta) * w2
    return slope, curvature


class Gumbel(Archimedean):
    """Dependence that is strongest in heavy rain; the final paper's choice."""

    name = "gumbel"
    code = 1
    bounds = _BOUNDS
    fit_kernel = staticmethod(
        compile_fit(_prepare, _derivatives, _log_likelihood, bounds=_BOUNDS, independence=1.0)
    )

    def cdf(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        return np.exp(-_norm(-np.log(u), -np.log(v), theta))

    def log_density(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        a, b = -np.log(u), -np.log(v)
        r = _norm(a, b, theta)
        return a + b - r + (theta - 1) * np.log(a * b / r**2) + np.log1p((theta - 1) / r)

    def conditional_cdf(self, v: Floats, given_u: Floats, theta: Floats) -> Floats:
        a = -np.log(given_u)
        r = _norm(a, -np.log(v), theta)
        return np.exp(a - r) * (a / r) ** (theta - 1)

    def conditional_log_survival(
        self, probability: Floats, given_log_survival: Floats, theta: Floats
    ) -> Floats:
        a = -log_complement(given_log_survival)
        columns = np.broadcast_arrays(-np.log(probability), a, theta)
        b = _invert_conditional(*(np.array(column, np.float64).ravel() for column in columns))
        return log_complement(-b.reshape(columns[0].shape))

    def tau_from_theta(self, theta: Floats) -> Floats:
        return 1 - 1 / theta

    def theta_from_tau(self, tau: Floats) -> Floats:
        return 1 / np.clip(1 - tau, 1 / _BOUNDS[1], 1 / _BOUNDS[0])


def _norm(a: Floats, b: Floats, theta: Floats) -> Floats:
    return np.exp(np.logaddexp(theta * np.log(a), theta * np.log(b)) / theta)


@kernel
def _invert_conditional(target: Floats, a: Floats, theta: Floats) -> Floats:
    """Return the `b` at which `-log P(V <= v | U = u)` meets the target."""
    b = np.empty_like(a)
    for i in range(len(a)):
        # With w = log(r / a), the equation is a * expm1(w) + (theta - 1) * w = target. That is
        # convex in w, so Newton's method descends safely from where one term alone meets it.
        w = min(np.log1p(target[i] / a[i]), target[i] / (theta[i] - 1 + a[i]))
        step = w
        while step > 1e-8 * min(w, 1.0):
            grown = a[i] * np.expm1(w)
            step = (grown + (theta[i] - 1) * w - target[i]) / (grown + a[i] + theta[i] - 1)
            w -= step
        b[i] = a[i] * np.exp(w + np.log(-np.expm1(-theta[i] * w)) / theta[i])
    return b
