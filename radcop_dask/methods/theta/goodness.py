"""Goodness of fit of marginals, copulas and the prefilter.

Marginals and copulas are tested by a parametric bootstrap. Textbook p-values hold for known
parameters and no ties, and rain has neither. So each replicate is drawn from the fitted model,
given the sample's ties, and fitted anew.

The prefilter is assessed by the Ljung-Box test, and by fitting ARMA and GARCH models of every order
up to 3 by Gaussian quasi-likelihood.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter
from scipy.special import chdtrc
from scipy.stats import rankdata

from radcop_dask.methods.theta.copulas import Copula
from radcop_dask.methods.theta.copulas.family import CopulaFit
from radcop_dask.methods.theta.marginals import Marginal, MarginalParameters
from radcop_dask.methods.theta.ranks import RankedPairs
from radcop_dask.numerics.arrays import Floats, Integers, Samples
from radcop_dask.numerics.compiled import borrowing_kernel

# Bounds the memory, and keeps NumPy's temporaries in the processor's cache.
_VALUES_PER_BATCH = 2**16

_MOST_CLASSES, _LEAST_PER_CLASS = 10, 5
_SAME_READING = 1e-6  # Sums of tips differ in their last float32 digits.

K_LEVELS = (np.arange(50) + 0.5) / 50

_ORDERS = range(4)


class MarginalTest(NamedTuple):
    """A family's fit to one sample, and how far the sample is from it."""

    shape: float
    location: float
    scale: float
    log_likelihood: float
    ks: float
    ks_p_value: float
    chi_squared: float
    chi_squared_p_value: float


def assess_marginal(
    family: Marginal, sample: Floats, replicates: int, rng: np.random.Generator
) -> MarginalTest:
    """Fit a sample that is not constant, and test it by Kolmogorov-Smirnov and chi-squared."""
    values, up_to = readings(sample)
    ranges = np.broadcast_to(values, (1, 2, len(values)))
    parameters, log_likelihood, (ks, chi_squared) = _fit_and_measure(family, ranges, up_to)
    batches = (
        _draw_ranges(family, parameters, up_to, size, rng)
        for size in _batch_sizes(replicates, len(sample))
    )
    replicated = np.hstack([_fit_and_measure(family, batch, up_to)[2] for batch in batches])
    shape, location, scale = (parameter.item() for parameter in parameters)
    return MarginalTest(
        shape=shape,
        location=location,
        scale=scale,
        log_likelihood=log_likelihood.item(),
        ks=ks.item(),
        ks_p_value=_p_value(ks.item(), replicated[0]),
        chi_squared=chi_squared.item(),
        chi_squared_p_value=_p_value(chi_squared.item(), replicated[1]),
    )


def readings(sample: Floats) -> tuple[Floats, Integers]:
    """Return the distinct values in ascending order, and how many of the sample are up to each."""
    ordered = np.sort(sample)
    is_last = np.append(np.diff(ordered) > _SAME_READING * np.abs(ordered[1:]), True)
    return ordered[is_last], np.flatnonzero(is_last) + 1


def marginal_cdf(family: Marginal, x: Floats, parameters: MarginalParameters) -> Floats:
    """Return `P(X <= x)`."""
    return -np.expm1(family.log_survival(x, parameters))


def _draw_ranges(
    family: Marginal,
    parameters: MarginalParameters,
    up_to: Integers,
    size: int,
    rng: np.random.Generator,
) -> Floats:
    """Draw sorted samples. Return the ends of each group to be tied, as `(sample, end, group)`."""
    firsts = np.append(0, up_to[:-1]) + 1
    ends, place = np.unique([firsts, up_to], return_inverse=True)
    # Only the groups' ends are drawn: gaps between uniform order statistics are gamma variates.
    gaps = np.diff(ends, prepend=0, append=up_to[-1] + 1)
    sums = rng.standard_gamma(gaps, (size, len(gaps))).cumsum(axis=1)
    amounts = family.amount(np.log1p(-sums[:, :-1] / sums[:, -1:]), parameters)
    return amounts[:, place.reshape(2, -1)]


def _fit_and_measure(
    family: Marginal, ranges: Floats, up_to: Integers
) -> tuple[MarginalParameters, Floats, Floats]:
    """Round each group to its middle, and return the fits, log-likelihoods and both statistics."""
    lowest, highest, values = ranges[:, 0], ranges[:, 1], ranges.mean(axis=1)
    n, ties = up_to[-1], np.diff(up_to, prepend=0)
    samples = Samples(np.repeat(values, ties, axis=1).ravel(), n * np.arange(len(values) + 1))
    fitted, log_likelihood = family.fit(samples)
    parameters = MarginalParameters(*(parameter[:, None] for parameter in fitted))

    excess = up_to / n - marginal_cdf(family, values, parameters)
    ks = np.maximum(excess, ties / n - excess).max(axis=1)

    ends = _class_ends(up_to)
    below_edges = marginal_cdf(family, (highest[:, ends] + lowest[:, ends + 1]) / 2, parameters)
    expected = n * np.diff(below_edges, prepend=0, append=1)
    observed = np.diff(up_to[ends], prepend=0, append=n)
    with np.errstate(divide="ignore"):
        chi_squared = ((observed - expected) ** 2 / expected).sum(axis=1)
    return parameters, log_likelihood, np.stack([ks, chi_squared])


def _class_ends(up_to: Integers) -> Integers:
    """Return after which readings to cut, for classes about equally full that split no tie."""
    classes = np.clip(up_to[-1] // _LEAST_PER_CLASS, 2, _MOST_CLASSES)
    targets = up_to[-1] * np.arange(1, classes) / classes
    return np.unique(np.abs(up_to[:-1, None] - targets).argmin(axis=0))


class CopulaTest(NamedTuple):
    """A family's fit to one pair, and Kendall's function `P(C(U, V) <= w)` at `K_LEVELS`."""

    theta: float
    degrees_of_freedom: float
    log_likelihood: float
    cramer_von_mises: float
    p_value: float
    empirical_k: Floats
    fitted_k: Floats

    @property
    def k_distance(self) -> float:
        """The integral of the squared difference of the two K-functions."""
        return float(np.mean((self.empirical_k - self.fitted_k) ** 2))


def assess_copula(
    family: Copula, pair: RankedPairs, replicates: int, rng: np.random.Generator
) -> CopulaTest:
    """Fit a single pair that has a tau, and test it by Cramér-von Mises.

    Ties are respected throughout: theta is fitted to average ranks, the statistic is taken at
    maximum ranks, and every replicate is given the ties of the sample.
    """
    ranks = _Ranks(pair)
    fit, statistic, empirical_k = ranks.fit_and_measure(family, _pairing(pair.u, pair.v)[None])
    theta, freedom, log_likelihood = (field.item() for field in fit)
    fitted, n = family.with_freedom(freedom), len(pair.u)
    statistics, k_functions = [], []
    for size in _batch_sizes(replicates, n):
        u, v = fitted.sample(size * n, fit.theta, rng)
        pairings = _pairing(u.reshape(size, n), v.reshape(size, n))
        _, replicated, k_function = ranks.fit_and_measure(family, pairings)
        statistics.append(replicated)
        k_functions.append(k_function)
    return CopulaTest(
        theta=theta,
        degrees_of_freedom=freedom,
        log_likelihood=log_likelihood,
        cramer_von_mises=statistic.item(),
        p_value=_p_value(statistic.item(), np.concatenate(statistics)),
        empirical_k=empirical_k[0],
        # The replicates' mean has the sample's ties and size, and needs no closed form.
        fitted_k=np.concatenate(k_functions).mean(axis=0),
    )


def empirical_copula(u: Floats, v: Floats, grid: Floats) -> Floats:
    """Return the empirical copula on `grid` by `grid`, with ties spread over the ranks they share.

    Its margins are then uniform, as those of a fitted copula are.
    """

    def fraction_below(values: Floats) -> Floats:
        lowest, highest = rankdata(values, "min") - 1, rankdata(values, "max")
        return np.clip((len(values) * grid[:, None] - lowest) / (highest - lowest), 0, 1)

    return fraction_below(u) @ fraction_below(v).T / len(u)


def _pairing(u: Floats, v: Floats) -> Integers:
    """Return each `v`'s place among its sorted row, in ascending order of `u`."""
    return np.take_along_axis(v, u.argsort(), axis=-1).argsort().argsort()


class _Ranks:
    """Both sides' sorted ranks, ties included. A replicate only pairs them up differently."""

    def __init__(self, pair: RankedPairs) -> None:
        self._u, self._v, self._tau = np.sort(pair.u), np.sort(pair.v), pair.tau
        self._u_rank = np.searchsorted(self._u, self._u, "right")
        self._v_rank = np.searchsorted(self._v, self._v, "right")

    def fit_and_measure(
        self, family: Copula, pairings: Integers
    ) -> tuple[CopulaFit, Floats, Floats]:
        """Return each pairing's fit, Cramér-von Mises statistic and empirical K-function."""
        size, n = pairings.shape
        pairs = RankedPairs(
            u=np.tile(self._u, size),
            v=self._v[pairings].ravel(),
            offsets=n * np.arange(size + 1),
            counts=np.full(size, n),
            tau=np.repeat(self._tau, size),  # Only where the search starts.
        )
        fit = family.fit(pairs, scored=True)
        v_ranks = self._v_rank[pairings]
        empirical = _count_dominated(self._u_rank, v_ranks) / n
        fitted = _fitted_cdf(family, self._u_rank / (n + 1), v_ranks / (n + 1), fit)
        k_function = np.stack([(empirical <= level).mean(axis=1) for level in K_LEVELS], axis=1)
        return fit, ((empirical - fitted) ** 2).sum(axis=1), k_function


def _fitted_cdf(family: Copula, u: Floats, v: Floats, fit: CopulaFit) -> Floats:
    """Evaluate each row of `v` under its own fit."""
    # Rows share a call once their degrees of freedom are rounded, which hardly moves the CDF.
    freedoms, groups = np.unique(1 / np.round(1 / fit.degrees_of_freedom, 2), return_inverse=True)
    cdf = np.empty_like(v)
    for group, freedom in enumerate(freedoms):
        rows = groups == group
        cdf[rows] = family.with_freedom(freedom).cdf(u, v[rows], fit.theta[rows, None])
    return cdf


def _count_dominated(first: Integers, seconds: Integers) -> Integers:
    """Count the points at or below each point, from maximum ranks with `first` ascending."""
    counts, trees = np.zeros_like(seconds), np.zeros((len(seconds), len(first) + 1), np.int64)
    _count_in_fenwick_trees(first, seconds, trees, counts)
    return counts


@borrowing_kernel
def _count_in_fenwick_trees(
    first: Integers, seconds: Integers, trees: Integers, counts: Integers
) -> None:
    for row in range(len(seconds)):
        entered = 0
        for point in range(len(first)):
            for earlier in range(entered, first[point]):
                node = seconds[row, earlier]
                while node < trees.shape[1]:
                    trees[row, node] += 1
                    node += node & -node
            entered, node = first[point], seconds[row, point]
            while node:
                counts[row, point] += trees[row, node]
                node -= node & -node


def _batch_sizes(replicates: int, n: int) -> list[int]:
    """Split the replicates of a sample of `n` values into batches."""
    most = max(1, _VALUES_PER_BATCH // n)
    return [min(most, replicates - done) for done in range(0, replicates, most)]


def _p_value(observed: float, replicated: Floats) -> float:
    """Return the fraction of statistics at least as large, counting the observed one among them.

    A replicate that could not be fitted counts as larger, so it never speaks against the model.
    """
    return float(1 - np.sum(replicated < observed) / (len(replicated) + 1))


def autocorrelation(series: Floats, max_lag: int) -> Floats:
    """Return the sample autocorrelation at lags 1 to `max_lag`, which is below the length."""
    anomalies = series - series.mean()
    products = [anomalies[lag:] @ anomalies[:-lag] for lag in range(1, max_lag + 1)]
    return np.array(products) / (anomalies @ anomalies)


def ljung_box(correlations: Floats, n: int) -> tuple[Floats, Floats]:
    """Return Q and its p-value up to each lag, from the autocorrelations of `n` values.

    `Q(h) = n (n + 2) sum(r[k]**2 / (n - k))` is chi-squared with `h` degrees of freedom.
    """
    lags = np.arange(1, len(correlations) + 1)
    statistic = n * (n + 2) * np.cumsum(correlations**2 / (n - lags))
    return statistic, chdtrc(lags, statistic)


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
            result = least_squares(_arma_errors, start, args=(anomalies, p), ftol=1e-6)
            shape, converged = result.x, result.success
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
