"""ZRXP, the exchange format of WISKI: series whose keys stand in lines that begin with #."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.formats.files import File, read_lines
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.producers import ZRXP
from radcop_dask.io.gauges.tables import Table

_KEY = re.compile(
    r"(?:^#|[|;]\*[|;])(SANR|SNAME|CNAME|CUNIT|TZ|RINVAL|LAYOUT)(.*?)(?=[|;]\*[|;]|$)",
    re.IGNORECASE,
)
# In ZRXP these abbreviations are fixed offsets.
_ZONES = {"MEZ": "+01:00", "CET": "+01:00", "MESZ": "+02:00", "CEST": "+02:00", "UTC0": "UTC"}
_DEFAULT_MISSING = "-777"


def recognises(file: File) -> bool:
    """Tell the keys, which are set apart by |*| or ;*;."""
    return file.opening.startswith("#") and bool(re.search(r"\|\*\||;\*;", file.opening))


def read(file: File, options: GaugeOptions) -> Iterator[Table]:
    """Yield a table for each series."""
    keys: dict[str, str] = {}
    lines = (line for _, line in read_lines(file, options.encoding))
    for are_keys, group in itertools.groupby(lines, lambda line: line.startswith("#")):
        if are_keys:
            keys = {key.upper(): text.strip() for line in group for key, text in _KEY.findall(line)}
        else:
            yield _as_table(file, keys, [line.split() for line in group])


def _as_table(file: File, keys: dict[str, str], rows: list[list[str]]) -> Table:
    layout = re.findall(r"\w+", keys.get("LAYOUT", "timestamp,value").lower())
    if not {"timestamp", "value"} <= set(layout):
        raise RadcopError(f"{file.name} has no timestamp and value in its LAYOUT; export these")
    named = [dict(zip(layout, row, strict=False)) for row in rows]
    frame = pd.DataFrame(named, columns=["timestamp", "value"]).assign(
        station=keys.get("SANR") or keys.get("SNAME") or file.own_name,
        parameter=keys.get("CNAME", ""),
        unit=keys.get("CUNIT", ""),
    )
    zone = keys.get("TZ", "")
    preamble = [
        ["time zone", _ZONES.get(zone.upper(), zone)],
        ["missing value", keys.get("RINVAL", _DEFAULT_MISSING)],
    ]
    table = Table.from_frame(frame)
    return replace(table, name=file.name, row_word="value", preamble=preamble, producer=ZRXP)
