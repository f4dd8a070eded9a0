"""The Global Sub-Daily Rainfall dataset: lines of keys, and then a value for each step."""

import re
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.formats.files import File, read_lines
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.producers import GSDR
from radcop_dask.io.gauges.tables import Table

_KEYS = re.compile(r"station id:.*start datetime:.*new timestep:", re.IGNORECASE | re.DOTALL)
_STAMP_FORMATS = {10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}


def recognises(file: File) -> bool:
    """Tell the keys of the id, the start and the step."""
    return bool(_KEYS.match(file.opening))


def read(file: File, options: GaugeOptions) -> Iterator[Table]:
    """Yield the values with their times, which run from the stated start to the stated end."""
    lines = [line.strip() for _, line in read_lines(file, options.encoding)]
    preamble = [line.split(":", 1) for line in lines if ":" in line]
    keys = {key.lower(): value.strip() for key, value in preamble}
    values = lines[len(preamble) :]
    try:
        start, end = (_read_stamp(keys[f"{side} datetime"]) for side in ("start", "end"))
        step = pd.Timedelta(keys["new timestep"].lower())
        is_whole = start + (len(values) - 1) * step == end
    except (KeyError, ValueError, OverflowError):
        is_whole = False
    if not is_whole:
        raise RadcopError(
            f"the start, the end and the step of {file.name} do not fit its {len(values)} values; "
            "check that it is complete"
        )
    times = pd.date_range(start, periods=len(values), freq=step)
    table = Table.from_frame(pd.DataFrame({"time": times, "rain": values}))
    yield replace(
        table,
        name=file.name,
        row_word="value",
        own_name=file.own_name,
        preamble=preamble,
        producer=GSDR,
    )


def _read_stamp(text: str) -> pd.Timestamp:
    return pd.to_datetime(text, format=_STAMP_FORMATS[len(text)])
