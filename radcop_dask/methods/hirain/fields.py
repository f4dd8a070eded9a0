"""From the posterior at the sites to latent fields, probabilities and rain on the grid.

For a member, an unconditional field is drawn by the FFT, and kriging adds what makes it pass
through the sites. Its fields at all thresholds give rain classes, and these the gauges' depths.

The probability of rain takes all the draws of a chain. The latent field's mean is kriged exactly.
Its spread about that mean, between the draws and within each, comes from the nearest sites alone,
which spares a whole field for every draw.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import scipy.fft
from scipy.special import ndtri

from radcop_dask.geostat.cholesky import multiply, row_of
from radcop_dask.geostat.kriging import (
    factorise_system,
    new_system,
    simple_variance,
    solve_weights,
    whiten,
)
from radcop_dask.geostat.neighbours import nearest
from radcop_dask.geostat.random_fields import GaussianFields
from radcop_dask.methods.hirain.sampler import Network, Posterior, solve_correlations
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import exp, kernel
from radcop_dask.numerics.wet import lowest_wet

_CACHE_BYTES = 128 * 2**20

_NEIGHBOURS = 16
_PLACES_AT_ONCE = 2**16
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2

_EMPTY_CLASS_VALUES = 16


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
        residuals = values - field[nodes[:, 0], nodes[:, 1]]
        weights, ones = multiply(
            network.inverses[position], np.stack([residuals, np.ones(len(nodes))])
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
        quadratic = edge * reach / (2 * range_km)
        # One quadrant of the periodic covariance: each lag, and its images beyond the far sides.
        quadrant = np.zeros((rows // 2 + 1, columns // 2 + 1))
        for y in (np.arange(rows // 2 + 1), rows - np.arange(rows // 2 + 1)):
            for x in (np.arange(columns // 2 + 1), columns - np.arange(columns // 2 + 1)):
                near = np.ix_(y * down < reach, x * across < reach)
                squares = (y[near[0]] * down) ** 2 + (x[near[1]] * across) ** 2
                relative_squares = np.minimum(squares / reach**2, 1)
                quadrant[near] += np.exp(-np.sqrt(relative_squares) * reach / range_km) - edge
                quadrant[near] += quadratic * (relative_squares - 1)
        power = np.maximum(scipy.fft.dctn(quadrant, 1), 0) / (rows * columns)
        power[:, 1:-1] /= 2  # The real transform mirrors these columns.
        amplitude = np.sqrt(power).astype(np.float32)
        fields = GaussianFields(
            self.shape, self._padded, np.vstack([amplitude, amplitude[-2:0:-1]])
        )

        y, x = np.arange(self.shape[0]) * down, np.arange(self.shape[1]) * across
        half = np.exp(-np.sqrt(y[:, None] ** 2 + x**2) / range_km).astype(np.float32)
        return _Tables(fields, np.sqrt(2 * quadratic) / reach, np.hstack([half[:, :0:-1], half]))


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


def classify(rain: Floats, thresholds: Floats) -> Integers:
    """Count the thresholds that each amount reaches. A missing one reaches none."""
    classes = np.zeros(rain.shape, np.int8)
    for threshold in thresholds:
        classes += rain >= lowest_wet(threshold)
    return classes


def depths_by_class(gauges: Floats, thresholds: Floats, count: int) -> list[Floats]:
    """Return the gauges' sorted values in the first `count` classes, the last without an upper end.

    A class without a gauge gets values spread evenly between the logarithms of its limits.
    """
    limits = thresholds[:count]
    classes, pools = classify(gauges, limits), []
    for number, limit in enumerate(limits, start=1):
        values = np.sort(np.maximum(gauges[classes == number], limit))
        if not values.size:
            values = np.geomspace(limit, limits[number], 2 * _EMPTY_CLASS_VALUES + 1)[1::2]
        pools.append(values.astype(np.float32))
    return pools


def nested_depths(margins: Floats, pools: list[Floats]) -> Floats:
    """Give each cell a depth from the pool of its class, or 0.

    `margins (threshold, cell)` are at least 0 where a threshold's own field has rain. A cell
    needs that at all lower thresholds too. Within a class, the depth rises towards the next.
    """
    depths = np.zeros(margins.shape[1], np.float32)
    cells = np.flatnonzero(margins[0] >= 0)
    margin = margins[0, cells]
    for number, pool in enumerate(pools, start=1):
        if number < len(pools):
            higher = np.minimum(margins[number, cells], margin)
            stays = higher < 0
            own, heights = cells[stays], margin[stays] / (margin[stays] - higher[stays])
            cells, margin = cells[~stays], higher[~stays]
        else:
            own, heights = cells, margin
        picks = (2 * np.arange(len(own)) + 1) * len(pool) // (2 * max(len(own), 1))
        depths[own[np.argsort(heights)]] = pool[picks]
    return depths


class Neighbourhoods(NamedTuple):
    """Per place, its nearest `sites` with their simple kriging `weights` at one range."""

    sites: Integers
    weights: Floats
    variances: Floats
    range_km: float

    @classmethod
    def of(cls, places: Floats, network: Network) -> Self:
        """Solve at the prior's most probable range."""
        count = min(_NEIGHBOURS, len(network.points))
        sites = np.empty((len(places), count), np.int16)
        for start in range(0, len(places), _PLACES_AT_ONCE):
            block = slice(start, start + _PLACES_AT_ONCE)
            # In the order of their numbers, so that neighbouring places share one system.
            sites[block] = np.sort(nearest(places[block], network.points, count).gauge)
        range_km = float(network.ranges[network.priors.likeliest()])
        return cls(sites, *_krige_locally(places, network.points, sites, range_km), range_km)


@kernel
def _krige_locally(
    places: Floats, points: Floats, sites: Integers, range_km: float
) -> tuple[Floats, Floats]:
    """Return the weights and variances of simple kriging with an exponential correlation."""
    count = sites.shape[1]
    weights, variances = np.empty(sites.shape, np.float32), np.empty(len(sites), np.float32)
    system = new_system(count)
    y, x = np.full(count, np.nan), np.full(count, np.nan)
    for place in range(len(places)):
        is_same = True
        for row, site in enumerate(sites[place]):
            is_same &= y[row] == points[site, 0] and x[row] == points[site, 1]
            y[row], x[row] = points[site, 0], points[site, 1]
        for row in range(count):
            squares = (y[row] - places[place, 0]) ** 2 + (x[row] - places[place, 1]) ** 2
            system.target[row] = exp(-math.sqrt(squares) / range_km)
        if is_same:
            whiten(system, count, system.target)
        else:
            for row in range(count):
                entries = row_of(system.factor, row)
                for column in range(row + 1):
                    squares = (y[row] - y[column]) ** 2 + (x[row] - x[column]) ** 2
                    entries[column] = exp(-math.sqrt(squares) / range_km)
            factorise_system(system, 0, count)
        variances[place] = max(simple_variance(system, count), 0.0)
        solve_weights(system, count, 0.0)
        for row in range(count):
            weights[place, row] = system.weights[row]
    return weights, variances


def kriged_mean(
    fields: LatentFields, network: Network, nodes: Integers, posterior: Posterior
) -> Floats:
    """Return the posterior mean of the latent field less its trend, on the whole lattice."""
    positions = posterior.range_positions
    weights = solve_correlations(network, positions, posterior.residuals) / len(positions)
    mean = np.zeros(fields.shape, np.float32)
    for position in np.unique(positions):
        summed = weights[positions == position].sum(0)
        fields.add_kriged(mean, float(network.ranges[position]), nodes, summed)
    return mean


def predictive_probability(
    mean: Floats, design: Floats, near: Neighbourhoods, network: Network, posterior: Posterior
) -> Floats:
    """Average the probability of rain over the draws, given `kriged_mean` and the design."""
    draws = len(posterior.variances)
    # Each draw takes one quantile of the kriging error, and its mirror image.
    shuffled = np.argsort(np.arange(draws) * _GOLDEN_RATIO % 1)
    errors = np.sqrt(posterior.variances) * ndtri(0.5 + (shuffled + 0.5) / (2 * draws))
    by_draw = (
        (posterior.residuals - posterior.residuals.mean(0)).T,
        posterior.coefficients.T,
        errors,
        near.range_km / network.ranges[posterior.range_positions],
    )
    return _average(mean, design, near, *(np.ascontiguousarray(v, np.float32) for v in by_draw))


@kernel
def _average(
    mean: Floats,
    design: Floats,
    near: Neighbourhoods,
    anomalies: Floats,
    coefficients: Floats,
    errors: Floats,
    range_ratios: Floats,
) -> Floats:
    draws = len(errors)
    probability, centre = np.empty(len(mean), np.float32), np.empty(draws, np.float32)
    for place in range(len(mean)):
        centre[:] = mean[place]
        for term in range(len(design)):
            value = design[term, place]
            for draw in range(draws):
                centre[draw] += value * coefficients[term, draw]
        for rank in range(near.sites.shape[1]):
            weight, at_site = near.weights[place, rank], anomalies[near.sites[place, rank]]
            for draw in range(draws):
                centre[draw] += weight * at_site[draw]
        variance, total = near.variances[place], 0.0
        for draw in range(draws):
            # Near a site the variance is inverse to the range, and far from all it is 1.
            scaled = range_ratios[draw] * variance
            error = errors[draw] * math.sqrt(scaled / (1 - variance + scaled))
            total += 1 / (1 + exp(error - centre[draw])) + 1 / (1 + exp(-error - centre[draw]))
        probability[place] = total / (2 * draws)
    return probability
