"""`exp` and `log` as plain arithmetic, so that the loops that call them vectorise.

A call into libm keeps a loop scalar. These are good to about 1e-10, for finite arguments only.
"""

import math

import numpy as np

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.compiled import helper

_LOG_2 = math.log(2.0)
_EXPONENT_BIAS = 1023
_MANTISSA_BITS = 52
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1.0 / math.factorial(power) for power in range(8, -1, -1))
_ATANH_SERIES = tuple(1.0 / power for power in range(11, 0, -2))


@helper
def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Evaluate a polynomial whose coefficients are given from the highest power down."""
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@helper
def exp(x: float) -> float:
    """Return `e**x`, with `x` held within +-700 so that the result is a normal number."""
    x = min(max(x, -700.0), 700.0)
    doublings = np.rint(x * (1.0 / _LOG_2))
    # AVX2 converts doubles only to 32-bit integers.
    bits = np.int64((np.int32(doublings) + _EXPONENT_BIAS) << _MANTISSA_BITS)
    return polynomial(_EXP_SERIES, x - doublings * _LOG_2) * bits.view(np.float64)


@helper
def log(x: float) -> float:
    """Return the natural logarithm of a positive, normal number."""
    bits = np.float64(x).view(np.int64)
    doublings = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = np.int64(bits - (doublings << _MANTISSA_BITS)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return np.int32(doublings) * _LOG_2 + 2.0 * ratio * polynomial(_ATANH_SERIES, ratio * ratio)


@helper
def mean_and_variance(values: Floats) -> tuple[float, float]:
    """Do what NumPy's methods do, which take numba seconds to compile."""
    total = squares = 0.0
    for index in range(len(values)):
        total += values[index]
    mean = total / len(values)
    for index in range(len(values)):
        squares += (values[index] - mean) ** 2
    return mean, squares / len(values)
