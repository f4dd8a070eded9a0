"""Run-length encoding of rain series, which shrinks a typical cube to a seventh.

A wet value stands for itself, `-n` for n dry steps and `-n - 0.5` for n missing ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from radcop_dask.numerics.arrays import Floats, Integers, kernel_input
from radcop_dask.numerics.compiled import ONE, borrowing_helper, borrowing_kernel
from radcop_dask.numerics.wet import float32_at_least

_LONGEST_RUN = 2**22  # With 0.5 added, it is still exact in float32.
_DRY, _MISSING = np.float32(-1), np.float32(-1.5)
# The codes that these cells are writing stay in the processor's first cache.
_CELLS_AT_ONCE = 256


class Runs(NamedTuple):
    """The series of some cells, end to end. Cell `i` has `codes[starts[i]:starts[i + 1]]`."""

    codes: Floats
    starts: Integers

    def to_bytes(self) -> bytes:
        """Serialise the codes, after the count for each cell."""
        counts, codes = np.diff(self.starts).astype("<u4"), np.ascontiguousarray(self.codes, "<f4")
        return b"".join([counts.data, codes.data])

    @classmethod
    def from_bytes(cls, content: bytes, cells: int) -> "Runs":
        """Undo `to_bytes`."""
        starts = np.zeros(cells + 1, np.uint32)
        np.cumsum(np.frombuffer(content, "<u4", cells), out=starts[1:])
        return cls(np.frombuffer(content, "<f4", offset=4 * cells), starts)


def encode(maps: Floats, lowest: float) -> Runs:
    """Encode `maps (time, y, x)` with cells in row order. Values below `lowest` become dry."""
    series, least = kernel_input(maps, np.float32).reshape(len(maps), -1), float32_at_least(lowest)
    counts, starts = np.ones(series.shape[1], np.int32), np.zeros(series.shape[1] + 1, np.uint32)
    _count_codes(series, least, counts)
    np.cumsum(counts, dtype=np.uint32, out=starts[1:])
    codes = np.empty(starts[-1], np.float32)
    _encode(series, least, np.flatnonzero(counts > 1).astype(np.uint32), starts.copy(), codes)
    return Runs(codes, starts)


def join(periods: Sequence[Runs], rows: slice, width: int, across: Sequence[slice]) -> list[Runs]:
    """Join periods that follow each other: one result for each run of columns of some rows."""
    first, end = rows.start * width, rows.stop * width
    starts = np.stack([period.starts[first : end + 1] for period in periods])
    codes = [period.codes[own[0] : own[-1]] for period, own in zip(periods, starts, strict=True)]
    firsts = np.cumsum([0, *map(len, codes[:-1])]) - starts[:, 0]
    band, cells = np.concatenate(codes), np.arange(end - first).reshape(-1, width)
    counts = np.diff(starts).sum(axis=0)
    joined = []
    for columns in across:
        own = cells[:, columns].ravel()
        room, new_starts = (
            np.empty(counts[own].sum(), np.float32),
            np.zeros(len(own) + 1, np.uint32),
        )
        _join(band, starts, firsts, own, room, new_starts)
        joined.append(Runs(room[: new_starts[-1]], new_starts))
    return joined


def decode(runs: Runs, cells: Integers, series: Floats, rows: Integers, first: int) -> None:
    """Write some cells into `rows` of `series (cell, time)`, which is 0, from step `first` on."""
    _decode(kernel_input(runs.codes, np.float32), runs.starts, cells, series, rows, first)


@borrowing_helper
def _code(value: np.float32, lowest: np.float32) -> np.float32:
    """Return the code of one step alone."""
    return value if value >= lowest else _MISSING if np.isnan(value) else _DRY


@borrowing_kernel
def _count_codes(series: Floats, lowest: np.float32, counts: Integers) -> None:
    """Add to each cell's count the codes that begin after the first step."""
    for step in range(1, len(series)):
        before, line = series[step - 1], series[step]
        for cell in range(len(line)):
            code = _code(line[cell], lowest)
            counts[cell] += (code >= lowest) | (code != _code(before[cell], lowest))


@borrowing_kernel
def _encode(
    series: Floats, lowest: np.float32, varying: Integers, places: Integers, codes: Floats
) -> None:
    """Write each cell's codes from its place on. Only the `varying` cells have more than one."""
    for cell in range(series.shape[1]):
        codes[places[cell]] = _code(series[0, cell], lowest) - np.float32(len(series) - 1)
    for first in range(0, len(varying), _CELLS_AT_ONCE):
        cells = varying[first : first + _CELLS_AT_ONCE]
        for cell in cells:
            codes[places[cell]] = _code(series[0, cell], lowest)
        for step in range(1, len(series)):
            before, line = series[step - 1], series[step]
            for index in range(len(cells)):
                cell = cells[index]
                code = _code(line[cell], lowest)
                if code >= lowest or code != _code(before[cell], lowest):
                    places[cell] += 1
                    codes[places[cell]] = code
                else:
                    codes[places[cell]] -= ONE


@borrowing_kernel
def _join(
    codes: Floats,
    starts: Integers,
    firsts: Integers,
    cells: Integers,
    joined: Floats,
    new_starts: Integers,
) -> None:
    end = 0
    for index in range(len(cells)):
        for period in range(len(starts)):
            first = firsts[period] + starts[period, cells[index]]
            if end > new_starts[index] and _are_one_run(joined[end - 1], codes[first]):
                joined[end - 1] += np.ceil(codes[first])
                first += 1
            for position in range(first, firsts[period] + starts[period, cells[index] + 1]):
                joined[end] = codes[position]
                end += 1
        new_starts[index + 1] = end


@borrowing_helper
def _are_one_run(code: float, following: float) -> bool:
    are_runs = following < 0 and -_LONGEST_RUN < code < 0
    return are_runs and code - np.ceil(code) == following - np.ceil(following)


@borrowing_kernel
def _decode(
    codes: Floats, starts: Integers, cells: Integers, series: Floats, rows: Integers, first: int
) -> None:
    for index in range(len(cells)):
        line, step = series[rows[index]], first
        for position in range(starts[cells[index]], starts[cells[index] + 1]):
            code = codes[position]
            length = 1 if code > 0 else int(-code)
            if code > 0:
                line[step] = code
            elif length != -code:
                for missing in range(step, step + length):
                    line[missing] = np.nan
            step += length
