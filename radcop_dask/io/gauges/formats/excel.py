"""Workbooks: xlsx, xlsb, xls and ods."""

import datetime as dt
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.dates import is_time
from radcop_dask.io.gauges.formats.files import File
from radcop_dask.io.gauges.header import HEADER_SEARCH_ROWS, Header, Row, find_header
from radcop_dask.io.gauges.headings import fold
from radcop_dask.io.gauges.layout import Layout
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.tables import Block, Table
from radcop_dask.io.sources import wrap_read_errors
from radcop_dask.options import GAUGE_COLUMNS, GAUGE_SHEET

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DIMENSION = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
_FILLED_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>/]*>')
_DEFAULT_NAME = re.compile(r"(sheet|tabelle|feuil|hoja|blad) ?\d*", re.IGNORECASE)
# A sheet of notes may well hold one known word, such as "Date".
_MIN_TABLE_SCORE = 4


def recognises(file: File) -> bool:
    """Tell a workbook from other files, and from other zip archives."""
    if not file.head.startswith(b"PK\x03\x04"):
        return file.head.startswith(b"\xd0\xcf\x11\xe0")
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        return not _WORKBOOK_MEMBERS.isdisjoint(archive.namelist())


def read(file: File, options: GaugeOptions) -> Iterator[Table]:
    """Yield the visible sheets that hold a table, or the chosen one and lists of stations."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    if file.head.startswith(b"PK"):
        _check_size(file)
    with file.open() as stream:
        book = CalamineWorkbook.from_filelike(stream)
    chosen = [name for name in book.sheet_names if fold(name) == fold(str(options.sheet))]
    if options.sheet is not None and not chosen:
        raise RadcopError(
            f"{file.name} has no sheet {options.sheet!r}; set ",
            GAUGE_SHEET,
            f" to one of {book.sheet_names}",
        )
    is_empty = True
    for metadata in book.sheets_metadata:
        is_shown = (metadata.typ, metadata.visible) == (
            SheetTypeEnum.WorkSheet,
            SheetVisibleEnum.Visible,
        )
        if not (is_shown or metadata.name in chosen):
            continue
        with wrap_read_errors(file.name):
            sheet = book.get_sheet_by_name(metadata.name)
        name = f"{file.name}, sheet {metadata.name!r}"
        rows = list(itertools.islice(_rows(sheet), HEADER_SEARCH_ROWS))
        header = find_header(rows, options)
        is_wanted = metadata.name in chosen or len(book.sheet_names) == 1
        if header and (is_wanted or (header.score >= _MIN_TABLE_SCORE and header.sample)):
            own_name = file.own_name if _DEFAULT_NAME.fullmatch(metadata.name) else metadata.name
            table = _as_table(sheet, header, name, own_name)
            if is_wanted or not chosen or Layout(table, options).lists_stations():
                is_empty = False
                yield table
        elif not chosen and sum(any(map(is_time, cells[:4])) for _, cells in rows) > 3:
            message = f"{name} has times but no header, and is left out; add one such as time,rain"
            warnings.warn(message, RadcopWarning, stacklevel=2)
    if is_empty:
        raise RadcopError(
            f"{file.name} has no sheet with a header; begin one with headings such as time, "
            "station and rain, or name its own in ",
            GAUGE_COLUMNS,
        )


def _as_table(sheet: "CalamineSheet", header: Header, name: str, own_name: str) -> Table:
    def read(columns: Sequence[int]) -> Iterator[Block]:
        rows = itertools.islice(_rows(sheet), header.last_row, None)
        return header.blocks(rows, columns, f"{name}, row")

    return Table(
        name, header.headings, header.sample, read, "row", header.title, own_name, header.preamble
    )


def _rows(sheet: "CalamineSheet") -> Iterator[Row]:
    if sheet.start is not None:
        for number, cells in enumerate(sheet.iter_rows(), 1):
            yield number, [_as_text(cell) for cell in cells]


def _as_text(cell: object) -> str:
    """Write a cell as text. All numbers are floats to Excel, also ids and 2021082309."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def _check_size(file: File) -> None:
    """Refuse what would not fit, such as a sheet with a stray cell in its far corner."""
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        size = sum(member.file_size for member in archive.infolist())
        tables.check_bytes(size, tables.MAX_WORKBOOK_BYTES, file.name)
        for member in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
            with archive.open(member) as sheet:
                block = sheet.read(2**20)
                if (stated := _DIMENSION.findall(block)) and _area(
                    stated
                ) <= tables.MAX_SHEET_CELLS:
                    continue
                # The stated range also covers cells that are only formatted.
                corner: list[tuple[bytes, bytes]] = []
                while block:
                    cells = corner + _FILLED_CELL.findall(block)
                    corner = (
                        [max(cells, key=lambda c: (len(c[0]), c[0])), cells[-1]] if cells else []
                    )
                    if corner and _area(corner) > tables.MAX_SHEET_CELLS:
                        raise RadcopError(
                            f"a sheet of {file.name} spans more than the limit of "
                            f"{tables.MAX_SHEET_CELLS:,} cells; "
                            "clear stray cells, or save it as CSV"
                        )
                    block = block[-100:] + more if (more := sheet.read(2**20)) else b""


def _area(cells: Sequence[tuple[bytes, bytes]]) -> int:
    """Count the cells from A1 to the last column and row of these."""
    columns = (
        sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
        for letters, _ in cells
    )
    return max(columns) * max(int(row) for _, row in cells)
