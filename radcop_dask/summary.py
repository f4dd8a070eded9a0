"""How results show themselves: as text in a terminal, and as HTML in a notebook."""

from collections.abc import Mapping
from html import escape
from typing import NamedTuple

import pandas as pd

_NUMBER = "{:.3f}".format


class Summary(NamedTuple):
    """A few named facts, and perhaps a table."""

    facts: Mapping[str, str]
    table: pd.DataFrame | None = None


class Summarised:
    """A result whose representations follow from its summary."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        facts, table = self._summary()
        width = max(map(len, facts)) + 1
        lines = [f"<radcop_dask.{type(self).__name__}>"]
        lines += [f"{name + ':':<{width}} {fact}" for name, fact in facts.items()]
        if table is not None:
            lines += ["", table.to_string(float_format=_NUMBER, na_rep="")]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        facts, table = self._summary()
        cell = 'style="text-align: left; white-space: pre-line"'
        rows = "".join(
            f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(fact)}</td></tr>"
            for name, fact in facts.items()
        )
        more = "" if table is None else table.to_html(float_format=_NUMBER, na_rep="", border=0)
        # The classes keep a notebook from typesetting a name with dollar signs as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><b>radcop_dask.{type(self).__name__}</b>'
            f"<table>{rows}</table>{more}</div>"
        )
