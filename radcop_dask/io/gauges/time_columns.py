"""The one or more columns that spell a table's times."""

import re

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.dates import read_times
from radcop_dask.io.gauges.headings import split_heading
from radcop_dask.io.gauges.layout import Layout
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.tables import Block, Vocabulary, as_text

_ABBREVIATION = "[CEMP][SD]T|A[CEW][SD]T|NZ[SD]T|EES?T|[BIJL]ST"
_ZONE_NAME = (
    r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US)/[A-Z]\w+"
    r"|(?i:(?:winter|sommer|normal)zeit|(?:standard|summer|daylight) time)"
)
_LOCAL_TIME = re.compile(
    r"(?i:lo[ck]al|ortszeit|\b[cm]es?[tz]\b|(utc|gmt) ?[+-]0?[1-9]|[+-]\d\d:\d\d(?<!00:00)"
    rf"|{_ZONE_NAME}|\b({_ABBREVIATION})\b)|\b(?!GMT)[A-Z]{{2,3}}[TZ]\b"
)
# A zone right after a time of day belongs to that, as in "exported at 10:00 CET".
_ZONE_IN_TITLE = re.compile(
    rf"(?<!:\d\d )\b({_ZONE_NAME}|{_ABBREVIATION}|CES?T|MES?Z|(UTC|GMT) ?[+-]0?[1-9]\d?"
    r"|(?i:local time|ortszeit|heure locale|hora local))\b"
)
_ZONE_HEADING = re.compile(r"time[ _]?zone|tz(_cd)?|zeitzone|(utc|gmt)[ _]?offset", re.IGNORECASE)
_UTC = re.compile(r"((etc/)?utc|gmt|z)?[+-]?[0:.]*", re.IGNORECASE)


class TimeReader:
    """Joins the columns of the time, and parses their cells when all are known."""

    def __init__(self, layout: Layout, options: GaugeOptions, *, repeats: bool) -> None:
        self._table, self._options = layout.table, options
        self.columns = layout.times()
        roles = [layout.roles[column] for column in self.columns]
        self._joints = [{"month": "-", "day": "-", "minute": ":"}.get(str(r), " ") for r in roles]
        own_label = next((side for side in ("start", "end") if side in roles), None)
        # A table with both ends leaves nothing for the option to say.
        has_both = layout.has("start") and layout.has("end")
        self.label = (own_label if has_both else None) or options.label or own_label
        self.cells = Vocabulary()
        self._encode = self.cells.encode if repeats else self.cells.append

    def encode(self, block: Block) -> NDArray[np.int32]:
        """Return the codes of a block whose first columns are the time's."""
        cells = block.columns[0]
        if len(self.columns) > 1:
            # A date that was stored as a time stamp brings its midnight along.
            cells = as_text(cells)
            if len(block.rows) and len(cells[0].as_py()) > 10:
                cells = pc.replace_substring_regex(cells, r"[ T]00:00(:00(\.0+)?)?$", "")
        for joint, part in zip(self._joints[1:], block.columns[1:], strict=False):
            part = pc.utf8_trim_whitespace(as_text(part))
            part = pc.utf8_lpad(part, 2, "0") if joint == ":" else part
            cells = pc.binary_join_element_wise(pc.utf8_trim_whitespace(cells), part, joint)
        return self._encode(cells, block.rows)

    def stamps(self) -> pd.DatetimeIndex:
        """Return the time of each code."""
        table, options = self._table, self._options
        stamps = read_times(
            self.cells.cells,
            options.date_format,
            lambda code, problem: table.error(self.cells.rows[code], problem),
        )
        for heading in (table.headings[column] for column in self.columns):
            remark = split_heading(heading)[1] if split_heading(heading)[0] else heading.lower()
            if _LOCAL_TIME.search(remark) and not (stamps.tz or options.zone):
                raise RadcopError(
                    f"the column {heading!r} of {table.name} is not in UTC; "
                    "set gauge_timezone (--gauge-timezone)"
                )
        if (zone := _ZONE_IN_TITLE.search(table.title)) and not (stamps.tz or options.zone):
            raise RadcopError(
                f"the title of {table.name} speaks of {zone[0]!r}; "
                "set gauge_timezone (--gauge-timezone) to the zone of its times, even if UTC"
            )
        if not (stamps.tz or options.zone):
            self._check_zone_column()
        return stamps

    def _check_zone_column(self) -> None:
        table = self._table
        for column, heading in enumerate(table.headings):
            zones = (row[column] for row in table.sample if _ZONE_HEADING.fullmatch(heading))
            if zone := next((zone for zone in zones if not _UTC.fullmatch(zone)), None):
                raise RadcopError(
                    f"the column {heading!r} of {table.name} gives the zone {zone!r}; "
                    "set gauge_timezone (--gauge-timezone) to the zone of its times"
                )
