"""Rows as people lay them out in text files and sheets: titles, a header, units, data and notes."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.dates import is_time
from radcop_dask.io.gauges.headings import role_of
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.tables import Block, clean
from radcop_dask.io.units import find_units

# A line or row number, and the cells there.
Row: TypeAlias = tuple[int, list[str]]

HEADER_SEARCH_ROWS = 200
# Enough to tell a header from other lines, also in a table of thousands of stations.
_TELLING_CELLS = 40
_ROWS_THAT_CONFIRM = 20
_SUMMARY = re.compile(
    r"(totals?|sum|summe|gesamt|somme|suma|totaal|summa|mean|average|mittel(wert)?):?",
    re.IGNORECASE,
)
_CELLS_AS_OBJECTS = 200_000


@dataclass(frozen=True)
class Header:
    """A table's headings. `last_row` is the number of its row, or that of the units under it."""

    cells: list[str]
    headings: list[str]
    last_row: int
    score: int
    title: str
    sample: list[list[str]]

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
        while batch := list(itertools.islice(data, max(1, _CELLS_AS_OBJECTS // width))):
            for number, cells in batch:
                cells.extend([""] * (width - len(cells)))
                strays = cells[width:] + [cells[c] for c in unnamed] if where else ()
                if any(map(str.strip, strays)):
                    # An unquoted decimal comma makes such a cell.
                    raise RadcopError(
                        f"{where} {number}: a cell has no heading; "
                        "add one, or quote cells with a separator"
                    )
            arrays = [pa.array([cells[c] for _, cells in batch], pa.string()) for c in columns]
            yield Block(np.array([number for number, _ in batch]), arrays)


def find_header(rows: Sequence[Row], options: GaugeOptions) -> Header | None:
    """Find the row that names most of what we look for, or that stands above the first time."""
    filled = [(number, cells) for number, cells in rows if "".join(cells).strip()]
    best, is_settled = (0, 0, 0), False
    for place, (_, cells) in enumerate(filled):
        if is_settled and place > _ROWS_THAT_CONFIRM - best[2]:
            break
        if len(cells) < 2 or is_time(_lead(cells)) or _are_units(cells):
            continue
        names = [clean(cell) for cell in cells[:_TELLING_CELLS] if any(map(str.isalpha, cell))]
        roles = {options.columns.role(name) or role_of(name) for name in names} - {None}
        below = (c for _, c in filled[place + 1 :] if not (c[0].startswith("#") or _are_units(c)))
        first = next(below, [""])
        is_above_data = len(first) > 1 and is_time(_lead(first)) and any(cells[1:])
        score = 2 * (len(roles) + 2 * is_above_data) - cells[0].startswith("#")
        if (rank := (score, sum(map(bool, cells)), -place)) > best:
            best, is_settled = (
                rank,
                len(roles) > 0 and (is_above_data or {"rain", "station"} < roles),
            )
    if best[0] <= 0:
        return None

    place = -best[2]
    number, cells = filled[place]
    headings = cells = [clean(cell) for cell in cells]
    under = filled[place + 1 :]
    if under and _are_units(under[0][1]):
        number, units = under.pop(0)
        pairs = itertools.zip_longest(cells, [u.strip(" ()[]-") for u in units[: len(cells)]])
        headings = [
            f"{heading} ({unit})" if heading and unit else heading for heading, unit in pairs
        ]
    title = " ".join(cell for _, above in filled[:place] for cell in above)
    header = Header(cells, headings, number, best[0], title, [])
    for _, row in under:
        if header.is_data(row) and "".join(row[1:]).strip():
            header.sample.append([*map(str.strip, row), *[""] * (len(cells) - len(row))])
    return header


def _lead(cells: list[str]) -> str:
    return next((cell for cell in cells if cell.strip()), "")


def _are_units(cells: list[str]) -> bool:
    """Tell a row of units or dashes, as loggers write it under the header."""
    texts = [cell.strip(" ()[]-") for cell in cells[:_TELLING_CELLS]]
    if not any(texts):
        return True
    if any(text[:1].isdigit() and not text[-1].isalpha() for text in texts):
        return False
    return role_of(texts[0]) not in ("time", "date", "station") and any(
        find_units(text) for text in texts[1:] if len(text) > 1
    )
