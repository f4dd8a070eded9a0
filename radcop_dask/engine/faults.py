"""Telling faults of a server, the network or the machine from those of a file's content.

Each storage library has exceptions of its own, and several are optional. They are therefore
recognised by their HTTP status, their class's name or the package that raised them.
"""

import contextlib
import errno
import time
import traceback
from collections.abc import Callable, Iterator
from http import HTTPStatus
from typing import TypeVar

from radcop_dask.errors import UnreachableInputError

_Result = TypeVar("_Result")

# The pauses before each further try.
WAITS_IN_SECONDS: tuple[float, ...] = (2, 10, 30)

_TRANSIENT_STATUSES = {408, 429, *range(500, 600)} - {HTTPStatus.NOT_IMPLEMENTED}
# S3's answer to a HEAD has no body, so all that is left of "ExpiredToken" there is "400".
_TRANSIENT_S3_CODES = {
    *("400", "ExpiredToken", "TokenRefreshRequired", "RequestTimeout"),
    *("409", "ConditionalRequestConflict", "OperationAborted"),
}
_NETWORK_ERRORS = {
    *("ConnectionError", "TimeoutError", "IncompleteReadError"),
    "HTTPClientError",  # botocore
    *("ClientConnectionError", "ClientPayloadError"),  # aiohttp
    *("ServiceRequestError", "ServiceResponseError"),  # Azure
    "TransportError",  # Google
}
_STORAGE_PACKAGES = (
    *("s3fs", "aiobotocore", "botocore", "gcsfs", "google.auth", "adlfs", "azure"),
    *("aiohttp", "fsspec.implementations.http"),
)
# How network file systems report a busy or failing server. Not all exist everywhere.
_BUSY = {getattr(errno, name, -1) for name in ("EBUSY", "EREMOTEIO", "ECOMM", "ESTALE")}
# Not every number counts: a corrupt offset in a file makes a seek fail with EINVAL.
_MACHINE = {errno.EIO, errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE, errno.EAGAIN}


def retry(action: Callable[[], _Result], times: int | None = None) -> _Result:
    """Run an idempotent action, and again after each transient fault, at most so many `times`."""
    for wait in WAITS_IN_SECONDS[:times]:
        try:
            return action()
        except Exception as error:
            if not is_transient(error):
                raise
        time.sleep(wait)
    return action()


def is_transient(error: BaseException) -> bool:
    """Tell whether an error, or its cause, is a fault of the network that may be over soon."""
    for each in causes(error):
        if isinstance(each, UnreachableInputError):
            return each.is_transient
        if _s3_code(each) in _TRANSIENT_S3_CODES or _status(each) in _TRANSIENT_STATUSES:
            return True
        names = {kind.__name__ for kind in type(each).__mro__}
        if names & _NETWORK_ERRORS or (isinstance(each, OSError) and each.errno in _BUSY):
            return True
    return False


def may_pass(error: BaseException) -> bool:
    """Tell whether the same command may succeed later, with nothing changed by its user."""
    if is_transient(error):
        return True
    # s3fs gives EIO for any answer that it does not know.
    is_local = status_of(error) is None
    return is_local and any(isinstance(e, OSError) and e.errno in _MACHINE for e in causes(error))


def is_access_fault(error: BaseException) -> bool:
    """Tell whether a file's bytes could not be had, so that nothing is known of its content."""
    return may_pass(error) or any(
        isinstance(each, UnreachableInputError | PermissionError | ImportError)
        or type(each) is FileNotFoundError  # Zarr has subclasses for missing metadata.
        or is_from_storage(each)
        for each in causes(error)
    )


def is_from_storage(error: BaseException) -> bool:
    """Tell whether the client of an object store or a web server has raised an error."""
    frames = traceback.walk_tb(error.__traceback__)
    modules = [type(error).__module__, *(f.f_globals.get("__name__", "") for f, _ in frames)]
    return any(module.startswith(_STORAGE_PACKAGES) for module in modules)


def status_of(error: BaseException) -> int | None:
    """Return the HTTP status behind an error, if there is one."""
    return next(filter(None, map(_status, causes(error))), None)


def describe_status(status: int) -> str:
    """Write a status like "HTTP 503 Service Unavailable"."""
    phrase = next((known.phrase for known in HTTPStatus if known == status), "")
    return f"HTTP {status} {phrase}".rstrip()


@contextlib.contextmanager
def suppress_lasting(*kinds: type[Exception]) -> Iterator[None]:
    """Suppress errors before another way to read is tried, but for faults that may pass."""
    try:
        yield
    except kinds as error:
        if may_pass(error):
            raise


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error, its cause, and so on."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__


def _status(error: BaseException) -> int | None:
    if isinstance(response := getattr(error, "response", None), dict):  # botocore
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    # As aiohttp, Azure and gcsfs call it.
    found = (getattr(error, name, None) for name in ("status", "status_code", "code"))
    status = next((each for each in found if isinstance(each, int)), 0)
    return status if 400 <= status < 600 else None


def _s3_code(error: BaseException) -> str | None:
    response = getattr(error, "response", None)
    return response.get("Error", {}).get("Code") if isinstance(response, dict) else None
