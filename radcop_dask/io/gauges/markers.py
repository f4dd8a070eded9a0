"""Numbers that stand for no rain at all: markers of missing values, and negative ones."""

import contextlib
import json
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from radcop_dask.errors import RadcopWarning
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.records import Record
from radcop_dask.io.gauges.tables import rows_per_block
from radcop_dask.io.units import LARGEST_VALUE

UNREAD_ATTRIBUTE = "radcop_unread"

# 99.9 mm can fall in a day, and so is a marker only where the user says so.
_HIGH = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 32767, 65535)
_LOW = (-9, -9.9, -9.99, -99, -99.9, -99.99, -32768, *(-marker for marker in _HIGH))


class Unread:
    """Makes such numbers missing, and counts them by reason and station."""

    def __init__(self, options: GaugeOptions) -> None:
        self._options = options
        self._counts: dict[str, Counter[str]] = {"missing_marker": Counter(), "negative": Counter()}
        self._total = Counter[str]()
        self._stated: list[float] = []
        for text in options.missing:
            with contextlib.suppress(ValueError):
                self._stated.append(float(text.replace(",", ".")))

    def _inherit(self, attrs: Mapping[Any, Any]) -> None:
        """Carry on the counts of gauges that were read before."""
        with contextlib.suppress(AttributeError, KeyError, TypeError, ValueError):
            for reason, counts in json.loads(attrs[UNREAD_ATTRIBUTE]).items():
                self._counts[reason].update({str(k): int(v) for k, v in counts.items()})

    def remove(self, record: Record) -> None:
        """Blank the markers and negative values of a record, in place."""
        self._inherit(record.attrs)
        _, ids, cells = record.values
        stated = np.array(self._stated, np.float32)
        length = rows_per_block(len(ids))
        for first in range(0, len(cells), length):
            block = cells[first : first + length]
            is_odd = (block < 0) | (block >= min(_HIGH))
            for marker in stated:
                is_odd |= block.astype(np.float32, copy=False) == marker
            rows, columns = np.nonzero(is_odd)
            found = block[rows, columns].clip(-2 * LARGEST_VALUE, 2 * LARGEST_VALUE).astype("f4")
            is_high = np.isin(found, np.array(_HIGH, np.float32))
            if self._options.cumulative:
                is_high[is_high] = ~_lie_in_order(cells, first + rows[is_high], columns[is_high])
            is_marker = is_high | (np.abs(found) > LARGEST_VALUE)
            is_marker |= np.isin(found, np.array([*_LOW, *stated], np.float32))
            for reason, mask in zip(
                self._counts, (is_marker, ~is_marker & (found < 0)), strict=True
            ):
                block[rows[mask], columns[mask]] = np.nan
                counts = np.bincount(columns[mask])
                self._counts[reason].update(
                    {ids[c]: int(counts[c]) for c in np.flatnonzero(counts)}
                )
                self._total[reason] += int(mask.sum())

    def report(self, final_ids: Mapping[str, str]) -> dict[str, str]:
        """Warn once, and return the attribute that holds the counts, if there are any."""
        if total := self._total.total():
            message = (
                f"{total} negative gauge values or markers such as -999 are read as missing "
                f"(markers: {self._total['missing_marker']}, others: {self._total['negative']})"
            )
            warnings.warn(message, RadcopWarning, stacklevel=4)
        unread: dict[str, Counter[str]] = {}
        for reason, counts in self._counts.items():
            for station in counts.keys() & final_ids.keys():
                unread.setdefault(reason, Counter())[final_ids[station]] += counts[station]
        return {UNREAD_ATTRIBUTE: json.dumps(unread, sort_keys=True)} if unread else {}


def _lie_in_order(
    cells: NDArray[np.floating], rows: NDArray[np.intp], columns: NDArray[np.intp]
) -> NDArray[np.bool_]:
    """Mark where a counter merely passes through 999.9: from a little below to a little above."""
    in_order = np.zeros(len(rows), bool)
    for column in np.unique(columns):
        series, mine = cells[:, column], columns == column
        clear = np.flatnonzero((series >= 0) & ~np.isin(series.astype("f4"), np.array(_HIGH, "f4")))
        if len(clear):
            after = np.searchsorted(clear, rows[mine])
            before = series[clear[np.maximum(after - 1, 0)]]
            rise = series[rows[mine]] - before
            later = series[clear[np.minimum(after, len(clear) - 1)]]
            in_order[mine] = (np.abs(rise) < 100) & (
                (later > series[rows[mine]]) | (after == len(clear))
            )
    return in_order
