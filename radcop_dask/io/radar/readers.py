"""A user's function from a file to an xarray object: finding it, and telling it from others."""

import ast
import functools
import hashlib
import importlib.util
import inspect
import numbers
import pkgutil
import textwrap
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, NamedTuple, Self

import dask.base
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.options import READER

ENTRY_POINTS = "radcop_dask.readers"

ReaderFunction = Callable[[str], xr.Dataset | xr.DataArray]


class Reader(NamedTuple):
    """The function and its name.

    `digest` is that of its code and settings, and is alike in every process, as a resumed job
    needs. `token` names its results for Dask.
    """

    function: ReaderFunction
    name: str
    digest: str
    token: str

    @classmethod
    def parse(cls, given: ReaderFunction | str) -> Self:
        """Take a function, the name of an entry point, module:function or file.py:function."""
        function = _load(given) if isinstance(given, str) else given
        if not callable(function):
            raise RadcopError(READER, f" is {given!r}; give a function from a path to a grid")
        inner = function.func if isinstance(function, functools.partial) else function
        digest = hashlib.sha256(_describe(function).encode()).hexdigest()[:8]
        name = getattr(inner, "__name__", type(inner).__name__)
        return cls(function, name, digest, dask.base.tokenize(digest, function))

    def __str__(self) -> str:
        return f"{self.name} {self.digest}"


def _load(text: str) -> Any:
    place, _, name = text.rpartition(":")
    installed = entry_points(group=ENTRY_POINTS)
    if not place and text not in installed.names:
        raise RadcopError(
            f"no reader {text!r} is installed; set ",
            READER,
            " to file.py:function, module:function",
            "".join(f", {each}" for each in sorted(installed.names)),
        )
    try:
        if place.endswith(".py"):
            return getattr(_run_file(Path(place).expanduser()), name)
        return pkgutil.resolve_name(text) if place else installed[text].load()
    except Exception as error:  # The user's code may raise anything.
        problem = f"{text} cannot be loaded ({type(error).__name__}: {error})"
        raise RadcopError(f"{problem}; correct ", READER) from error


def _run_file(path: Path) -> Any:
    """Run a file as a module that cannot be imported, so that workers are sent its code."""
    spec: Any = importlib.util.spec_from_file_location("radcop_reader", path.absolute())
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _describe(item: Any, depth: int = 0) -> str:
    """Spell out a function, with the constants and the functions of its module that it uses."""
    inner = functools.partial(_describe, depth=depth + 1)
    if item is None or isinstance(item, str | bytes | numbers.Number | Path):
        return repr(item)
    if depth > 4:
        return ""
    if isinstance(item, dict):
        return repr(sorted((str(key), inner(each)) for key, each in item.items()))
    if isinstance(item, list | tuple):
        return repr([inner(each) for each in item])
    if isinstance(item, functools.partial):
        return _describe(item.func, depth) + inner(item.args) + _describe(item.keywords, depth)
    if inspect.ismethod(item):
        return _describe(item.__func__, depth) + inner(
            _constants(getattr(item.__self__, "__dict__", {}))
        )
    if inspect.isfunction(item):
        found = inspect.getclosurevars(item)
        own = {
            name: each
            for name, each in found.globals.items()
            if not callable(each) or getattr(each, "__module__", None) == item.__module__
        }
        used = _constants(own | dict(found.nonlocals)) | (item.__kwdefaults__ or {})
        return _code(item) + inner(item.__defaults__) + _describe(used, depth)
    if callable(item) and inspect.isfunction(type(item).__call__):
        return _describe(item.__call__, depth)
    return getattr(item, "__name__", type(item).__name__)


def _constants(named: dict[str, Any]) -> dict[str, Any]:
    """Leave out lists and dicts, in which a function may keep what it has read."""
    return {name: each for name, each in named.items() if not isinstance(each, list | dict)}


def _code(function: Any) -> str:
    """Return a function's source without comments and layout, or else its bytecode."""
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except (OSError, SyntaxError):
        code = function.__code__
        constants = [each for each in code.co_consts if not inspect.iscode(each)]
        return repr((code.co_code, code.co_names, constants))
