"""Running totals: telling them from rain, and turning them into the rain of each step.

A total begins anew at a reset. The file may state when, as GRIB does. Otherwise a reset is a step
in which the map falls, or one at a time of day at which it usually does.
"""

import itertools
import math
from typing import NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError, UnreadableInputError
from radcop_dask.io.radar.cubes import read_steps
from radcop_dask.io.radar.formats.cf import InMemory
from radcop_dask.io.radar.timeline import Timeline
from radcop_dask.options import RADAR_CUMULATIVE

_Depths = NDArray[np.float32]
_Mask = NDArray[np.bool_]

_DAY = 86_400
# Packing makes a total waver by less than this, in mm.
_NOISE = 0.05
# Light rain in short steps fades by less than that, so the test for totals is stricter.
_SLIGHTEST_FALL = 0.005
# At a reset at least this share of the wet cells falls, and in ordinary rain at least that.
_RESET_SHARE, _ORDINARY_SHARE = 0.1, 0.01
# The samples that are read on opening: where, their steps, and the cells along their sides.
_SAMPLE_PLACES = 0.5, 0.2, 0.8
_GLANCE, _SAMPLE_STEPS, _SAMPLE_SIDE = 4, 30, 200
_SAMPLE_VALUES, _MOST_SAMPLE_STEPS, _SCHEDULE_DAYS = 100_000, 600, 5
_FEWEST_RISING_STEPS, _FEWEST_KEPT_TOTALS = 5, 100


class Steps(NamedTuple):
    """The rain from the step `first` of the timeline on, and per step whether files give it."""

    values: da.Array
    present: _Mask
    first: int


class _Sample(NamedTuple):
    first: int
    rows: range
    columns: range


def refuse_running_totals(timeline: Timeline) -> None:
    """Look at a few maps of depths whose intervals are not stated, and refuse running totals."""
    if not _may_be_totals(timeline):
        return
    header = timeline.headers[0]
    # A small grid shows less in each step, and a file of many maps gives more at little cost.
    affordable = min(_SAMPLE_VALUES // math.prod(timeline.grid.stored_shape), len(header.stamps))
    length = min(max(affordable, _SAMPLE_STEPS), _MOST_SAMPLE_STEPS)
    for sample in _samples(timeline, length):
        glance = _read(timeline, sample, _GLANCE)
        if _fading(glance).sum() > 1:
            return
        if len(header.stamps) == 1 and not (glance > _NOISE).any():
            continue  # So that a dry spell does not cost a file for each step.
        maps = _read(timeline, sample, length)
        if _looks_cumulative(maps):
            raise _refusal(f"{header.name} looks like running totals, which rise and seldom fall")
        if _fading(maps).sum() > _FEWEST_RISING_STEPS:
            return
    if header.is_usually_cumulative and timeline.step < _DAY:
        raise _refusal(f"{header.name} seems to be {header.producer}, which has running totals")


def _refusal(problem: str) -> RadcopError:
    return RadcopError(
        *(problem, "; set ", RADAR_CUMULATIVE),
        *(", or turn it off", RADAR_CUMULATIVE.negated.in_brackets),
        " if it is the rain of each step",
    )


def _may_be_totals(timeline: Timeline) -> bool:
    header = timeline.headers[0]
    if header.step or header.source.conversion.units.seconds:
        return False
    # To look at a user's lazy object could start any amount of work.
    is_costly = isinstance(header.source.read, InMemory) and not header.source.read.may_be_sampled
    is_telling = len(timeline.positions) > _FEWEST_RISING_STEPS or header.is_usually_cumulative
    return is_telling and not is_costly


def to_steps(totals: da.Array, timeline: Timeline, present: _Mask) -> Steps:
    """Take the differences. A first map that gives no rain of its own is left out."""
    name = timeline.headers[0].name
    if any(header.source.conversion.units.seconds for header in timeline.headers):
        raise RadcopError(f"{name} holds rates, not totals; leave out ", RADAR_CUMULATIVE)
    blank = da.full_like(totals[:1], np.nan)
    before = da.concatenate([blank, totals[:-1]]).rechunk(totals.chunks, method="tasks")
    follows = np.append(False, present[:-1])
    if (starts := _stated_starts(timeline)) is not None:
        known = starts == _ends(timeline) - timeline.step
        follows &= np.append(False, starts[1:] == starts[:-1])
        is_reset = da.from_array(known, totals.chunks[:1])
    else:
        known = _scheduled_resets(timeline)
        counts = (cells.sum(axis=(1, 2)) for cells in _changes(before, totals))
        is_reset = _is_reset(*counts) | da.from_array(known, totals.chunks[:1])
    per_step = (a[:, None, None] for a in (is_reset, da.from_array(follows, totals.chunks[:1])))
    rain = da.map_blocks(_rain, before, totals, *per_step, meta=totals._meta)
    first = 0 if known[0] else 1
    if first == len(present):
        raise RadcopError(f"{name} has one running total; add the map before it")
    return Steps(rain[first:], (present & (known | follows))[first:], first)


def _rain(before: _Depths, totals: _Depths, is_reset: _Mask, follows: _Mask) -> _Depths:
    """Return each step's rain. That of a cell which falls on its own is not known."""
    rise = totals - before
    rise = np.where(follows & (rise >= -_NOISE), np.maximum(rise, 0), np.float32(np.nan))
    return np.where(is_reset, totals, rise)


def _changes(before: _Depths | da.Array, totals: _Depths | da.Array) -> tuple[_Mask, ...]:
    """Tell the cells that were wet and are still measured, and those that fell or stayed."""
    rise = totals - before
    was_wet = (before > _NOISE) & ~np.isnan(rise)
    return was_wet, rise < -_NOISE, was_wet & (abs(rise) <= _NOISE)


def _counts(maps: _Depths) -> list[NDArray[np.intp]]:
    return [cells.sum(axis=(1, 2)) for cells in _changes(maps[:-1], maps[1:])]


def _is_reset(wet: NDArray[np.intp], fell: NDArray[np.intp], stayed: NDArray[np.intp]) -> _Mask:
    return (fell > stayed) & (fell >= _RESET_SHARE * wet)


def _falling(maps: _Depths) -> _Mask:
    """Tell the steps in which more than a stray cell loses rain."""
    fell = (np.diff(maps, axis=0) < -_SLIGHTEST_FALL).sum(axis=(1, 2))
    return fell > _ORDINARY_SHARE * (maps[:-1] > _SLIGHTEST_FALL).sum(axis=(1, 2))


def _fading(maps: _Depths) -> _Mask:
    """Tell the steps in which rain fades, as a total never does: in part, or twice in a row."""
    wet, fell, stayed = _counts(maps)
    falling = _falling(maps)
    is_partial = (fell > 0) & ~_is_reset(wet, fell, stayed)
    return falling & (is_partial | np.append(False, falling[:-1])[: len(falling)])


def _looks_cumulative(maps: _Depths) -> bool:
    """Tell maps whose wet cells keep their amounts, and gain unevenly, but for a few resets."""
    wet = _counts(maps)[0]
    rises, falling = np.diff(maps, axis=0), _falling(maps)
    rising = ~falling & (wet > 0) & (rises > _NOISE).any(axis=(1, 2))
    unchanged = ((rises == 0) & (maps[:-1] > _NOISE))[rising].sum()
    fewest = _FEWEST_RISING_STEPS * (1 if unchanged > _RESET_SHARE * wet[rising].sum() else 2)
    return bool(
        _fading(maps).sum() <= rising.sum() // _SAMPLE_STEPS
        and rising.sum() >= max(fewest, 2 * falling.sum())
        and wet[rising].sum() >= _FEWEST_KEPT_TOTALS
        and all((np.abs(np.diff(rises[rising], axis=axis)) > _NOISE).any() for axis in (0, 2))
    )


def _ends(timeline: Timeline) -> NDArray[np.int64]:
    return timeline.axis.as_unit("s").asi8


def _stated_starts(timeline: Timeline) -> NDArray[np.float64] | None:
    """Return when each step's total began, if all files say so."""
    if not all(len(header.since) for header in timeline.headers):
        return None
    starts = np.full(len(timeline.axis), np.nan)
    maps = zip(timeline.owners, timeline.maps, strict=True)
    starts[timeline.positions] = [timeline.headers[owner].since[n] for owner, n in maps]
    # Bounds of one step each only repeat the time axis.
    lengths = (_ends(timeline) - starts)[timeline.positions]
    return None if len(lengths) > 1 and (lengths == timeline.step).all() else starts


def _scheduled_resets(timeline: Timeline) -> _Mask:
    """Tell the steps at the times of day at which most wet maps of some sample days are reset.

    That finds a reset after which it rains more than in the whole period before.
    """
    clock = _ends(timeline) % _DAY
    length = min(_SCHEDULE_DAYS * _DAY // timeline.step + 1, _MOST_SAMPLE_STEPS)
    is_wet, is_reset = np.zeros((2, len(clock)), bool)
    for sample in _samples(timeline, length):
        wet, fell, stayed = _counts(_read(timeline, sample, length))
        steps = slice(sample.first + 1, sample.first + 1 + len(wet))
        is_wet[steps] |= wet > 0
        is_reset[steps] |= _is_reset(wet, fell, stayed)
    times, counts = np.unique(clock[is_reset], return_counts=True)
    chances = np.array([np.count_nonzero(is_wet & (clock == time)) for time in times])
    return np.isin(clock, times[(counts > 1) & (2 * counts > chances)])


def _samples(timeline: Timeline, length: int) -> list[_Sample]:
    """Spread samples over the maps that are there, and along the diagonal of a large grid."""
    chunks, shape = timeline.headers[0].chunks or {}, timeline.grid.stored_shape
    sides = [min(size, _SAMPLE_SIDE) for size in shape]
    if chunks.get("time", 1) > _SAMPLE_STEPS:  # A wide sample would read most of the file.
        sides = [min(n, max(chunks.get(dim, n), 16)) for dim, n in zip("yx", sides, strict=True)]
    positions = timeline.positions.tolist()
    firsts = positions[:: max(len(positions) // len(_SAMPLE_PLACES), length)]
    samples = []
    for place, first in zip(_SAMPLE_PLACES, itertools.cycle(firsts)):
        corner = [int(place * (size - side)) for size, side in zip(shape, sides, strict=True)]
        samples.append(
            _Sample(first, *(range(c, c + n) for c, n in zip(corner, sides, strict=True)))
        )
    return list(dict.fromkeys(samples))


def _read(timeline: Timeline, sample: _Sample, length: int) -> _Depths:
    """Read a sample. A fault is left for the task that reads these maps for good."""
    rows, columns = (slice(side.start, side.stop) for side in sample[1:])
    stop = min(sample.first + length, len(timeline.axis))
    try:
        return read_steps(timeline, sample.first, stop, rows, columns)
    except UnreadableInputError:
        return np.empty((0, 1, 1), np.float32)
