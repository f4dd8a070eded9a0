"""Records and positions from tables: long, wide, of one gauge, or of stations."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from radcop_dask.errors import AdviceWarning, RadcopError, RadcopWarning, message_of
from radcop_dask.io.gauges import tables, zones
from radcop_dask.io.gauges.elevations import ElevationReader
from radcop_dask.io.gauges.headings import (
    TIME_ROLES,
    is_rate_heading,
    is_vague,
    split_heading,
    split_units,
    units_text_of,
)
from radcop_dask.io.gauges.interpretation import decimals_of
from radcop_dask.io.gauges.irregular import DAY, HOUR
from radcop_dask.io.gauges.layout import Axes, Layout, TimeReader
from radcop_dask.io.gauges.options import GaugeOptions, columns_hint
from radcop_dask.io.gauges.parameters import rain_rows
from radcop_dask.io.gauges.positions import Positions, Rank
from radcop_dask.io.gauges.preamble import Preamble
from radcop_dask.io.gauges.rain_days import states_the_hour
from radcop_dask.io.gauges.readings import TableReadings
from radcop_dask.io.gauges.records import Record, Values
from radcop_dask.io.gauges.tables import NumberReader, Table, Vocabulary, as_text, clean, read_angle
from radcop_dask.io.gauges.unpivoting import unpivoted
from radcop_dask.io.times import usual_step
from radcop_dask.io.units import Units, describe_units, find_units, parse_units
from radcop_dask.options import GAUGE_CUMULATIVE, GAUGE_UNITS

_UNITS_IN_TITLE = re.compile(
    r"(?:0[.,]1 ?|1/10 ?)mm|\b(?:mm|in)(?: ?/ ?| per )\d* ?[a-z]+|\bmm h-1|\binch(?:es)?\b"
)
# If this many rows at several times each have another id, the ids are row numbers.
_MIN_NUMBERED_ROWS = 50
_MIN_NEVER_DRY = 12
_PERIODS = {"hourly": HOUR, "daily": DAY}


def read_table(table: Table, options: GaugeOptions) -> Iterator[Record | Positions]:
    """Read the rain and the positions that a table holds."""
    if not table.sample:
        raise RadcopError(f"{table.name} has no rows of data; check that it is complete")
    layout = Layout(unpivoted(table, options), options)
    if layout.lists_stations() and (axes := layout.axes()):
        yield read_station_table(layout, axes, Rank.ACCOMPANYING)
        return
    rain = layout.rain()
    if rain is None and (layout.has("station", "lon", "lat") or layout.producer):
        raise layout.missing("rain")
    preamble = Preamble.read(table.preamble, layout.producer)
    options = _with_stated(options, layout, preamble)
    if rain is None:
        yield from _read_wide(layout, preamble, options)
    else:
        layout.table = rain_rows(layout, rain, options)
        yield from _read_long(layout, rain, preamble, options)


def _with_stated(options: GaugeOptions, layout: Layout, preamble: Preamble) -> GaugeOptions:
    """Add what the headings, the preamble and the producer say to what the user does."""
    headings = [layout.table.headings[column] for column in layout.times()]
    zone = options.zone or zones.stated_zone(headings, preamble.zone)
    options = replace(options, zone=zone, missing=(*options.missing, *preamble.missing))
    if (producer := layout.producer) is None:
        return options
    own_zone = zones.read_zone(producer.zone)
    is_fixed = producer.has_rain_day and not states_the_hour(options)
    return replace(
        options,
        zone=(own_zone or zone) if is_fixed else (zone or own_zone),
        missing=options.missing + producer.missing,
        rows=options.rows or producer.rows,
        # A shift of a day does what the label would.
        label=options.label or (producer.label if options.shift < DAY else None),
    )


def _read_long(
    layout: Layout, rain: int, preamble: Preamble, options: GaugeOptions
) -> Iterator[Record | Positions]:
    """Read a row per station and time. Without a column of ids, all rows are one gauge's."""
    table, heading = layout.table, layout.table.headings[rain]
    station, units_column, axes = layout.station(), layout.column("units"), layout.axes()
    times = TimeReader(layout, options, repeats=station is not None)
    wanted = [*times.columns, rain, station, units_column, *(axes or ())[:2]]
    columns = [column for column in wanted if column is not None]
    traces = layout.producer.traces if layout.producer else ()
    numbers = NumberReader(table, options.missing, options.dtype, traces)
    stations, spelled_units, readings = Vocabulary(), set(), TableReadings(layout, times, options)
    positions, elevations = _PositionReader(table, axes) if axes else None, ElevationReader(layout)
    optional = [*readings.columns, *elevations.columns]

    for block in table.blocks(columns, optional):
        cells = dict(zip([*columns, *optional], block.columns, strict=True))
        codes = np.zeros(1, np.int32)
        if station is not None:
            codes = stations.encode(cells[station], block.rows)
        if units_column is not None:
            spelled_units.update(as_text(cells[units_column].unique()).to_pylist())
        if positions:
            positions.add(codes, block.rows, *(cells[column] for column in columns[-2:]))
        elevations.add(codes, block)
        values = numbers.read(block.rows, [cells[rain]], [heading])[0]
        readings.add_rows(times.encode(block), codes, values, block.rows, cells)
        tables.check_shape(times.cells.size, max(stations.size, 1), table.name)
    numbers.finish()

    own_name = preamble.station(table.own_name or heading, options.listed_ids)
    ids = [own_name] if station is None else _read_ids(table, stations)
    if times.cells.size > 1:
        _check_no_row_numbers(table, len(ids), readings.buffer.size)
    units = _long_units(layout, rain, spelled_units, options) or preamble.units
    stamps, used = times.stamps(preamble.zone), len(times.columns) + len(readings.columns) + 1
    may_lack_ids = station is None and len(table.headings) > used and options.rows != "wet"
    if may_lack_ids and stamps.duplicated().mean() > 0.4:
        raise layout.missing("station")
    values = readings.arrange(stamps, ids)
    units = units or _producer_units(layout, rain, values)
    _check_no_moving_sums(layout, rain, values, options)
    _warn_if_no_rain(layout, rain, values, preamble, options)
    yield from readings.records(_record(layout, values, units, times.label, options))
    own = positions.finish(ids, Rank.OWN) if positions else preamble.positions(table.name, ids)
    yield own.with_elevations(elevations.finish(ids))


def _check_no_row_numbers(table: Table, id_count: int, row_count: int) -> None:
    if id_count == row_count >= _MIN_NUMBERED_ROWS:
        raise RadcopError(
            f"every row of {table.name} has another id; name the column of the stations in ",
            *columns_hint("station=HEADING"),
        )


def _check_no_moving_sums(layout: Layout, rain: int, values: Values, options: GaugeOptions) -> None:
    """Refuse a column such as "Hourly Rain" in rows that are less than an hour apart."""
    heading = layout.table.headings[rain]
    period = next((p for word, p in _PERIODS.items() if heading.lower().startswith(word)), None)
    if not period or options.rows or options.cumulative or options.columns.role(heading):
        return
    if (usual_step(values.stamps) or period) < period:
        raise RadcopError(
            f"{heading!r} in {layout.table.name} sums more than the time between its rows; set ",
            GAUGE_CUMULATIVE,
            " if it is a running total, or name the rain of each step in ",
            *columns_hint("rain=HEADING"),
        )


def _producer_units(layout: Layout, rain: int, values: Values) -> Units | None:
    """Return the producer's units for numbers with as many decimals as these have."""
    table, producer = layout.table, layout.producer
    if producer is None or not producer.units:
        return None
    decimals = decimals_of(values.cells) if len(producer.units) > 1 else 0
    if producer.doubtful_decimals:
        written = (len(row[rain].replace(",", ".").partition(".")[2]) for row in table.sample)
        decimals = max(decimals, *written)
    decimals = min(decimals, len(producer.units) - 1)
    units = parse_units(producer.units[decimals], table.name, "gauge")
    if decimals in producer.doubtful_decimals:
        message = message_of(
            f"{table.name} states no units, and is read as {describe_units(units)} by its "
            f"decimals; set ", GAUGE_UNITS, f" to one of {', '.join(producer.units)}",
        )  # fmt: skip
        warnings.warn(message, RadcopWarning, stacklevel=2)
    return units


def _warn_if_no_rain(
    layout: Layout, rain: int, values: Values, preamble: Preamble, options: GaugeOptions
) -> None:
    """Point out a column with a vague heading, such as "value", that may be another quantity."""
    heading, cells = layout.table.headings[rain], values.cells
    if not is_vague(heading) or options.columns.role(heading) or options.cumulative:
        return
    may_be_dry = options.rows in (None, "regular")
    if (units := preamble.values.get("other_units")) and not options.units:
        sign = f"is in {units!r}"
    elif may_be_dry and not (cells == 0).any() and np.isfinite(cells).sum() >= _MIN_NEVER_DRY:
        sign = "is never 0"
    else:
        return
    problem = f"the column {heading!r} of {layout.table.name} {sign}, and may not be rain; "
    cure = ("name the column of the rain in ", *columns_hint("rain=HEADING"))
    warnings.warn(message_of(problem, *cure), AdviceWarning, stacklevel=2)


def _long_units(
    layout: Layout, rain: int, spelled: set[str], options: GaugeOptions
) -> Units | None:
    """Return the units that are stated; None for a depth that states none."""
    name, heading, role = layout.table.name, layout.table.headings[rain], layout.roles[rain]
    if role == "counter" and options.cumulative is None:
        raise RadcopError(f"the column {heading!r} of {name} is a counter; set ", GAUGE_CUMULATIVE)
    spelled = {text.strip() for text in spelled} - {""}
    if len({find_units(text) or text for text in spelled}) > 1:
        raise RadcopError(f"{name} mixes the units {sorted(spelled)[:5]}; use a file for each")
    if options.units:
        return parse_units(options.units, name, "gauge")
    stated = {parse_units(text, name, "gauge") for text in spelled}
    is_chosen = options.columns.role(heading) or (layout.producer and layout.producer.role(heading))
    units_text = units_text_of(heading, is_chosen=bool(is_chosen))
    # A producer's heading may hold words that only look like units.
    is_of_producer = layout.producer is not None and bool(layout.producer.units)
    if units_text and (find_units(units_text) or not is_of_producer):
        stated.add(parse_units(units_text, name, "gauge"))
    is_rate = is_rate_heading(heading)
    if len(stated) > 1 or (is_rate and not any(units.seconds for units in stated)):
        raise RadcopError(
            f"the units of {heading!r} in {name} are unclear; set ",
            GAUGE_UNITS,
            " to a depth per step such as mm, or a rate such as mm/h",
        )
    return stated.pop() if stated else None


def _read_wide(
    layout: Layout, preamble: Preamble, options: GaugeOptions
) -> Iterator[Record | Positions]:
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
    tables.check_shape(1, len(columns), table.name)
    layout.check_distinct(columns)
    headings = [table.headings[column] for column in columns]
    ids, stated = zip(*map(split_units, headings), strict=True)
    if len({units or Units(1.0) for units in stated}) > 1:
        raise RadcopError(f"the columns of {table.name} differ in their units; use a file for each")
    units = parse_units(options.units, table.name, "gauge") if options.units else stated[0]

    numbers = NumberReader(table, options.missing, options.dtype, traces=())
    readings = TableReadings(layout, times, options)
    stations = np.arange(len(ids), dtype=np.int32)[:, None]
    for block in table.blocks([*times.columns, *columns]):
        try:
            values = numbers.read(block.rows, block.columns[len(times.columns) :], headings)
        except RadcopError as error:
            cure = "; if the columns are not stations, name them in "
            raise RadcopError(error, cure, *columns_hint("rain=HEADING")) from None
        readings.put(times.encode(block), stations, values, block.rows)
        tables.check_shape(times.cells.size, len(ids), table.name)
    numbers.finish()
    placed = readings.arrange(times.stamps(preamble.zone), list(ids))
    unused = set(table.headings) - {table.headings[column] for column in (*times.columns, *columns)}
    record = _record(layout, placed, units or preamble.units, times.label, options)
    yield from readings.records(replace(record, ignored_headings=sorted(unused - {""})))
    if (positions := preamble.positions(table.name, ids)).states_positions:
        yield positions


def _record(
    layout: Layout, values: Values, units: Units | None, label: str | None, options: GaugeOptions
) -> Record:
    """Take values without units as mm per step, unless the title casts doubt on it."""
    table = layout.table
    mentioned = None if units else _UNITS_IN_TITLE.search(table.title.lower())
    title_units = find_units(mentioned[0]) if mentioned else None
    return Record(
        table.name,
        values,
        units or Units(1.0),
        label,
        title_units=title_units,
        producer=layout.producer,
        states_units=units is not None,
        zone=options.zone,
    )


def read_station_table(layout: Layout, axes: Axes, rank: Rank) -> Positions:
    """Read the position of each id, and of each further name that the data may use instead."""
    table = layout.table
    # pandas gives an index without a name the heading "index", or none in a file.
    unnamed = [column for column, heading in enumerate(table.headings) if heading in ("", "index")]
    if not (id_columns := layout.columns("station") or unnamed[:1]):
        raise layout.missing("station")
    found = []
    for column in id_columns:
        stations, positions = Vocabulary(), _PositionReader(table, axes)
        elevations = ElevationReader(layout)
        for block in table.blocks([column, *axes[:2]], elevations.columns):
            codes = stations.encode(block.columns[0], block.rows)
            positions.add(codes, block.rows, *block.columns[1:3])
            elevations.add(codes, block)
            tables.check_shape(1, stations.size, table.name)
        ids = _ids_as_text(stations)
        found.append(positions.finish(ids, rank).with_elevations(elevations.finish(ids)))
    return replace(found[0], aliases=[each.frame for each in found[1:]])


class _PositionReader:
    """Collects the distinct positions of each station, block by block."""

    def __init__(self, table: Table, axes: Axes) -> None:
        self._table, self._is_xy = table, axes[2]
        self._headings = [table.headings[column] for column in axes[:2]]
        self._axes = (Vocabulary(), Vocabulary())
        # One for both axes, since a northing of 5.512.345 tells what 512.345 is.
        self._reader = NumberReader(table)
        self._found: list[pd.DataFrame] = []

    def add(self, stations: NDArray[np.int32], rows: NDArray[np.int64], *cells: pa.Array) -> None:
        """Take a block's station codes, and its two columns of positions."""
        x, y = (axis.encode(column, rows) for axis, column in zip(self._axes, cells, strict=True))
        tables.check_shape(1, max(axis.size for axis in self._axes), self._table.name)
        codes = pd.DataFrame({"station": np.broadcast_to(stations, x.shape), "x": x, "y": y})
        self._found.append(codes.drop_duplicates())

    def finish(self, ids: Sequence[str], rank: Rank) -> Positions:
        """Return the positions, given the id of each station code."""
        codes = pd.concat(self._found).drop_duplicates()
        places = {
            name: self._numbers(axis, heading)[codes[name]]
            for name, axis, heading in zip("xy", self._axes, self._headings, strict=True)
        }
        self._reader.finish()
        index = pd.Index(np.array(ids, object)[codes["station"]], dtype=object)
        in_km = split_heading(self._headings[0])[1].lower() == "km"
        frame = pd.DataFrame(places, index)
        return Positions(self._table.name, frame, rank, self._is_xy, 1000 if in_km else None)

    def _numbers(self, axis: Vocabulary, heading: str) -> NDArray[np.floating]:
        if self._is_xy or axis.cells.type != pa.string():
            return self._reader.read(axis.rows, [axis.cells], [heading])[0]
        degrees = np.empty(axis.size)
        for code, text in enumerate(axis.cells.to_pylist()):
            try:
                degrees[code] = read_angle(text)
            except ValueError as error:
                problem = f"{text[:40]!r} under {heading!r} is not a position; write it like 9.53"
                raise self._table.error(axis.rows[code], problem) from error
        return degrees


def _read_ids(table: Table, stations: Vocabulary) -> list[str]:
    """Read station ids as they are written."""
    ids = _ids_as_text(stations)
    if "" in ids:
        raise table.error(stations.rows[ids.index("")], "the station id is empty; fill it in")
    return ids


def _ids_as_text(stations: Vocabulary) -> list[str]:
    return [clean(text) for text in as_text(stations.cells).to_pylist()]
