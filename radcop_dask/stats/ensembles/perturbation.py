"""The generator of AghaKouchak et al. (2010): radar times a copula field of relative errors.

A field is drawn freely, and then moved to the gauges' own errors by simple kriging.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np
import scipy.fft
from scipy.special import ndtri, stdtrit

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.ensembles.relative_errors import RelativeErrors
from radcop_dask.stats.gaussian_fields import GaussianFields
from radcop_dask.stats.sampling import some_of

# Bounds a step's kriging system. Further gauges still set their own cells.
_MOST_ANCHORS = 2000


class Noise(Protocol):
    """Standard normal values at numbered cells, of one member or on `(member, cell)`."""

    def draw(self, random: np.random.Generator) -> Floats:
        """Draw a value for every cell."""

    def between(self, cells: Integers) -> Floats:
        """Return the correlation matrix of some cells."""

    def spread(self, cells: Integers, weights: Floats) -> Floats:
        """Return every cell's correlations with these, summed with the weights."""


class GridNoise(NamedTuple):
    """The cells of a map, row by row. `correlation` is by offset, on the fields' periodic grid."""

    fields: GaussianFields
    correlation: Floats
    spectrum: Floats

    @classmethod
    def of(cls, fields: GaussianFields) -> Self:
        """Take the correlation that the fields truly have, so that kriging them is exact."""
        power = fields.amplitude.astype(np.float64) ** 2
        power[:, 1 : (fields.padded[1] + 1) // 2] *= 2
        correlation = scipy.fft.irfft2(power, fields.padded, norm="forward")
        return cls(fields, correlation, power.astype(np.float32))

    def draw(self, random: np.random.Generator) -> Floats:
        return self.fields.draw(random).ravel()

    def between(self, cells: Integers) -> Floats:
        rows, columns = np.divmod(cells, self.fields.shape[1])
        return self.correlation[rows[:, None] - rows, columns[:, None] - columns]

    def spread(self, cells: Integers, weights: Floats) -> Floats:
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

    def between(self, cells: Integers) -> Floats:
        return self.correlation[np.ix_(cells, cells)]

    def spread(self, cells: Integers, weights: Floats) -> Floats:
        return weights @ self.correlation[cells]


class Perturbation:
    """Makes members of one step after another. Infinite `degrees` give the Gaussian copula."""

    def __init__(self, errors: RelativeErrors, degrees: float, noise: Noise) -> None:
        self._errors, self._degrees, self._noise = errors, degrees, noise
        self._stairs = self._latent(np.arange(1, len(errors.errors)) / len(errors.errors))
        self._factors = errors.bias * (1 + errors.errors.astype(np.float64))

    def of_step(
        self, radar: Floats, cells: Integers, rain: Floats
    ) -> Callable[[np.random.Generator], Floats]:
        """Return what draws a member, given every cell's radar and the gauges' cells and rain."""
        reports = np.isfinite(rain + radar[cells])
        cells, shared = np.unique(cells[reports], return_inverse=True)
        rain = np.bincount(shared, rain[reports]) / np.bincount(shared)
        wet = np.flatnonzero(radar > 0)
        values_of = self._conditioned(cells, rain, radar[cells]) if len(wet) else None

        def draw(random: np.random.Generator) -> Floats:
            values = values_of(random) if values_of else radar
            member = np.broadcast_to(radar, values.shape).copy()
            member[..., wet] *= self._factors[self._stairs.searchsorted(values[..., wet])]
            member[..., cells] = rain
            return member

        return draw

    def _conditioned(
        self, cells: Integers, rain: Floats, radar: Floats
    ) -> Callable[[np.random.Generator], Floats]:
        noise, degrees = self._noise, self._degrees
        anchors = np.flatnonzero(radar > 0)
        if len(anchors) > _MOST_ANCHORS:
            anchors = anchors[some_of(len(anchors), _MOST_ANCHORS)]
        cells, targets = cells[anchors], self._latent(self._errors.levels(rain, radar)[anchors])
        matrix = noise.between(cells)
        precision = np.linalg.inv(matrix)
        # A dry gauge's score is only a bound, and says little of the step's mixing variable.
        exact = np.flatnonzero(rain[anchors] > 0) if np.isfinite(degrees) else anchors[:0]
        form = targets[exact] @ np.linalg.solve(matrix[np.ix_(exact, exact)], targets[exact])

        def draw(random: np.random.Generator) -> Floats:
            values = noise.draw(random)
            if np.isfinite(degrees):  # One mixing variable for the whole field, given the gauges.
                mixing = random.chisquare(degrees + len(exact), (*values.shape[:-1], 1))
                values *= np.sqrt((degrees + form) / mixing).astype(values.dtype)
            if len(cells):
                # Not by BLAS, whose threads would cost more than the sum.
                weights = np.einsum("...i,ij", targets - values[..., cells], precision)
                values += noise.spread(cells, weights)
            return values

        return draw

    def _latent(self, levels: Floats) -> Floats:
        return stdtrit(self._degrees, levels) if np.isfinite(self._degrees) else ndtri(levels)
