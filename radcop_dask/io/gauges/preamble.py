"""What the lines above a table's header say: its id, position, units, zone and missing value."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from radcop_dask.io.gauges.elevations import read_metres
from radcop_dask.io.gauges.headings import fold, rank_of, role_of
from radcop_dask.io.gauges.positions import Positions, Rank
from radcop_dask.io.gauges.producers import Producer
from radcop_dask.io.gauges.tables import clean, read_angle
from radcop_dask.io.heights import read_name
from radcop_dask.io.units import Units, find_units, is_of_rain

_KEYS = {
    "zone": re.compile(r"time ?_?zone|tz|zeitzone|fuseau horaire|zona horaria|utc ?_?offset"),
    "missing": re.compile(r"(missing|no ?_?data|fill)[ _]?(value|code)?|fehlwert"),
    "units": re.compile(r"(value |new |ts_)?units?( ?symbol)?"),
    "lon": re.compile(r"(station|site)[ _]?lon(gitude)?"),
    "lat": re.compile(r"(station|site)[ _]?lat(itude)?"),
}
_COUNT = re.compile(r"(?!99+$)\d+")


@dataclass(frozen=True)
class Preamble:
    """The values by role, and the positions of several stations where a producer lists them."""

    values: dict[str, str]
    listed: list[dict[str, str]]

    @classmethod
    def read(cls, rows: Sequence[list[str]], producer: Producer | None) -> "Preamble":
        """Read entries such as "Latitude: 52.1" or "Station;007"."""
        values: dict[str, str] = {}
        pairs = [pair for cells in rows for pair in _pairs(cells)]
        for key, value in sorted(pairs, key=lambda pair: rank_of(pair[0])):
            if role := _role(key, value):
                values.setdefault(role, value)
        listed = []
        for cells in rows if producer and producer.preamble else ():
            line = " ".join(filter(None, map(str.strip, cells)))
            if producer and (match := re.search(producer.preamble, line, re.IGNORECASE)):
                found = {role: text for role, text in match.groupdict().items() if text}
                if {"station", "lon"} <= found.keys():
                    listed.append(found)
                else:
                    values |= found
        return cls(values, listed)

    @property
    def zone(self) -> str:
        """The zone as it is written, if any."""
        return self.values.get("zone", "")

    @property
    def units(self) -> Units | None:
        """The units of the rain."""
        return find_units(self.values["units"]) if "units" in self.values else None

    @property
    def missing(self) -> tuple[str, ...]:
        """The marker of a missing value, if one is stated."""
        return (self.values["missing"].lower(),) if "missing" in self.values else ()

    def station(self, own_name: str, listed_ids: frozenset[str]) -> str:
        """Choose a single gauge's id. A name that the list of stations knows goes first."""
        stated = self.values.get("station")
        if not stated or fold(own_name) in listed_ids:
            return own_name
        return stated if fold(stated) in listed_ids or "lon" in self.values else own_name

    def positions(self, name: str, ids: Sequence[str]) -> Positions:
        """Return the positions. One that names no station is that of a table's only gauge."""
        entries = self.listed or [{**self.values, "station": ids[0]}] * (len(ids) == 1)
        places = {}
        for entry in entries:
            with contextlib.suppress(KeyError, ValueError):
                places[entry["station"]] = (read_angle(entry["lon"]), read_angle(entry["lat"]))
        if not places:
            return Positions.none(name)
        heights = {e["station"]: _as_metres(e.get("elevation", "")) for e in entries}
        return Positions.in_degrees(name, places, Rank.OWN).with_elevations(read_metres(heights))


def stated_stations(rows: Sequence[list[str]]) -> dict[str, str]:
    """Return the entries that give a station's id or name."""
    return {key: value for row in rows for key, value in _pairs(row) if role_of(key) == "station"}


def _as_metres(text: str) -> str:
    return re.sub(r",(?=\d\d?$)", ".", text.rstrip(" mM"))


def _pairs(cells: list[str]) -> Iterator[tuple[str, str]]:
    """Yield the keys and values of a line, which alternate."""
    parts = (re.split(r"(?<!\d)[:=]", cell.lstrip("# "), maxsplit=1) for cell in cells[:12])
    words = [word for part in parts for word in map(clean, part) if word]
    yield from zip(words[::2], words[1::2], strict=False)


def _role(key: str, value: str) -> str | None:
    role = next((role for role, keys in _KEYS.items() if keys.fullmatch(fold(key))), role_of(key))
    if role == "units":
        return role if is_of_rain(value) else "other_units"
    if role == "missing":
        # "Missing: 12" counts the gaps.
        is_count = _COUNT.fullmatch(value) and not re.search("value|code|wert", fold(key))
        return None if is_count else role
    if role in ("station", "lon", "lat", "zone"):
        return role
    height = read_name(key)
    return "elevation" if height and height.is_certain and height.metres == 1 else None
