"""Gauges together with an account of every value that was taken from them."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.prepare.alignment import on_times
from radcop_dask.prepare.geometry import gauge_points
from radcop_dask.prepare.limits import Limits
from radcop_dask.prepare.quality.findings import Fault, Finding
from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.buddies import Buddies


class _Entry(NamedTuple):
    test: Fault
    gauge: int
    times: NDArray[np.datetime64]


class Ledger:
    """Removes values. The given gauges stay whole: they are copied at the first removal."""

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
        found, starts = np.unique(gauges[order], return_index=True)
        for gauge, own in zip(found, np.split(steps[order], starts)[1:], strict=True):
            self._remove(test, gauge, own)

    def on_steps_of(self, other: xr.DataArray) -> Self:
        """Go on in a new ledger, with the values and entries of some steps only."""
        part = object.__new__(type(self))
        part.limits, part.buddies = self.limits, self.buddies
        part.gauges, part._is_copy, part._entries = on_times(self.gauges, other), False, []
        steps = part.gauges.indexes["time"]
        for entry in self._entries:
            if (kept := steps.get_indexer(entry.times) >= 0).any():
                part._entries.append(entry._replace(times=entry.times[kept]))
        return part

    def findings(self) -> list[Finding]:
        """Return the account."""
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
