"""Where the stations are: ids matched to lists of stations, lon and lat, and elevations."""

import functools
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import pandas as pd
import pyproj
from numpy.typing import NDArray

from radcop_dask.errors import MessagePart, RadcopError, RadcopWarning
from radcop_dask.io.gauges.options import GaugeOptions, columns_hint
from radcop_dask.options import GAUGE_COLUMNS, GAUGE_CRS, STATIONS

_SAME_PLACE_DEGREES = 1.01e-4  # about 10 m
_SAME_ELEVATION_METRES = 10
# UTM zones are used well beyond their own strip.
_AREA_MARGIN_DEGREES = 10
_NUMBER = re.compile(r"0*(\d+)(?:\.0+)?")
_NO_PLACES = pd.DataFrame(columns=["x", "y"], dtype=float)


class Rank(IntEnum):
    """The precedence of a list where several have a station. The lowest wins."""

    STATIONS = 0  # the `stations` input
    ACCOMPANYING = 1  # a list of stations among the gauge files
    OWN = 2  # positions that are stored with the rain


@dataclass(frozen=True)
class Positions:
    """The columns x and y by station id, as written: longitudes and latitudes unless `is_xy`.

    A column z may hold elevations in metres, also in rows of their own.
    `metres` is the length of the unit of x and y and `crs` their CRS, where the source states them.
    `aliases` are the same by a list's further columns of ids or names.
    """

    name: str
    frame: pd.DataFrame
    rank: Rank
    is_xy: bool = False
    metres: float | None = None
    crs: pyproj.CRS | None = None
    aliases: Sequence[pd.DataFrame] = ()
    states_positions: bool = True

    @classmethod
    def in_degrees(
        cls, name: str, places: dict[str, tuple[float, float]], rank: Rank
    ) -> "Positions":
        """Take a longitude and a latitude for each id."""
        frame = pd.DataFrame(list(places.values()), list(places), ["x", "y"], dtype=float)
        return cls(name, frame, rank)

    @classmethod
    def none(cls, name: str) -> "Positions":
        """Stand for data without positions, which may still have elevations."""
        return cls(name, _NO_PLACES, Rank.OWN, states_positions=False)

    def with_elevations(self, metres: pd.Series) -> "Positions":
        """Add elevations by id, which may be NaN."""
        if metres.empty:
            return self
        known = metres.dropna().to_frame("z")
        return replace(self, frame=pd.concat([self.frame, known])) if len(known) else self


def _placed(frame: pd.DataFrame) -> pd.DataFrame:
    """Return x and y of the rows that have both."""
    return frame if frame.empty else frame[["x", "y"]].dropna()


def by_best_ids(lists: Sequence[Positions], ids: set[str]) -> list[Positions]:
    """Key each list by its column that holds most of these ids, and then by its others."""
    wanted = set(map(_normalised, ids))
    return [_by_best_column(each, wanted) if each.aliases else each for each in lists]


def _by_best_column(positions: Positions, wanted: set[str]) -> Positions:
    frames = [positions.frame, *positions.aliases]
    places = [
        {
            key: (x, y)
            for name, x, y in _placed(frame).itertuples()
            if (key := _normalised(name)) in wanted
        }
        for frame in frames
    ]
    best, *others = sorted(range(len(frames)), key=lambda column: -len(places[column]))
    if any(places[c].keys() == places[best].keys() and places[c] != places[best] for c in others):
        raise RadcopError(
            f"two columns of {positions.name} hold the stations' ids, in different rows; "
            "choose one in ",
            *columns_hint("station=HEADING"),
        )
    frame = frames[best]
    for other in (frames[column] for column in others):
        is_taken = other.index.map(_normalised).isin(frame.index.map(_normalised))
        frame = frame if is_taken.all() else pd.concat([frame, other[~is_taken]])
    return replace(positions, frame=frame, aliases=())


def match_ids(groups: Sequence[Sequence[str]], lists: Sequence[Positions]) -> dict[str, str]:
    """Find each id in the best list that has it, as written or but for its case or leading zeros.

    `groups` are the ids of each table. Two of one table never share an entry.
    """
    matches: dict[str, str] = {}
    for rank in Rank:
        frames = (positions.frame for positions in lists if positions.rank == rank)
        listed = {station for frame in frames for station in _placed(frame).index}
        matches = _match(groups, listed) | matches
    if unmatched := {station for ids in groups for station in ids} - matches.keys():
        other_cure = ("; if these are no ids, name the columns in ", GAUGE_COLUMNS)
        raise RadcopError(
            f"{len(unmatched)} of {len(unmatched) + len(matches)} stations have no position, "
            f"such as {sorted(unmatched)[:3]}; list them, spelled the same, in ",
            STATIONS,
            *(() if matches else other_cure),
        )
    return matches


def _match(groups: Sequence[Sequence[str]], listed: set[str]) -> dict[str, str]:
    alike: dict[str, list[str]] = {}
    for station in listed:
        alike.setdefault(_normalised(station), []).append(station)
    matches = {}
    for ids in groups:
        counts = Counter(map(_normalised, ids))
        for station in ids:
            if station in listed:
                matches[station] = station
            elif len(alike.get(key := _normalised(station), ())) == counts[key] == 1:
                matches[station] = alike[key][0]
    return matches


def _normalised(station: str) -> str:
    """Drop an id's case, or if it is a number, its leading zeros and any ".0"."""
    number = _NUMBER.fullmatch(station)
    return number[1] if number else station.casefold()


def full_id(written: str, listed: str) -> str:
    """Give an id back the leading zeros that a spreadsheet took."""
    is_same_number = listed.isdigit() and listed.lstrip("0") == written.lstrip("0")
    return listed if is_same_number and len(listed) > len(written) else written


def in_one_case(
    final_ids: dict[str, str], matches: dict[str, str], places: pd.DataFrame
) -> dict[str, str]:
    """Give one spelling to ids that differ only in their case, and lie at one place."""
    alike: dict[str, list[str]] = {}
    for station in sorted(final_ids, key=lambda station: (station != matches[station], station)):
        alike.setdefault(final_ids[station].casefold(), []).append(station)
    joined = {
        other: final_ids[first]
        for first, *others in alike.values()
        for other in others
        if final_ids[other] != final_ids[first]
        and (places.loc[matches[other]] - places.loc[matches[first]]).abs().max()
        <= _SAME_PLACE_DEGREES
    }
    if joined:
        other, first = next(iter(joined.items()))
        message = f"ids that differ only in their case, as {other!r} and {first!r}, are one station"
        warnings.warn(message, RadcopWarning, stacklevel=2)
    return final_ids | joined


def locate(ids: set[str], lists: Sequence[Positions], options: GaugeOptions) -> pd.DataFrame:
    """Return lon and lat by id. Positions that a better list replaces are not looked at."""
    found, wanted = [], set(ids)
    for rank in Rank:
        peers = []
        for positions in (positions for positions in lists if positions.rank == rank):
            frame = _placed(positions.frame)
            if any(is_wanted := [station in wanted for station in frame.index]):
                peers.append(_to_degrees(frame[is_wanted], positions, options))
        wanted.difference_update(*(peer.index for peer in peers))
        found += peers
    groups = pd.concat(found).groupby(level=0)
    if (moved := (groups.max() - groups.min() > _SAME_PLACE_DEGREES).any(axis=1)).any():
        raise RadcopError(
            f"station {moved.idxmax()!r} has two positions; correct one, or use an id per site"
        )
    return groups.first()


def find_elevations(groups: Sequence[Sequence[str]], lists: Sequence[Positions]) -> pd.Series:
    """Return metres by the ids of `groups`, each from the best list that has its elevation.

    Lists of one rank that contradict each other or themselves give none.
    """
    found: dict[str, float] = {}
    for rank in Rank:
        frames = [each.frame for each in lists if each.rank == rank]
        if any("z" in frame for frame in frames):
            stated = pd.concat(frames)["z"].groupby(level=0)
            metres = stated.median().where(stated.max() - stated.min() <= _SAME_ELEVATION_METRES)
            matches, known = _match(groups, set(metres.index)), metres.dropna().to_dict()
            found = {key: known[entry] for key, entry in matches.items() if entry in known} | found
    return pd.Series(found, dtype=float)


def _to_degrees(frame: pd.DataFrame, source: Positions, options: GaugeOptions) -> pd.DataFrame:
    x, y = frame["x"].to_numpy(float), frame["y"].to_numpy(float)
    if options.columns.swaps_axes:
        x, y = y, x
    crs = options.crs or source.crs
    if source.is_xy and crs is None:
        raise RadcopError(
            f"{source.name} has positions as x and y; set ",
            GAUGE_CRS,
            " to their CRS, such as EPSG:25832, or EPSG:4326 for degrees",
        )
    may_be_degrees = max(np.abs(x).max(), np.abs(y).max()) <= 360
    if crs is not None and (source.is_xy or crs.is_geographic or not may_be_degrees):
        if crs.is_geographic:
            _check_degrees(x, y, frame.index, source)
        x, y = _to_lonlat(x, y, crs, frame.index, source)
    _check_degrees(x, y, frame.index, source)
    return pd.DataFrame({"lon": np.where(x > 180, x - 360, x), "lat": y}, frame.index)


def _check_degrees(
    lon: NDArray[np.float64], lat: NDArray[np.float64], ids: pd.Index, source: Positions
) -> None:
    if len(wrong := np.flatnonzero((lon < -180) | (lon > 360) | (np.abs(lat) > 90))):
        cure: list[MessagePart] = ["give positions in degrees, or set ", GAUGE_CRS]
        if np.abs(lon).max() <= 90 and np.abs(lat).max() <= 360:
            cure = ["lon and lat seem swapped, so set ", *columns_hint("lon=lat", "lat=lon")]
        raise RadcopError(
            f"station {ids[wrong[0]]!r} of {source.name} lies at lon {lon[wrong[0]]:g}, "
            f"lat {lat[wrong[0]]:g}; ",
            *cure,
        )


def _to_lonlat(
    x: NDArray[np.float64],
    y: NDArray[np.float64],
    crs: pyproj.CRS,
    ids: pd.Index,
    source: Positions,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    scale = 1.0
    if source.metres and crs.is_projected:
        scale = source.metres / crs.axis_info[0].unit_conversion_factor
    try:
        lon, lat = map(np.array, _transformer(crs).transform(list(scale * x), list(scale * y)))
    except pyproj.exceptions.ProjError as error:
        raise RadcopError(
            f"the CRS {crs.name!r} places nothing on Earth; correct ", GAUGE_CRS
        ) from error
    inside = np.isfinite(lon) & np.isfinite(lat)
    if inside.all() and (area := crs.area_of_use) and crs.is_projected:
        margin = _AREA_MARGIN_DEGREES
        width = (area.east - area.west) % 360 or 360
        inside &= (lon - area.west + margin) % 360 <= width + 2 * margin
        inside &= (lat >= area.south - margin) & (lat <= area.north + margin)
    if len(wrong := np.flatnonzero(~inside)):
        raise RadcopError(
            f"station {ids[wrong[0]]!r} of {source.name}, at x {x[wrong[0]]:.8g} and y "
            f"{y[wrong[0]]:.8g}, is far outside {crs.name!r}; correct ",
            GAUGE_CRS,
            ", or if x and y are swapped set ",
            *columns_hint("x=y", "y=x"),
        )
    return lon, lat


@functools.lru_cache(maxsize=8)
def _transformer(crs: pyproj.CRS) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
