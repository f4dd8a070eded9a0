"""How every kernel is compiled: serial, free of the GIL, and cached on disk."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN keeps its meaning, which `fastmath=True` would end,
# and NumPy's error model drops the branch in every division.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(rf"^from {__package__}\.([\w.]+) import", re.MULTILINE)


@functools.cache
def _sources_digest(*modules: str) -> str:
    """Digest these modules of the package, and all of it that they import."""
    texts: dict[str, str] = {}
    waiting = [name.removeprefix(f"{__package__}.") for name in modules]
    while waiting:
        stem = _PACKAGE / (name := waiting.pop()).replace(".", "/")
        path = stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")
        if name not in texts and path.exists():
            texts[name] = path.read_text("utf-8")
            waiting += _IMPORT.findall(texts[name])
    return hashlib.sha256("".join(sorted(texts.values())).encode()).hexdigest()[:10]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    # Numba names its cache after the function and watches only that function's file. With the
    # digest in the name, a change to a helper in another file cannot leave a stale kernel behind.
    parts = [function, *(cell.cell_contents for cell in function.__closure__ or ())]
    modules = [str(part.__module__) for part in parts if callable(part)]
    function.__qualname__ += f"_{_sources_digest(*modules)}"
    try:
        return cast(Function, numba.njit(function, nogil=True, cache=True, **_OPTIONS))
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return cast(Function, numba.njit(function, nogil=True, **_OPTIONS))


def helper(function: Function) -> Function:
    """Make a function callable from kernels, and inlined there so that their loops vectorise."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))
