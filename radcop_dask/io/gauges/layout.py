"""A table's layout: which columns hold what, and how they give the times.

`Layout` gives each column a role, and `TimeReader` joins and parses the one or more columns of the
time.
"""

import re
from collections.abc import Collection
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges import producers, zones
from radcop_dask.io.gauges.dates import is_serial, is_time, read_times, spell_serials
from radcop_dask.io.gauges.headings import (
    RAIN_ROLES,
    TIME_ROLES,
    fold,
    further_role_of,
    rank_of,
    role_of,
)
from radcop_dask.io.gauges.options import GaugeOptions, columns_hint
from radcop_dask.io.gauges.tables import Block, Table, Vocabulary, as_text

# The eastward and the northward column, and whether they are x and y rather than degrees.
Axes: TypeAlias = tuple[int, int, bool]

_HOUR_PATTERN = re.compile(r"[ T](0?[1-9]|[12]\d):\d\d")
_CALENDAR = ("year", "month", "day")


class Layout:
    """The roles of a table's columns: the user's, then its producer's, and then the usual ones."""

    def __init__(self, table: Table, options: GaugeOptions) -> None:
        self.table, self._options = table, options
        named = [options.columns.role(heading) for heading in table.headings]
        if table.producer and options.columns.are_numbers:
            named = [role or options.columns.role(n) for n, role in enumerate(named, 1)]
        self._named = {role for role in named if role}
        self.producer = table.producer or _find_producer(table, named)
        self.roles = named
        if self.producer:
            self._fill([self.producer.role(heading) for heading in table.headings])
        self._fill([role_of(heading) for heading in table.headings])
        if not self.has(*RAIN_ROLES) and len(table.headings) <= producers.MOST_COLUMNS:
            further = [further_role_of(heading) for heading in table.headings]
            if "rain" in further:
                self._fill(further)
        if not (self.has("station") and self.has(*RAIN_ROLES)):
            # In a wide table, Rain and Ende are towns.
            for column, heading in enumerate(table.headings):
                if fold(heading) in options.listed_ids and not named[column]:
                    self.roles[column] = None

    def _fill(self, roles: list[str | None]) -> None:
        """Give roles to the columns that have none, unless others already serve their purpose."""
        given = {role for role in self.roles if role}
        taken = given | (set(RAIN_ROLES) if "rain" in given else set())
        taken |= {"start", "end"} if "time" in given else set()
        taken |= {"date"} if given.issuperset(_CALENDAR) else set()
        has_date = "date" in taken

        def is_free(column: int, role: str | None) -> bool:
            if role in ("time", "start", "end") and (has_date or "hour" in given):
                is_whole = is_time(self.table.first(column))
                return role not in taken and not (has_date if is_whole else "hour" in given)
            return role not in taken

        self.roles = [
            own or (role if is_free(column, role) else None)
            for column, (own, role) in enumerate(zip(self.roles, roles, strict=True))
        ]

    def has(self, *roles: str) -> bool:
        """Tell whether a column has one of these roles."""
        return any(role in self.roles for role in roles)

    def columns(self, role: str) -> list[int]:
        """Return the columns that fit a role, best first."""
        found = [column for column, own in enumerate(self.roles) if own == role]
        self.check_distinct(found)
        return sorted(found, key=lambda column: rank_of(self.table.headings[column]))

    def column(self, *roles: str) -> int | None:
        """Return the best column of the first role that has one."""
        return next((column for role in roles for column in self.columns(role)), None)

    def check_distinct(self, columns: Collection[int]) -> None:
        """Refuse columns that share their heading."""
        seen: set[str] = set()
        for heading in (self.table.headings[column] for column in columns):
            if heading in seen:
                raise RadcopError(
                    f"{self.table.name} has two columns {heading!r}; rename or remove one, or "
                    "give the numbers of the columns in ",
                    *columns_hint("time=1,rain=2"),
                )
            seen.add(heading)

    def missing(self, role: str) -> RadcopError:
        """Build the error for a column that is not found."""
        return RadcopError(
            f"{self.table.name} has no {role} column among {self.table.headings[:8]}; name it in ",
            *columns_hint(f"{role}=HEADING"),
        )

    def rain(self) -> int | None:
        """Return the one column of rain. A depth goes before a rate."""
        roles = ("counter", *RAIN_ROLES) if self._options.cumulative else RAIN_ROLES
        found = next((columns for role in roles if (columns := self.columns(role))), [])
        if len(found) > 1:
            headings = [self.table.headings[column] for column in found]
            raise RadcopError(
                f"{self.table.name} has the rain columns {headings}; choose one in ",
                *columns_hint("rain=HEADING"),
            )
        return found[0] if found else None

    def station(self) -> int | None:
        """Return the column of the ids, skipping an "id" that only numbers the rows."""
        found = self.columns("station")
        if len(found) > 1 and self.has(*RAIN_ROLES):
            rows = self.table.sample
            times = {tuple(row[column] for column in self.times()) for row in rows}
            if len(times) > 1 and len({row[found[0]] for row in rows}) == len(rows):
                is_number = all(row[found[0]].isdigit() for row in rows)
                return found[is_number]
        return found[0] if found else None

    def holds_stamps(self, column: int) -> bool:
        """Tell a column of dates from one of times of day, such as 09:30 or 93000."""
        first = self.table.first(column)
        if is_serial(first):
            has_fraction = (re.search(r"[.,]0*[1-9]", row[column]) for row in self.table.sample)
            return any(has_fraction) or not self.has("date", "day")
        return is_time(first)

    def times(self) -> list[int]:
        """Return the columns that spell the time together, from the year to the minute."""
        first = self.table.first
        whole = self.column("end", "start", "time")
        if whole is not None and self.holds_stamps(whole):
            return [whole]
        # A time of day goes with the date only as a start: 23:00 to 00:00 ends on the next day.
        whole = self.column("start", "end", "time")
        if whole is not None and self.holds_stamps(whole):
            return [whole]
        date = [self.column(role) for role in _CALENDAR]
        if self.has("date") or None in date:
            day = self.column("day")
            is_date = day is not None and is_time(first(day))
            date = [day if is_date and not self.has("date") else self.column("date")]
        clock = [whole] if whole is not None else [self.column("hour"), self.column("minute")]
        # If the dates include the time of day, a column of hours only repeats it.
        if (stamp := date[0]) is not None and any(
            _HOUR_PATTERN.search(r[stamp]) for r in self.table.sample
        ):
            return [stamp]
        if found := [column for column in (*date, *clock) if column is not None]:
            return found
        unnamed = [column for column, heading in enumerate(self.table.headings) if not heading]
        for column in (0, *unnamed):
            if is_time(first(column)) or (self._options.date_format and not self.roles[column]):
                return [column]
        raise self.missing("time")

    def axes(self) -> Axes | None:
        """Return the columns of the positions."""
        pairs = [("lon", "lat"), ("x", "y")]
        for east, north in pairs[:: -1 if "x" in self._named else 1]:
            if self.has(east) and self.has(north):
                return self.columns(east)[0], self.columns(north)[0], east == "x"
        return None

    def lists_stations(self) -> bool:
        """Tell a table of positions, perhaps with periods of service, from one of rain."""
        if self.axes() is None or self.has("time", "date", "hour"):
            return False
        if not self.has(*TIME_ROLES):
            return not self.has(*RAIN_ROLES)
        ids = [row[self.column("station") or 0] for row in self.table.sample]
        return not self.has(*RAIN_ROLES) and len(set(ids)) == len(ids)


def _find_producer(table: Table, named: list[str | None]) -> producers.Producer | None:
    """Recognise a producer, unless the user takes another column for the rain than it does."""
    first_row = table.sample[0] if table.sample else []
    found = producers.with_header(table.headings, first_row, table.title)
    for heading in (h for h, role in zip(table.headings, named, strict=True) if role == "rain"):
        found = [p for p in found if (p.role(heading) or role_of(heading)) in ("rain", "counter")]
    return found[0] if found else None


class TimeReader:
    """Joins the columns of the time, and parses their cells when all are known."""

    def __init__(self, layout: Layout, options: GaugeOptions, *, repeats: bool) -> None:
        self._table, self._options = layout.table, options
        self.columns = layout.times()
        self._has_zones = layout.has("zone") and not options.zone
        self.columns += layout.columns("zone") if self._has_zones else []
        roles = [layout.roles[column] for column in self.columns]
        self._separators = [
            {"month": "-", "day": "-", "minute": ":"}.get(str(r), " ") for r in roles
        ]
        own_label = next((side for side in ("start", "end") if side in roles), None)
        # A table with both ends leaves nothing for the option to say.
        has_both = layout.has("start") and layout.has("end")
        self.label = (own_label if has_both else None) or options.label or own_label
        self.cells = Vocabulary()
        self._encode = self.cells.encode if repeats else self.cells.append

    def encode(self, block: Block) -> NDArray[np.int32]:
        """Return the codes of a block whose first columns are the time's."""
        cells, *fields = block.columns[: len(self.columns)]
        if self._has_zones:
            fields[-1] = zones.as_offsets(fields[-1])
        if len(self.columns) > 1 + self._has_zones:
            # A date that was stored as a time stamp brings its midnight along.
            cells = as_text(cells)
            first = cells[0].as_py() if len(block.rows) else ""
            if len(first) > 10:
                cells = pc.replace_substring_regex(cells, r"[ T]00:00(:00(\.0+)?)?$", "")
            elif is_serial(first) and not self._options.date_format:
                cells = spell_serials(cells)
        for separator, field in zip(self._separators[1:], fields, strict=True):
            field = pc.utf8_trim_whitespace(as_text(field))
            field = pc.utf8_lpad(field, 2, "0") if separator == ":" else field
            cells = pc.binary_join_element_wise(
                pc.utf8_trim_whitespace(as_text(cells)), field, separator
            )
        return self._encode(cells, block.rows)

    def stamps(self, zone_in_preamble: str) -> pd.DatetimeIndex:
        """Return the time of each code."""
        table, options = self._table, self._options
        stamps = read_times(
            self.cells.cells,
            options.date_format,
            lambda code, problem: table.error(self.cells.rows[code], problem),
        )
        if not (stamps.tz or options.zone):
            zones.check_is_utc(table, [table.headings[c] for c in self.columns], zone_in_preamble)
        return stamps
