"""The Published Interface (PI) XML of Delft-FEWS."""

from collections.abc import Iterator
from dataclasses import replace
from xml.etree import ElementTree

import pandas as pd

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.formats.files import File, open_text
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.producers import FEWS
from radcop_dask.io.gauges.tables import Table
from radcop_dask.io.sources import wrap_read_errors

_FIELDS = {"station": "locationId", "parameter": "parameterId", "unit": "units"}
_POSITION = {"lon": "lon", "lat": "lat"}


def recognises(file: File) -> bool:
    """Tell XML with time series in the namespace of FEWS."""
    return file.opening.startswith("<") and "fews/PI" in file.opening


def read(file: File, options: GaugeOptions) -> Iterator[Table]:
    """Yield all series as one long table."""
    parser = ElementTree.XMLParser()
    with open_text(file, options.encoding) as text, wrap_read_errors(file.name):
        for place, block in enumerate(text.blocks()):
            parser.feed(block if place else block.lstrip())
        root = parser.close()
        minutes = round(60 * float(root.findtext("{*}timeZone") or 0))
        frames = [_as_frame(series) for series in root.iterfind("{*}series")]
    if not frames:
        raise RadcopError(f"{file.name} holds no time series; export them as PI XML")
    offset = f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    zone = root.findtext("{*}daylightSavingObservingTimeZone") or offset
    table = Table.from_frame(pd.concat(frames, ignore_index=True))
    preamble = [["time zone", zone]]
    yield replace(table, name=file.name, row_word="event", preamble=preamble, producer=FEWS)


def _as_frame(series: ElementTree.Element) -> pd.DataFrame:
    header = {
        each.tag.rpartition("}")[2]: (each.text or "").strip()
        for each in series.iterfind("{*}header/*")
    }
    events = [event.attrib for event in series.iterfind("{*}event")]
    frame = pd.DataFrame(events, columns=["date", "time", "value"])
    frame["value"] = frame["value"].mask(frame["value"] == header.get("missVal"))
    fields = _FIELDS | (_POSITION if _POSITION.keys() <= header.keys() else {})
    return frame.assign(**{role: header.get(tag, "") for role, tag in fields.items()})
