"""A table's layout: where its header is, which columns hold what, and how they give the times.

In text files and sheets, people put titles above the header, units under it, and notes or totals
among the data. `find_header` sorts those rows out, `Layout` gives each column a role, and
`TimeReader` joins and parses the one or more columns of the time.
"""

import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges import producers, zones
from radcop_dask.io.gauges.dates import is_time, read_times
from radcop_dask.io.gauges.headings import (
    RAIN_ROLES,
    TIME_ROLES,
    fold,
    further_role_of,
    rank_of,
    role_of,
)
from radcop_dask.io.gauges.options import GaugeOptions, columns_hint
from radcop_dask.io.gauges.tables import Block, Table, Vocabulary, as_text, clean
from radcop_dask.io.units import find_units

# A line or row number, and the cells there.
Row: TypeAlias = tuple[int, list[str]]
# The eastward and the northward column, and whether they are x and y rather than degrees.
Axes: TypeAlias = tuple[int, int, bool]

HEADER_SEARCH_ROWS = 200
# Enough to tell a header from other lines, also in a table of thousands of stations.
_INSPECTED_CELLS = 40
# Once a likely header is found, the search goes on for this many rows.
_ROWS_AFTER_HEADER = 20
_KNOWN_HEADER_SCORE = 8
_MOST_HEADER_ROWS = 4
_SUMMARY = re.compile(
    r"(totals?|sum|summe|gesamt|somme|suma|totaal|summa|mean|average|mittel(wert)?):?",
    re.IGNORECASE,
)
# Cells that are Python strings take much memory, so only this many are converted at once.
_CELLS_PER_BATCH = 200_000

_HOUR_PATTERN = re.compile(r"[ T](0?[1-9]|[12]\d):\d\d")
_CALENDAR = ("year", "month", "day")

# USGS writes the width and the type of each column under the header.
_WIDTHS = re.compile(r"\d+[sdn]", re.IGNORECASE)
_YEAR_MONTH_DAY = re.compile(r"(^|\|)(19|20)\d\d\|\d\d?\|\d\d?\|")


@dataclass(frozen=True)
class Header:
    """A table's headings. `last_row` is the number of its row, or that of the units under it."""

    cells: list[str]
    headings: list[str]
    last_row: int
    score: int
    title: str
    sample: list[list[str]]
    preamble: Sequence[list[str]] = ()

    def is_data(self, cells: list[str]) -> bool:
        """Tell data from comments, totals, and the header of a further file that was appended."""
        if not cells:
            return False
        if cells[0].startswith("#") or _SUMMARY.fullmatch(cells[0]):
            is_whole = len(cells) == len(self.cells) and not is_time(cells[0].lstrip("# "))
            return is_whole and any(map(is_time, cells[1:4]))
        return not (self.cells[0] in cells[0] and list(map(clean, cells)) == self.cells)

    def unnamed(self) -> list[int]:
        """Return the columns that must be empty. pandas and R leave the first without a heading."""
        first = next((column for column, heading in enumerate(self.headings) if heading), 0)
        return [c for c, heading in enumerate(self.headings) if not heading and c > first]

    def blocks(self, rows: Iterable[Row], columns: Sequence[int], where: str) -> Iterator[Block]:
        """Pad rows and pick columns. `where` names a row with stray cells; "" lets them pass."""
        width, unnamed = len(self.headings), self.unnamed()
        data = (row for row in rows if self.is_data(row[1]))
        while batch := list(itertools.islice(data, max(1, _CELLS_PER_BATCH // width))):
            for number, cells in batch:
                cells.extend([""] * (width - len(cells)))
                strays = cells[width:] + [cells[c] for c in unnamed] if where else ()
                if any(map(str.strip, strays)):
                    # An unquoted decimal comma makes such a cell.
                    raise RadcopError(
                        f"{where} {number}: a cell has no heading; "
                        "add one, quote cells with a separator, or if there is no header, give "
                        "the numbers of the columns in ",
                        *columns_hint("time=1,rain=2"),
                    )
            arrays = [pa.array([cells[c] for _, cells in batch], pa.string()) for c in columns]
            yield Block(np.array([number for number, _ in batch]), arrays)


def find_header(rows: Sequence[Row], options: GaugeOptions) -> Header | None:
    """Find the row that names most of what we look for, or that stands above the first time."""
    filled = [(number, cells) for number, cells in rows if "".join(cells).strip()]
    best, is_settled = (0, 0, 0), False
    for place, (_, cells) in enumerate(filled):
        if is_settled and place > _ROWS_AFTER_HEADER - best[2]:
            break
        if len(cells) < 2 or is_time(_first_filled(cells)) or _are_units(cells):
            continue
        names = [clean(cell) for cell in cells[:_INSPECTED_CELLS] if any(map(str.isalpha, cell))]
        roles = {options.columns.role(name) or role_of(name) for name in names} - {None}
        if roles.isdisjoint(RAIN_ROLES):
            roles |= set(map(further_role_of, names)) - {None}
        below = (c for _, c in filled[place + 1 :] if not (c[0].startswith("#") or _are_units(c)))
        first = next(below, [""])
        if not roles.isdisjoint(TIME_ROLES) and all(cells) and _continues_header(first, cells):
            first = next(below, [""])
        is_above_data = len(first) > 1 and is_time(_first_filled(first)) and any(cells[1:])
        score = 2 * (len(roles) + 2 * is_above_data) - cells[0].startswith("#")
        score += _KNOWN_HEADER_SCORE * bool(producers.with_headings(tuple(names)))
        if (rank := (score, sum(map(bool, cells)), -place)) > best:
            best = rank
            is_settled = len(roles) > 0 and (is_above_data or {"rain", "station"} < roles)
    if best[0] <= 0:
        return None

    place = -best[2]
    number, cells = filled[place]
    headings = cells = [clean(cell) for cell in cells]
    under = filled[place + 1 :]
    for _, row in under[: _MOST_HEADER_ROWS - 1]:
        if _are_units(row) and headings is cells:
            pairs = itertools.zip_longest(cells, [u.strip(" ()[]-") for u in row[: len(cells)]])
            headings = [f"{name} ({unit})" if name and unit else name for name, unit in pairs]
        elif not _continues_header(row, cells):
            break
        number = under.pop(0)[0]
    return _header(cells, headings, number, best[0], filled[:place], under)


def numbered_header(rows: Sequence[Row], headings: Sequence[str] = ()) -> Header | None:
    """Stand in for the header that a file lacks. Columns without `headings` get their numbers.

    The data begin at the first of two rows in a row that have a time in the same column. Rows under
    a label such as "Values:" go first, since a preamble may list dates too.
    """
    filled = [(number, cells) for number, cells in rows if "".join(cells).strip()]
    pairs = enumerate(itertools.pairwise(cells for _, cells in filled))
    if not (starts := [place for place, pair in pairs if _begin_data(*pair)]):
        return None
    place = next((p for p in starts if p and _is_label(filled[p - 1][1])), starts[0])
    number, cells = filled[place]
    count = len(cells) - (not cells[-1].strip() and len(cells) > len(headings))
    names = [*headings, *map(str, range(len(headings) + 1, count + 1))]
    return _header(names, names, number - 1, 0, filled[:place], filled[place:])


def _begin_data(cells: list[str], following: list[str]) -> bool:
    if len(cells) < 2 or cells[0].startswith("#") or cells[0].rstrip().endswith(":"):
        return False
    pairs = zip(cells[:_INSPECTED_CELLS], following, strict=False)
    return any(is_time(one) and is_time(other) for one, other in pairs) or all(
        _YEAR_MONTH_DAY.search("|".join(map(str.strip, row))) for row in (cells, following)
    )


def _is_label(cells: list[str]) -> bool:
    return cells[0].rstrip().endswith(":") and not "".join(cells[1:]).strip()


def _header(
    cells: list[str],
    headings: list[str],
    number: int,
    score: int,
    above: list[Row],
    under: list[Row],
) -> Header:
    preamble = [row for _, row in above]
    title = " ".join(cell for row in preamble for cell in row)
    header = Header(cells, headings, number, score, title, [], preamble)
    for _, row in under:
        if header.is_data(row) and "".join(row[1:]).strip():
            header.sample.append([*map(str.strip, row), *[""] * (len(cells) - len(row))])
    return header


def _continues_header(row: list[str], header: list[str]) -> bool:
    """Tell a further row of a header, such as names, statistics or widths, from data."""
    cells = [cell.strip() for cell in row[:_INSPECTED_CELLS]]
    if len(row) != len(header) or not any(cells[1:]):
        return False
    has_number = any(
        re.match(r"\W*\d|[nsew] ?\d+[\W°]", cell, re.I) or is_time(cell) for cell in cells
    )
    is_header = any(role_of(cell) in TIME_ROLES for cell in cells)
    return all(map(_WIDTHS.fullmatch, cells)) or not (has_number or is_header)


def _first_filled(cells: list[str]) -> str:
    return next((cell for cell in cells if cell.strip()), "")


def _are_units(cells: list[str]) -> bool:
    """Tell a row of units or dashes, as loggers write it under the header."""
    texts = [cell.strip(" ()[]-") for cell in cells[:_INSPECTED_CELLS]]
    if not any(texts):
        return True
    if any(text[:1].isdigit() and not text[-1].isalpha() for text in texts):
        return False
    return role_of(texts[0]) not in ("time", "date", "station") and any(
        find_units(text) for text in texts[1:] if len(text) > 1
    )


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
            if len(block.rows) and len(cells[0].as_py()) > 10:
                cells = pc.replace_substring_regex(cells, r"[ T]00:00(:00(\.0+)?)?$", "")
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
