"""The way from the inputs to the gauge form: read, clean, merge and locate."""

from dataclasses import replace

import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io import times
from radcop_dask.io.gauges import limits
from radcop_dask.io.gauges.counters import check_kind
from radcop_dask.io.gauges.headings import fold
from radcop_dask.io.gauges.inputs import read_data, read_stations
from radcop_dask.io.gauges.markers import Unread
from radcop_dask.io.gauges.matching import by_best_ids, full_id, match_ids
from radcop_dask.io.gauges.merging import Part, merge, to_part
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.positions import Positions, locate
from radcop_dask.io.gauges.records import Record
from radcop_dask.io.sources import Loaded, name_of


def assemble(
    items: list[str | Loaded],
    station_items: list[str | Loaded],
    lone_step: pd.Timedelta | None,
    options: GaugeOptions,
) -> xr.DataArray:
    """Read all inputs into one table with positions."""
    lists = read_stations(station_items, options)
    listed, unread = _listed(lists), Unread(options)
    parts, own_lists = _read_parts(items, lone_step, unread, replace(options, listed_ids=listed))
    options.columns.check_all_found()
    if not parts:
        raise RadcopError(
            f"{name_of(items[0])} has no rain column or no time column; add the files with the "
            "rain, or name these columns in gauge_columns (--gauge-columns)"
        )
    if not (lists := lists + own_lists):
        raise RadcopError(
            f"{name_of(items[0])} has no positions; set stations (--stations) to a table "
            "with the columns station, lon and lat"
        )

    lists = by_best_ids(lists, {station for part in parts for station in part.ids})
    matches = match_ids([part.ids for part in parts], lists)
    final_ids = {station: full_id(station, entry) for station, entry in matches.items()}
    entries = {final_ids[station]: entry for station, entry in matches.items()}
    places = locate(set(entries.values()), lists, options)
    parts = [replace(part, ids=[final_ids[station] for station in part.ids]) for part in parts]
    gauges = merge(parts, cumulative=bool(options.cumulative))
    places = places.loc[[entries[station] for station in gauges["station"].values]]
    return gauges.assign_attrs(unread.report(final_ids)).assign_coords(
        lon=("station", places["lon"].to_numpy(), {"units": "degrees_east"}),
        lat=("station", places["lat"].to_numpy(), {"units": "degrees_north"}),
    )


def _read_parts(
    items: list[str | Loaded], lone_step: pd.Timedelta | None, unread: Unread, options: GaugeOptions
) -> tuple[list[Part], list[Positions]]:
    parts: list[Part] = []
    lists: list[Positions] = []
    lone: list[Record] = []
    passed_over: dict[str, str] = {}
    value_count = 0
    for found in read_data(items, options):
        if isinstance(found, Positions):
            lists.append(found)
            continue
        limits.check_shape(
            value_count := value_count + found.values.cells.size, 1, "the gauge data"
        )
        unread.remove(found)
        passed_over |= {fold(heading): found.name for heading in found.passed_over}
        if options.cumulative and found.units.seconds:
            raise RadcopError(
                f"{found.name} holds a rate, which no counter does; set gauge_units "
                "(--gauge-units) to a depth, or leave gauge_cumulative (--gauge-cumulative) out"
            )
        may_be_counter = options.cumulative is None and not (found.was_read or found.units.seconds)
        if options.cumulative or may_be_counter:
            check_kind(found, is_declared=bool(options.cumulative))
        if len(found.values.stamps) == 1:
            lone.append(found)
        else:
            parts.append(to_part(found))
    # Files of one stamp each show their step only together.
    stamps = pd.DatetimeIndex([record.values.stamps[0] for record in lone])
    together = times.usual_step(stamps)
    steps = (together or _step_elsewhere(record, parts) or lone_step for record in lone)
    _check_none_is_a_station(passed_over, lists)
    return parts + list(map(to_part, lone, steps)), lists


def _step_elsewhere(record: Record, parts: list[Part]) -> pd.Timedelta | None:
    """Return the step of the same stations in the latest longer file."""
    ids = set(record.values.ids)
    sharing = [part for part in parts if not ids.isdisjoint(part.ids)]
    return max(sharing, key=lambda part: part.first_end).step if sharing else None


def _check_none_is_a_station(passed_over: dict[str, str], lists: list[Positions]) -> None:
    for heading in passed_over.keys() & _listed(lists):
        raise RadcopError(
            f"the column {heading!r} of {passed_over[heading]} may be a station or a part of the "
            "time; pass the list of stations as stations (--stations)"
        )


def _listed(lists: list[Positions]) -> frozenset[str]:
    frames = (frame for positions in lists for frame in (positions.frame, *positions.aliases))
    return frozenset(fold(station) for frame in frames for station in frame.index)
