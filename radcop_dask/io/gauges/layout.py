"""Which columns of a table hold the times, the stations, the rain and the positions."""

import re
from collections.abc import Collection
from typing import TypeAlias

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.dates import is_time
from radcop_dask.io.gauges.headings import RAIN_ROLES, TIME_ROLES, fold, rank_of, role_of
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.tables import Table

# The eastward and the northward column, and whether they are x and y rather than degrees.
Axes: TypeAlias = tuple[int, int, bool]

_HOUR = re.compile(r"[ T](0?[1-9]|[12]\d):\d\d")
_CALENDAR = ("year", "month", "day")


class Layout:
    """The roles of a table's columns: those that the user names, and then the usual ones."""

    def __init__(self, table: Table, options: GaugeOptions) -> None:
        self.table, self._options = table, options
        named = [options.columns.role(heading) for heading in table.headings]
        self._named = {role for role in named if role}
        taken = self._named | (set(RAIN_ROLES) if "rain" in self._named else set())
        if "time" in self._named:
            taken |= {"start", "end"}
        usual = [role_of(heading) for heading in table.headings]
        self.roles = [
            mine or (role if role not in taken else None)
            for mine, role in zip(named, usual, strict=True)
        ]
        if not (self.has("station") and self.has(*RAIN_ROLES)):
            # In a wide table, Rain and Ende are towns.
            for column, heading in enumerate(table.headings):
                if fold(heading) in options.listed_ids and not named[column]:
                    self.roles[column] = None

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
                    f"{self.table.name} has two columns {heading!r}; rename or remove one"
                )
            seen.add(heading)

    def missing(self, role: str) -> RadcopError:
        """Build the error for a column that is not found."""
        return RadcopError(
            f"{self.table.name} has no {role} column among {self.table.headings[:8]}; "
            f"name it in gauge_columns (--gauge-columns {role}=HEADING)"
        )

    def rain(self) -> int | None:
        """Return the one column of rain. A depth goes before a rate."""
        roles = ("counter", *RAIN_ROLES) if self._options.cumulative else RAIN_ROLES
        found = next((columns for role in roles if (columns := self.columns(role))), [])
        if len(found) > 1:
            headings = [self.table.headings[column] for column in found]
            raise RadcopError(
                f"{self.table.name} has the rain columns {headings}; "
                "choose one in gauge_columns (--gauge-columns rain=HEADING)"
            )
        return found[0] if found else None

    def station(self) -> int | None:
        """Return the column of the ids, passing over an "id" that only numbers the rows."""
        found = self.columns("station")
        if len(found) > 1 and self.has(*RAIN_ROLES):
            rows = self.table.sample
            times = {tuple(row[column] for column in self.times()) for row in rows}
            if len(times) > 1 and len({row[found[0]] for row in rows}) == len(rows):
                is_number = all(row[found[0]].isdigit() for row in rows)
                return found[is_number]
        return found[0] if found else None

    def times(self) -> list[int]:
        """Return the columns that spell the time together, from the year to the minute."""
        first = self.table.first
        whole = self.column("end", "start", "time")
        if whole is not None and is_time(first(whole)):
            return [whole]
        # A time of day goes with the date only as a start: 23:00 to 00:00 ends on the next day.
        whole = self.column("start", "end", "time")
        if whole is not None and is_time(first(whole)):
            return [whole]
        date = [self.column(role) for role in _CALENDAR]
        if self.has("date") or None in date:
            day = self.column("day")
            is_date = day is not None and is_time(first(day))
            date = [day if is_date and not self.has("date") else self.column("date")]
        clock = [whole] if whole is not None else [self.column("hour"), self.column("minute")]
        # Beside whole stamps, a column of hours only repeats them.
        if (stamp := date[0]) is not None and any(
            _HOUR.search(r[stamp]) for r in self.table.sample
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
