"""Numbers and angles as tables spell them."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.gauges.tables import Table, as_text, factorize

_EMPTY = ["", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "null", "none"]
_EMPTY += ["nil", "missing", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "?", r"\n"]
_PADDING = " \t\"'\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{ZERO WIDTH SPACE}"
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_GAP = "[ '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}]"
# Thousands separators that cannot be decimal marks, and the numbers that show it.
_GROUPED = {
    _GAP: rf"^[+-]?\d{{1,3}}({_GAP}\d{{3}})+([.,]\d*)?$",
    ",": r"^[+-]?\d{1,3}(,\d{3})+(\.\d*|,\d{3})$",
    r"\.": r"^[+-]?\d{1,3}(\.\d{3})+(,\d*|\.\d{3})$",
}
_DECIMAL_MARK_BESIDE = {",": ".", r"\.": ","}
_DOUBTFUL = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_PART = r"(\d+(?:[.,]\d+)?)"
# Any other sign between two numbers may be a decimal mark, as in 8'53 or 8·53.
_DEGREES = r" *[d°º\N{RING ABOVE}: ] *"
_MINUTES = (
    r" *[m'`\N{PRIME}\N{ACUTE ACCENT}\N{LEFT SINGLE QUOTATION MARK}"
    r"\N{RIGHT SINGLE QUOTATION MARK}: ] *"
)
_ANGLE = re.compile(
    rf"([nsew+-]?) ?{_PART}(?:{_DEGREES}{_PART}(?:{_MINUTES}{_PART})?)?(?:[^\w+-]|º)*([nsew]?)"
)


class NumberReader:
    """Reads a table's numbers block by block. `finish` judges its decimal marks as a whole.

    Cells that are among `markers` become infinite, and so count as markers later.
    """

    def __init__(self, table: Table, markers: Sequence[str] = (), dtype: str = "float64") -> None:
        self._table, self._dtype = table, dtype
        self._markers = pa.array(markers, pa.string())
        self._clear_marks: set[str] = set()
        self._doubts: dict[str, RadcopError] = {}

    def read(
        self, rows: NDArray[np.int64], columns: Sequence[pa.Array], headings: Sequence[str]
    ) -> NDArray[np.floating]:
        """Return the numbers on (column, row)."""
        if all(pa.types.is_integer(c.type) or pa.types.is_floating(c.type) for c in columns):
            with np.errstate(over="ignore"):
                return np.array([c.to_numpy(zero_copy_only=False) for c in columns], self._dtype)
        # Gauges repeat few values, so each spelling is read once.
        written, places = factorize(pa.concat_arrays([as_text(cells) for cells in columns]))

        def error(is_wrong: pa.Array, problem: str) -> RadcopError:
            code = pc.index(is_wrong, True).as_py()
            column, row = divmod(int((places == code).argmax()), len(rows))
            cell = written[code].as_py()[:40]
            return self._table.error(rows[row], f"{cell!r} under {headings[column]!r} {problem}")

        texts = self._without_grouping(written)
        is_doubtful = pc.match_substring_regex(texts, _DOUBTFUL)
        for mark in ".,":
            has_mark = pc.match_substring(texts, mark)
            if pc.any(pc.and_not(has_mark, is_doubtful)).as_py():
                self._clear_marks.add(mark)
            if (
                mark not in self._doubts
                and pc.any(doubted := pc.and_(has_mark, is_doubtful)).as_py()
            ):
                self._doubts[mark] = error(
                    doubted, "may have a decimal mark or a thousands separator; "
                    "write all numbers like 1234.5"
                )  # fmt: skip
        texts = pc.replace_substring(texts, ",", ".")
        is_number = pc.or_(pc.match_substring_regex(texts, _NUMBER), pc.equal(texts, "nan"))
        if not pc.all(is_number).as_py():
            raise error(
                pc.invert(is_number),
                "is not a number; write it like 1.5, or list it in gauge_missing "
                "(--gauge-missing) if it marks a missing value",
            )
        with np.errstate(over="ignore"):
            numbers = texts.cast(pa.float64()).to_numpy().astype(self._dtype)
        return numbers[places].reshape(len(columns), len(rows))

    def finish(self) -> None:
        """Refuse 1,234 unless the decimal mark is clearly a comma, and 1.234 if it is."""
        if "," in self._doubts and self._clear_marks != {","}:
            raise self._doubts[","]
        if "." in self._doubts and self._clear_marks == {","}:
            raise self._doubts["."]

    def _without_grouping(self, written: pa.Array) -> pa.Array:
        texts = pc.utf8_trim(pc.utf8_lower(written), _PADDING)
        texts = pc.if_else(pc.is_in(texts, self._markers), "inf", texts)
        texts = pc.if_else(pc.is_in(texts, pa.array(_EMPTY)), "nan", texts)
        texts = pc.replace_substring(texts, "\N{MINUS SIGN}", "-")
        for separator, pattern in _GROUPED.items():
            if pc.any(is_grouped := pc.match_substring_regex(texts, pattern)).as_py():
                self._clear_marks.update(_DECIMAL_MARK_BESIDE.get(separator, ""))
                texts = pc.if_else(
                    is_grouped, pc.replace_substring_regex(texts, separator, ""), texts
                )
        return texts


def read_angle(text: str) -> float:
    """Read degrees like 9,5 or 9°30'00"W; NaN if empty, and `ValueError` if they are none."""
    text = " ".join(text.lower().strip(_PADDING).replace("\N{MINUS SIGN}", "-").split())
    if text in _EMPTY:
        return np.nan
    if not (match := _ANGLE.fullmatch(text)):
        return float(text.replace(",", "."))
    before, *parts, after = match.groups()
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
    # In 9d30m15s the last letter may mean seconds or south.
    if max(minutes, seconds) > 60 or (after == "s" and "m" in text):
        raise ValueError(text)
    sign = -1 if {before, after} & {"-", "s", "w"} else 1
    return sign * (degrees + minutes / 60 + seconds / 3600)
