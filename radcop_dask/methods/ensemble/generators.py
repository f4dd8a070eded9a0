"""From correlated noise to rain, on NumPy arrays.

`rain_at_scores` serves the conditional method, and `Perturbation` is the paper's generator. That
takes its noise on a whole map from `GridNoise`, or at a few cells from `PointNoise`.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np
import scipy.fft
from scipy.special import log_ndtr, ndtri, stdtrit

from radcop_dask.geostat.random_fields import GaussianFields
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import kernel
from radcop_dask.numerics.random import subsample

# Normal scores are clipped at a probability of 1 in 30,000. The gauges say nothing of the tail
# beyond, and a large ensemble would reach it.
_MOST_SCORE, _ENTRIES_PER_UNIT = 4, 128
_SCORES = np.arange(2 * _MOST_SCORE * _ENTRIES_PER_UNIT + 2) / _ENTRIES_PER_UNIT - _MOST_SCORE
# The standard logistic value at each normal score's level.
_LOGISTIC = log_ndtr(_SCORES) - log_ndtr(-_SCORES)

# A longer record's errors are thinned to this many quantiles.
_MOST_ERRORS = 2000
# Bounds a step's kriging system. Further gauges still set their own cells.
_MOST_KRIGED_GAUGES = 2000


def rain_at_scores(location: Floats, spread: Floats, scores: Floats) -> Floats:
    """Return the quantiles of `SquaredLogistic(location, spread)` at these normal scores."""
    arrays = (
        np.require(array, np.float32, ["C", "W"]).ravel() for array in (location, spread, scores)
    )
    return _rain_at_scores(*arrays).reshape(scores.shape)


@kernel
def _rain_at_scores(location: Floats, spread: Floats, scores: Floats) -> Floats:
    rain = np.empty_like(location)
    for i in range(len(rain)):
        position = (
            min(max(scores[i], -_MOST_SCORE), _MOST_SCORE) + _MOST_SCORE
        ) * _ENTRIES_PER_UNIT
        entry = int(position)
        noise = _LOGISTIC[entry] + (position - entry) * (_LOGISTIC[entry + 1] - _LOGISTIC[entry])
        sqrt_rain = location[i] + spread[i] * noise
        rain[i] = 0 if sqrt_rain < 0 else sqrt_rain * sqrt_rain  # Keeps NaN.
    return rain


class RelativeErrors(NamedTuple):
    """The radar's overall bias, and the distribution of its relative errors once that is removed.

    Rain is `bias * radar * (1 + e)`, where `e` is any of the sorted `errors`, each as likely. An
    error of -1 is a dry gauge. The radar is given as 0 wherever it is not wet.
    """

    bias: float
    errors: Floats

    @classmethod
    def of(cls, rain: Floats, radar: Floats) -> Self:
        """Fit to gauges and their cells, of which some are wet."""
        is_pair = np.isfinite(rain + radar)
        rain, radar = rain[is_pair].astype(np.float64), radar[is_pair].astype(np.float64)
        bias = float(rain.sum() / radar.sum())
        errors = np.sort(_errors(rain[radar > 0], radar[radar > 0], bias))
        count = min(len(errors), _MOST_ERRORS)
        return cls(bias, errors[((np.arange(count) + 0.5) * len(errors) / count).astype(int)])

    @property
    def dry_share(self) -> float:
        """The share of dry gauges under wet radar."""
        return float(np.mean(self.errors == -1))

    def levels(self, rain: Floats, radar: Floats) -> Floats:
        """Return each error's mean rank as a probability; NaN without a gauge or wet radar."""
        is_error = np.isfinite(rain) & (radar > 0)
        errors = _errors(rain[is_error], radar[is_error], self.bias)
        ranks = sum(np.searchsorted(self.errors, errors, side) for side in ("left", "right")) / 2
        levels = np.full(rain.shape, np.nan)
        levels[is_error] = np.clip(ranks, 0.5, len(self.errors) - 0.5) / len(self.errors)
        return levels


def _errors(rain: Floats, radar: Floats, bias: float) -> Floats:
    return (rain / (bias * radar.astype(np.float64)) - 1).astype(np.float32)


class Noise(Protocol):
    """Standard normal values at numbered cells, of one member or on `(member, cell)`."""

    def draw(self, random: np.random.Generator) -> Floats:
        """Draw a value for every cell."""

    def correlation_matrix(self, cells: Integers) -> Floats:
        """Return the correlation matrix of some cells."""

    def weighted_correlations(self, cells: Integers, weights: Floats) -> Floats:
        """Return every cell's correlations with these, summed with the weights."""


class GridNoise(NamedTuple):
    """The cells of a map, row by row. `correlation` is by offset, on the fields' periodic grid."""

    fields: GaussianFields
    correlation: Floats
    spectrum: Floats

    @classmethod
    def of(cls, fields: GaussianFields) -> Self:
        """Take the correlation from the fields' own spectrum, so that kriging them is exact."""
        power = fields.amplitude.astype(np.float64) ** 2
        power[:, 1 : (fields.padded[1] + 1) // 2] *= 2
        correlation = scipy.fft.irfft2(power, fields.padded, norm="forward")
        return cls(fields, correlation, power.astype(np.float32))

    def draw(self, random: np.random.Generator) -> Floats:
        return self.fields.draw(random).ravel()

    def correlation_matrix(self, cells: Integers) -> Floats:
        rows, columns = np.divmod(cells, self.fields.shape[1])
        return self.correlation[rows[:, None] - rows, columns[:, None] - columns]

    def weighted_correlations(self, cells: Integers, weights: Floats) -> Floats:
        rows, columns = self.fields.shape
        impulses = np.zeros(self.fields.padded, np.float32)
        impulses[np.divmod(cells, columns)] = weights
        spectrum = scipy.fft.rfft2(impulses) * self.spectrum
        return scipy.fft.irfft2(spectrum, impulses.shape, norm="forward")[:rows, :columns].ravel()


class PointNoise(NamedTuple):
    """Many members at a few cells, with their correlation matrix and its Cholesky factor."""

    correlation: Floats
    factor: Floats
    members: int

    @classmethod
    def of(cls, correlation: Floats, members: int) -> Self:
        """Take the matrix of cells of which no two are the same."""
        return cls(correlation, np.linalg.cholesky(correlation), members)

    def draw(self, random: np.random.Generator) -> Floats:
        return random.standard_normal((self.members, len(self.factor))) @ self.factor.T

    def correlation_matrix(self, cells: Integers) -> Floats:
        return self.correlation[np.ix_(cells, cells)]

    def weighted_correlations(self, cells: Integers, weights: Floats) -> Floats:
        return weights @ self.correlation[cells]


class Perturbation:
    """The generator of AghaKouchak et al. (2010): radar times a copula field of relative errors.

    A latent field is drawn unconditionally, and then conditioned on the gauges' own errors by
    simple kriging. Infinite `degrees` of freedom give the Gaussian copula.
    """

    def __init__(self, errors: RelativeErrors, degrees: float, noise: Noise) -> None:
        self._errors, self._degrees, self._noise = errors, degrees, noise
        # The latent values at which one of the sorted errors gives way to the next.
        self._latent_breaks = self._latent(np.arange(1, len(errors.errors)) / len(errors.errors))
        self._factors = errors.bias * (1 + errors.errors.astype(np.float64))

    def of_step(
        self, radar: Floats, cells: Integers, rain: Floats
    ) -> Callable[[np.random.Generator], Floats]:
        """Return a function that draws a member of one step.

        `radar` is every cell's, and `cells` and `rain` are the gauges'. Gauges in one cell are
        averaged.
        """
        reports = np.isfinite(rain + radar[cells])
        cells, cell_of_gauge = np.unique(cells[reports], return_inverse=True)
        rain = np.bincount(cell_of_gauge, rain[reports]) / np.bincount(cell_of_gauge)
        wet = np.flatnonzero(radar > 0)
        draw_latent = self._conditioned(cells, rain, radar[cells]) if len(wet) else None

        def draw(random: np.random.Generator) -> Floats:
            values = draw_latent(random) if draw_latent else radar
            member = np.broadcast_to(radar, values.shape).copy()
            member[..., wet] *= self._factors[self._latent_breaks.searchsorted(values[..., wet])]
            member[..., cells] = rain
            return member

        return draw

    def _conditioned(
        self, cells: Integers, rain: Floats, radar: Floats
    ) -> Callable[[np.random.Generator], Floats]:
        """Return a function that draws the latent field, given the gauges under wet radar."""
        noise, degrees = self._noise, self._degrees
        kriged_from = np.flatnonzero(radar > 0)
        if len(kriged_from) > _MOST_KRIGED_GAUGES:
            kriged_from = kriged_from[subsample(len(kriged_from), _MOST_KRIGED_GAUGES)]
        cells = cells[kriged_from]
        targets = self._latent(self._errors.levels(rain, radar)[kriged_from])
        matrix = noise.correlation_matrix(cells)
        precision = np.linalg.inv(matrix)
        # A dry gauge's score is only a bound, and says little of the step's mixing variable.
        exact = np.flatnonzero(rain[kriged_from] > 0) if np.isfinite(degrees) else kriged_from[:0]
        quadratic_form = targets[exact] @ np.linalg.solve(
            matrix[np.ix_(exact, exact)], targets[exact]
        )

        def draw(random: np.random.Generator) -> Floats:
            values = noise.draw(random)
            if np.isfinite(degrees):  # One mixing variable for the whole field, given the gauges.
                mixing = random.chisquare(degrees + len(exact), (*values.shape[:-1], 1))
                values *= np.sqrt((degrees + quadratic_form) / mixing).astype(values.dtype)
            if len(cells):
                # Not by BLAS, whose threads would cost more than the sum.
                weights = np.einsum("...i,ij", targets - values[..., cells], precision)
                values += noise.weighted_correlations(cells, weights)
            return values

        return draw

    def _latent(self, levels: Floats) -> Floats:
        """Return the quantiles of the latent field's marginal distribution."""
        return stdtrit(self._degrees, levels) if np.isfinite(self._degrees) else ndtri(levels)
