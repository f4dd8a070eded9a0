"""Tables with a row for each month and a column for each day, or a row a day and a column an hour.

They are turned into long tables. Columns of flags that are numbered alike turn with the values.
"""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.dates import read_times
from radcop_dask.io.gauges.headings import RAIN_ROLES, TIME_ROLES, further_role_of, role_of
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.tables import SAMPLE_ROWS, Block, Table, as_rows, as_text

_NUMBERED = re.compile(r"(\D*)(\d\d?)(?::00)?(\D*)")
_DAYS = list(range(1, 32))
# Either way, a row holds the hours from the midnight that begins its date.
_HOURS = (list(range(24)), list(range(1, 25)))
_ONLY_TIME = re.compile(r"[dh]?|hr|hour|day|tag|dia|jour|hora", re.IGNORECASE)


def unpivoted(table: Table, options: GaugeOptions) -> Table:
    """Return a table with a row for each day or hour. Any other table is returned as it is."""
    if not (series := _numbered_series(table.headings)):
        return table
    across = [column for columns in series.values() for column in columns]
    named = options.columns.role
    roles = {
        column: named(heading) or role_of(heading) or further_role_of(heading)
        for column, heading in enumerate(table.headings)
        if heading and column not in across
    }
    count = len(next(iter(series.values())))
    are_days = count == len(_DAYS)
    has_rain = any(named(table.headings[column]) for column in across)
    if has_rain or not _are_steps(set(roles.values()), are_days, table.headings[across[0]]):
        return table
    by_role = {role: column for column, role in roles.items()}
    months = [by_role[r] for r in (("year", "month") if "month" in by_role else ()) if r in by_role]
    months = months or [column for column, role in roles.items() if role in TIME_ROLES][:1]
    kept = [column for column, role in roles.items() if not (are_days and role in TIME_ROLES)]

    def unpivot(block: Block) -> Block:
        cells = dict(zip([*roles, *across], map(as_text, block.columns), strict=True))
        rows, places = np.divmod(np.arange(len(block.rows) * count), count)
        times = places + 1
        if are_days:
            firsts = _read_months(table, block.rows, [cells[c] for c in months], options)[rows]
            times = firsts.astype("M8[D]") + places
            exists = times.astype("M8[M]") == firsts
            rows, places, times = rows[exists], places[exists], times[exists]
        values = (
            pa.concat_arrays([cells[c] for c in columns]).take(places * len(block.rows) + rows)
            for columns in series.values()
        )
        others = (cells[column].take(rows) for column in kept)
        return Block(block.rows[rows], [*others, as_text(pa.array(times)), *values])

    def read(columns: Sequence[int]) -> Iterator[Block]:
        for rows, cells in map(unpivot, table.blocks([*roles, *across])):
            yield Block(rows, [cells[column] for column in columns])

    names = ["value" if _ONLY_TIME.fullmatch(name) else name for name in series]
    headings = [*(table.headings[c] for c in kept), "date" if are_days else "hour", *names]
    first = next(read(range(len(headings)))).columns
    sample = as_rows([pc.utf8_trim_whitespace(cells[:SAMPLE_ROWS]) for cells in first])
    return replace(table, headings=headings, sample=sample, read=read)


def _numbered_series(headings: Sequence[str]) -> dict[str, list[int]]:
    """Return the columns that count the days or the hours, by their heading without the number."""
    found: dict[str, dict[int, int]] = {}
    for column, heading in enumerate(headings):
        if match := _NUMBERED.fullmatch(heading):
            name = (match[1] + match[3]).strip(" _-.")
            found.setdefault(name, {})[int(match[2])] = column
    for numbers in (_DAYS, *_HOURS):
        whole = {name: columns for name, columns in found.items() if sorted(columns) == numbers}
        if whole:
            return {name: [columns[n] for n in numbers] for name, columns in whole.items()}
    return {}


def _are_steps(roles: set[str | None], are_days: bool, heading: str) -> bool:
    """Tell numbered days or hours from numbered stations, by the roles of the other columns."""
    if not roles.isdisjoint((*RAIN_ROLES, "hour")) or roles.isdisjoint(TIME_ROLES):
        return False
    if not are_days:
        return "station" in roles or ":" in heading
    is_month = roles >= {"year", "month"} and roles.isdisjoint(("date", "time"))
    return "day" not in roles and (is_month or "station" in roles)


def _read_months(
    table: Table, rows: NDArray[np.int64], columns: list[pa.Array], options: GaugeOptions
) -> NDArray[np.datetime64]:
    """Read months from a year and a month, or from a date that is their first day."""
    cells = pc.binary_join_element_wise(*map(pc.utf8_trim_whitespace, columns), "-")
    cells = pc.replace_substring_regex(cells, r"^(\d{4})[-/](\w+)$", r"\1-\2-01")
    for date_format in (options.date_format, "%d/%m/%Y", "%m/%d/%Y"):
        with contextlib.suppress(RadcopError):
            dates = read_times(cells, date_format, lambda at, why: table.error(rows[at], why))
            if (dates.day == 1).all():
                return dates.tz_localize(None).to_numpy().astype("M8[M]")
    raise RadcopError(
        f"{table.name} has a column for each day, but not every row names a month; "
        "write the months like 2021-06"
    )
