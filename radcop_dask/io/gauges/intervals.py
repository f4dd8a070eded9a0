"""The length of the intervals in a table that gives both their starts and their ends."""

import pandas as pd

from radcop_dask.io.gauges.dates import is_time, read_times
from radcop_dask.io.gauges.layout import Layout
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.tables import Vocabulary
from radcop_dask.io.times import usual_step

_NONE, _MINUTE, _HOUR = (pd.Timedelta(minutes=count) for count in (0, 1, 60))


def stated_step(
    layout: Layout, ends: pd.DatetimeIndex, options: GaugeOptions
) -> pd.Timedelta | None:
    """Return the one length of all intervals, where that says more than their spacing does."""
    table = layout.table
    columns = [column for side in ("start", "end") for column in layout.columns(side)[:1]]
    if len(columns) < 2 or not all(is_time(table.first(column)) for column in columns):
        return None
    cells, found = Vocabulary(), []
    for rows, sides in table.blocks(columns):
        codes = pd.DataFrame({at: cells.encode(side, rows) for at, side in enumerate(sides)}, rows)
        found.append(codes.drop_duplicates())
    pairs = pd.concat(found)
    stamps = read_times(
        cells.cells, options.date_format, lambda code, why: table.error(cells.rows[code], why)
    )
    lengths = pd.Series(stamps[pairs[1].to_numpy()] - stamps[pairs[0].to_numpy()], pairs.index)
    length = pd.Timedelta(lengths.mode().iloc[0])
    # On a local clock, an interval seems an hour longer or shorter twice a year.
    allowed = [_NONE, _HOUR] if options.zone else [_NONE]
    if (is_odd := ~(lengths - length).abs().isin(allowed)).any():
        raise table.error(
            is_odd.idxmax(),
            "its interval is longer or shorter than the usual ones; leave the row out",
        )
    # Some tables end an hour at minute 59, or a day on its own date.
    is_spacing = (spacing := usual_step(ends)) is not None and _NONE <= spacing - length <= _MINUTE
    return None if is_spacing or length <= _NONE else length
