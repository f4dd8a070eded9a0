"""Local clocks, which skip an hour in spring and repeat one in autumn."""

import warnings
from datetime import tzinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.steps import describe_step
from radcop_dask.io.times import usual_step

STANDARD_TIME_CURE = (
    "if the logger keeps standard time, write gauge_timezone (--gauge-timezone) like +01:00"
)


def both_passes(
    stamps: pd.DatetimeIndex, zone: tzinfo | None, name: str
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Return UTC if each stamp is its hour's first pass, and if the second; NaT if skipped."""
    if stamps.tz is not None or zone is None:
        utc = stamps.tz_localize(None) if stamps.tz is None else stamps.tz_convert(None)
        return utc, utc
    one, other = (
        stamps.tz_localize(
            zone, ambiguous=np.full(len(stamps), is_summer), nonexistent="NaT"
        ).tz_convert(None)
        for is_summer in (True, False)
    )
    offsets = (stamps - one).dropna()
    if len(offsets) and (step := usual_step(stamps)) and (offsets.max() - offsets.min()) % step:
        raise RadcopError(
            f"the steps of {describe_step(step)} in {name} change their length with the clocks of "
            f"{zone}; write gauge_timezone (--gauge-timezone) as a fixed offset like +01:00"
        )
    # Ireland calls its winter time the shifted one.
    return one.where(one <= other, other), one.where(one > other, other)


class RepeatedHours:
    """Collects the readings in repeated hours, whose order in the file tells the passes apart."""

    def __init__(self, name: str, zone: tzinfo | None, station_count: int) -> None:
        self._name, self._zone = name, zone
        self._last_rows = np.full(station_count, -1)
        self._readings: list[pd.DataFrame] = []
        self._forward = self._backward = 0

    def add(
        self,
        rows: NDArray[np.intp],
        later_rows: NDArray[np.intp],
        columns: NDArray[np.intp],
        values: NDArray[np.floating],
    ) -> NDArray[np.bool_]:
        """Keep the readings of a block that have two possible rows, and mark them."""
        is_repeated = rows != later_rows
        self._follow(rows[~is_repeated & (rows >= 0)], columns[~is_repeated & (rows >= 0)])
        if is_repeated.any():
            kept = {"row": rows, "later": later_rows, "column": columns, "value": values}
            self._readings.append(pd.DataFrame({k: v[is_repeated] for k, v in kept.items()}))
        return is_repeated

    def _follow(self, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> None:
        """Count how often each station's time goes forward and back from row to row."""
        seen = np.flatnonzero(self._last_rows >= 0)
        rows, columns = np.append(self._last_rows[seen], rows), np.append(seen, columns)
        order = np.argsort(columns.astype(np.min_scalar_type(len(self._last_rows))), kind="stable")
        rows, is_last = rows[order], np.diff(columns[order], append=-1) != 0
        moves = np.diff(rows)[~is_last[:-1]]
        self._forward += int((moves > 0).sum())
        self._backward += int((moves < 0).sum())
        self._last_rows[columns[order][is_last]] = rows[is_last]

    def resolve(self, utc: pd.DatetimeIndex) -> pd.DataFrame:
        """Return the row, column and value of the readings that can be placed."""
        if not self._readings:
            return pd.DataFrame({"row": [], "column": [], "value": []}, dtype=int)
        readings = pd.concat(self._readings, ignore_index=True)
        if self._backward > self._forward:
            readings = readings[::-1]
        groups = readings.groupby(["row", "column"])["value"]
        counts = groups.transform("size")
        is_sorted = min(self._forward, self._backward) <= 0.1 * max(self._forward, self._backward)
        agree = groups.transform("nunique", dropna=False) == 1
        if (unclear := ~agree & ((counts > 2) | (not is_sorted))).any():
            raise RadcopError(
                f"the rows of {self._name} do not show which value is first in the hour that "
                f"{self._zone} repeats at {utc[readings['row'][unclear].iloc[0]]} UTC; "
                "list each once and in order, or write the times with their offset"
            )
        if len(lone := readings[counts == 1].dropna()):
            warnings.warn(
                f"{len(lone)} values of {self._name} lie in an hour that {self._zone} repeats, "
                f"as at {utc[lone['row'].iloc[0]]} UTC, but are there only once and so are read as "
                f"missing; {STANDARD_TIME_CURE}",
                RadcopWarning,
                stacklevel=2,
            )
        rows = readings["row"].where(groups.cumcount() == 0, readings["later"])
        return readings.assign(row=rows)[counts > 1]
