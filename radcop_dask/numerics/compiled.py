"""How kernels are compiled, and the elementary functions that let their loops vectorise.

Every kernel is serial, free of the GIL, and cached on disk. A call into libm keeps a loop scalar,
so `exp` and `log` are plain arithmetic here, good to about 1e-10 and for finite arguments only.
`exp32` and `log32` are good to float32's rounding, and fit twice as many values into a vector.
"""

import functools
import hashlib
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from radcop_dask.numerics.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., Any])
Real = TypeVar("Real", float, np.float32)

# Reordering sums lets loops vectorise. NaN keeps its meaning, which `fastmath=True` would end,
# and NumPy's error model drops the branch in every division.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (radcop_dask\.[\w.]+) import", re.MULTILINE)

_LOG_2 = math.log(2.0)
_EXPONENT_BIAS = 1023
_MANTISSA_BITS = 52
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1.0 / math.factorial(power) for power in range(8, -1, -1))
_ATANH_SERIES = tuple(1.0 / power for power in range(11, 0, -2))

# Numba widens a float32 that meets a Python number, which would halve a vector's lanes.
ONE = np.float32(1)
_LOG_2_32, _LOG2_E_32, _LARGEST_POWER_32 = map(np.float32, (_LOG_2, 1 / _LOG_2, 80))
_EXPONENT_BIAS_32 = 127
_MANTISSA_BITS_32 = 23
_SQRT_HALF_BITS_32 = int(np.float32(math.sqrt(0.5)).view(np.int32))
_EXP_SERIES_32 = tuple(map(np.float32, _EXP_SERIES[-7:]))
_TWICE_ATANH_SERIES_32 = tuple(np.float32(2 * term) for term in _ATANH_SERIES[-4:])


@functools.cache
def _sources_digest(*modules: str) -> str:
    """Digest these modules of the package, and all of it that they import."""
    texts: dict[str, str] = {}
    waiting = [name for name in modules if name.startswith("radcop_dask.")]
    while waiting:
        stem = _ROOT / (name := waiting.pop()).replace(".", "/")
        path = stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")
        if name not in texts and path.exists():
            texts[name] = path.read_text("utf-8")
            waiting += _IMPORT.findall(texts[name])
    return hashlib.sha256("".join(sorted(texts.values())).encode()).hexdigest()[:10]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    return _compile(function)


def borrowing_kernel(function: Function) -> Function:
    """Make a `kernel` that counts no references to its arrays, and so cannot make or return one.

    Its caller allocates, which spares numba from compiling `np.empty` for each type and shape.
    Only within such a kernel may a borrowing helper return views of its arguments.
    """
    return _compile(function, _nrt=False)


def _compile(function: Function, **options: bool) -> Function:
    # Numba names its cache after the function and watches only that function's file. With the
    # digest in the name, a change to a helper in another file cannot leave a stale kernel behind.
    parts = [function, *(cell.cell_contents for cell in function.__closure__ or ())]
    modules = [str(part.__module__) for part in parts if callable(part)]
    function.__qualname__ += f"_{_sources_digest(*modules)}"
    jit = functools.partial(numba.njit, nogil=True, no_cfunc_wrapper=True, **_OPTIONS, **options)
    try:
        return cast(Function, jit(function, cache=True))
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return cast(Function, jit(function))


def helper(function: Function) -> Function:
    """Make a function callable from kernels, and inlined there so that their loops vectorise."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def borrowing_helper(function: Function) -> Function:
    """Make a `helper` that counts no references to its arrays, and so cannot make or return one.

    The counts are atomic operations, which take longer than a loop over a dozen gauges.
    """
    return cast(Function, register_jitable(forceinline=True, _nrt=False, **_OPTIONS)(function))


@helper
def polynomial(coefficients: tuple[Real, ...], x: Real) -> Real:
    """Evaluate a polynomial whose coefficients are given from the highest power down."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@helper
def exp(x: float) -> float:
    """Return `e**x`, with `x` clipped to +-700 so that the result is a normal number."""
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
def exp32(x: np.float32) -> np.float32:
    """Return `e**x` in single precision, with `x` clipped to +-80."""
    x = x if x > -_LARGEST_POWER_32 else -_LARGEST_POWER_32
    x = x if x < _LARGEST_POWER_32 else _LARGEST_POWER_32
    doublings = np.rint(x * _LOG2_E_32)
    bits = np.int32((np.int32(doublings) + _EXPONENT_BIAS_32) << _MANTISSA_BITS_32)
    return polynomial(_EXP_SERIES_32, x - doublings * _LOG_2_32) * bits.view(np.float32)


@helper
def log32(x: np.float32) -> np.float32:
    """Return the natural logarithm of a positive, normal number in single precision."""
    bits = np.float32(x).view(np.int32)
    doublings = np.int32(np.int32(bits - _SQRT_HALF_BITS_32) >> _MANTISSA_BITS_32)
    mantissa = np.int32(bits - (doublings << _MANTISSA_BITS_32)).view(np.float32)
    ratio = (mantissa - ONE) / (mantissa + ONE)
    series = polynomial(_TWICE_ATANH_SERIES_32, ratio * ratio)
    return np.float32(doublings) * _LOG_2_32 + ratio * series


@borrowing_helper
def mean_and_variance(values: Floats) -> tuple[float, float]:
    """Return both, without the NumPy methods that take numba seconds to compile."""
    total = squares = 0.0
    for index in range(len(values)):
        total += values[index]
    mean = total / len(values)
    for index in range(len(values)):
        deviation = values[index] - mean
        squares += deviation * deviation
    return mean, squares / len(values)
