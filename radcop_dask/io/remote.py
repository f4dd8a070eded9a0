"""The options for reaching a URL, such as its endpoint and credentials, and how they travel.

A call's `storage_options` hold for as long as it runs. Each URL that it names becomes a `Url`,
which keeps its own options from then on: in a task on another machine, and in a lazy result that is
computed later. No process has a table of them, so two jobs on one cluster never mix accounts.
"""

import functools
import inspect
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, Protocol, Self, TypeAlias, TypeVar, overload

from radcop_dask.engine.faults import causes
from radcop_dask.errors import RadcopError
from radcop_dask.options import SECRET_OPTION, STORAGE_OPTIONS

StorageOptions: TypeAlias = Mapping[str, Any]
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result", covariant=True)

_given: ContextVar[StorageOptions] = ContextVar("storage_options")

# Shorter values, such as the token "anon", are words that a message may need.
_SHORTEST_SECRET = 8
_DOCUMENTATION = """

Other Parameters
----------------
storage_options
    Options for fsspec, such as ``{"anon": True}``, for every URL of this call. An entry like
    ``"s3://bucket": {...}`` holds instead for the URLs below that one.
"""


class Url(str):
    """A URL with its storage options. It is printed, compared and stored as its text alone."""

    options: StorageOptions

    def __new__(cls, text: str, options: StorageOptions) -> Self:
        """Attach options to a URL."""
        url = super().__new__(cls, text)
        url.options = options
        return url

    def __reduce__(self) -> tuple[Any, ...]:
        return Url, (super().__str__(), self.options)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __str__(self) -> str:
        return self


def is_url(location: str) -> bool:
    """Tell a URL from a local path."""
    return "://" in location


def options_of(location: str) -> StorageOptions:
    """Return a URL's own options, or else those that the running call has for it."""
    if isinstance(location, Url):
        return location.options
    if not is_url(location) or location.startswith("file://"):
        return {}
    given = _given.get({})
    if above := [key for key in given if is_url(key) and _is_below(location, key)]:
        return given[max(above, key=len)]
    return {key: value for key, value in given.items() if not is_url(key)}


def like(origin: str | os.PathLike[str], location: str) -> str:
    """Give a location the options of the one that it was made from, since new text has none."""
    return Url(location, options_of(os.fspath(origin))) if is_url(location) else location


def below(folder: str, name: str) -> str:
    """Return the location of something in a folder, with that folder's options."""
    return like(folder, f"{folder.rstrip('/')}/{name}")


@contextmanager
def using(options: StorageOptions | None) -> Iterator[None]:
    """Reach the URLs that this block names with these options, or without any, as the caller."""
    if options is None:
        yield
        return
    token = _given.set(_checked(options))
    try:
        yield
    except Exception as error:
        hide_secrets(error, options)
        raise
    finally:
        _given.reset(token)


class _TakesOptions(Protocol[_Arguments, _Result]):
    """A function or method with the further keyword, for type checkers."""

    @overload
    def __call__(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result: ...
    @overload
    def __call__(self, *args: Any, storage_options: Any, **kwargs: Any) -> _Result: ...
    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., _Result]: ...


def with_storage_options(
    function: Callable[_Arguments, _Result],
) -> _TakesOptions[_Arguments, _Result]:
    """Give a public function the keyword `storage_options`."""

    @functools.wraps(function)
    def call(*args: Any, storage_options: StorageOptions | None = None, **kwargs: Any) -> _Result:
        with using(storage_options):
            return function(*args, **kwargs)

    own = inspect.signature(function)
    keyword = inspect.Parameter(STORAGE_OPTIONS.name, inspect.Parameter.KEYWORD_ONLY, default=None)
    parameters = sorted([*own.parameters.values(), keyword], key=lambda each: each.kind)
    call.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
    text, *examples = inspect.cleandoc(function.__doc__ or "").partition("\n\nExamples\n")
    call.__doc__ = "".join([text, _DOCUMENTATION.rstrip(), *examples])
    return call  # type: ignore[return-value]


def hide_secrets(error: BaseException, options: StorageOptions) -> None:
    """Blank the options' secrets in an error and its causes, where a library has quoted them."""
    secrets = sorted(_secrets(options), key=len, reverse=True)

    def hidden(part: Any) -> Any:
        for secret in secrets if isinstance(part, str) else ():
            part = part.replace(secret, "***")
        return part

    for each in causes(error):
        each.args = tuple(map(hidden, each.args))
        if isinstance(each, RadcopError):
            each.parts = tuple(map(hidden, each.parts))
        for name in ("strerror", "filename", "message"):
            if isinstance(text := getattr(each, name, None), str) and hidden(text) != text:
                setattr(each, name, hidden(text))


def _secrets(value: object, is_secret: bool = False) -> Iterator[str]:
    if isinstance(value, Mapping):
        for key, each in value.items():
            is_named = not is_url(str(key)) and bool(SECRET_OPTION.search(str(key)))
            yield from _secrets(each, is_secret or is_named)
    elif is_secret and isinstance(value, str) and len(value) >= _SHORTEST_SECRET:
        yield value


def _checked(options: object) -> StorageOptions:
    """Copy the options, so that later changes to them do not reach a lazy result."""
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise RadcopError(STORAGE_OPTIONS, ' must be a table of options, such as {"anon": True}')
    for url in filter(is_url, options):
        if not isinstance(options[url], Mapping):
            raise RadcopError(STORAGE_OPTIONS, f" must have a table of options for {url}")
    return {key: dict(each) if isinstance(each, Mapping) else each for key, each in options.items()}


def _is_below(url: str, folder: str) -> bool:
    """Compare whole names, so that the options of a bucket do not reach one with a longer name."""
    return f"{url.partition('?')[0]}/".startswith(f"{folder.removesuffix('/')}/") or url == folder
