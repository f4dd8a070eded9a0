"""Finding the ids of the data in the lists of stations."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.positions import Positions, Rank


def by_best_ids(lists: Sequence[Positions], ids: set[str]) -> list[Positions]:
    """Key each list by its column that holds most of these ids, and then by its others."""
    wanted = set(map(_loosely, ids))
    return [_by_best_column(each, wanted) if each.aliases else each for each in lists]


def match_ids(groups: Sequence[Sequence[str]], lists: Sequence[Positions]) -> dict[str, str]:
    """Find each id in the best list that has it, as written or but for its case or leading zeros.

    `groups` are the ids of each table. Two of one table never share an entry.
    """
    matches: dict[str, str] = {}
    for rank in Rank:
        frames = (positions.frame for positions in lists if positions.rank == rank)
        listed = {station for frame in frames for station in frame.dropna().index}
        matches = _match(groups, listed) | matches
    if lost := {station for ids in groups for station in ids} - matches.keys():
        raise RadcopError(
            f"{len(lost)} of {len(lost) + len(matches)} stations have no position, such as "
            f"{sorted(lost)[:3]}; list them, spelled the same, in stations (--stations)"
        )
    return matches


def full_id(written: str, listed: str) -> str:
    """Give an id back the leading zeros that a spreadsheet took."""
    return (
        listed
        if listed.isdigit()
        and listed.lstrip("0") == written.lstrip("0")
        and len(listed) > len(written)
        else written
    )


def _by_best_column(positions: Positions, wanted: set[str]) -> Positions:
    frames = [positions.frame, *positions.aliases]
    places = [
        {
            key: (x, y)
            for name, x, y in frame.dropna().itertuples()
            if (key := _loosely(name)) in wanted
        }
        for frame in frames
    ]
    best, *others = sorted(range(len(frames)), key=lambda column: -len(places[column]))
    if any(places[c].keys() == places[best].keys() and places[c] != places[best] for c in others):
        raise RadcopError(
            f"two columns of {positions.name} hold the stations' ids, in different rows; "
            "choose one in gauge_columns (--gauge-columns station=HEADING)"
        )
    frame = frames[best]
    for other in (frames[column] for column in others):
        is_taken = other.index.map(_loosely).isin(frame.index.map(_loosely))
        frame = frame if is_taken.all() else pd.concat([frame, other[~is_taken]])
    return replace(positions, frame=frame, aliases=())


def _match(groups: Sequence[Sequence[str]], listed: set[str]) -> dict[str, str]:
    alike: dict[str, list[str]] = {}
    for station in listed:
        alike.setdefault(_loosely(station), []).append(station)
    matches = {}
    for ids in groups:
        counts = Counter(map(_loosely, ids))
        for station in ids:
            if station in listed:
                matches[station] = station
            elif len(alike.get(key := _loosely(station), ())) == counts[key] == 1:
                matches[station] = alike[key][0]
    return matches


def _loosely(station: str) -> str:
    number = re.fullmatch(r"0*(\d+)(?:\.0+)?", station)
    return number[1] if number else station.casefold()
