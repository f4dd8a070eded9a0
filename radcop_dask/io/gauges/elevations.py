"""The stations' heights above sea level, from a table's column or a dataset's variable.

Only a fit with terrain needs them, and it can take them from its raster. So a height that cannot
be read, or that may be something else, is unknown and never an error.
"""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.layout import Layout
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.tables import Block, NumberReader, Vocabulary, as_text
from radcop_dask.io.heights import HeightName, metres_in, metres_in_name, on_land, read_name

_Stations = TypeVar("_Stations", xr.DataArray, xr.Dataset)

# A mere "height" that stays below this may be the funnel's above the ground.
_HIGHEST_MAST_METRES = 10
_STANDARD_NAMES = ("surface_altitude", "altitude", "height_above_mean_sea_level")


def elevations_of(gauges: xr.DataArray) -> pd.Series:
    """Return metres by station id, NaN where unknown."""
    metres = gauges["elevation"].values if "elevation" in gauges.coords else np.nan
    return pd.Series(metres, gauges.indexes["station"], float, "elevation")


def with_elevations(stations: _Stations, metres: pd.Series) -> _Stations:
    """Add the coordinate `elevation` from metres by id, unless no station has one."""
    known = metres.groupby(level=0).first().reindex(stations.indexes["station"])
    if known.isna().all():
        return stations
    return stations.assign_coords(elevation=("station", known.to_numpy(), {"units": "m"}))


def has_plain_elevations(gauges: xr.DataArray) -> bool:
    """Tell whether the coordinate `elevation` needs no conversion and holds no codes."""
    stated = gauges["elevation"]
    return (
        (stated.dims, stated.dtype.name) == (("station",), "float64")
        and stated.attrs.get("units", "m") == "m"
        and np.array_equal(on_land(stated.values), stated.values, equal_nan=True)
    )


def read_metres(cells: Mapping[str, str]) -> pd.Series:
    """Read text by station id, where a format settles that it is metres above sea level."""
    return pd.Series(on_land(_as_numbers(list(cells.values()))), list(cells))


def elevations_among(
    variables: Sequence[xr.DataArray], ids: Sequence[str], options: GaugeOptions
) -> pd.Series:
    """Read metres by id from the best of the variables that have a value for each id."""
    named = [v for v in variables if options.columns.role(v.name) == "elevation"]
    usual = [v for v in variables if not options.columns.role(v.name)]
    # The coordinate that a user assigns goes before what came with the data.
    candidates = named or sorted(usual, key=lambda variable: variable.name != "elevation")
    if not (best := _best([_name_of_variable(each, bool(named)) for each in candidates])):
        return pd.Series(dtype=float)
    values = candidates[best[0]].values.ravel()
    return pd.Series(_in_metres(_as_numbers(values), best[1]), list(ids))


class ElevationReader:
    """Collects each station's heights from the last of a block's columns, if a table has them."""

    def __init__(self, layout: Layout) -> None:
        self._table, self._axes = layout.table, (layout.axes() or ())[:2]
        best = _best(_names_of_columns(layout))
        self.columns = [best[0]] if best else []
        self._name = best[1] if best else None
        self._cells, self._pairs = Vocabulary(), np.empty(0, np.int64)

    def add(self, stations: NDArray[np.int32], block: Block) -> None:
        """Take a block and its station codes."""
        if self._name is None:
            return
        cells = self._cells.encode(block.columns[-1], block.rows)
        pairs = pd.unique(stations.astype(np.int64) << 32 | cells)
        self._pairs = np.union1d(self._pairs, pairs)
        if len(self._pairs) > tables.MAX_STATIONS:  # It is a measurement, such as a water level.
            self._name = None

    def finish(self, ids: Sequence[str]) -> pd.Series:
        """Return metres by id, given the id of each station code. An id may have several."""
        if self._name is None:
            return pd.Series(dtype=float)
        numbers = NumberReader(self._table)
        # The positions show the decimal mark, and so whether 1.234 is above a thousand.
        positions = [row[column] for row in self._table.sample for column in self._axes]
        numbers.read_or_skip(pa.array(positions, pa.string()))
        texts = as_text(self._cells.cells)
        if self._name.metres == 1:
            texts = pc.replace_substring_regex(texts, r"\s*m\s*$", "")
        metres = _in_metres(numbers.read_or_skip(texts), self._name)
        stations, cells = np.divmod(self._pairs, 1 << 32)
        return pd.Series(metres[cells], np.array(ids, object)[stations])


def _names_of_columns(layout: Layout) -> list[HeightName | None]:
    columns = list(zip(layout.table.headings, layout.roles, strict=True))
    if layout.has("elevation"):
        return [_as_named(heading) if role == "elevation" else None for heading, role in columns]
    return [None if role else read_name(heading) for heading, role in columns]


def _name_of_variable(variable: xr.DataArray, is_named: bool) -> HeightName | None:
    standard_name = str(variable.attrs.get("standard_name"))
    is_stated = is_named or standard_name in _STANDARD_NAMES
    name = (_as_named if is_stated else read_name)(str(variable.name))
    units = str(variable.attrs.get("units", ""))
    metres = metres_in(units) if units or not name else name.metres
    if name is None or metres is None or variable.dtype.kind not in "iufOU":
        return None
    # CF's height counts from the ground, but files also use it for the elevation.
    return HeightName(metres, name.is_certain and (is_named or standard_name != "height"))


def _as_named(name: str) -> HeightName:
    return HeightName(metres_in_name(name), is_certain=True)


def _best(names: Sequence[HeightName | None]) -> tuple[int, HeightName] | None:
    """Return the first name that is certain, or else the only one, and its place."""
    found = [(place, name) for place, name in enumerate(names) if name]
    certain = [(place, name) for place, name in found if name.is_certain]
    return (certain or found)[0] if certain or len(found) == 1 else None


def _in_metres(values: NDArray[np.float64], name: HeightName) -> NDArray[np.float64]:
    metres = on_land(values, name.metres)
    is_elevation = name.is_certain or (metres > _HIGHEST_MAST_METRES).any()
    return metres if is_elevation else np.full_like(metres, np.nan)


def _as_numbers(values: ArrayLike) -> NDArray[np.float64]:
    return pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").to_numpy(float)
