"""CSV files as spreadsheets and loggers write them."""

import contextlib
import csv
import functools
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.csv

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges import producers
from radcop_dask.io.gauges.dates import is_time
from radcop_dask.io.gauges.formats.files import File, open_text
from radcop_dask.io.gauges.header import (
    HEADER_SEARCH_ROWS,
    Header,
    Row,
    find_header,
    numbered_header,
)
from radcop_dask.io.gauges.headings import units_text_of
from radcop_dask.io.gauges.options import GaugeOptions, columns_hint
from radcop_dask.io.gauges.tables import Block, Table, is_blank
from radcop_dask.io.units import is_of_rain
from radcop_dask.options import GAUGE_ENCODING

_SEPARATORS = ",;\t|"


def read(file: File, options: GaugeOptions) -> Iterator[Table]:
    """Find the separator and the header. The rest is read when its columns are asked for."""
    lines = first_lines(file, options)
    if table := _of_producer_without_header(file, lines, options):
        yield table
        return
    # Spaces also stand inside times and titles, and so are the last resort.
    for separators in (_SEPARATORS, " "):
        found = [
            (header, separator)
            for separator in separators
            if any(separator in line for line in lines)
            and (header := _find_header(split_lines(lines, separator), options))
        ]
        if found:
            header, separator = max(found, key=lambda pair: (pair[0].score, len(pair[0].cells)))
            spans = _column_spans(lines, header) if separator == " " else ()
            yield as_table(file, header, separator, options, spans=spans)
            return
    other_cure = ("; if its text is not Western European or Unicode, set ", GAUGE_ENCODING)
    raise RadcopError(
        f"{file.name} has no header line; begin it with headings such as time,station,rain or "
        "station,lon,lat, or name its own, or the numbers of its columns, in ",
        *columns_hint("time=1,rain=2"),
        *(() if options.encoding or all(map(str.isascii, lines)) else other_cure),
    )


def _find_header(rows: list[Row], options: GaugeOptions) -> Header | None:
    """Find the header, unless the user numbers the columns of a file that has none."""
    header = find_header(rows, options)
    if not options.columns.are_numbers:
        return header
    numbered = numbered_header(rows)
    if not (header and numbered):
        return header or numbered
    if any(options.columns.role(heading) == "rain" for heading in header.headings):
        return header
    # The numbers stand in for the headings, but not for the units in them.
    units = (units_text_of(heading, is_chosen=True) for heading in header.headings)
    pairs = zip(numbered.headings, itertools.chain(units, itertools.repeat("")), strict=False)
    headings = [
        f"{number} ({text})" if text and is_of_rain(text) else number for number, text in pairs
    ]
    return replace(numbered, headings=headings)


def _of_producer_without_header(
    file: File, lines: list[str], options: GaugeOptions
) -> Table | None:
    filled = [line for line in lines[:10] if line.strip()][:1]
    for separator in ",;\t ":
        for _, cells in split_lines(filled, separator):
            producer = producers.without_header(cells, lines)
            if producer and (
                header := numbered_header(split_lines(lines, separator), producer.headings.split())
            ):
                return replace(as_table(file, header, separator, options), producer=producer)
    return None


def _column_spans(lines: list[str], header: Header) -> list[range]:
    """Return the characters that each column takes, if the cells stand under their headings."""
    rows = [
        [range(*m.span()) for m in re.finditer(r"\S+", line)]
        for line in lines[max(header.last_row - 1, 0) :]
    ]
    whole = [row for row in rows if len(row) == len(rows[0])]
    spans = [
        range(min(cell.start for cell in column), max(cell.stop for cell in column))
        for column in zip(*whole, strict=True)
    ]
    are_apart = all(one.stop < other.start for one, other in itertools.pairwise(spans))
    is_padded = any("  " in line.strip() for line in lines[header.last_row :])
    return spans if are_apart and is_padded and len(whole) > 1 else []


def first_lines(file: File, options: GaugeOptions) -> list[str]:
    """Read the lines among which the header must be."""
    with open_text(file, options.encoding) as text:
        return text.lines(HEADER_SEARCH_ROWS)


def split_lines(lines: Sequence[str], separator: str) -> list[Row]:
    """Split each line on its own, so that a stray quote in a title does no harm."""
    if not any('"' in line for line in lines):
        with contextlib.suppress(csv.Error):
            reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
            return list(enumerate(reader, 1))
    rows = []
    for number, line in enumerate(lines, 1):
        try:
            cells = next(
                csv.reader([line.rstrip("\n")], delimiter=separator, skipinitialspace=True)
            )
        except csv.Error:  # a huge cell, under the wrong separator
            cells = []
        rows.append((number, cells))
    return rows


def as_table(
    file: File,
    header: Header,
    separator: str,
    options: GaugeOptions,
    *,
    has_notes: bool = False,
    spans: Sequence[range] = (),
) -> Table:
    """Return the table under a header. If it `has_notes`, cells without a heading are ignored."""
    parser = _Parser(file, header, separator, "" if has_notes else f"{file.name}, line", spans)
    read = functools.partial(parser.read, options.encoding)
    return Table(
        file.name,
        header.headings,
        header.sample,
        read,
        "line",
        header.title,
        file.own_name,
        header.preamble,
    )


@dataclass(frozen=True)
class _Parser:
    """Parses regular blocks with Arrow, and those with short rows or comments line by line."""

    file: File
    header: Header
    separator: str
    where: str
    spans: Sequence[range]

    def read(self, encoding: str | None, columns: Sequence[int]) -> Iterator[Block]:
        with open_text(self.file, encoding) as text:
            above = text.lines(self.header.last_row)
            first = self.header.last_row + 1
            for block in text.blocks():
                count = block.count("\n")
                arrays = (
                    None if above and above[-1] in block else self._regular(block, count, columns)
                )
                if arrays is None:
                    yield from self.header.blocks(self._rows(block, first), columns, self.where)
                else:
                    yield Block(np.arange(first, first + count), arrays)
                first += count
            text.warn_of_odd_letters()

    def _regular(self, block: str, count: int, columns: Sequence[int]) -> list[pa.Array] | None:
        has_comment = "#" in block and (block.startswith("#") or "\n#" in block)
        has_padded_quote = '"' in block and f'{self.separator} "' in block
        last_rows = split_lines(block.rsplit("\n", 8)[-8:-1], self.separator)
        has_footer = not all(self.header.is_data(cells) for _, cells in last_rows if cells)
        if has_comment or has_padded_quote or has_footer or self.separator == " ":
            return None
        names = [str(column) for column in range(len(self.header.headings))]
        unnamed = self.header.unnamed() if self.where else []
        wanted = [names[column] for column in dict.fromkeys([*columns, *unnamed])]
        content = block.encode()
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(content),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(content) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(wanted, pa.string()),
                    include_columns=wanted,
                ),
            )
        except pa.ArrowInvalid:
            return None
        cells = {int(name): table[name].combine_chunks() for name in wanted}
        if len(table) != count or not all(is_blank(cells[column]).all() for column in unnamed):
            return None
        return [cells[column] for column in columns]

    def _rows(self, block: str, first: int) -> Iterator[Row]:
        # The empty last line ends up inside a cell whose quote is never closed.
        lines = io.StringIO(block.replace("\x1a", "") + "\n")
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        number, end = first, first + block.count("\n")
        written = block.split("\n") if self.spans else []
        try:
            for cells in reader:
                following = first + reader.line_num
                if following > number + 1 and (following > end or self._swallows_rows(cells)):
                    raise csv.Error
                if self.separator == " " and self._has_gap(cells):
                    yield (
                        number,
                        self._by_position(written[number - first] if written else "", number),
                    )
                else:
                    yield number, cells
                number = following
        except csv.Error as error:
            raise RadcopError(
                f"{self.file.name}, line {number}: a quote is never closed, or a cell is huge; "
                "remove it"
            ) from error

    def _by_position(self, line: str, number: int) -> list[str]:
        """Read a row of fixed widths, in which some cells are blank."""
        cells = [""] * len(self.spans)
        for word in re.finditer(r"\S+", line):
            under = [
                c
                for c, s in enumerate(self.spans)
                if s.start < word.end() and word.start() < s.stop
            ]
            if len(under) == 1:
                cells[under[0]] = word[0]
        if not line or sum(map(bool, cells)) != len(line.split()):
            raise RadcopError(
                f"{self.file.name}, line {number}: a cell is left out, and spaces do not "
                "show which; write NA there, or separate the cells by commas"
            )
        return cells

    def _has_gap(self, cells: list[str]) -> bool:
        """Tell a row with some of its values, but not all."""
        filled = [cell for cell in cells if cell]
        is_short = 1 < len(filled) < sum(map(bool, self.header.cells))
        is_bare_time = len(filled) == 2 and ":" in filled[1] and is_time(filled[0])
        return is_short and not is_bare_time and self.header.is_data(cells)

    def _swallows_rows(self, cells: list[str]) -> bool:
        """Tell whether a cell of several lines lies between two stray quotes."""
        inner = (line for cell in cells for line in cell.split("\n")[1:])
        return any(
            line.count(self.separator) >= max(len(self.header.cells) - 1, 2) for line in inner
        )
