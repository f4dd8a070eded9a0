"""Correction curves as tables: values at fixed radar amounts, joined by straight lines."""

import numpy as np

from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import helper, kernel
from radcop_dask.numerics.wet import lowest_wet

# Nodes are the float32 numbers with only two bits of mantissa: 1, 1.25, 1.5, 1.75, 2, 2.5, ...
# An amount's upper bits then name its node, and its lower bits how far it lies past it.
# Between them a straight line is within 0.2 % of any power law that is flatter than linear.
_FRACTION_BITS = 21
_LAST_NODE_MM = 2048.0
_STEPS_PER_MM = 1000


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
    _apply(_as_cells(radar), _as_cells(curves), lowest_wet(threshold), _as_cells(corrected))
    return corrected


def flag_values(radar: Floats, cell_flags: Integers, limits: Floats, beyond: int) -> Integers:
    """Give each valid value its cell's flags, and the flag `beyond` above its cell's limit."""
    flags = np.empty(radar.shape, np.uint16)
    _flag(
        _as_cells(radar),
        np.ascontiguousarray(cell_flags, np.uint16).ravel(),
        np.ascontiguousarray(limits, np.float32).ravel(),
        beyond,
        flags.reshape(len(radar), -1),
    )
    return flags


def rounded(values: Floats) -> Floats:
    """Round to thousandths, as the look-up does."""
    return _rounded(np.ascontiguousarray(values).ravel()).reshape(values.shape)


@helper
def locate(amount: float, lowest: float, nodes: int) -> tuple[int, float]:
    """Return the node below a wet amount, and the fraction of the way to the next one."""
    position = np.float32(amount).view(np.int32) - (_upper_bits(lowest) << _FRACTION_BITS)
    node = min(int(position >> _FRACTION_BITS), nodes - 2)
    return node, min((position - (node << _FRACTION_BITS)) / (1 << _FRACTION_BITS), 1.0)


@helper
def growth_past_nodes(amount: float) -> float:
    """Return the factor that carries a curve on in proportion past its last node."""
    return max(amount / _LAST_NODE_MM, 1.0)


@helper
def _upper_bits(amount: float) -> int:
    return int(np.float32(amount).view(np.int32) >> _FRACTION_BITS)


def _as_cells(block: Floats) -> Floats:
    return np.ascontiguousarray(block, np.float32).reshape(len(block), -1)


@kernel
def _apply(radar: Floats, curves: Floats, lowest: float, out: Floats) -> None:
    for step in range(len(radar)):
        for cell in range(radar.shape[1]):
            amount = radar[step, cell]
            if amount >= lowest:
                node, fraction = locate(amount, lowest, len(curves))
                low, high = curves[node, cell], curves[node + 1, cell]
                rain = (low + fraction * (high - low)) * growth_past_nodes(amount)
                out[step, cell] = np.rint(rain * _STEPS_PER_MM) / _STEPS_PER_MM
            else:
                out[step, cell] = amount if np.isnan(amount) else 0.0


@kernel
def _flag(radar: Floats, cell_flags: Integers, limits: Floats, beyond: int, out: Integers) -> None:
    for step in range(len(radar)):
        for cell in range(radar.shape[1]):
            amount = radar[step, cell]
            flags = cell_flags[cell] | beyond * (amount > limits[cell])
            out[step, cell] = 0 if np.isnan(amount) else flags


@kernel
def _rounded(values: Floats) -> Floats:
    out = np.empty(len(values), np.float32)
    for i in range(len(values)):
        out[i] = np.rint(float(values[i]) * _STEPS_PER_MM) / _STEPS_PER_MM
    return out
