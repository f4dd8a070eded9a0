"""Conditioning any cells on the same steps' gauges, on NumPy arrays.

Kriged fields vary over the distance between gauges, so cells can be interpolated between nodes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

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
from radcop_dask.methods.conditional.regression import CensoredRegression, condition_cells
from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.preprocess.geometry import cell_points, crs_of

# JOINED: The gauges of each step as the kriging takes them: in roots, with wild values capped.

_RADAR_SLOPE = 0.6
_CAP_SLOPE, _CAP_OFFSET = 1.5, 1.0


class AtGauges(NamedTuple):
    """In mm on `(time, gauge)`: the gauge, its cell, that cell's box mean and theta estimate.

    The theta estimate is made without the gauge itself, and is NaN where there are no theta maps.
    """

    rain: Floats
    cell: Floats
    box: Floats
    theta: Floats


class Screened(NamedTuple):
    """`roots (time, gauge, 4)`, and for the rain's root what the others expect, and its cap."""

    roots: Floats
    expected: Floats
    cap: Floats


def screen(
    at_gauges: AtGauges,
    regression: CensoredRegression,
    network: Network,
    others: Candidates,
    blind: Mask | None = None,
) -> Screened:
    """Cap each value that neither the other gauges nor the radar come near.

    A gauge whose cell has no radar counts as not reporting. One in a `blind` cell borrows the
    radar of the gauges around it.
    """
    rain, cell, box, theta = at_gauges
    cell, box = cell / regression.radar_scale, box / regression.radar_scale
    theta = np.where(np.isnan(theta), cell, theta / regression.gauge_scale)
    rain = np.where(np.isnan(cell), np.nan, rain / regression.gauge_scale)
    roots = np.ascontiguousarray(np.sqrt(np.stack([rain, cell, box, theta], -1, dtype=np.float32)))
    if blind is not None and blind.any():
        _lend_radar(roots, blind, network, others)
    kriged = network.krige(roots, others)
    seen, seen_by_others = ((part[..., CELL] + part[..., BOX]) / 2 for part in (roots, kriged))
    expected = np.maximum(kriged[..., RAIN] + _RADAR_SLOPE * (seen - seen_by_others), 0)
    cap = _CAP_SLOPE * np.maximum(expected, seen) + _CAP_OFFSET
    roots[..., RAIN] = np.minimum(roots[..., RAIN], cap)
    return Screened(roots, expected, cap)


def _lend_radar(roots: Floats, blind: Mask, network: Network, others: Candidates) -> None:
    rain = roots[:, blind, RAIN]
    roots[:, blind, RAIN] = np.nan
    around = Candidates(others.gauge[blind], others.km[blind], others.limit[blind], False)
    kriged = network.krige(roots, around)
    kriged[..., RAIN] = np.where(kriged[..., TAPER] > 0, rain, np.nan)
    roots[:, blind] = np.maximum(kriged[..., : roots.shape[-1]], 0)


# JOINED: The lattice that gauges are kriged to: every few cells of the model's grid, wherever a block is.

_NODES_PER_SPACING = 6
_CELLS_AT_ONCE = 2**16


class BilinearWeights(NamedTuple):
    """A run of cells: their four nodes with shares, their shortfall, the nodes' gauges.

    `blind` lists the blind ones.
    """

    corners: Integers
    shares: Floats
    shortfall: Floats
    candidates: Candidates
    blind: Integers


class Lattice:
    """Hangs any cells of the model's grid between the nodes around them."""

    def __init__(
        self,
        climatology: RadarClimatology,
        fitted: Network,
        gauge_cells: tuple[Floats, Floats],
        tolerance: float,
    ) -> None:
        """Take the model's map of sight, its gauges, and the centres `y` and `x` of their cells."""
        self._climatology, self._fitted, self._tolerance = climatology, fitted, tolerance
        self._gauges_sight = climatology.at(*gauge_cells)
        self._crs, self._y, self._x = (
            crs_of(climatology.roots),
            np.sort(climatology.roots["y"].values),
            np.sort(climatology.roots["x"].values),
        )
        middle = [axis[(len(axis) - 1) // 2 :][:2] for axis in (self._x, self._y)]
        points = cell_points(self._crs, *np.meshgrid(*middle))
        cell_km = float(np.linalg.norm(points[-1] - points[0])) / np.sqrt(2)
        self._stride = max(1, int(fitted.spacing / _NODES_PER_SPACING / cell_km))

    def hang(self, y: Floats, x: Floats, network: Network) -> list[BilinearWeights]:
        """Hang the cells with these centres, which are the grid's own, among the present gauges."""
        climatology, blind = self._climatology.at(y, x), self._climatology.is_blind(y, x)
        starts = range(0, len(y), _CELLS_AT_ONCE)
        runs = (slice(start, start + _CELLS_AT_ONCE) for start in starts)
        return [self._part(y[run], x[run], climatology[run], blind[run], network) for run in runs]

    def _part(
        self, y: Floats, x: Floats, climatology: Floats, blind: Mask, network: Network
    ) -> BilinearWeights:
        rows, columns, width = self._between(self._y, y), self._between(self._x, x), len(self._x)
        keys = np.stack([row * width + column for row, _ in rows for column, _ in columns], 1)
        shares = np.stack([down * across for _, down in rows for _, across in columns], 1)
        nodes, corners = np.unique(keys, return_inverse=True)
        corners = corners.reshape(keys.shape).astype(np.uint32)
        row, column = np.divmod(nodes, width)
        places = cell_points(self._crs, self._x[column], self._y[row])
        candidates = network.candidates(places)
        is_as_fitted = np.array_equal(network.points, self._fitted.points)
        as_fitted = candidates if is_as_fitted else self._fitted.candidates(places)
        at_nodes = kriged_climatology(self._gauges_sight, self._fitted, as_fitted)
        lacking = bias_ratio(climatology, (at_nodes[corners] * shares).sum(axis=1), self._tolerance)
        return BilinearWeights(
            corners, shares.astype(np.float32), lacking, candidates, np.flatnonzero(blind)
        )

    def _between(self, axis: Floats, centres: Floats) -> list[tuple[Integers, Floats]]:
        """Return the nodes on either side along one axis, each with its share."""
        index = np.searchsorted(axis, centres)
        before = index - index % self._stride
        after = np.where(index > before, np.minimum(before + self._stride, len(axis) - 1), before)
        share = (index - before) / np.maximum(after - before, 1)
        return [(before, 1 - share), (after, share)]


# JOINED: Conditioning any cells on the same steps' gauges, on NumPy arrays.

# Bounds the kriged fields that are held at once.
_NODE_STEPS = 2**20


def predict(
    radar: tuple[Floats, Floats, Floats],
    roots: Floats,
    parts: Sequence[BilinearWeights],
    regression: CensoredRegression,
    network: Network,
) -> Floats:
    """Return location, spread and trust as `(3, time, cell)`; NaN where the radar is missing.

    `radar` is each cell, its box mean and its theta estimate on `(time, cell)`. `roots` are the
    screened gauges, and `parts` what `Lattice.hang` made of the cells.
    """
    is_changed = any(len(part.blind) for part in parts)
    cell, box, theta = (
        np.array(side, np.float32, order="C", copy=is_changed or None) for side in radar
    )
    result = np.empty((3, *cell.shape), np.float32)
    first = 0
    for corners, shares, shortfall, candidates, blind in parts:
        length = max(1, _NODE_STEPS // len(candidates.limit))
        for start in range(0, len(cell), length):
            steps = slice(start, start + length)
            fields = network.krige(roots[steps], candidates)
            own = cell[steps], box[steps], theta[steps]
            if len(blind):
                around = (fields[:, corners[blind, k]] * shares[blind, k, None] for k in range(4))
                _borrow_sight(own, first + blind, np.sum(list(around), axis=0), regression)
            out = result[0, steps], result[1, steps], result[2, steps]
            condition_cells(regression, fields, corners, shares, shortfall, own, first, out)
        first += len(corners)
    return result


def _borrow_sight(
    own: Sequence[Floats], blind: Integers, kriged: Floats, regression: CensoredRegression
) -> None:
    """Let blind cells see what the gauges' cells around them do, so that the gauges alone count."""
    is_unknown = np.isnan(own[0][:, blind]) | (kriged[..., TAPER] == 0)
    scales = {
        CELL: regression.radar_scale,
        BOX: regression.radar_scale,
        THETA: regression.gauge_scale,
    }
    for side, (field, scale) in zip(own, scales.items(), strict=True):
        side[:, blind] = np.where(is_unknown, np.nan, scale * kriged[..., field] ** 2)
