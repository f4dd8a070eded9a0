"""CSV files as spreadsheets and loggers write them."""

import codecs
import csv
import gzip
import io
import itertools
import re
import unicodedata
import warnings
import zlib
from pathlib import Path

import pandas as pd

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.access import unreadable
from radcop_dask.io.gauges.dates import is_time
from radcop_dask.io.gauges.tables import Table, role_of

_SEPARATORS = ",;\t|"
_HEADER_SEARCH_LINES = 100
_UNDECODED = re.compile(r"[\udc80-\udcff]+")


def read_csv(path: str) -> Table:
    """Read the cells of a CSV file as text, without its titles, comments and empty rows."""
    stream = io.StringIO(_read_text(path), newline=None)
    lines = list(itertools.islice(stream, _HEADER_SEARCH_LINES))
    header, separator = _find_header(lines, path)
    stream.seek(sum(map(len, lines[: header + 1])))
    headings = _split(lines[header], separator)
    width = max(line.count(separator) for line in lines[header:]) + 1
    try:
        # An empty row stands in for the header, and tells pandas how wide the table is.
        cells = pd.read_csv(
            io.StringIO(separator * (width - 1) + "\n" + stream.read()),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        found = re.search(r"line (\d+)", str(error))
        if found is None:
            raise RadcopError(f"{path} has a quote that is never closed; remove it") from error
        raise _too_many_cells(path, header + int(found[1])) from error

    cells.index += header + 1
    filled = cells.to_numpy() != ""
    is_lone = ~filled[:, 1:].any(axis=1)
    is_blank = cells[0][is_lone].str.fullmatch(r"\s*(#.*|\x1a)?").astype(bool)
    cells = cells.drop(index=is_blank.index[is_blank])
    # Only the first column may lack a heading: pandas and R write their index so.
    named = [i for i, heading in enumerate(headings) if heading or (i == 0 and filled[:, 0].any())]
    if (stray := (cells.drop(columns=named) != "").any(axis=1)).any():
        raise _too_many_cells(path, stray.idxmax())
    return Table(cells[named].set_axis([headings[i] for i in named], axis=1), path)


def _too_many_cells(path: str, line: int) -> RadcopError:
    return RadcopError(
        f"{path}, line {line}: a cell has no heading; add one, or quote cells with a separator"
    )


def _read_text(path: str) -> str:
    try:
        content = Path(path).read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        text = _decode(content, path)
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise unreadable(path, error) from error
    if "\0" in text:
        raise RadcopError(f"{path} is not a text table; save it as CSV, plain or with gzip")
    # macOS writes an umlaut as two characters, which would not match the same id in another file.
    return unicodedata.normalize("NFC", text)


def _decode(content: bytes, path: str) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be")
    # Bytes that are not UTF-8 are read as Western European. That can misspell ids, never numbers.
    text = content.decode("utf-8-sig", "surrogateescape")
    runs = set(_UNDECODED.findall(text))
    if any(len(run) > 2 for run in runs):
        message = f"{path} is neither UTF-8 nor Latin-1, so ids may be misspelled; save it as UTF-8"
        warnings.warn(message, RadcopWarning, stacklevel=2)
    return _UNDECODED.sub(_as_western, text) if runs else text


def _as_western(run: re.Match[str]) -> str:
    return run[0].encode(errors="surrogateescape").decode("cp1252", "replace")


def _split(line: str, separator: str) -> list[str]:
    cells = next(
        csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True), []
    )
    return [cell.strip() for cell in cells]


def _find_header(lines: list[str], path: str) -> tuple[int, str]:
    """Find the line that names most of what we look for, or that stands above the first time."""
    best = (0, 0, 0, "")
    for separator in _SEPARATORS:
        rows = [(number, _split(line, separator)) for number, line in enumerate(lines)]
        rows = [(number, cells) for number, cells in rows if len(cells) > 1 and any(cells)]
        for (number, cells), (_, below) in itertools.pairwise([*rows, (0, [""])]):
            if any(is_time(cell) for cell in cells[:2]) and not role_of(cells[0]):
                continue
            roles = {role_of(cell) for cell in cells} - {None}
            score = len(roles) + (is_time(below[0]) and any(cells[1:]))
            best = max(best, (score, -number, len(cells), separator))
    if not best[0]:
        raise RadcopError(
            f"{path} has no header line; begin it with headings such as time,station,rain or "
            "station,lon,lat, separated by commas, semicolons or tabs"
        )
    return -best[1], best[3]
