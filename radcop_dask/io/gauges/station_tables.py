"""Ids and positions in tables."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from radcop_dask.io.gauges import limits
from radcop_dask.io.gauges.headings import split_heading
from radcop_dask.io.gauges.layout import Axes, Layout
from radcop_dask.io.gauges.numbers import NumberReader, read_angle
from radcop_dask.io.gauges.positions import Positions, Rank
from radcop_dask.io.gauges.tables import Table, Vocabulary, as_text, clean


class PositionReader:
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
        limits.check_shape(1, max(axis.size for axis in self._axes), self._table.name)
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


def read_ids(table: Table, stations: Vocabulary) -> list[str]:
    """Read station ids as they are written."""
    ids = _spell(stations)
    if "" in ids:
        raise table.error(stations.rows[ids.index("")], "the station id is empty; fill it in")
    return ids


def read_station_table(layout: Layout, axes: Axes, rank: Rank) -> Positions:
    """Read the position of each id, and of each further name that the data may use instead."""
    table = layout.table
    # pandas gives an index without a name the heading "index", or none in a file.
    unnamed = [column for column, heading in enumerate(table.headings) if heading in ("", "index")]
    if not (id_columns := layout.columns("station") or unnamed[:1]):
        raise layout.missing("station")
    found = []
    for column in id_columns:
        stations, positions = Vocabulary(), PositionReader(table, axes)
        for rows, (ids, *cells) in table.blocks([column, *axes[:2]]):
            positions.add(stations.encode(ids, rows), rows, *cells)
            limits.check_shape(1, stations.size, table.name)
        found.append(positions.finish(_spell(stations), rank))
    return replace(found[0], aliases=[each.frame for each in found[1:]])


def _spell(stations: Vocabulary) -> list[str]:
    return [clean(text) for text in as_text(stations.cells).to_pylist()]
