"""Conditioning any cells on the same steps' gauges, on NumPy arrays."""

from collections.abc import Sequence

import numpy as np

from radcop_dask.methods.conditional.lattice import Part
from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.conditional.link import Link, condition_cells
from radcop_dask.stats.conditional.surroundings import BOX, CELL, THETA, TRUST, Network

# Bounds the kriged fields that are held at once.
_NODE_STEPS = 2**20


def predict(
    radar: tuple[Floats, Floats, Floats],
    roots: Floats,
    parts: Sequence[Part],
    link: Link,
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
                _borrow_sight(own, first + blind, np.sum(list(around), axis=0), link)
            out = result[0, steps], result[1, steps], result[2, steps]
            condition_cells(link, fields, corners, shares, shortfall, own, first, out)
        first += len(corners)
    return result


def _borrow_sight(own: Sequence[Floats], blind: Integers, kriged: Floats, link: Link) -> None:
    """Let blind cells see what the gauges' cells around them do, so that the gauges alone count."""
    is_unknown = np.isnan(own[0][:, blind]) | (kriged[..., TRUST] == 0)
    scales = {CELL: link.radar_scale, BOX: link.radar_scale, THETA: link.gauge_scale}
    for side, (field, scale) in zip(own, scales.items(), strict=True):
        side[:, blind] = np.where(is_unknown, np.nan, scale * kriged[..., field] ** 2)
