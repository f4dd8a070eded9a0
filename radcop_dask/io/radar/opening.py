"""Radar archives as one lazy cube of mm per step."""

import warnings
from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.engine.chunks import merged_chunks
from radcop_dask.errors import RadcopWarning, listed, without_secrets
from radcop_dask.io.radar.cubes import lazy_cube, resolve_repeats
from radcop_dask.io.radar.grid import select_bbox
from radcop_dask.io.radar.grid_mappings import completed, with_crs
from radcop_dask.io.radar.headers import IN_MILLIMETRES
from radcop_dask.io.radar.interpretation import note_reading, warn_of_unknown_days
from radcop_dask.io.radar.options import RadarOptions
from radcop_dask.io.radar.projections import resample
from radcop_dask.io.radar.readers import ReaderFunction
from radcop_dask.io.radar.running_totals import refuse_running_totals, to_steps
from radcop_dask.io.radar.timeline import BadFiles, Timeline, arrange, scan
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import Loaded, Location, expand, origins, with_reading, with_sources
from radcop_dask.io.steps import CLEAN_NAME, is_normal_form, step_of, time_coordinate, to_step
from radcop_dask.io.times import Moment, select_period
from radcop_dask.options import MIN_COVERAGE, RADAR_READING, SKIP_BAD, pick, with_keywords

RadarSource = Location | xr.Dataset | xr.DataArray

_DIMS = ("time", "y", "x")


class Archive(NamedTuple):
    """Radar at its own step, and what became of its files.

    `present` tells per step whether a file holds it. `skipped` gives, by location, why a file was
    left out on opening. `faults` has per step None, or the location and the reason for a file that
    fails once it is read. It exists under `skip_bad`, and shares its tasks with `radar`.
    """

    radar: xr.DataArray
    present: NDArray[np.bool_]
    skipped: dict[str, str]
    faults: da.Array | None


@with_storage_options
def open_radar(
    source: RadarSource | Sequence[RadarSource],
    *,
    step: str | timedelta | None = None,
    variable: str | None = None,
    crs: object = None,
    radar_units: str | None = None,
    radar_scale: float | None = None,
    zr: str | Sequence[float] | None = None,
    radar_label: str | None = None,
    first_time: Moment | None = None,
    time_format: str | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    months: Iterable[int] | None = None,
    bbox: Sequence[float] | None = None,
    min_coverage: float = MIN_COVERAGE.default,
    skip_bad: bool = SKIP_BAD.default,
    radar_offset: float | None = None,
    radar_cumulative: bool | None = None,
    reader: ReaderFunction | str | None = None,
) -> xr.DataArray:
    """Open a radar archive without reading its rain.

    Parameters
    ----------
    source
        A path or URL, a pattern, a folder or a list of them, or an xarray object. NetCDF, Zarr,
        RADOLAN, ODIM, KNMI, GRIB, GeoTIFF and ESRI grids are told by their content, also when
        compressed or in tar or ZIP archives. A result of this function is passed through.
    step
        The step to sum to, such as "1h". If the source is a single map that does not state its
        interval, or has bands without times, this is the length of each map's interval.
    variable
        The rain variable, where there are several.
    crs
        The coordinate reference system (CRS), such as "EPSG:3035", in any form that pyproj reads.
        It replaces the one that the source states, and does not reproject the grid.
    radar_units
        A depth per step ("mm"), a rate ("mm/h") or "dBZ". It replaces the source's units.
    radar_scale
        A factor to multiply the values by, where the source does not state it, such as 0.1 for
        tenths of a millimetre.
    zr
        The relation between reflectivity Z and rain rate R, for radar in dBZ: "dwd",
        "marshall-palmer", or the numbers a and b of Z = a R^b.
    radar_label
        Whether stamps mark the "start" or the "end" of their interval. By default the format or
        the file's time bounds decide, and without them stamps are ends.
    first_time
        The stamp of the first map, in UTC, for a file without times.
    time_format
        The ``strptime`` pattern of the time in the names of files without times.
    start, end
        The first and last interval end to keep, in UTC. A bare date includes that day.
    months
        The months to keep, from 1 to 12.
    bbox
        West, south, east and north, in degrees.
    min_coverage
        The share of values that a sum over `step` needs. With fewer it is missing; otherwise it is
        scaled up to the full step.
    skip_bad
        Treat a file as missing, with a warning, if it cannot be read, contradicts another file or
        does not fit the others. By default such a file is an error.
    radar_offset
        A number to add after `radar_scale`, such as -32 for bytes of reflectivity.
    radar_cumulative
        Whether the maps are running totals, which may be reset from time to time. By default, if
        the source does not state its intervals, a few maps are read, and the source is refused if
        they look like running totals.
    reader
        For another format, a function that takes the path of a local file and returns an xarray
        object. It can also be named as "file.py:function", as "module:function", or by the entry
        point of an installed package.

    Returns
    -------
    xarray.DataArray
        Dask-backed float32 ``precipitation (time, y, x)`` in mm per step, with NaN for missing
        values. Time is UTC and labels interval ends. The CRS is ``.rio.crs``.

    Raises
    ------
    RadcopError
        If the source cannot be read without guessing, or nothing is selected.

    Examples
    --------
    Open a NetCDF file of hourly maps, and sum its first twelve hours to steps of three hours:

    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> archive.radar[:48].to_netcdf("radar.nc")
    >>> radar = rc.open_radar("radar.nc", step="3h", end="2006-06-01T12:00")
    >>> dict(radar.sizes)
    {'time': 4, 'y': 20, 'x': 20}
    """
    radar = read_radar(source, step=step, **pick(locals(), RADAR_READING))
    radar = to_step(radar, step or step_of(radar), min_coverage=min_coverage)
    radar = select_period(radar, start, end, months)
    radar.encoding[CLEAN_NAME] = radar.data.name
    return radar


def read_radar(source: RadarSource | Sequence[RadarSource], **options: Any) -> xr.DataArray:
    """Return the radar of `read_archive`."""
    return read_archive(source, **options).radar


@with_keywords(RADAR_READING)
def read_archive(
    source: RadarSource | Sequence[RadarSource],
    *,
    step: str | timedelta | None = None,
    known_step: int | None = None,
    **reading: Any,
) -> Archive:
    """Open radar at its own step. `step` only states a length that the files do not show.

    `known_step` is the step in seconds of the archive's files that were read earlier.
    """
    options = RadarOptions.parse(step, reading)
    items = expand(source)
    if is_normal_form(source, _DIMS, {"spatial_ref"}) and not options.reinterprets:
        archive = Archive(_cleaned(source), np.ones(source.sizes["time"], bool), {}, None)
    else:
        archive = _assemble(items, options, known_step)
        noted = with_reading(
            archive.radar,
            variable=options.variable,
            radar_units=options.units,
            radar_scale=reading["radar_scale"],
            zr=options.zr,
            radar_offset=options.offset or None,
            radar_cumulative=options.cumulative or None,
            reader=options.reader and str(options.reader),
        )
        archive = archive._replace(radar=noted)
    bbox = reading["bbox"]
    radar = archive.radar if bbox is None else select_bbox(archive.radar, bbox)
    return archive._replace(radar=with_sources(radar, origins(*items)))


def _cleaned(radar: xr.DataArray) -> xr.DataArray:
    """Make a result of `open_radar` lazy, and blank values that arithmetic made impossible."""
    radar = completed(radar)
    radar = radar if radar.chunks else radar.chunk(merged_chunks(radar.sizes, {"time": 1}))
    if radar.encoding.get(CLEAN_NAME) == radar.data.name:
        return radar
    return radar.copy(
        data=radar.data.map_blocks(IN_MILLIMETRES.to_depths, 1, meta=radar.data._meta)
    )


def _assemble(items: list[str | Loaded], options: RadarOptions, known_step: int | None) -> Archive:
    bad_files = BadFiles(options.skip_bad)
    headers = scan(items, options, bad_files)
    timeline = resolve_repeats(arrange(headers, options.step, bad_files, known_step), bad_files)
    skipped = {location: str(error) for location, error in bad_files.errors.items()}
    if options.cumulative is None:
        refuse_running_totals(timeline)
    _warn(timeline, skipped, list(bad_files.forecasts))
    warn_of_unknown_days(timeline, options)
    values, faults = lazy_cube(timeline, options.skip_bad)
    axis, present = timeline.axis, np.zeros(len(timeline.axis), bool)
    present[timeline.positions] = True
    if options.cumulative:
        values, present, first = to_steps(values, timeline, present)
        axis, faults = axis[first:], None if faults is None else faults[first:]
    grid = timeline.grid
    if grid.resampling:
        values = resample(values, grid.resampling)
    elif options.crs:
        grid = grid.in_crs(options.crs)
    time = time_coordinate(axis, pd.Timedelta(seconds=timeline.step))
    coords = {"time": time, "y": grid.y, "x": grid.x}
    radar = xr.DataArray(values, coords, _DIMS, name="precipitation", attrs={"units": "mm"})
    radar = with_crs(radar, grid.crs)
    note_reading(radar, timeline, options)
    return Archive(radar, present, skipped, faults)


def _warn(timeline: Timeline, skipped: dict[str, str], forecasts: list[str]) -> None:
    """Give one warning of each kind, however many files it concerns."""
    first_files = {h.warning: h.name for h in reversed(timeline.headers) if h.warning}
    messages = [f"{name} {warning}" for warning, name in first_files.items()]
    if skipped:
        files = "1 bad file is" if len(skipped) == 1 else f"{len(skipped)} bad files are"
        messages.append(f"{files} skipped, first: {next(iter(skipped.values()))}")
    if forecasts:
        messages.append(f"the forecasts in {listed(forecasts)} are left out")
    for message in messages:
        warnings.warn(without_secrets(message), RadcopWarning, stacklevel=2)
