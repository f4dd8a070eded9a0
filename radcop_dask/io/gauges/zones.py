"""What a table's headings, title and columns say about the zone of its times."""

import contextlib
import re
from collections.abc import Sequence
from datetime import UTC, tzinfo

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.headings import split_heading
from radcop_dask.io.gauges.tables import Table, as_text
from radcop_dask.options import GAUGE_TIMEZONE

_OFFSET = re.compile(r"(?:utc|gmt)? ?(?:([+-]) ?(\d\d?)(?::?(\d\d))?)?", re.IGNORECASE)
_UTC_IN_WORDS = re.compile(
    r"(z|zulu|ut|utc|gmt|(coordinated )?universal time|greenwich mean time)( \(\D*\))?",
    re.IGNORECASE,
)
# Signs that the times are not in UTC.
_ABBREVIATION = "[CEMP][SD]T|A[CEW][SD]T|NZ[SD]T|EES?T|[BIJL]ST"
_ZONE_NAME = (
    r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US)/[A-Z]\w+"
    r"|(?i:(?:winter|sommer|normal)zeit|(?:standard|summer|daylight) time|normaltid)"
)
_LOCAL_TIME = re.compile(
    r"(?i:lo[ck]al|ortszeit|\b[cm]es?[tz]\b|(utc|gmt) ?[+-]?0?[1-9]|[+-]\d\d:\d\d(?<!00:00)"
    rf"|{_ZONE_NAME}|\b({_ABBREVIATION})\b)|\b(?!GMT)[A-Z]{{2,3}}[TZ]\b"
)
# A zone right after a time of day belongs to that, as in "exported at 10:00 CET".
_ZONE_IN_TITLE = re.compile(
    rf"(?<!:\d\d )\b({_ZONE_NAME}|{_ABBREVIATION}|CES?T|MES?Z|(UTC|GMT) ?[+-]0?[1-9]\d?"
    r"|(?i:local time|ortszeit|heure locale|hora local))\b"
)
_ZONE_HEADING = re.compile(r"time[ _]?zone|tz(_cd)?|zeitzone|(utc|gmt)[ _]?offset", re.IGNORECASE)
_UTC_IN_CELL = re.compile(r"((etc/)?utc|gmt|z)?[+-]?[0:.]*", re.IGNORECASE)

_US_OFFSETS = {"utc": 0, "gmt": 0, "ast": -4, "akst": -9, "akdt": -8, "hst": -10} | {
    f"{zone}{season}t": hours + (season == "d")
    for zone, hours in zip("ecmp", range(-5, -9, -1), strict=True)
    for season in "sd"
}


def read_zone(text: str) -> tzinfo | None:
    """Read UTC+1, -05:00 or Europe/Vienna. An abbreviation leaves summer time open, and is None."""
    text = text.strip("() ")
    if text and (match := _OFFSET.fullmatch(text)):
        sign, hours, minutes = match.groups()
        text = f"{sign or '+'}{hours or 0:0>2}:{minutes or '00'}"
    elif "/" not in text:
        return None
    with contextlib.suppress(KeyError, ValueError, OSError):
        return UTC if text == "+00:00" else pd.Timestamp(0, tz=text).tz
    return None


def stated_zone(headings: Sequence[str], in_preamble: str) -> tzinfo | None:
    """Return the zone that the time's headings state, or else the preamble."""
    suffixes = list(map(_suffix, headings))
    zones = [read_zone(suffix) for suffix in suffixes if suffix.lower().startswith(("utc", "gmt"))]
    if any(zones):
        return next(filter(None, zones))
    zone = read_zone(in_preamble)
    return None if zone is UTC and any(map(_LOCAL_TIME.search, suffixes)) else zone


def check_is_utc(table: Table, headings: Sequence[str], in_preamble: str) -> None:
    """Refuse to take times for UTC if anything in their table speaks against it."""
    cure = ("; set ", GAUGE_TIMEZONE, " to the zone of its times, even if UTC")
    for heading in headings:
        if _LOCAL_TIME.search(_suffix(heading)):
            raise RadcopError(
                f"the column {heading!r} of {table.name} is not in UTC; set ", GAUGE_TIMEZONE
            )
    if match := _ZONE_IN_TITLE.search(table.title):
        raise RadcopError(f"the title of {table.name} speaks of {match[0]!r}", *cure)
    if in_preamble and not _UTC_IN_WORDS.fullmatch(in_preamble):
        raise RadcopError(f"the title of {table.name} speaks of {in_preamble!r}", *cure)
    for column, heading in enumerate(table.headings):
        zones = (row[column] for row in table.sample) if _ZONE_HEADING.fullmatch(heading) else ()
        if zone := next((zone for zone in zones if not _UTC_IN_CELL.fullmatch(zone)), None):
            raise RadcopError(
                f"the column {heading!r} of {table.name} gives the zone {zone!r}", *cure
            )


def as_offsets(zones: pa.Array) -> pa.Array:
    """Spell the abbreviations of US zones as offsets. Others stay, and are refused as times."""
    texts = pc.utf8_lower(pc.utf8_trim_whitespace(as_text(zones)))
    offsets = pa.array([f"{hours:+03}:00" for hours in _US_OFFSETS.values()])
    return pc.coalesce(offsets.take(pc.index_in(texts, pa.array(list(_US_OFFSETS)))), texts)


def _suffix(heading: str) -> str:
    name, suffix = split_heading(heading)
    return suffix if name else heading.lower()
