"""Correction curves as tables: values at fixed radar amounts, joined by straight lines."""

import numpy as np

from radcop_dask.numerics.arrays import Floats, Integers, kernel_input
from radcop_dask.numerics.compiled import borrowing_helper, borrowing_kernel
from radcop_dask.numerics.wet import lowest_wet

# Nodes are the float32 numbers with only two bits of mantissa: 1, 1.25, 1.5, 1.75, 2, 2.5, ...
# An amount's upper bits then name its node, and its lower bits how far it lies past it.
# Between them a straight line is within 0.2 % of any power law that is flatter than linear.
_FRACTION_BITS = 21
_LAST_NODE_MM = 2048.0
_STEPS_PER_MM = 1000
_CELLS_A_RUN = 64


def curve_nodes(threshold: float) -> Floats:
    """Return the radar amounts at which curves are tabulated, from just below the threshold."""
    first, last = _upper_bits(lowest_wet(threshold)), _upper_bits(_LAST_NODE_MM)
    bits = np.arange(first, last + 1, dtype=np.int32) << _FRACTION_BITS
    return bits.view(np.float32).astype(np.float64)


def apply_curves(radar: Floats, curves: Floats, threshold: float) -> Floats:
    """Look up `radar (time, y, x)` in `curves (node, y, x)`, to a thousandth of a millimetre.

    Below the threshold the result is 0, and missing stays missing.
    """
    corrected = np.empty(radar.shape, np.float32)
    _apply(
        _as_cells(radar),
        _as_cells(curves),
        lowest_wet(threshold),
        corrected.reshape(len(radar), -1),
    )
    return corrected


def flag_values(radar: Floats, cell_flags: Integers, limits: Floats, beyond: int) -> Integers:
    """Give each valid value its cell's flags, and the flag `beyond` above its cell's limit."""
    flags = np.empty(radar.shape, np.uint16)
    _flag(
        _as_cells(radar),
        kernel_input(cell_flags, np.uint16).ravel(),
        kernel_input(limits, np.float32).ravel(),
        beyond,
        flags.reshape(len(radar), -1),
    )
    return flags


def rounded(values: Floats) -> Floats:
    """Round to thousandths, as the look-up does."""
    out = np.empty(values.shape, np.float32)
    _round(kernel_input(values, values.dtype).ravel(), out.ravel())
    return out


@borrowing_helper
def locate(amount: float, lowest: float, nodes: int) -> tuple[int, float]:
    """Return the node below a wet amount, and the fraction of the way to the next one."""
    position = np.float32(amount).view(np.int32) - (_upper_bits(lowest) << _FRACTION_BITS)
    node = min(int(position >> _FRACTION_BITS), nodes - 2)
    return node, min((position - (node << _FRACTION_BITS)) / (1 << _FRACTION_BITS), 1.0)


@borrowing_helper
def growth_past_nodes(amount: float) -> float:
    """Return the factor that carries a curve on in proportion past its last node."""
    return max(amount / _LAST_NODE_MM, 1.0)


@borrowing_helper
def _upper_bits(amount: float) -> int:
    return int(np.float32(amount).view(np.int32) >> _FRACTION_BITS)


def _as_cells(block: Floats) -> Floats:
    return kernel_input(block, np.float32).reshape(len(block), -1)


@borrowing_kernel
def _apply(radar: Floats, curves: Floats, lowest: float, out: Floats) -> None:
    # Most runs of cells are dry, and need only the first loop, which vectorises.
    for step in range(len(radar)):
        for first in range(0, radar.shape[1], _CELLS_A_RUN):
            amounts, rain = radar[step, first : first + _CELLS_A_RUN], out[step, first:]
            any_wet = False
            for cell in range(len(amounts)):
                rain[cell] = amounts[cell] if np.isnan(amounts[cell]) else np.float32(0)
                any_wet |= amounts[cell] >= np.float32(lowest)
            for cell in range(len(amounts) if any_wet else 0):
                if amounts[cell] >= lowest:
                    rain[cell] = _look_up(amounts[cell], curves, first + cell, lowest)


@borrowing_helper
def _look_up(amount: float, curves: Floats, cell: int, lowest: float) -> float:
    node, fraction = locate(amount, lowest, len(curves))
    low, high = (
        curves[np.uint32(node), np.uint64(cell)],
        curves[np.uint32(node + 1), np.uint64(cell)],
    )
    rain = (low + fraction * (high - low)) * growth_past_nodes(amount)
    return np.rint(rain * _STEPS_PER_MM) / _STEPS_PER_MM


@borrowing_kernel
def _flag(radar: Floats, cell_flags: Integers, limits: Floats, beyond: int, out: Integers) -> None:
    for step in range(len(radar)):
        for cell in range(radar.shape[1]):
            amount = radar[step, cell]
            flags = cell_flags[cell] | beyond * (amount > limits[cell])
            out[step, cell] = 0 if np.isnan(amount) else flags


@borrowing_kernel
def _round(values: Floats, out: Floats) -> None:
    for i in range(len(values)):
        out[i] = np.rint(float(values[i]) * _STEPS_PER_MM) / _STEPS_PER_MM
