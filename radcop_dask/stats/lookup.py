"""Correction curves as tables: values at fixed radar amounts, joined by straight lines."""

import math

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.compiled import helper, kernel
from radcop_dask.stats.elementary import log
from radcop_dask.stats.wet import lowest_wet

# At this spacing a straight line is within 0.1 % of any power law that is flatter than linear.
_NODES_PER_LOG = 4 / math.log(2)
_LAST_NODE_MM = 2000.0
STEPS_PER_MM = 1000


def curve_nodes(threshold: float) -> Floats:
    """Return the radar amounts at which curves are tabulated, from the wet threshold up."""
    span = math.log(max(_LAST_NODE_MM / threshold, 2.0))
    return threshold * np.exp(np.arange(math.ceil(span * _NODES_PER_LOG) + 1) / _NODES_PER_LOG)


@helper
def locate(amount: float, nodes: Floats) -> tuple[int, float]:
    """Return the node below a wet amount, and the share of the way to the next one."""
    amount = max(amount, nodes[0])
    node = min(int(log(amount / nodes[0]) * _NODES_PER_LOG), len(nodes) - 2)
    return node, (amount - nodes[node]) / (nodes[node + 1] - nodes[node])


def apply_curves(radar: Floats, curves: Floats, threshold: float) -> Floats:
    """Look up `radar (time, y, x)` in `curves (node, y, x)`, to a thousandth of a millimetre.

    Below the threshold the result is 0, and missing stays missing.
    """
    corrected = np.empty(radar.shape, np.float32)
    _apply(
        _as_cells(radar),
        _as_cells(curves),
        curve_nodes(threshold),
        lowest_wet(threshold),
        corrected.reshape(len(radar), -1),
    )
    return corrected


def flag_values(radar: Floats, cell_flags: Integers, limits: Floats, beyond: int) -> Integers:
    """Give each valid value its cell's flags, and the flag `beyond` above its cell's limit."""
    flags = np.empty(radar.shape, np.uint8)
    _flag(
        _as_cells(radar),
        np.ascontiguousarray(cell_flags, np.uint8).ravel(),
        np.ascontiguousarray(limits, np.float32).ravel(),
        beyond,
        flags.reshape(len(radar), -1),
    )
    return flags


def _as_cells(block: Floats) -> Floats:
    return np.ascontiguousarray(block, np.float32).reshape(len(block), -1)


@kernel
def _apply(radar: Floats, curves: Floats, nodes: Floats, lowest: float, out: Floats) -> None:
    for step in range(len(radar)):
        for cell in range(radar.shape[1]):
            amount = radar[step, cell]
            if amount >= lowest:
                node, share = locate(amount, nodes)
                low, high = curves[node, cell], curves[node + 1, cell]
                out[step, cell] = (
                    np.rint((low + share * (high - low)) * STEPS_PER_MM) / STEPS_PER_MM
                )
            else:
                out[step, cell] = amount if np.isnan(amount) else 0.0


@kernel
def _flag(radar: Floats, cell_flags: Integers, limits: Floats, beyond: int, out: Integers) -> None:
    for step in range(len(radar)):
        for cell in range(radar.shape[1]):
            amount = radar[step, cell]
            flags = cell_flags[cell] | beyond * (amount > limits[cell])
            out[step, cell] = 0 if np.isnan(amount) else flags
