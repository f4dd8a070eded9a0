"""Reading the headers of many files, in parallel."""

import errno
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import xarray as xr

from radcop_dask.engine.batches import is_passing
from radcop_dask.engine.groups import in_groups
from radcop_dask.errors import RadcopError, UnreadableInputError, without_secrets
from radcop_dask.io.access import is_url, is_zarr, locate, naming_faults, version_of
from radcop_dask.io.datasets import as_dataset
from radcop_dask.io.radar.contents import Content, Member, opened
from radcop_dask.io.radar.formats import cf, scan_content
from radcop_dask.io.radar.grid import Grid
from radcop_dask.io.radar.options import Options
from radcop_dask.io.radar.parts import Part
from radcop_dask.io.sources import Loaded, name_of

_ARCHIVE_SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
# What GIS programs and download tools leave beside the data.
_SIDECARS = (".aux.xml", ".ovr", ".tfw", ".prj", ".idx", ".md5", ".sha256")
_MACHINE_ERRORS = {errno.EIO, errno.ENOSPC, errno.EMFILE}


class Rejects:
    """Refuses a bad file or, under `skip_bad`, notes it in `reasons` by its location."""

    def __init__(self, skip_bad: bool) -> None:
        self.skip_bad = skip_bad
        self.reasons: dict[str, str] = {}

    def add(self, location: str, message: str) -> None:
        """Reject a file, with a message that ends in a cure."""
        if not self.skip_bad:
            raise RadcopError(f"{message}, or set skip_bad (--skip-bad)")
        self.reasons.setdefault(without_secrets(location), without_secrets(message))

    @contextmanager
    def catching(self, location: str) -> Iterator[None]:
        """Reject the file if the block fails."""
        try:
            with naming_faults(location):
                yield
        except RadcopError as error:
            if not self.skip_bad or may_pass(error):
                raise
            self.add(location, str(error))


def may_pass(error: BaseException) -> bool:
    """Tell a fault of the network or the machine, which must not cost a sound file its place."""
    if not isinstance(error, UnreadableInputError):
        return False
    cause = error.__cause__
    is_locked_out = isinstance(cause, PermissionError) and is_url(error.location)
    return is_passing(error) or is_locked_out or getattr(cause, "errno", None) in _MACHINE_ERRORS


def scan(items: Sequence[str | Loaded], options: Options, rejects: Rejects) -> list[Part]:
    """Return the headers of all files and objects."""
    locations = list(dict.fromkeys(item for item in items if isinstance(item, str)))
    locations = [name for name in locations if not name.endswith(_SIDECARS)] or locations
    archives = sum(name.endswith(_ARCHIVE_SUFFIXES) for name in locations)
    scan_batch = partial(_scan_batch, options=options)
    results = in_groups("Reading headers", scan_batch, locations, are_large=archives > 1)

    parts = [_scan_object(item, options) for item in items if not isinstance(item, str)]
    for found, reasons in results:
        parts += found
        rejects.reasons.update(reasons)
    if not parts:
        empty = f"{locations[0]} holds no files; check the archive"
        raise RadcopError(next(iter(rejects.reasons.values()), empty))
    return parts


def _scan_object(item: Loaded, options: Options) -> Part:
    if not isinstance(item, xr.Dataset | xr.DataArray):
        raise RadcopError("a DataFrame is no radar grid; give a path or an xarray object")
    return cf.scan_object(as_dataset(item), name_of(item), options)


def _scan_batch(locations: list[str], options: Options) -> tuple[list[Part], dict[str, str]]:
    rejects = Rejects(options.skip_bad)
    parts: list[Part] = []
    for location in locations:
        with rejects.catching(location):
            for part in _scan_location(location, options, rejects):
                if parts and _is_copy(part.grid, parts[-1].grid):
                    part = part._replace(grid=parts[-1].grid)
                parts.append(part)
    return parts, rejects.reasons


def _is_copy(grid: Grid, other: Grid) -> bool:
    return grid is not other and grid.flips_to(other) == (False, False)


def _scan_location(location: str, options: Options, rejects: Rejects) -> Iterator[Part]:
    filesystem, path = locate(location)
    # A web server does not say what is a folder.
    is_store = location.startswith("http") and is_zarr(location)
    details = {} if is_store else filesystem.info(path)
    member = Member(location, version_of(details))
    if is_store or details["type"] == "directory":
        yield cf.scan_zarr(member, options)
        return
    with opened(member, size=details["size"]) as content:
        yield from _scan_nested(content, options, rejects)


def _scan_nested(content: Content, options: Options, rejects: Rejects) -> Iterator[Part]:
    if not content.is_archive:
        yield scan_content(content, options)
        return
    for inner in content.members():
        if not inner.name.endswith(_SIDECARS):
            with rejects.catching(inner.name):
                yield from _scan_nested(content.open_member(inner), options, rejects)
