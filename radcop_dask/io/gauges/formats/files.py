"""A file's bytes or text, wherever it is stored and however it is packed or encoded."""

import codecs
import functools
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import IO

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.gauges import tables
from radcop_dask.io.gauges.headings import role_of
from radcop_dask.io.sources import decompressed, wrap_read_errors
from radcop_dask.options import GAUGE_ENCODING

_ENDINGS = re.compile(r"(\.[a-z][a-z0-9]{1,6}){1,2}$", re.IGNORECASE)

_BLOCK_CHARACTERS = 8 * 2**20
_LINES_IN_A_CELL = 100
_UNDECODED = re.compile(r"[\udc80-\udcff]+")
# In Western text, letters beyond ASCII come singly or in pairs, and these signs hardly at all.
_NOT_WESTERN = re.compile(
    r"[\udcc0-\udcff]{3}|[A-Za-z][\udc84\udc94\udcb3][a-z]|[\udc81-\udc83\udc86-\udc8b\udc8d-\udc90"
    r"\udc98\udc9a\udc9d-\udc9f\udca1\udca2\udca4-\udca6\udca8\udcac\udcaf\udcb8\udcb9\udcbc-\udcbf]"
    # Asian code pages take two bytes for a sign, some of which pass for UTF-8 by chance.
    r"|[\udca1-\udcff]{4}|(?<![A-Za-z\udc80-\udcff])[\udcb0-\udcff][\udca1-\udcff](?![A-Za-z])"
    r"|[\udc80-\udcff][\x80-\ud7ff]|[\x80-\ud7ff][\udc80-\udcff]|([\udc8c-\udc9c][@-~\udc80-\udcff]){2}"
)
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}


@dataclass(frozen=True)
class File:
    """A path, a URL or a member of an archive. `depth` counts the archives around it."""

    name: str
    open_stored: Callable[[], AbstractContextManager[IO[bytes]]]
    depth: int = 0

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the decompressed content, and name the file in any fault while it is open."""
        with wrap_read_errors(self.name), self.open_stored() as stored:
            yield decompressed(stored)

    @functools.cached_property
    def head(self) -> bytes:
        """The first bytes of the content."""
        with self.open() as stream:
            return stream.read(4096)

    @functools.cached_property
    def opening(self) -> str:
        """The first characters that are not blank, decoded well enough to tell a format."""
        encoding = _marked_encoding(self.head) or _unmarked_encoding(self.head)
        return self.head.decode(encoding, "replace").lstrip()

    @property
    def base_name(self) -> str:
        """The name without its folders."""
        return re.split(r"[/\\]", self.name)[-1]

    @property
    def own_name(self) -> str:
        """A single gauge's id: from a folder such as station=007, or the name without endings."""
        folders = re.findall(r"[/\\](\w+)=([^/\\]+)(?=[/\\])", self.name)
        ids = [value for key, value in folders if role_of(key) == "station"]
        return ids[-1] if ids else _ENDINGS.sub("", self.base_name)


class TextReader:
    """Reads lines and blocks of lines. Bytes that are not UTF-8 are taken as Western European.

    That can misspell ids, but never numbers.
    """

    def __init__(self, stream: IO[str], name: str) -> None:
        self._stream, self._name = stream, name
        self.has_odd_letters = False

    def lines(self, count: int) -> list[str]:
        """Read up to so many lines."""
        return [
            self._finish_decoding(line) for line in itertools.islice(iter(self._line, ""), count)
        ]

    def blocks(self) -> Iterator[str]:
        """Read the rest in blocks that end with a line, and outside of quotes if possible."""
        size = 0
        while block := self._stream.read(_BLOCK_CHARACTERS):
            texts = [block, self._line()]
            quotes = sum(text.count('"') for text in texts if '"' in text)
            while quotes % 2 and texts[-1] and len(texts) < _LINES_IN_A_CELL:
                texts.append(self._line())
                quotes += texts[-1].count('"')
            block = self._finish_decoding("".join(texts))
            tables.check_bytes(size := size + len(block), tables.MAX_TEXT_BYTES, self._name)
            yield block if block.endswith("\n") else block + "\n"

    def _line(self) -> str:
        line = self._stream.readline(tables.MAX_LINE_CHARACTERS + 1)
        if len(line) > tables.MAX_LINE_CHARACTERS:
            raise RadcopError(
                f"{self._name} has a line over the limit of {tables.MAX_LINE_CHARACTERS:,} "
                "characters; check that it is a table"
            )
        return line

    def _finish_decoding(self, text: str) -> str:
        """Refuse binary content, and decode the bytes that were not UTF-8."""
        if "\0" in text:
            raise RadcopError(
                f"{self._name} is not a text table; give CSV, Excel, Parquet or NetCDF, or set ",
                GAUGE_ENCODING,
            )
        if text.isascii():
            return text
        try:
            text.encode()
        except UnicodeEncodeError:
            self.has_odd_letters |= bool(_NOT_WESTERN.search(text))
            return _UNDECODED.sub(_as_western, text)
        return text

    def warn_of_odd_letters(self) -> None:
        """Point out that the text was in another code page."""
        if self.has_odd_letters:
            warnings.warn(
                f"{self._name} is neither UTF-8 nor Latin-1, so ids may be misspelled; "
                f"set {GAUGE_ENCODING}, or save it as UTF-8",
                RadcopWarning,
                stacklevel=2,
            )


@contextmanager
def open_text(file: File, stated: str | None) -> Iterator[TextReader]:
    """Open a file as text. A byte-order mark goes before a stated encoding."""
    marked = _marked_encoding(file.head)
    encoding = marked or stated or _unmarked_encoding(file.head)
    is_guess = encoding.startswith("utf-8") and (marked or not stated)
    with file.open() as stream:
        try:
            errors = "surrogateescape" if is_guess else "strict"
            yield TextReader(io.TextIOWrapper(stream, encoding, errors), file.name)
        except UnicodeError as error:
            raise RadcopError(
                f"{file.name} is not complete text in {encoding}; set ",
                GAUGE_ENCODING,
                " to its encoding",
            ) from error


def read_lines(file: File, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, with their numbers."""
    with open_text(file, encoding) as text:
        lines = (line for block in text.blocks() for line in block.split("\n")[:-1])
        yield from ((number, line) for number, line in enumerate(lines, 1) if line.strip(" \t\x1a"))
        text.warn_of_odd_letters()


def _marked_encoding(head: bytes) -> str | None:
    return next((name for marks, name in _BYTE_ORDER_MARKS.items() if head.startswith(marks)), None)


def _unmarked_encoding(head: bytes) -> str:
    for encoding, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if zeros.count(0) > 0.6 * len(zeros):
            return encoding
    return "utf-8"


def _as_western(run: re.Match[str]) -> str:
    return run[0].encode(errors="surrogateescape").decode("cp1252", "replace")
