"""Long and wide gauge tables, and tables of one gauge."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges import limits
from radcop_dask.io.gauges.headings import (
    TIME_ROLES,
    remark_of,
    speaks_of_rate,
    split_units,
)
from radcop_dask.io.gauges.intervals import stated_step
from radcop_dask.io.gauges.layout import Layout
from radcop_dask.io.gauges.numbers import NumberReader
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.positions import Positions, Rank
from radcop_dask.io.gauges.records import Record, Shelf, Values, arrange
from radcop_dask.io.gauges.station_tables import PositionReader, read_ids, read_station_table
from radcop_dask.io.gauges.tables import Table, Vocabulary, as_text
from radcop_dask.io.gauges.time_columns import TimeReader
from radcop_dask.io.units import Units, find_units, parse_units

_UNITS_IN_TITLE = re.compile(
    r"(?:0[.,]1 ?|1/10 ?)mm|\b(?:mm|in)(?: ?/ ?| per )\d* ?[a-z]+|\bmm h-1|\binch(?:es)?\b"
)
# So many rows with an id each, at several times, are numbered rows and not stations.
_ROWS_THAT_SHOW_NUMBERING = 50


def read_table(table: Table, options: GaugeOptions) -> Iterator[Record | Positions]:
    """Read the rain and the positions that a table holds."""
    if not table.sample:
        raise RadcopError(f"{table.name} has no rows of data; check that it is complete")
    layout = Layout(table, options)
    if layout.lists_stations() and (axes := layout.axes()):
        yield read_station_table(layout, axes, Rank.BROUGHT_ALONG)
    elif (rain := layout.rain()) is not None:
        yield from _read_long(layout, rain, options)
    elif layout.has("station", "lon", "lat"):
        raise layout.missing("rain")
    else:
        yield _read_wide(layout, options)


def _read_long(layout: Layout, rain: int, options: GaugeOptions) -> Iterator[Record | Positions]:
    """Read a row per station and time. Without a column of ids, all rows are one gauge's."""
    table, heading = layout.table, layout.table.headings[rain]
    station, units_column, axes = layout.station(), layout.column("units"), layout.axes()
    times = TimeReader(layout, options, repeats=station is not None)
    wanted = [*times.columns, rain, station, units_column, *(axes or ())[:2]]
    columns = [column for column in wanted if column is not None]
    numbers = NumberReader(table, options.missing, options.dtype)
    stations, spelled_units, shelf, row_count = Vocabulary(), set(), Shelf(), 0
    positions = PositionReader(table, axes) if axes else None

    for block in table.blocks(columns):
        cells = dict(zip(columns, block.columns, strict=True))
        codes = np.zeros(1, np.int32)
        if station is not None:
            codes = stations.encode(cells[station], block.rows)
        if units_column is not None:
            spelled_units.update(as_text(cells[units_column].unique()).to_pylist())
        if positions:
            positions.add(codes, block.rows, *block.columns[-2:])
        shelf.put(times.encode(block), codes, numbers.read(block.rows, [cells[rain]], [heading])[0])
        row_count += len(block.rows)
        limits.check_shape(times.cells.size, max(stations.size, 1), table.name)
    numbers.finish()

    ids = [table.own_name or heading] if station is None else read_ids(table, stations)
    if times.cells.size > 1 and len(ids) == row_count >= _ROWS_THAT_SHOW_NUMBERING:
        raise RadcopError(
            f"every row of {table.name} has another id; "
            "name the column of the stations in gauge_columns (--gauge-columns station=HEADING)"
        )
    units = _long_units(layout, rain, spelled_units, options)
    stamps = times.stamps()
    has_more_columns = len(table.headings) > len(times.columns) + 1
    if station is None and has_more_columns and stamps.duplicated().mean() > 0.4:
        raise layout.missing("station")
    values = arrange(table.name, stamps, ids, shelf, options)
    yield _record(layout, values, units, times.label, options)
    if positions:
        yield positions.finish(ids, Rank.OWN)


def _long_units(
    layout: Layout, rain: int, spelled: set[str], options: GaugeOptions
) -> Units | None:
    """Return the units that are stated; None for a depth that states none."""
    name, heading, role = layout.table.name, layout.table.headings[rain], layout.roles[rain]
    if role == "counter" and options.cumulative is None:
        raise RadcopError(
            f"the column {heading!r} of {name} is a counter; "
            "set gauge_cumulative (--gauge-cumulative)"
        )
    spelled = {text.strip() for text in spelled} - {""}
    if len({find_units(text) or text for text in spelled}) > 1:
        raise RadcopError(f"{name} mixes the units {sorted(spelled)[:5]}; use a file for each")
    if options.units:
        return parse_units(options.units, name, "gauge")
    stated = {parse_units(text, name, "gauge") for text in spelled}
    if remark := remark_of(heading):
        stated.add(parse_units(remark, name, "gauge"))
    is_rate = speaks_of_rate(heading)
    if len(stated) > 1 or (is_rate and not any(units.seconds for units in stated)):
        raise RadcopError(
            f"the units of {heading!r} in {name} are unclear; "
            "set gauge_units (--gauge-units) to a depth per step such as mm, or a rate such as mm/h"
        )
    return stated.pop() if stated else None


def _read_wide(layout: Layout, options: GaugeOptions) -> Record:
    """Read a column per station."""
    table = layout.table
    times = TimeReader(layout, options, repeats=False)
    columns = [
        column
        for column, (heading, role) in enumerate(zip(table.headings, layout.roles, strict=True))
        if heading and column not in times.columns and role not in (*TIME_ROLES, "remark")
    ]
    if not columns:
        raise layout.missing("rain")
    limits.check_shape(1, len(columns), table.name)
    layout.check_distinct(columns)
    headings = [table.headings[column] for column in columns]
    ids, stated = zip(*map(split_units, headings), strict=True)
    if len({units or Units(1.0) for units in stated}) > 1:
        raise RadcopError(f"the columns of {table.name} differ in their units; use a file for each")
    units = parse_units(options.units, table.name, "gauge") if options.units else stated[0]

    numbers, shelf = NumberReader(table, options.missing, options.dtype), Shelf()
    stations = np.arange(len(ids), dtype=np.int32)[:, None]
    for block in table.blocks([*times.columns, *columns]):
        values = numbers.read(block.rows, block.columns[len(times.columns) :], headings)
        shelf.put(times.encode(block), stations, values)
        limits.check_shape(times.cells.size, len(ids), table.name)
    numbers.finish()
    placed = arrange(table.name, times.stamps(), ids, shelf, options)
    unused = set(table.headings) - {table.headings[column] for column in (*times.columns, *columns)}
    return replace(
        _record(layout, placed, units, times.label, options), passed_over=sorted(unused - {""})
    )


def _record(
    layout: Layout, values: Values, units: Units | None, label: str | None, options: GaugeOptions
) -> Record:
    """Take values without units as mm per step, unless the title casts doubt on it."""
    table, step = layout.table, stated_step(layout, values.stamps, options)
    mentioned = None if units else _UNITS_IN_TITLE.search(table.title.lower())
    title_units = find_units(mentioned[0]) if mentioned else None
    return Record(table.name, values, units or Units(1.0), label, step, title_units)
