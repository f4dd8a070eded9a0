"""Tables with a row for each parameter, of which only the rain is wanted."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from radcop_dask.errors import AdviceWarning, RadcopError, listed, message_of
from radcop_dask.io.gauges.headings import fold, is_vague, role_of
from radcop_dask.io.gauges.layout import Layout
from radcop_dask.io.gauges.options import GaugeOptions, columns_hint
from radcop_dask.io.gauges.tables import Block, Table, as_text, clean

_HEADING = re.compile(
    r"(param(eter|etre|etro)?|variable|element|datatype|quantity|measure|(mess|kenn)gro(e?ss)e)"
    r"([ _]?(name|id|code|cd))?"
)
_RAIN = re.compile(
    r"(?<![a-z])(rain|regen)(fall|menge|hohe)?(?![a-z])|precip|prcp|nieders|neersl|nederb|pluie|"
    r"lluvia|^(p|n|rr|rsk?|0*45)(\W|_|\d|$)"
)
_OTHER = re.compile(
    r"temp|wind|humid|feucht|pressure|druck|radiation|strahlung|sunshine|snow|schnee|level|pegel|"
    r"wasserstand|discharge|abfluss|flow|evap|batt|cloud|visib|dew|^t(max|min|avg)$"
)
_NO_AMOUNT = re.compile(r"[ _](form|index|indicator|duration|type)$")


def rain_rows(layout: Layout, rain: int, options: GaugeOptions) -> Table:
    """Return the table without the rows of other parameters, and refuse one that has no rain."""
    table = layout.table
    if (column := _parameter_column(layout, rain)) is None:
        return table
    cells = {
        cell
        for block in table.read([column])
        for cell in as_text(block.columns[0].unique()).to_pylist()
    }
    names = sorted({clean(cell) for cell in cells} - {""})
    chosen = _choose(names, layout, rain, options)
    if chosen == names:
        return table
    wanted = pa.array([cell for cell in cells if clean(cell) in chosen])

    def read(columns: Sequence[int]) -> Iterator[Block]:
        for rows, (*others, parameters) in table.read([*columns, column]):
            kept = pc.is_in(as_text(parameters), wanted)
            yield Block(rows[kept.to_numpy(zero_copy_only=False)], [c.filter(kept) for c in others])

    return replace(table, read=read)


def _parameter_column(layout: Layout, rain: int) -> int | None:
    """Return the column of parameters. A heading such as "rain" leaves it nothing to say."""
    headings = layout.table.headings
    if layout.has("parameter") or (role_of(headings[rain]) and not is_vague(headings[rain])):
        return layout.column("parameter")
    free = (column for column, role in enumerate(layout.roles) if role is None)
    return next((column for column in free if _HEADING.fullmatch(fold(headings[column]))), None)


def _choose(names: list[str], layout: Layout, rain: int, options: GaugeOptions) -> list[str]:
    """Return the parameters that are rain: the user's, the producer's, or else by their names."""
    amounts = [name for name in names if not _NO_AMOUNT.search(fold(name))]
    possible = [name for name in amounts if not _OTHER.search(fold(name))]
    own = layout.producer.parameter if layout.producer else ""
    chosen = (
        [name for name in names if options.columns.role(name) == "rain"]
        or [name for name in names if fold(name) == own]
        or [n for n in possible if _RAIN.search(fold(n)) or role_of(n) == "rain"]
        # The name of a place, as in "Snowdon rainfall", may look like another quantity.
        or [name for name in amounts if len(names) == 1 and _RAIN.search(fold(name))]
    )
    is_named = options.columns.role(layout.table.headings[rain]) == "rain"
    if chosen or not names or (is_named and len(names) == 1 and possible):
        return chosen or names
    problem = f"{layout.table.name} holds {listed(names)}, which is not known as rain; "
    cure = ("if it is, name the parameter in ", *columns_hint("rain=PARAMETER"))
    if own or len(possible) != 1:
        raise RadcopError(problem, *cure)
    warnings.warn(message_of(problem, *cure), AdviceWarning, stacklevel=2)
    return possible
