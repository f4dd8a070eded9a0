"""The latent field on a whole lattice, given its values at the sites.

An unconditional field is drawn by the FFT, and kriging adds what makes it pass through the sites.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import kernel
from radcop_dask.stats.gaussian_fields import GaussianFields
from radcop_dask.stats.hirain.network import Network
from radcop_dask.stats.hirain.triangular import multiply

_CACHE_BYTES = 128 * 2**20


class Noise(NamedTuple):
    """The standard normal numbers of one field, which serve at any range."""

    spectrum: Floats
    slopes: Floats


class _Tables(NamedTuple):
    fields: GaussianFields
    slope_deviation: float
    correlations: Floats


class LatentFields:
    """Fields of exponential correlation on `shape` nodes, whose `spacing` is in km.

    A range is often longer than the lattice, where a plain circulant embedding fails. The intrinsic
    one (Stein 2002; Gneiting et al. 2006) gives every difference its exact variance, and after
    ordinary kriging nothing but differences is left of the unconditional field.
    """

    def __init__(self, shape: tuple[int, int], spacing: tuple[float, float]) -> None:
        self.shape, self.spacing = shape, spacing
        self._diagonal = float(np.hypot(*np.multiply(shape, spacing)))
        rows, columns = (
            2 * scipy.fft.next_fast_len(int(size + self._diagonal / step) // 2 + 1, real=True)
            for size, step in zip(shape, spacing, strict=True)
        )
        self._padded = rows, columns
        self._tables: dict[float, _Tables] = {}

    def noise(self, random: np.random.Generator) -> Noise:
        """Draw what makes one field."""
        shape = (self._padded[0], self._padded[1] // 2 + 1, 2)
        return Noise(random.standard_normal(shape, np.float32), random.standard_normal(2))

    def unconditional(self, noise: Noise, range_km: float) -> Floats:
        """Return a field whose semivariogram is `1 - exp(-distance / range_km)`."""
        tables = self._at(range_km)
        down, across = (
            (tables.slope_deviation * slope * step * np.arange(size)).astype(np.float32)
            for slope, size, step in zip(noise.slopes, self.shape, self.spacing, strict=True)
        )
        return tables.fields.colour(noise.spectrum) + down[:, None] + across

    def conditional(
        self,
        noise: Noise,
        variance: float,
        network: Network,
        position: int,
        nodes: Integers,
        values: Floats,
    ) -> Floats:
        """Return a field with `values` at the network's `nodes`, at one of the prior's ranges."""
        range_km = float(network.ranges[position])
        field = self.unconditional(noise, range_km) * np.float32(np.sqrt(variance))
        misses = values - field[nodes[:, 0], nodes[:, 1]]
        weights, ones = multiply(
            network.inverses[position], np.stack([misses, np.ones(len(nodes))])
        )
        level = weights.sum() / ones.sum()
        field += np.float32(level)
        self.add_kriged(field, range_km, nodes, weights - level * ones)
        return field

    def add_kriged(self, field: Floats, range_km: float, nodes: Integers, weights: Floats) -> None:
        """Add to `field` the weighted sum of each node's correlations with all others."""
        _add_shifted(field, self._at(range_km).correlations, nodes, weights.astype(np.float32))

    def _at(self, range_km: float) -> _Tables:
        tables = self._tables.pop(range_km, None) or self._tabulate(range_km)
        self._tables[range_km] = tables
        size = tables.fields.amplitude.nbytes + tables.correlations.nbytes
        if len(self._tables) > max(_CACHE_BYTES // size, 1):
            del self._tables[next(iter(self._tables))]
        return tables

    def _tabulate(self, range_km: float) -> _Tables:
        (rows, columns), (down, across), reach = self._padded, self.spacing, self._diagonal
        edge = np.exp(-reach / range_km)
        bend = edge * reach / (2 * range_km)
        # One quadrant of the periodic covariance: each lag, and its images beyond the far sides.
        quadrant = np.zeros((rows // 2 + 1, columns // 2 + 1))
        for y in (np.arange(rows // 2 + 1), rows - np.arange(rows // 2 + 1)):
            for x in (np.arange(columns // 2 + 1), columns - np.arange(columns // 2 + 1)):
                near = np.ix_(y * down < reach, x * across < reach)
                squares = (y[near[0]] * down) ** 2 + (x[near[1]] * across) ** 2
                share = np.minimum(squares / reach**2, 1)
                quadrant[near] += np.exp(-np.sqrt(share) * reach / range_km) - edge
                quadrant[near] += bend * (share - 1)
        power = np.maximum(scipy.fft.dctn(quadrant, 1), 0) / (rows * columns)
        power[:, 1:-1] /= 2  # The real transform mirrors these columns.
        amplitude = np.sqrt(power).astype(np.float32)
        fields = GaussianFields(
            self.shape, self._padded, np.vstack([amplitude, amplitude[-2:0:-1]])
        )

        y, x = np.arange(self.shape[0]) * down, np.arange(self.shape[1]) * across
        half = np.exp(-np.sqrt(y[:, None] ** 2 + x**2) / range_km).astype(np.float32)
        return _Tables(fields, np.sqrt(2 * bend) / reach, np.hstack([half[:, :0:-1], half]))


@kernel
def _add_shifted(field: Floats, correlations: Floats, nodes: Integers, weights: Floats) -> None:
    """`correlations` has a row for each lag from 0, and a column for each lag of either sign."""
    rows, columns = field.shape
    for row in range(rows):
        line = field[row]
        for site in range(len(nodes)):
            shifted = correlations[abs(row - nodes[site, 0]), columns - 1 - nodes[site, 1] :]
            weight = weights[site]
            for column in range(columns):
                line[column] += weight * shifted[column]
