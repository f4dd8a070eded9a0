"""The Clayton copula: `C = (u**-theta + v**-theta - 1)**(-1 / theta)`.

Throughout, `a = -log u` and `b = -log v`.
"""

import numpy as np

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.compiled import helper
from radcop_dask.stats.copulas.family import Archimedean, log_complement
from radcop_dask.stats.copulas.likelihood import compile_fit
from radcop_dask.stats.elementary import exp, log

_BOUNDS = (1e-10, 28.0)


@helper
def _prepare(u: Floats, v: Floats) -> tuple[Floats, Floats]:
    """Return `max(a, b)` and `|a - b|`."""
    larger, gap = np.empty(len(u)), np.empty(len(u))
    for i in range(len(u)):
        larger[i] = -log(min(u[i], v[i]))
    for i in range(len(u)):
        gap[i] = larger[i] + log(max(u[i], v[i]))
    return larger, gap


@helper
def _log_likelihood(sample: tuple[Floats, Floats], theta: float) -> float:
    """Sum `log(1 + theta) + larger - (1 + theta) * gap - (2 + 1 / theta) * w`.

    Here `w = log(1 + exp(-theta * gap) - exp(-theta * larger))`, which cannot overflow.
    """
    larger, gap = sample
    total = len(gap) * np.log1p(theta)
    for i in range(len(gap)):
        w = log(1 + exp(-theta * gap[i]) - exp(-theta * larger[i]))
        total += larger[i] - (1 + theta) * gap[i] - (2 + 1 / theta) * w
    return float(total)


@helper
def _derivatives(sample: tuple[Floats, Floats], theta: float) -> tuple[float, float]:
    larger, gap = sample
    sums = np.empty(len(gap))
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
    """Dependence that is strongest in light rain."""

    name = "clayton"
    code = 3
    bounds = _BOUNDS
    fit_kernel = staticmethod(
        compile_fit(
            _prepare,
            _derivatives,
            _log_likelihood,
            bounds=_BOUNDS,
            independence=0.0,
            cancels_within=2e-4,
        )
    )

    def cdf(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        return np.exp(-_norm(-np.log(u), -np.log(v), theta))

    def log_density(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        a, b = -np.log(u), -np.log(v)
        return np.log1p(theta) + (1 + theta) * (a + b) - (1 + 2 * theta) * _norm(a, b, theta)

    def conditional_cdf(self, v: Floats, given_u: Floats, theta: Floats) -> Floats:
        a = -np.log(given_u)
        return np.exp((1 + theta) * (a - _norm(a, -np.log(v), theta)))

    def conditional_log_survival(
        self, probability: Floats, given_log_survival: Floats, theta: Floats
    ) -> Floats:
        a = -log_complement(given_log_survival)
        excess = np.log(np.expm1(-theta / (1 + theta) * np.log(probability)))
        return log_complement(-np.logaddexp(0, theta * a + excess) / theta)

    def tau_from_theta(self, theta: Floats) -> Floats:
        return theta / (theta + 2)

    def theta_from_tau(self, tau: Floats) -> Floats:
        return np.clip(2 * tau / np.maximum(1 - tau, 1e-9), *_BOUNDS)


def _norm(a: Floats, b: Floats, theta: Floats) -> Floats:
    """Return `-log C`."""
    larger, smaller = np.maximum(a, b), np.minimum(a, b)
    return (
        larger + np.log1p(-np.exp(theta * (smaller - larger)) * np.expm1(-theta * smaller)) / theta
    )
