"""The parts of the page: sections, their tables, and pictures that are embedded in them."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.figure import Figure

from radcop_dask.errors import RadcopError

_INCHES, _DOTS_AN_INCH = (4.1, 3.2), 135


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
    """A title, how to read what follows, and that."""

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
        # A name in another script still stands whole in the caption and the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(_INCHES)
        ax = figure.add_axes((margins[0], 0.14, 1 - sum(margins), 0.83))
        try:
            plot(*arguments, ax=ax, **options)
        except RadcopError as error:
            return Panel(caption, reason=str(error))
        figure.savefig(picture := io.BytesIO(), dpi=_DOTS_AN_INCH, metadata={"Software": None})
    return Panel(caption, base64.b64encode(picture.getvalue()).decode())


def number(value: float, form: str = ".3f") -> str:
    """Spell a number in a table, where a missing one is empty."""
    return "" if value != value else format(value, form).replace("%", " %")
