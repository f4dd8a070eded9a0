"""Predicting any cells from the gauges of the same steps, on NumPy arrays.

`screen` prepares the gauges, a `Lattice` prepares the cells, and `predict` puts the two together.
Kriged fields vary only over the distance between gauges. So they are computed at the nodes of a
coarse lattice, and interpolated bilinearly to the cells.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from radcop_dask.methods.conditional.cells import predict_cells
from radcop_dask.methods.conditional.climatology import (
    RadarClimatology,
    bias_ratio,
    kriged_climatology,
)
from radcop_dask.methods.conditional.kriging import (
    BOX,
    CELL,
    RAIN,
    TAPER,
    THETA,
    Candidates,
    Network,
)
from radcop_dask.methods.conditional.regression import CensoredRegression
from radcop_dask.numerics.arrays import Floats, Integers, Mask, renumbered
from radcop_dask.preprocess.geometry import cell_points, crs_of

# The screening comes before the regression's fit, so it gives the radar anomaly a fixed weight.
_RADAR_SLOPE = 0.6
# A gauge's cap is linear in the larger of its expected value and its radar.
_CAP_SLOPE, _CAP_OFFSET = 1.5, 1.0

_NODES_PER_SPACING = 6
# These bound the memory: the cells in one group, and the nodes times steps that are kriged at once.
_CELLS_AT_ONCE = 2**16
_NODE_STEPS = 2**20


class AtGauges(NamedTuple):
    """In mm on `(time, gauge)`: the gauge, its cell, that cell's box mean and theta estimate.

    The theta estimate is made without the gauge itself, and is NaN where there are no theta maps.
    """

    rain: Floats
    cell: Floats
    box: Floats
    theta: Floats


class Screened(NamedTuple):
    """The gauges as the kriging takes them, in scaled square roots.

    `sqrt_values` is `(time, gauge, 4)`, in the order of `AtGauges`. `expected` is each gauge's
    value as the other gauges and the radar predict it, `cap` the most that it may be, and `taper`
    the taper weight of the other gauges.
    """

    sqrt_values: Floats
    expected: Floats
    cap: Floats
    taper: Floats


def screen(
    at_gauges: AtGauges,
    regression: CensoredRegression,
    network: Network,
    others: Candidates,
    blind: Mask | None = None,
    cap_factor: float = 1.0,
) -> Screened:
    """Scale the values, take square roots, and cap values far above neighbours and radar.

    `others` are the other gauges around each gauge. A gauge whose cell has no radar counts as not
    reporting.
    """
    rain, cell, box, theta = at_gauges
    cell, box = cell / regression.radar_scale, box / regression.radar_scale
    theta = np.where(np.isnan(theta), cell, theta / regression.gauge_scale)
    rain = np.where(np.isnan(cell), np.nan, rain / regression.gauge_scale)
    scaled = rain, cell, box, theta
    sqrt_values = np.ascontiguousarray(np.sqrt(np.stack(scaled, -1, dtype=np.float32)))
    if blind is not None and blind.any():
        _fill_blind_gauges(sqrt_values, blind, network, others)
    kriged = network.krige(sqrt_values, others)
    radar, radar_at_others = (
        (values[..., CELL] + values[..., BOX]) / 2 for values in (sqrt_values, kriged)
    )
    expected = np.maximum(kriged[..., RAIN] + _RADAR_SLOPE * (radar - radar_at_others), 0)
    cap = cap_factor * (_CAP_SLOPE * np.maximum(expected, radar) + _CAP_OFFSET)
    sqrt_values[..., RAIN] = np.minimum(sqrt_values[..., RAIN], cap)
    return Screened(sqrt_values, expected, cap, kriged[..., TAPER])


def _fill_blind_gauges(
    sqrt_values: Floats, blind: Mask, network: Network, others: Candidates
) -> None:
    """Replace the radar at gauges in blind cells with that kriged from the other gauges' cells."""
    rain = sqrt_values[:, blind, RAIN]
    sqrt_values[:, blind, RAIN] = np.nan
    around = Candidates(others.gauge[blind], others.km[blind], others.limit[blind], False)
    kriged = network.krige(sqrt_values, around)
    kriged[..., RAIN] = np.where(kriged[..., TAPER] > 0, rain, np.nan)
    sqrt_values[:, blind] = np.maximum(kriged[..., : sqrt_values.shape[-1]], 0)


class BilinearWeights(NamedTuple):
    """A group of cells on the lattice, with what stays the same for them at every step.

    `corners` and `weights` are `(cell, 4)`: the nodes around each cell, and their bilinear weights.
    `candidates` are the gauges around each node, and `blind` holds the indices of the blind cells.
    """

    corners: Integers
    weights: Floats
    bias_ratio: Floats
    candidates: Candidates
    blind: Integers


class Lattice:
    """The nodes that gauges are kriged to: every few cells of the model's grid.

    The nodes are anchored to that grid, so a cell's result does not depend on the block that holds
    it.
    """

    def __init__(
        self,
        climatology: RadarClimatology,
        training_network: Network,
        gauge_cells: tuple[Floats, Floats],
        tolerance: float,
    ) -> None:
        """Take the model's climatology, its gauges, and the centres `y` and `x` of their cells."""
        self._climatology, self._training_network, self._tolerance = (
            climatology,
            training_network,
            tolerance,
        )
        self._gauge_climatology = climatology.at(*gauge_cells)
        grid = climatology.mean_sqrt
        self._crs = crs_of(grid)
        self._y, self._x = np.sort(grid["y"].values), np.sort(grid["x"].values)
        middle = [axis[(len(axis) - 1) // 2 :][:2] for axis in (self._x, self._y)]
        points = cell_points(self._crs, *np.meshgrid(*middle))
        self.cell_km = float(np.linalg.norm(points[-1] - points[0])) / np.sqrt(2)
        self._stride = max(1, int(training_network.spacing / _NODES_PER_SPACING / self.cell_km))

    def bilinear_weights(self, y: Floats, x: Floats, network: Network) -> list[BilinearWeights]:
        """Place the grid's cells with these centres on the lattice, for the present gauges.

        For a whole tile, `y` is a column that broadcasts against the row `x`.
        """
        at = self._climatology.indices(y, x)
        climatology, blind = self._climatology.of_cells_and_boxes()[at], self._climatology.blind[at]
        rows, columns = self._nodes_around(self._y, y), self._nodes_around(self._x, x)
        width = len(self._nodes_along(self._x))
        keys = np.stack([row * width + column for row, _ in rows for column, _ in columns], -1)
        weights = np.stack([down * across for _, down in rows for _, across in columns], -1)
        cells: list[Any] = [a.reshape(blind.size, -1) for a in (keys, weights, climatology, blind)]
        return [
            self._group(network, *(each[start : start + _CELLS_AT_ONCE] for each in cells))
            for start in range(0, blind.size, _CELLS_AT_ONCE)
        ]

    def _group(
        self, network: Network, keys: Integers, weights: Floats, climatology: Floats, blind: Mask
    ) -> BilinearWeights:
        nodes, corners = renumbered(keys)
        y, x = self._nodes_along(self._y), self._nodes_along(self._x)
        places = cell_points(self._crs, x[nodes % len(x)], y[nodes // len(x)])
        candidates = network.candidates(places)
        # The bias ratio is relative to the gauges of the fit, whichever gauges report now.
        is_as_fitted = np.array_equal(network.points, self._training_network.points)
        as_fitted = candidates if is_as_fitted else self._training_network.candidates(places)
        at_nodes = kriged_climatology(self._gauge_climatology, self._training_network, as_fitted)
        at_cells = sum(at_nodes[corners[:, k]] * weights[:, k] for k in range(4))
        bias_ratios = bias_ratio(climatology, np.asarray(at_cells), self._tolerance)
        return BilinearWeights(
            corners.astype(np.uint32), weights, bias_ratios, candidates, np.flatnonzero(blind)
        )

    def _nodes_along(self, axis: Floats) -> Floats:
        """Return every few of an axis's centres, and its last."""
        return np.append(axis[: -1 : self._stride], axis[-1])

    def _nodes_around(self, axis: Floats, centres: Floats) -> list[tuple[Integers, Floats]]:
        """Return the numbers of the nodes on either side along an axis, and their weights."""
        before, past = np.divmod(np.searchsorted(axis, centres), self._stride)
        length = np.minimum(self._stride, len(axis) - 1 - before * self._stride)
        weight = (past / np.maximum(length, 1)).astype(np.float32)
        return [(before, 1 - weight), (before + (past > 0), weight)]


def predict(
    radar: tuple[Floats, Floats, Floats],
    sqrt_values: Floats,
    groups: Sequence[BilinearWeights],
    regression: CensoredRegression,
    network: Network,
) -> Floats:
    """Return location, spread and taper weight as `(3, time, cell)`; NaN where radar is missing.

    `radar` is each cell, its box mean and its theta estimate, in mm on `(time, cell)`.
    `sqrt_values` come from `screen`, and `groups` from `Lattice.bilinear_weights`.
    """
    cell, box, theta = (np.ascontiguousarray(values, np.float32) for values in radar)
    result = np.empty((3, *cell.shape), np.float32)
    first = 0
    for group in groups:
        corners, weights, bias_ratios, candidates, blind = group
        for steps in in_batches_of_steps(len(cell), candidates):
            fields = network.krige(sqrt_values[steps], candidates)
            own = cell[steps], box[steps], theta[steps]
            out = result[0, steps], result[1, steps], result[2, steps]
            predict_cells(regression, fields, corners, weights, bias_ratios, own, first, out)
            if len(blind):
                at = steps, first + blind
                result[:, *at] = _blind_cells(regression, fields, group, np.isnan(cell[at]))
        first += len(corners)
    return result


def in_batches_of_steps(count: int, nodes: Candidates) -> list[slice]:
    """Cut so many steps into batches whose kriged fields fit in memory."""
    length = max(1, _NODE_STEPS // len(nodes.limit))
    return [slice(start, start + length) for start in range(0, count, length)]


def _blind_cells(
    regression: CensoredRegression, fields: Floats, group: BilinearWeights, is_missing: Mask
) -> Floats:
    """Predict blind cells with the radar kriged from the gauges' cells, so only gauges count."""
    corners, weights = group.corners[group.blind], group.weights[group.blind]
    kriged = np.sum([fields[:, corners[:, k]] * weights[:, k, None] for k in range(4)], axis=0)
    is_unknown = is_missing | (kriged[..., TAPER] == 0)
    scales = regression.radar_scale, regression.radar_scale, regression.gauge_scale
    radar = tuple(
        np.where(is_unknown, np.nan, scale * kriged[..., field] ** 2)
        for field, scale in zip((CELL, BOX, THETA), scales, strict=True)
    )
    location, spread, taper = result = np.empty((3, *is_missing.shape), np.float32)
    ratios, out = group.bias_ratio[group.blind], (location, spread, taper)
    predict_cells(regression, fields, corners, weights, ratios, radar, 0, out)
    return result
