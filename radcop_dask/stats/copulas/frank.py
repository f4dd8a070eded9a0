"""The Frank copula: `C = -log1p(expm1(-theta u) expm1(-theta v) / expm1(-theta)) / theta`."""

from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import spence

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.compiled import helper
from radcop_dask.stats.copulas.family import Archimedean
from radcop_dask.stats.copulas.likelihood import compile_fit
from radcop_dask.stats.elementary import exp, log

_BOUNDS = (-35.0, 35.0)


@helper
def _prepare(u: Floats, v: Floats) -> tuple[Floats, Floats]:
    return u, v


@helper
def _log_likelihood(sample: tuple[Floats, Floats], theta: float) -> float:
    """Sum `log(theta * (1 - exp(-theta))) - theta * (u + v) - 2 log |d|`."""
    u, v = sample
    corner, total = np.exp(-theta), len(u) * np.log(-theta * np.expm1(-theta))
    for i in range(len(u)):
        p, q = exp(-theta * u[i]), exp(-theta * v[i])
        total -= theta * (u[i] + v[i]) + 2 * log(abs(p + q - p * q - corner))
    return float(total)


@helper
def _derivatives(sample: tuple[Floats, Floats], theta: float) -> tuple[float, float]:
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
    """Symmetric dependence without tails; the choice of the paper's earlier version."""

    name = "frank"
    code = 2
    bounds = _BOUNDS
    fit_kernel = staticmethod(
        compile_fit(
            _prepare,
            _derivatives,
            _log_likelihood,
            bounds=_BOUNDS,
            independence=0.0,
            cancels_within=2e-3,
        )
    )

    def cdf(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        theta = _off_zero(theta)
        term = np.expm1(-theta * u) * np.expm1(-theta * v) / np.expm1(-theta)
        one_plus_term = sum(_denominator_terms(u, v, theta)) / -np.expm1(-theta)
        small = np.abs(term) < 0.5
        return -np.where(small, np.log1p(term * small), np.log(one_plus_term)) / theta

    def log_density(self, u: Floats, v: Floats, theta: Floats) -> Floats:
        theta = _off_zero(theta)
        denominator = sum(_denominator_terms(u, v, theta))
        return np.log(-theta * np.expm1(-theta) / denominator**2) - theta * (u + v)

    def conditional_cdf(self, v: Floats, given_u: Floats, theta: Floats) -> Floats:
        below, above = _denominator_terms(given_u, v, _off_zero(theta))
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
        spline = _inverse_tau()
        return spline(np.clip(tau, spline.x[0], spline.x[-1]))


@cache
def _inverse_tau() -> CubicSpline:
    theta = np.linspace(*_BOUNDS, 1401)
    return CubicSpline(Frank().tau_from_theta(theta), theta)


def _off_zero(theta: Floats) -> Floats:
    """Step aside from the removable singularity at independence."""
    return np.where(np.abs(theta) < 1e-12, 1e-12, theta)


def _denominator_terms(u: Floats, v: Floats, theta: Floats) -> tuple[Floats, Floats]:
    """Split the density's denominator into two terms of one sign, so that nothing cancels."""
    return (
        -np.exp(-theta * u) * np.expm1(-theta * v),
        -np.exp(-theta * v) * np.expm1(-theta * (1 - v)),
    )
