"""The Gumbel-Hougaard copula: `C = exp(-r)`, with `r**theta = a**theta + b**theta`.

Throughout, `a = -log u` and `b = -log v`.
"""

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import helper, kernel
from radcop_dask.stats.copulas.family import Copula, log_complement
from radcop_dask.stats.elementary import exp, log
from radcop_dask.stats.newton import advance, start_search
from radcop_dask.stats.ranks import RankedPairs

_BOUNDS = (1.0, 20.0)  # Up to a tau of 0.95, as far as vinecopulib searches.
_EXCESS_BOUNDS = (0.0, _BOUNDS[1] - 1)


class Gumbel(Copula):
    """Dependence that is strongest in heavy rain; the final paper's choice."""

    name = "gumbel"
    code = 1
    bounds = _BOUNDS

    def fit(self, pairs: RankedPairs) -> Floats:
        return _fit(pairs.u, pairs.v, pairs.offsets, self.theta_from_tau(pairs.tau))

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


@kernel
def _fit(u: Floats, v: Floats, offsets: Integers, guesses: Floats) -> Floats:
    thetas = np.full(len(guesses), np.nan)
    for pair in range(len(thetas)):
        start, stop = offsets[pair], offsets[pair + 1]
        if start == stop:
            continue
        larger, gap = _prepare(u[start:stop], v[start:stop])
        # The likelihood bends ever more sharply towards theta = 1, so steps are judged from there.
        search = start_search(guesses[pair] - 1, _EXCESS_BOUNDS)
        while not search.done:
            slope, curvature = _derivatives(larger, gap, 1 + search.value)
            search = advance(search, slope, curvature, _EXCESS_BOUNDS)
        thetas[pair] = 1 + search.value
    return thetas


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
def _derivatives(larger: Floats, gap: Floats, theta: float) -> tuple[float, float]:
    """Differentiate the log-likelihood twice in theta.

    With `w = log(r / larger) = log1p(exp(-theta * gap)) / theta`, each observation adds
    `-r - theta * gap + (1 - 2 * theta) * w + log(r + theta - 1)` and a constant.
    """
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
