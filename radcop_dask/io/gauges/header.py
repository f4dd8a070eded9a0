"""Where a table's header is.

In text files and sheets, people put titles above the header, units under it, and notes or totals
among the data. `find_header` sorts those rows out.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges import producers
from radcop_dask.io.gauges.dates import is_time
from radcop_dask.io.gauges.headings import (
    RAIN_ROLES,
    TIME_ROLES,
    further_role_of,
    role_of,
)
from radcop_dask.io.gauges.options import GaugeOptions, columns_hint
from radcop_dask.io.gauges.preamble import stated_stations
from radcop_dask.io.gauges.tables import Block, clean
from radcop_dask.io.units import find_units, is_of_rain

# A line or row number, and the cells there.
Row: TypeAlias = tuple[int, list[str]]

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
_UNITS_IN_WORDS = re.compile(r"\b(mm|inch(es)?|tenths?|hundredths?)\b", re.IGNORECASE)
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
        data = self._data(rows, where)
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

    def _data(self, rows: Iterable[Row], where: str) -> Iterator[Row]:
        """Yield the rows of data, and refuse a comment that begins those of another gauge."""
        has_ids = any(role_of(heading) == "station" for heading in self.headings)
        own = {} if has_ids else stated_stations(self.preamble)
        for number, cells in rows:
            if self.is_data(cells):
                yield number, cells
            elif own and any(own.get(key, s) != s for key, s in stated_stations([cells]).items()):
                raise RadcopError(
                    f"{where} {number}: another station begins; use a file for each station"
                )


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
        if headings is cells and (_are_units(row) or _names_units(row, cells)):
            headings = list(map(_with_units, cells, itertools.chain(row, itertools.repeat(""))))
        elif not _continues_header(row, cells):
            break
        number = under.pop(0)[0]
    return _header(cells, headings, number, best[0], filled[:place], under)


def _names_units(row: list[str], header: list[str]) -> bool:
    """Tell units that stand first, or are spelled in an unknown way, under a header."""
    if _continues_header(row, header) and any(map(_UNITS_IN_WORDS.search, row)):
        return True
    # A station's id may be IN, but has numbers beside it.
    return not re.search(r"\d", "".join(row[1:])) and is_of_rain(row[0].strip(" ()[]"))


def _with_units(heading: str, cell: str) -> str:
    units = cell.strip(" ()[]-")
    is_new = heading and units and not heading.endswith((f"({units})", f"[{units}]"))
    return f"{heading} ({units})" if is_new else heading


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
