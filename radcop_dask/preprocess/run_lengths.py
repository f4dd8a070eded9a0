"""Run-length encoding of rain series, which shrinks a typical cube to a seventh.

A wet value stands for itself, `-n` for n dry steps and `-n - 0.5` for n missing ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import helper, kernel

_LONGEST_RUN = 2**22  # With 0.5 added, it is still exact in float32.


class Runs(NamedTuple):
    """The series of some cells, end to end. Cell `i` has `codes[starts[i]:starts[i + 1]]`."""

    codes: Floats
    starts: Integers

    def to_bytes(self) -> bytes:
        """Serialise the codes, after the count for each cell."""
        return np.diff(self.starts).astype("<u4").tobytes() + self.codes.astype("<f4").tobytes()

    @classmethod
    def from_bytes(cls, content: bytes, cells: int) -> "Runs":
        """Undo `to_bytes`."""
        starts = np.zeros(cells + 1, np.uint32)
        np.cumsum(np.frombuffer(content, "<u4", cells), out=starts[1:])
        return cls(np.frombuffer(content, "<f4", offset=4 * cells), starts)


def encode(maps: Floats, lowest: float) -> Runs:
    """Encode `maps (time, y, x)` with cells in row order. Values below `lowest` become dry."""
    series = np.ascontiguousarray(maps, np.float32).reshape(len(maps), -1)
    return Runs(*_encode(series, lowest))


def join(periods: Sequence[Runs], rows: slice, width: int, across: Sequence[slice]) -> list[Runs]:
    """Join periods that follow each other: one result for each run of columns of some rows."""
    first, end = rows.start * width, rows.stop * width
    starts = np.stack([period.starts[first : end + 1] for period in periods])
    codes = [period.codes[own[0] : own[-1]] for period, own in zip(periods, starts, strict=True)]
    firsts = np.cumsum([0, *map(len, codes[:-1])]) - starts[:, 0]
    band, cells = np.concatenate(codes), np.arange(end - first).reshape(-1, width)
    return [Runs(*_join(band, starts, firsts, cells[:, columns].ravel())) for columns in across]


def decode(runs: Runs, cells: Integers, series: Floats, rows: Integers, first: int) -> None:
    """Write some cells into `rows` of `series (cell, time)`, which is 0, from step `first` on."""
    _decode(runs.codes, runs.starts, cells, series, rows, first)


@helper
def _append(codes: Floats, start: int, end: int, code: float) -> int:
    """Add a code to a cell's `codes[start:end]`, or lengthen its last run. Return the new end."""
    if code < 0 and end > start and -_LONGEST_RUN < codes[end - 1] < 0:
        steps = np.ceil(code)
        if codes[end - 1] - np.ceil(codes[end - 1]) == code - steps:
            codes[end - 1] += steps
            return end
    codes[end] = code
    return end + 1


@kernel
def _encode(series: Floats, lowest: float) -> tuple[Floats, Integers]:
    steps, cells = series.shape
    # Most cells of a block are dry or missing throughout, which these vectorised counts show.
    wet, missing = np.zeros(cells, np.int32), np.zeros(cells, np.int32)
    for step in range(steps):
        line = series[step]
        for cell in range(cells):
            wet[cell] += line[cell] >= lowest
            missing[cell] += np.isnan(line[cell])
    room = 0
    for cell in range(cells):
        room += 1 if missing[cell] == steps else min(2 * (wet[cell] + missing[cell]) + 1, steps)
    codes, starts = np.empty(room + 1, np.float32), np.zeros(cells + 1, np.uint32)
    end = 0
    for cell in range(cells):
        if wet[cell] == 0 and (missing[cell] == 0 or missing[cell] == steps):
            codes[end] = -steps - (0.5 if missing[cell] else 0.0)
            end += 1
        elif missing[cell] == 0:
            dry = 0
            for step in range(steps):  # Without branches, which rain would mispredict.
                is_wet = series[step, cell] >= lowest
                codes[end] = -dry
                end += is_wet & (dry > 0)
                codes[end] = series[step, cell]
                end += is_wet
                dry = 0 if is_wet else dry + 1
            codes[end] = -dry
            end += dry > 0
        else:
            for step in range(steps):
                value = series[step, cell]
                code = float(value) if value >= lowest else -1.5 if np.isnan(value) else -1.0
                end = _append(codes, starts[cell], end, code)
        starts[cell + 1] = end
    return codes[:end].copy(), starts


@kernel
def _join(
    codes: Floats, starts: Integers, firsts: Integers, cells: Integers
) -> tuple[Floats, Integers]:
    room = 0
    for period in range(len(starts)):
        for cell in cells:
            room += int(starts[period, cell + 1]) - int(starts[period, cell])
    joined, new_starts = np.empty(room, np.float32), np.zeros(len(cells) + 1, np.uint32)
    end = 0
    for index, cell in enumerate(cells):
        for period in range(len(starts)):
            first = firsts[period] + starts[period, cell]
            end = _append(joined, new_starts[index], end, codes[first])
            for position in range(first + 1, firsts[period] + starts[period, cell + 1]):
                joined[end] = codes[position]
                end += 1
        new_starts[index + 1] = end
    return joined[:end], new_starts


@kernel
def _decode(
    codes: Floats, starts: Integers, cells: Integers, series: Floats, rows: Integers, first: int
) -> None:
    for index, cell in enumerate(cells):
        line, step = series[rows[index]], first
        for code in codes[starts[cell] : starts[cell + 1]]:
            length = 1 if code > 0 else int(-code)
            if code > 0:
                line[step] = code
            elif length != -code:
                line[step : step + length] = np.nan
            step += length
