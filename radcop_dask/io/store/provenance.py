"""The record of which periods of a cube came from which inputs."""

import json
import posixpath
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import without_secrets
from radcop_dask.io.sources import origins
from radcop_dask.io.store.opening import INPUTS, PERIODS

Period = dict[str, Any]

# A live service adds a period with every append, and all readers load the record.
_MOST_PERIODS = 200
_MOST_FILES_OF_A_FOLDER, _MOST_SOURCES = 4, 12


def inputs_of(dataset: xr.Dataset, mode: str) -> Period:
    """Describe what a lazy cube is made from: its files, and digests of its model and gauges."""
    by_folder: dict[str, list[str]] = {}
    for name in map(without_secrets, origins(dataset)):
        by_folder.setdefault(posixpath.dirname(name), []).append(name)
    sources = [
        source
        for folder, names in by_folder.items()
        for source in (names if len(names) <= _MOST_FILES_OF_A_FOLDER else [f"{folder}/"])
    ]
    if len(sources) > _MOST_SOURCES:  # The radar comes first, and the gauges last.
        sources[_MOST_SOURCES // 2 : -_MOST_SOURCES // 2] = ["..."]
    return {"mode": mode, "sources": sources} | json.loads(dataset.attrs.get(INPUTS, "{}"))


def first_period(dataset: xr.Dataset) -> dict[str, str]:
    """Return the attribute of a new store."""
    ends = dataset.indexes.get("time")
    if not isinstance(ends, pd.DatetimeIndex):
        return {}
    return {PERIODS: json.dumps([_span(ends) | inputs_of(dataset, "write")])}


class Provenance:
    """The periods of a store that has the steps `stored`, and gets those of `given`."""

    def __init__(
        self, attrs: Mapping[str, Any], stored: pd.DatetimeIndex, given: pd.DatetimeIndex
    ) -> None:
        # Of an older store, only the first write's digests are known.
        unrecorded = [_span(stored) | json.loads(attrs.get(INPUTS, "{}"))]
        self._ends = stored.append(given[given > stored[-1]])
        self._inputs: list[Period] = []
        self._numbers = np.full(len(self._ends), -1)
        for period in json.loads(attrs[PERIODS]) if PERIODS in attrs else unrecorded:
            steps = self._ends.slice_indexer(*(pd.Timestamp(period.pop(k)) for k in _span(stored)))
            self.add(steps, period)

    def add(self, steps: slice, inputs: Period) -> None:
        """Record the inputs of the steps at these positions."""
        if inputs not in self._inputs:
            self._inputs.append(inputs)
        self._numbers[steps] = self._inputs.index(inputs)

    def attributes(self) -> dict[str, str]:
        """Return the record. Of too many periods, the first become one with what they share."""
        runs = np.split(np.arange(len(self._ends)), np.flatnonzero(np.diff(self._numbers)) + 1)
        periods = [
            _span(self._ends[run]) | self._inputs[self._numbers[run[0]]]
            for run in runs
            if self._numbers[run[0]] >= 0
        ]
        if (excess := len(periods) - _MOST_PERIODS) > 0:
            first, *others = periods[: excess + 1]
            shared = {k: v for k, v in first.items() if all(p.get(k) == v for p in others)}
            periods[: excess + 1] = [{"start": first["start"], "end": others[-1]["end"]} | shared]
        return {PERIODS: json.dumps(periods)}


def _span(ends: pd.DatetimeIndex) -> Period:
    return {"start": ends[0].isoformat(), "end": ends[-1].isoformat()}
