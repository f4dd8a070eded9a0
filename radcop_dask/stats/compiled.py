"""How every kernel is compiled: serial, free of the GIL, and cached on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN keeps its meaning, which `fastmath=True` would end,
# and NumPy's error model drops the branch in every division.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


def _sources_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


_SOURCES_DIGEST = _sources_digest()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    # Numba names its cache after the function and watches only that function's file. With the
    # digest in the name, a change to a helper in another file cannot leave a stale kernel behind.
    function.__qualname__ += f"_{_SOURCES_DIGEST}"
    try:
        return cast(Function, numba.njit(function, nogil=True, cache=True, **_OPTIONS))
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return cast(Function, numba.njit(function, nogil=True, **_OPTIONS))


def helper(function: Function) -> Function:
    """Make a function callable from kernels, and inlined there so that their loops vectorise."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))
