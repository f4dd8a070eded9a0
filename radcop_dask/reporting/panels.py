"""The elements of the page: sections, their tables, and the pictures embedded in them."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.figure import Figure

from radcop_dask.errors import RadcopError

_INCHES, _DPI = (4.1, 3.2), 135


class Panel(NamedTuple):
    """A PNG in base64, or else the reason why there is none."""

    caption: str
    png: str = ""
    reason: str = ""


class Table(NamedTuple):
    """Cells as text. With a `summary`, the table is folded away under it."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    summary: str = ""
    text_columns: Sequence[int] = (0,)


class Section(NamedTuple):
    """A title, a text on how to read the section, and its pictures and tables."""

    title: str
    text: str
    panels: Sequence[Panel] = ()
    tables: Sequence[Table] = ()


def draw(
    caption: str,
    plot: Callable[..., object],
    *arguments: Any,
    margins: tuple[float, float] = (0.17, 0.19),
    **options: Any,
) -> Panel:
    """Call a function of `radcop_dask.plot` on a figure of its own.

    The left and right `margins` are fixed, since a layout engine would double the time.
    """
    with matplotlib.style.context(["default", {"font.size": 8.5}]), warnings.catch_warnings():
        # A name with glyphs that the font lacks is still complete in the caption and the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(_INCHES)
        ax = figure.add_axes((margins[0], 0.14, 1 - sum(margins), 0.83))
        try:
            plot(*arguments, ax=ax, **options)
        except RadcopError as error:
            return Panel(caption, reason=str(error))
        figure.savefig(picture := io.BytesIO(), dpi=_DPI, metadata={"Software": None})
    return Panel(caption, base64.b64encode(picture.getvalue()).decode())


def format_number(value: float, form: str = ".3f") -> str:
    """Format a number for a table. NaN gives an empty cell."""
    return "" if value != value else format(value, form).replace("%", " %")


def format_option(value: object) -> str:
    """Format an option's value for a reader."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, list):
        return ", ".join(map(str, value)) or "none"
    return "none" if value is None else str(value)
