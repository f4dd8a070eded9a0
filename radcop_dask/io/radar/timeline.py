"""Reading the headers of many files, and putting their maps on one grid and one time axis.

`scan` reads the headers in parallel, and `arrange` builds the `Timeline`. Both hand the files that
are unreadable or do not fit to `BadFiles`.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from http import HTTPStatus
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.engine.batches import map_file_groups
from radcop_dask.engine.faults import retry, status_of
from radcop_dask.errors import (
    ClusterError,
    MessagePart,
    RadcopError,
    UnreachableInputError,
    without_secrets,
)
from radcop_dask.io import times
from radcop_dask.io.datasets import as_dataset
from radcop_dask.io.radar.contents import Content, Member, opened
from radcop_dask.io.radar.forecasts import ForecastError, without_forecasts
from radcop_dask.io.radar.formats import cf, scan_content
from radcop_dask.io.radar.grid import Grid
from radcop_dask.io.radar.headers import IF_CUMULATIVE, FileHeader, time_of
from radcop_dask.io.radar.limits import check_steps
from radcop_dask.io.radar.options import RadarOptions
from radcop_dask.io.sources import (
    Loaded,
    is_zarr,
    locate,
    name_of,
    unreadable,
    version_of,
    wrap_read_errors,
)
from radcop_dask.io.steps import describe_step
from radcop_dask.options import SKIP_BAD

_Integers = NDArray[np.int64]

_ARCHIVE_SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
# What GIS programs and download tools leave next to the data.
_SIDECARS = (
    *(".xml", ".ovr", ".tfw", ".prj", ".idx", ".md5", ".sha256"),
    *(".hdr", ".stx", ".clr", ".blw", ".info.txt", ".stn.csv", ".PRJ", ".HDR"),
)
_ABSENT = (HTTPStatus.NOT_FOUND, HTTPStatus.GONE)


class Timeline(NamedTuple):
    """Which map lies where. `positions`, `owners` and `maps` have an entry per map, in time order.

    They give its place on `axis`, its file in `headers`, and its number in that file. A step that
    several files hold has several entries. `flips` tells per file whether y and x are reversed.
    """

    headers: Sequence[FileHeader]
    flips: Sequence[tuple[bool, bool]]
    grid: Grid
    step: int
    axis: pd.DatetimeIndex
    positions: _Integers
    owners: _Integers
    maps: _Integers

    def only(self, kept: NDArray[np.bool_] | slice) -> "Timeline":
        """Keep some of the maps, on the same axis."""
        return self._replace(
            positions=self.positions[kept], owners=self.owners[kept], maps=self.maps[kept]
        )


class BadFiles:
    """Refuses a bad file or, under `skip_bad`, keeps its error in `errors` by location.

    `forecasts` has the files that were left out as such, which are not bad.
    """

    def __init__(self, skip_bad: bool) -> None:
        self.skip_bad = skip_bad
        self.errors: dict[str, RadcopError] = {}
        self.forecasts: dict[str, str] = {}

    def update(self, other: "BadFiles") -> None:
        """Add what another has kept."""
        self.errors |= other.errors
        self.forecasts |= other.forecasts

    def add(self, location: str, *message: MessagePart) -> None:
        """Reject a file, with a message that ends in a cure."""
        if not self.skip_bad:
            raise RadcopError(*message, ", or set ", SKIP_BAD)
        # A new error has no traceback, which would keep the file's content in memory.
        self.errors.setdefault(without_secrets(location), RadcopError(*message))

    @contextmanager
    def catching(self, location: str) -> Iterator[None]:
        """Reject the file if the block fails for its content."""
        try:
            with wrap_read_errors(location):
                yield
        except ForecastError as error:
            self.forecasts[location] = str(error)
        except RadcopError as error:
            if not self.skip_bad or isinstance(error, UnreachableInputError | ClusterError):
                raise
            self.add(location, error)


def scan(
    items: Sequence[str | Loaded], options: RadarOptions, bad_files: BadFiles
) -> list[FileHeader]:
    """Return the headers of all files and objects."""
    locations = list(dict.fromkeys(item for item in items if isinstance(item, str)))
    locations = [name for name in locations if not name.endswith(_SIDECARS)] or locations
    archives = sum(name.endswith(_ARCHIVE_SUFFIXES) for name in locations)
    scan_batch = partial(_scan_batch, options=options)
    results = map_file_groups("Reading headers", scan_batch, locations, are_large=archives > 1)

    headers = [_scan_object(item, options) for item in items if not isinstance(item, str)]
    for found, rejected in results:
        headers += found
        bad_files.update(rejected)
    if not headers:
        empty = f"{locations[0]} holds no files; check the archive"
        reasons: list[MessagePart] = [*bad_files.errors.values(), *bad_files.forecasts.values()]
        raise RadcopError(reasons[0] if reasons else empty)
    headers, with_forecasts = without_forecasts(headers)
    bad_files.forecasts |= dict.fromkeys(with_forecasts, "")
    return headers


def _scan_object(item: Loaded, options: RadarOptions) -> FileHeader:
    if not isinstance(item, xr.Dataset | xr.DataArray):
        raise RadcopError("a DataFrame is no radar grid; give a path or an xarray object")
    return cf.scan_object(as_dataset(item), name_of(item), options)


def _scan_batch(locations: list[str], options: RadarOptions) -> tuple[list[FileHeader], BadFiles]:
    headers: list[FileHeader] = []
    bad_files = BadFiles(options.skip_bad)
    for location in locations:
        last_grid = headers[-1].grid if headers else None
        found, rejected = retry(partial(_scan_file, location, options, last_grid))
        headers += found
        bad_files.update(rejected)
    return headers, bad_files


def _scan_file(
    location: str, options: RadarOptions, grid: Grid | None
) -> tuple[list[FileHeader], BadFiles]:
    """Return a file's headers and errors. Equal grids, from `grid` on, become one object."""
    bad_files = BadFiles(options.skip_bad)
    headers: list[FileHeader] = []
    with bad_files.catching(location):
        for header in _scan_location(location, options, bad_files):
            if grid is None or not _is_copy(header.grid, grid):
                grid = header.grid
            headers.append(header._replace(grid=grid))
    return headers, bad_files


def _is_copy(grid: Grid, other: Grid) -> bool:
    return grid is not other and grid.flips_to(other) == (False, False)


def _scan_location(
    location: str, options: RadarOptions, bad_files: BadFiles
) -> Iterator[FileHeader]:
    # A web server does not say what is a folder.
    is_store = location.startswith("http") and is_zarr(location)
    details = {} if is_store else _details(location)
    member = Member(location, version_of(details))
    if is_store or details["type"] == "directory":
        yield cf.scan_zarr(member, options)
        return
    with opened(member, size=details["size"]) as content:
        yield from _scan_nested(content, options, bad_files)


def _details(location: str) -> dict[str, Any]:
    """Describe a file. A web server cannot be listed, so there an absent one is a gap."""
    filesystem, path = locate(location)
    try:
        return filesystem.info(path)
    except FileNotFoundError as error:
        if location.startswith("http") and status_of(error) in _ABSENT:
            raise unreadable(location, "the server does not have it") from None
        raise


def _scan_nested(
    content: Content, options: RadarOptions, bad_files: BadFiles
) -> Iterator[FileHeader]:
    # A format of the user's may itself be a ZIP or a tar, as NumPy's is.
    if not content.is_archive or (options.reader and not content.name.endswith(_ARCHIVE_SUFFIXES)):
        yield scan_content(content, options)
        return
    for inner in content.members():
        if not inner.name.endswith(_SIDECARS):
            with bad_files.catching(inner.name):
                yield from _scan_nested(content.open_member(inner), options, bad_files)


def arrange(
    headers: list[FileHeader],
    fallback_step: int | None,
    bad_files: BadFiles,
    known_step: int | None = None,
) -> Timeline:
    """Order the maps on the grid, step and offset that most of them have, and reject the others.

    `known_step` is that of the archive's other files, which a few stamps alone would not show.
    """
    headers = sorted(_without_false_steps(headers, known_step), key=lambda each: each.stamps[0])
    name = headers[0].name if len(headers) == 1 else f"{headers[0].name} with the files after it"
    counts = np.array([len(header.stamps) for header in headers])
    owners = np.repeat(np.arange(len(headers)), counts)
    maps = np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
    stamps = np.concatenate([np.asarray(header.stamps, np.int64) for header in headers])

    grid, flips = _common_grid(headers, bad_files)
    fits = np.array([flip is not None for flip in flips])
    own_steps = [_own_step(header) for header in headers]
    step = _common_step(headers, own_steps, fits, stamps, known_step, fallback_step)
    length = times.require_step(pd.Timedelta(seconds=step) if step else None, name)
    step = int(length.total_seconds())
    has_step = np.array([own in (None, step) for own in own_steps])
    for index in np.flatnonzero(~has_step):
        bad_files.add(
            headers[index].name,
            f"{headers[index].name} has steps of {_describe(own_steps[index] or 0)} and most files "
            f"of {_describe(step)}; open them one by one",
            *(IF_CUMULATIVE if _share_a_start(headers[index], headers) else ()),
        )

    ends = stamps + step * np.array([header.label == "start" for header in headers])[owners]
    offsets, sizes = np.unique(ends[(fits & has_step)[owners]] % step, return_counts=True)
    on_step = ends % step == offsets[sizes.argmax()]
    for index in np.flatnonzero(~on_step & has_step[owners]):
        owner = headers[owners[index]].name
        bad_files.add(
            owner,
            f"the time {time_of(stamps[index])} in {owner} is off the step of {_describe(step)} "
            "that the others keep; leave it out (if the files are sums over overlapping periods, "
            "keep only those that follow each other without overlap)",
        )

    # A file on another grid still marks a step, which is then missing.
    on_axis = np.unique(ends[on_step & has_step[owners]])
    check_steps(int(on_axis[-1] - on_axis[0]) // step + 1, name)
    axis, _ = times.regular_axis(pd.to_datetime(on_axis, unit="s"), length, name)
    kept = np.flatnonzero(on_step & (fits & has_step)[owners])
    kept = kept[np.argsort(ends[kept], kind="stable")]
    positions = (ends[kept] - on_axis[0]) // step
    all_flips = [flip or (False, False) for flip in flips]
    return Timeline(headers, all_flips, grid, step, axis, positions, owners[kept], maps[kept])


def _without_false_steps(headers: list[FileHeader], known_step: int | None) -> list[FileHeader]:
    """Drop the steps that were inferred from attributes, if the files follow at another pace.

    The period that a file covers may be its whole day, or the time that its scans took.
    """
    if not any(header.bare for header in headers):
        return headers
    stamps = np.unique(np.concatenate([(header.bare or header).stamps for header in headers]))
    spacing = known_step or _usual_spacing(stamps)
    is_regular = bool(known_step) or len(stamps) > 2

    def checked(header: FileHeader) -> FileHeader:
        if not (header.bare and header.step and spacing) or spacing == header.step:
            return header
        # Sums that lie further apart than their length have gaps between them.
        is_scan = is_regular and header.source.conversion.units.seconds
        if spacing % header.step or is_scan:
            return header._replace(stamps=header.bare.stamps, step=None, label=header.bare.label)
        return header

    return list(map(checked, headers))


def _common_grid(
    headers: list[FileHeader], bad_files: BadFiles
) -> tuple[Grid, list[tuple[bool, bool] | None]]:
    """Return the grid of most maps, and per file the flips that give it; None for another grid."""
    representatives: list[FileHeader] = []
    found: dict[int, tuple[int, tuple[bool, bool]]] = {}
    weights: Counter[int] = Counter()
    for header in headers:
        if id(header.grid) not in found:
            tries = (
                (index, header.grid.flips_to(other.grid))
                for index, other in enumerate(representatives)
            )
            if (match := next(((i, flips) for i, flips in tries if flips), None)) is None:
                match = len(representatives), (False, False)
                representatives.append(header)
            found[id(header.grid)] = match
        weights[found[id(header.grid)][0]] += len(header.stamps)
    majority = weights.most_common(1)[0][0]
    file_flips = []
    for header in headers:
        group, flips = found[id(header.grid)]
        file_flips.append(flips if group == majority else None)
        if group != majority:
            bad_files.add(
                header.name,
                f"{header.name} has another grid than most files, "
                f"such as {representatives[majority].name}; open them one by one",
            )
    return representatives[majority].grid, file_flips


def _own_step(header: FileHeader) -> int | None:
    # Two stamps may just lie on either side of a gap.
    return header.step or (
        _usual_spacing(np.asarray(header.stamps)) if len(header.stamps) > 2 else None
    )


def _common_step(
    headers: list[FileHeader],
    own_steps: list[int | None],
    fits: NDArray[np.bool_],
    stamps: _Integers,
    known: int | None,
    given: int | None,
) -> int | None:
    weights: Counter[int] = Counter()
    for header, step, is_fit in zip(headers, own_steps, fits, strict=True):
        if step and is_fit:
            weights[step] += len(header.stamps)
    if weights:
        return weights.most_common(1)[0][0]
    spacing, likely = _usual_spacing(stamps), headers[0].likely_step
    if known and (spacing or known) % known == 0:
        return known
    if likely and given and given < likely:  # Scans may take longer than a step.
        likely = given
    if likely and len(np.unique(stamps)) <= 2 and (spacing or likely) % likely == 0:
        return likely
    return spacing or given


def _share_a_start(header: FileHeader, headers: list[FileHeader]) -> bool:
    """Tell whether a file's interval begins with the first file's, as running totals do."""
    first, own = (each.stamps[0] - (each.step or 0) for each in (headers[0], header))
    return first == own


def _usual_spacing(stamps: _Integers) -> int | None:
    spacing = times.usual_step(pd.to_datetime(stamps, unit="s"))
    return int(spacing.total_seconds()) if spacing else None


def _describe(step: int) -> str:
    return describe_step(timedelta(seconds=step))
