"""What quality control found: the log of removals, and findings as a table, variables or text."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.errors import listed
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.options import QC
from radcop_dask.preprocess.collocation import on_own_intervals
from radcop_dask.preprocess.geometry import gauge_points
from radcop_dask.preprocess.spikes import Limits
from radcop_dask.qc.buddies import Buddies

RADAR = "(radar)"

_COLUMNS = ["station", "test", "count", "first", "last"]
_TYPES: dict[str, object] = {"station": object, "test": np.int8, "count": np.int64}
_TYPES |= dict.fromkeys(("first", "last"), "datetime64[ns]")


class Fault(IntEnum):
    """What a test finds. The numbers are stored, so they never change."""

    MISSING_MARKER = 1
    NEGATIVE = 2
    OUTSIDE_GRID = 3
    IMPOSSIBLE = 4
    STUCK_AT_CONSTANT = 5
    STUCK_AT_ZERO = 6
    DRY_UNDER_RADAR_RAIN = 7
    UNCONFIRMED_HIGH = 8
    IN_BLIND_CELL = 9
    BELOW_WET_THRESHOLD = 10
    RADAR_SPIKE = 11
    RADAR_IMPOSSIBLE = 12
    BLIND_CELLS = 13

    @property
    def label(self) -> str:
        """The name that users see."""
        return self.name.lower()


_REPLACED = "left out of the fit, and replaced by the neighbours' median in the output"
_EXPLANATIONS = {
    Fault.MISSING_MARKER: "markers such as -999; read as missing",
    Fault.NEGATIVE: "negative values; read as missing",
    Fault.OUTSIDE_GRID: "the gauge is outside the radar grid; left out",
    Fault.IMPOSSIBLE: "more than the world record for the step; removed",
    Fault.STUCK_AT_CONSTANT: "the gauge repeats the same amount for many steps; removed",
    Fault.STUCK_AT_ZERO: "the gauge stayed dry while its neighbours repeatedly had rain; removed",
    Fault.DRY_UNDER_RADAR_RAIN: (
        "the gauge stayed dry while its radar cell repeatedly had rain; removed"
    ),
    Fault.UNCONFIRMED_HIGH: "values far above both the neighbouring gauges and the radar; removed",
    Fault.IN_BLIND_CELL: (
        "the radar misses nearly all rain in the gauge's cell; the gauge is used, but is not "
        "compared with that cell"
    ),
    Fault.BELOW_WET_THRESHOLD: "values above 0 and below the wet threshold; count as dry",
    Fault.RADAR_SPIKE: f"single cells far above all their neighbours; {_REPLACED}",
    Fault.RADAR_IMPOSSIBLE: f"more than the world record for the step; {_REPLACED}",
    Fault.BLIND_CELLS: "cells that miss nearly all the rain of the gauges near them; flagged",
}
# The reader or the alignment has reported these, or they are no fault.
_ROUTINE = {Fault.MISSING_MARKER, Fault.NEGATIVE, Fault.OUTSIDE_GRID, Fault.BELOW_WET_THRESHOLD}


class Finding(NamedTuple):
    """So many values of a station, or of the radar, from one interval end to another."""

    station: str
    test: Fault
    values: int
    first: np.datetime64
    last: np.datetime64


class _Entry(NamedTuple):
    test: Fault
    gauge: int
    times: NDArray[np.datetime64]


class QCLog:
    """Gauges, with a log of every value that was removed from them.

    The given gauges stay whole: they are copied at the first removal.
    """

    def __init__(self, gauges: xr.DataArray) -> None:
        self.gauges = gauges
        self.limits = Limits.of(gauges)
        self.buddies = Buddies.of(gauge_points(gauges))
        self._entries: list[_Entry] = []
        self._is_copy = False

    @property
    def values(self) -> Floats:
        """What is left, on `(time, gauge)`."""
        return self.gauges.values

    @property
    def times(self) -> NDArray[np.datetime64]:
        """The interval ends."""
        return self.gauges.indexes["time"].values

    def remove_period(self, test: Fault, gauge: int, first: int, last: int) -> None:
        """Remove a gauge's values from one step to another, as one finding."""
        valid = ~np.isnan(self.values[first : last + 1, gauge])
        self._remove(test, gauge, first + np.flatnonzero(valid))

    def remove_values(self, test: Fault, steps: Integers, gauges: Integers) -> None:
        """Remove single values, given in the order of time, as one finding a gauge."""
        order = np.argsort(gauges, kind="stable")
        affected, starts = np.unique(gauges[order], return_index=True)
        for gauge, own in zip(affected, np.split(steps[order], starts)[1:], strict=True):
            self._remove(test, gauge, own)

    def on_steps_of(self, other: xr.DataArray) -> Self:
        """Return a new log, with the values and entries of the intervals that hold some steps."""
        subset = object.__new__(type(self))
        subset.limits, subset.buddies = self.limits, self.buddies
        subset.gauges, subset._is_copy, subset._entries = (
            on_own_intervals(self.gauges, other),
            False,
            [],
        )
        steps = subset.gauges.indexes["time"]
        for entry in self._entries:
            if (kept := steps.get_indexer(entry.times) >= 0).any():
                subset._entries.append(entry._replace(times=entry.times[kept]))
        return subset

    def findings(self) -> list[Finding]:
        """Return a finding for each entry of the log."""
        stations = self.gauges["station"].values
        return [
            Finding(str(stations[gauge]), test, len(times), times[0], times[-1])
            for test, gauge, times in self._entries
        ]

    def _remove(self, test: Fault, gauge: int, steps: Integers) -> None:
        if not len(steps):
            return
        if not self._is_copy:
            self.gauges, self._is_copy = self.gauges.copy(data=self.values.copy()), True
        self.values[steps, gauge] = np.nan
        self._entries.append(_Entry(test, gauge, self.times[steps]))


def as_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """Return the table that users get, by test, station and time."""
    table = _typed(findings)
    table["explanation"] = table["test"].map(_EXPLANATIONS).astype(object)
    table["test"] = table["test"].map({fault: fault.label for fault in Fault}).astype(object)
    return table


def by_test(table: pd.DataFrame) -> Iterator[tuple[str, int, list[str], str]]:
    """Yield each test, its count, its stations from the most values on, and its explanation."""
    for test, rows in table.groupby("test", sort=False):
        counts = rows.groupby("station")["count"].sum().sort_values(ascending=False, kind="stable")
        yield test, int(counts.sum()), counts.index.tolist(), rows["explanation"].iloc[0]


def as_variables(findings: list[Finding]) -> dict[str, xr.Variable]:
    """Label the findings for a model. Without any, there is no variable."""
    if not findings:
        return {}
    table = _typed(findings)
    variables = {
        f"finding_{name}": xr.Variable("finding", table[name].to_numpy()) for name in table
    }
    variables["finding_test"].attrs = {
        "flag_values": [fault.value for fault in Fault],
        "flag_meanings": " ".join(fault.label for fault in Fault),
    }
    return variables


def read_findings(model: xr.Dataset) -> list[Finding]:
    """Undo `as_variables`."""
    if "finding_test" not in model:
        return []
    rows = zip(*(model[f"finding_{name}"].values for name in _COLUMNS), strict=True)
    return [Finding(str(at), Fault(test), int(count), *span) for at, test, count, *span in rows]


def totals(findings: Iterable[Finding]) -> dict[str, dict[str, int]]:
    """Count the values of each test and station that are worth a warning."""
    counts: dict[str, dict[str, int]] = {}
    for station, test, values, *_ in sorted(findings, key=lambda each: (each.test, each.station)):
        if test not in _ROUTINE:
            stations = counts.setdefault(test.label, {})
            stations[station] = stations.get(station, 0) + values
    return counts


def in_brief(findings: Iterable[Finding]) -> str:
    """Sum the findings up in one line, which is empty if none is worth a warning."""
    summaries = [
        f"{sum(stations.values()):,} {test}"
        + ("" if RADAR in stations else f" at {listed(list(stations))}")
        for test, stations in totals(findings).items()
    ]
    if not summaries:
        return ""
    found = "; ".join(summaries)
    return (
        f"quality control found {found}. `radcop check` explains each finding, and "
        f"{QC.negated.flag} keeps these values"
    )


def _typed(findings: Iterable[Finding]) -> pd.DataFrame:
    table = pd.DataFrame(list(findings), columns=_COLUMNS).astype(_TYPES)
    return table.sort_values(["test", "station", "first"], ignore_index=True)
