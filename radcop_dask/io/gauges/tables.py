"""Tables of any origin, as headings and a stream of blocks of Arrow arrays.

`Vocabulary` encodes the cells of a column that repeat, and `NumberReader` and `read_angle` parse
numbers as people write them. The limits on the size of gauge data are here too.
"""

import contextlib
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from radcop_dask.errors import MessagePart, RadcopError, RadcopWarning
from radcop_dask.io.gauges.dates import is_time
from radcop_dask.io.gauges.producers import Producer
from radcop_dask.options import GAUGE_COLUMNS, GAUGE_MISSING

# Limits on the gauge data. Each is checked before the memory is taken.
MAX_VALUES = 4_000_000_000  # 5,000 gauges over 30 years of hours are 1.3 billion
MAX_STATIONS = 200_000
MAX_LINE_CHARACTERS = 4 * 2**20
MAX_TEXT_BYTES = 256 * 2**30
# A sheet is loaded whole, at 32 bytes a cell.
MAX_WORKBOOK_BYTES = 4 * 2**30
MAX_SHEET_CELLS = 200_000_000

CELLS_PER_BLOCK = 2_000_000
SAMPLE_ROWS = 100

# A larger hash table leaves the processor's cache, and a look-up then takes ten times as long.
_MAX_HASHED_CELLS = 4096
# Beyond it, only one cell in this many is looked up, and the codes after it are guessed.
_RUN_LENGTH = 128

# Spreadsheets keep leading zeros as ="007" or '007.
_QUOTED = re.compile(r"""=?"(.*)"|'(\d+)|'(.*)'""")

# How tables write missing cells, numbers and angles.
_EMPTY = ["", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "null", "none"]
_EMPTY += ["nil", "missing", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "?", r"\n"]
_EMPTY += ["***", "****"]
_TRACE = r"^(t|tr\.?|traces?|spur(en)?|ip|0([.,]0*)? ?t|< ?0[.,](0\d*|[12]0*))$"
_FLAGGED = r"^(?P<number>[+-]?[\d.,]*\d) ?(?P<flag>[a-z*#])$"
_PADDING = " \t\"'\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{ZERO WIDTH SPACE}"
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_GAP = "[ '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}]"
# Thousands separators that cannot be decimal marks, and the numbers that show it.
_GROUPED = {
    _GAP: rf"^[+-]?\d{{1,3}}({_GAP}\d{{3}})+([.,]\d*)?$",
    ",": r"^[+-]?\d{1,3}(,\d{3})+(\.\d*|,\d{3})$",
    r"\.": r"^[+-]?\d{1,3}(\.\d{3})+(,\d*|\.\d{3})$",
}
_IMPLIED_DECIMAL_MARK = {",": ".", r"\.": ","}
_AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_DECIMAL = re.compile(r"-?\d+\.\d+")
_FIELD = r"(\d+(?:[.,]\d+)?)"
# Any other sign between two numbers may be a decimal mark, as in 8'53 or 8·53.
_DEGREES = r" *[d°º\N{RING ABOVE}: ] *"
_MINUTES = (
    r" *[m'`\N{PRIME}\N{ACUTE ACCENT}\N{LEFT SINGLE QUOTATION MARK}"
    r"\N{RIGHT SINGLE QUOTATION MARK}: ] *"
)
_ANGLE = re.compile(
    rf"([nsew+-]?) ?{_FIELD}(?:{_DEGREES}{_FIELD}(?:{_MINUTES}{_FIELD})?)?(?:[^\w+-]|º)*([nsew]?)"
)


class Block(NamedTuple):
    """Some columns of some rows, with the line or row numbers that messages name."""

    rows: NDArray[np.int64]
    columns: list[pa.Array]


@dataclass(frozen=True)
class Table:
    """A table whose columns are read on demand, by their position.

    `sample` holds the first rows as text, and `title` what stands above the header. A table of
    one gauge with no column of ids takes `own_name` as its id. `preamble` is the title cell by
    cell, and `producer` is set where a reader knows it from more than the headings.
    """

    name: str
    headings: list[str]
    sample: list[list[str]]
    read: Callable[[Sequence[int]], Iterator[Block]]
    row_word: str = "line"
    title: str = ""
    own_name: str = ""
    preamble: Sequence[list[str]] = ()
    producer: Producer | None = None

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "Table":
        """Take a user's DataFrame, whose index may hold the times or the stations."""
        names = frame.index.names
        if any(names) or frame.index.dtype.kind not in "iu":
            is_repeated = all(name in frame.columns for name in names)
            labels = [name or "" for name in names]
            frame = frame.reset_index(drop=is_repeated, allow_duplicates=True, names=labels)

        def read(columns: Sequence[int]) -> Iterator[Block]:
            length = rows_per_block(len(columns))
            for first in range(0, len(frame), length):
                rows = frame.iloc[first : first + length]
                arrays = [_from_pandas(rows.iloc[:, column]) for column in columns]
                yield Block(first + np.arange(len(rows)), arrays)

        head = [_from_pandas(cells) for _, cells in frame.iloc[:SAMPLE_ROWS].items()]
        headings = [clean(str(heading)) for heading in frame.columns]
        return cls("the DataFrame", headings, as_rows(head), read, "row")

    def error(self, row: object, problem: MessagePart) -> RadcopError:
        """Build the error for a problem in one row."""
        return RadcopError(f"{self.name}, {self.row_word} {row}: ", problem)

    def first(self, column: int) -> str:
        """Return the first filled cell of a column."""
        return next((row[column] for row in self.sample if row[column]), "")

    def blocks(self, columns: Sequence[int], optional: Sequence[int] = ()) -> Iterator[Block]:
        """Read columns, without the rows that are empty or only a note in the first one.

        The `optional` columns come last, and have no say in which rows are kept.
        """
        is_empty = True
        for block in self.read([*columns, *optional]):
            needed = Block(block.rows, block.columns[: len(columns)])
            if len(dropped := _rows_without_data(needed, int(np.argmin(columns)))):
                kept = np.delete(np.arange(len(block.rows)), dropped)
                block = Block(block.rows[kept], [cells.take(kept) for cells in block.columns])
            if len(block.rows):
                is_empty = False
                yield block
        if is_empty:
            raise RadcopError(f"{self.name} has no rows of data; check that it is complete")


def _rows_without_data(block: Block, leftmost: int) -> NDArray[np.intp]:
    """Return the rows that are empty, or hold only a note in the leftmost column."""
    others = [cells for place, cells in enumerate(block.columns) if place != leftmost]
    rows = np.flatnonzero(is_blank(others[0])) if others else np.arange(0)
    for cells in others[1:]:
        if not len(rows):
            break
        rows = rows[is_blank(cells.take(rows))]
    if not len(rows):
        return rows
    # A time without values is a missing step, which still shows how long steps are.
    notes, places = _factorize(as_text(block.columns[leftmost].take(rows)))
    is_note = [not (text.strip()[:1].isdigit() or is_time(text)) for text in notes.to_pylist()]
    return rows[np.array(is_note, bool)[places]]


def _from_pandas(cells: pd.Series) -> pa.Array:
    try:
        return plain(pa.array(cells, from_pandas=True))
    except (pa.ArrowException, TypeError, OverflowError):
        return pa.array(["" if pd.isna(cell) else str(cell) for cell in cells], pa.string())


class Vocabulary:
    """The distinct cells of a column over all blocks, so that each is parsed once."""

    def __init__(self) -> None:
        self._cells: list[pa.Array] = []
        self._rows: list[NDArray[np.int64]] = []
        self.size = 0

    @property
    def cells(self) -> pa.Array:
        """The cells, in the order of their codes."""
        if len(self._cells) > 1:
            if len({cells.type for cells in self._cells}) > 1:
                self._cells = [as_text(cells) for cells in self._cells]
            self._cells = [pa.concat_arrays(self._cells)]
        return self._cells[0]

    @property
    def rows(self) -> NDArray[np.int64]:
        """The first row that holds each cell."""
        return np.concatenate(self._rows)

    def append(self, cells: pa.Array, rows: NDArray[np.int64]) -> NDArray[np.int32]:
        """Give new codes to cells that are not expected to repeat."""
        self._cells.append(cells)
        self._rows.append(rows)
        self.size += len(cells)
        return np.arange(self.size - len(cells), self.size, dtype=np.int32)

    def encode(self, cells: pa.Array, rows: NDArray[np.int64]) -> NDArray[np.int32]:
        """Return the codes of cells, and learn the new ones."""
        if self.size < _MAX_HASHED_CELLS or self.cells.type != cells.type:
            return self._learn(cells, rows)
        # Each station's times mostly come in the first one's order, so codes mostly count up.
        distinct, places = _factorize(cells.take(np.arange(0, len(cells), _RUN_LENGTH)))
        guesses = self._find(distinct)[places, None] + np.arange(_RUN_LENGTH, dtype=np.int32)
        codes = guesses.ravel()[: len(cells)].clip(0, self.size - 1)
        is_right = pc.equal(self.cells.take(codes), cells).fill_null(False)
        if len(others := np.flatnonzero(~is_right.to_numpy(zero_copy_only=False))):
            codes[others] = self._learn(cells.take(others), rows[others])
        return codes

    def _learn(self, cells: pa.Array, rows: NDArray[np.int64]) -> NDArray[np.int32]:
        distinct, places = _factorize(cells)
        codes = self._find(distinct)
        if len(new := np.flatnonzero(codes < 0)):
            firsts = np.searchsorted(np.maximum.accumulate(places), new)
            codes[new] = self.append(distinct.take(new), rows[firsts])
        return codes[places]

    def _find(self, distinct: pa.Array) -> NDArray[np.int32]:
        """Return the codes of distinct cells, and -1 for new ones. Only they are hashed."""
        codes = np.full(len(distinct), -1, np.int32)
        if self.size and self.cells.type == distinct.type:
            places = pc.index_in(self.cells, distinct).fill_null(-1).to_numpy()
            known = np.flatnonzero(places >= 0)
            codes[places[known]] = known
        return codes


class NumberReader:
    """Reads a table's numbers block by block. `finish` checks its decimal marks as a whole.

    Cells that are among `markers` become infinite, and so count as markers later. Given
    `traces`, even none, the cells are rain: they may be marks of a trace, or carry a flag.
    """

    def __init__(
        self,
        table: Table,
        markers: Sequence[str] = (),
        dtype: str = "float64",
        traces: Sequence[str] | None = None,
    ) -> None:
        self._table, self._dtype, self._traces = table, dtype, traces
        self._flags: set[str] = set()
        self._markers = pa.array(markers, pa.string())
        self._clear_marks: set[str] = set()
        self._ambiguities: dict[str, RadcopError] = {}

    def read(
        self, rows: NDArray[np.int64], columns: Sequence[pa.Array], headings: Sequence[str]
    ) -> NDArray[np.floating]:
        """Return the numbers on (column, row)."""
        if all(pa.types.is_integer(c.type) or pa.types.is_floating(c.type) for c in columns):
            with np.errstate(over="ignore"):
                typed = np.array([c.to_numpy(zero_copy_only=False) for c in columns], self._dtype)
            return self._without_codes(typed)
        # Gauges repeat few values, so each spelling is read once.
        written, places = _factorize(pa.concat_arrays([as_text(cells) for cells in columns]))

        def error(is_wrong: pa.Array, *problem: MessagePart) -> RadcopError:
            code = pc.index(is_wrong, True).as_py()
            column, row = divmod(int((places == code).argmax()), len(rows))
            cell = written[code].as_py()[:40]
            message = RadcopError(f"{cell!r} under {headings[column]!r} ", *problem)
            return self._table.error(rows[row], message)

        texts = self._without_marks(self._without_grouping(written))
        is_ambiguous = pc.match_substring_regex(texts, _AMBIGUOUS)
        for mark in ".,":
            has_mark = pc.match_substring(texts, mark)
            if pc.any(pc.and_not(has_mark, is_ambiguous)).as_py():
                self._clear_marks.add(mark)
            if (
                mark not in self._ambiguities
                and pc.any(ambiguous := pc.and_(has_mark, is_ambiguous)).as_py()
            ):
                self._ambiguities[mark] = error(
                    ambiguous, "may have a decimal mark or a thousands separator; "
                    "write all numbers like 1234.5"
                )  # fmt: skip
        texts = pc.replace_substring(texts, ",", ".")
        is_number = pc.or_(pc.match_substring_regex(texts, _NUMBER), pc.equal(texts, "nan"))
        if not pc.all(is_number).as_py():
            raise error(
                pc.invert(is_number),
                "is not a number; write it like 1.5, or list it in ",
                GAUGE_MISSING,
                " if it marks a missing value",
            )
        with np.errstate(over="ignore"):
            numbers = texts.cast(pa.float64()).to_numpy().astype(self._dtype)
        return self._without_codes(numbers)[places].reshape(len(columns), len(rows))

    def read_or_skip(self, cells: pa.Array) -> NDArray[np.float64]:
        """Return numbers, with NaN where a cell is none. Earlier cells help to tell 1,234."""
        texts = self._without_grouping(as_text(cells))
        is_ambiguous = pc.match_substring_regex(texts, _AMBIGUOUS)
        clear = texts.filter(pc.invert(is_ambiguous))
        self._clear_marks.update(m for m in ".," if pc.any(pc.match_substring(clear, m)).as_py())
        if self._clear_marks in ({"."}, {","}):
            separator = "," if "." in self._clear_marks else "."
            settled = pc.replace_substring(texts, separator, "")
        else:
            settled = pc.replace_substring(texts, ",", "?")
        texts = pc.replace_substring(pc.if_else(is_ambiguous, settled, texts), ",", ".")
        texts = pc.if_else(pc.match_substring_regex(texts, _NUMBER), texts, "nan")
        return texts.cast(pa.float64()).to_numpy()

    def finish(self) -> None:
        """Refuse 1,234 unless the decimal mark is clearly a comma, and 1.234 if it is."""
        if "," in self._ambiguities and self._clear_marks != {","}:
            raise self._ambiguities[","]
        if "." in self._ambiguities and self._clear_marks == {","}:
            raise self._ambiguities["."]
        if self._flags and not len(self._markers):
            warnings.warn(
                f"numbers in {self._table.name} carry the flags {sorted(self._flags)}, which are "
                f"ignored; list those of bad values in {GAUGE_MISSING}",
                RadcopWarning,
                stacklevel=2,
            )

    def _without_codes(self, numbers: NDArray[np.floating]) -> NDArray[np.floating]:
        """Replace the numbers that are codes of a trace or a missing value, however spelled."""
        for codes, meaning in ((self._markers.to_pylist(), np.inf), (self._traces or (), 0)):
            for code in codes:
                with contextlib.suppress(ValueError), np.errstate(over="ignore"):
                    numbers[numbers == numbers.dtype.type(code)] = meaning
        return numbers

    def _without_marks(self, texts: pa.Array) -> pa.Array:
        """Make traces 0, and take the flags off numbers. A flag among the markers makes one."""
        if self._traces is None:
            return texts
        # Plain numbers are the rule, and a search is slow to compile.
        if not re.search(r"[a-z*#<]", "".join(texts.to_pylist()).replace("nan", "")):
            return texts
        texts = pc.if_else(pc.match_substring_regex(texts, _TRACE), "0", texts)
        parts = pc.extract_regex(texts, _FLAGGED)
        numbers, flags = (pc.struct_field(parts, name) for name in ("number", "flag"))
        self._flags.update(flags.drop_null().to_pylist())
        return pc.if_else(pc.is_in(flags, self._markers), "inf", pc.coalesce(numbers, texts))

    def _without_grouping(self, written: pa.Array) -> pa.Array:
        texts = pc.utf8_trim(pc.utf8_lower(written), _PADDING)
        texts = pc.if_else(pc.is_in(texts, self._markers), "inf", texts)
        texts = pc.if_else(pc.is_in(texts, pa.array(_EMPTY)), "nan", texts)
        texts = pc.replace_substring(texts, "\N{MINUS SIGN}", "-")
        for separator, pattern in _GROUPED.items():
            if pc.any(is_grouped := pc.match_substring_regex(texts, pattern)).as_py():
                self._clear_marks.update(_IMPLIED_DECIMAL_MARK.get(separator, ""))
                texts = pc.if_else(
                    is_grouped, pc.replace_substring_regex(texts, separator, ""), texts
                )
        return texts


def read_angle(text: str) -> float:
    """Read degrees like 9,5 or 9°30'00"W; NaN if empty, and `ValueError` if they are none."""
    if _DECIMAL.fullmatch(text):
        return float(text)
    text = " ".join(text.lower().strip(_PADDING).replace("\N{MINUS SIGN}", "-").split())
    if text in _EMPTY:
        return np.nan
    if not (match := _ANGLE.fullmatch(text)):
        return float(text.replace(",", "."))
    before, *fields, after = match.groups()
    degrees, minutes, seconds = (float((field or "0").replace(",", ".")) for field in fields)
    # In 9d30m15s the last letter may mean seconds or south.
    if max(minutes, seconds) > 60 or (after == "s" and "m" in text):
        raise ValueError(text)
    sign = -1 if {before, after} & {"-", "s", "w"} else 1
    return sign * (degrees + minutes / 60 + seconds / 3600)


def check_shape(steps: int, stations: int, name: str) -> None:
    """Refuse a table of too many stations or values."""
    if stations > MAX_STATIONS:
        raise RadcopError(
            f"{name} has over {MAX_STATIONS:,} stations, which is the limit; open one region at a "
            "time, or name the column of the ids in ",
            GAUGE_COLUMNS,
        )
    if steps * stations > MAX_VALUES:
        raise RadcopError(
            f"{name} spans {steps * stations:,} values or more, over the limit of {MAX_VALUES:,}; "
            "check its times, or open fewer years or stations at once"
        )


def check_bytes(size: int, limit: int, name: str) -> None:
    """Refuse a file that unpacks to too much."""
    if size > limit:
        raise RadcopError(
            f"{name} unpacks to more than the limit of {limit / 2**30:g} GiB; "
            "split it, or save it as Parquet"
        )


def rows_per_block(width: int) -> int:
    """Return how many rows make a block."""
    return max(1, CELLS_PER_BLOCK // max(width, 4))


def plain(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Undo chunks and dictionaries, and give all text one type."""
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    is_typed = pa.types.is_primitive(cells.type) and cells.type not in (pa.null(), pa.bool_())
    return cells if is_typed else as_text(cells)


def as_text(cells: pa.Array) -> pa.Array:
    """Convert cells of any type to text, with empty text for missing ones."""
    if cells.type == pa.string() and not cells.null_count:
        return cells
    try:
        return cells.cast(pa.string()).fill_null("")
    except pa.ArrowException:
        return pa.array(["" if cell is None else str(cell) for cell in cells.to_pylist()])


def as_rows(columns: Sequence[pa.Array]) -> list[list[str]]:
    """Return a few rows as text."""
    return [list(row) for row in zip(*(as_text(c).to_pylist() for c in columns), strict=True)]


def clean(text: str) -> str:
    """Free a heading or an id of padding and invisible marks."""
    if not text.isascii():
        # macOS writes an umlaut as two characters, which would not match the same id elsewhere.
        text = re.sub("[\ufeff\u200b-\u200f]", "", unicodedata.normalize("NFC", text))
    text = " ".join(text.split())
    match = _QUOTED.fullmatch(text)
    return match[match.lastindex or 0].strip() if match else text


def is_blank(cells: pa.Array) -> NDArray[np.bool_]:
    """Mark the cells that hold nothing."""
    if cells.type != pa.string():
        return cells.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
    blank = pc.or_(pc.equal(pc.binary_length(cells), 0), pc.utf8_is_space(cells))
    return blank.to_numpy(zero_copy_only=False)


def _factorize(cells: pa.Array) -> tuple[pa.Array, NDArray[np.int32]]:
    """Return the distinct cells in the order they appear, and each cell's place among them."""
    encoded = cells.dictionary_encode(null_encoding="encode")
    return encoded.dictionary, encoded.indices.to_numpy()
