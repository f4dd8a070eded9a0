"""From the step that a method works at to the output step.

A corrected total is split over the radar's own steps in proportion to the radar. Most of the error
at such steps is one of timing. So the radar is first delayed by the time that the drops take to
reach the ground, and the weights are its 3 x 3 mean, smoothed over a few minutes.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from radcop_dask.engine.chunks import as_slice, rechunk_time, with_missing_maps
from radcop_dask.geostat.holes import BLEND_CELLS, fill_holes
from radcop_dask.io.steps import Intervals, describe_step, step_of, to_step
from radcop_dask.io.store.coverage import CONTEXT_ATTRIBUTE, PROVISIONAL, Provisional
from radcop_dask.methods.cleaning import CleanRadar
from radcop_dask.methods.results import Cubes, QualityFlag
from radcop_dask.methods.settings import MATCHED, CorrectionSettings
from radcop_dask.methods.theta.lookup import rounded
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.preprocess.collocation import reported_times
from radcop_dask.preprocess.halos import box_means_of, map_with_halo
from radcop_dask.preprocess.networks import Inputs
from radcop_dask.preprocess.splitting import AS_THEY_ARE, MOST_GAIN, split

# The standard deviation of the Gaussian that smooths the weights in time.
_TIMING_ERROR = pd.Timedelta(minutes=4)
# "matched" keeps peaks, so its weights are the cell's own radar, with this share of the box mean.
_BOX_SHARE = 0.1
# A network that has reported this recently is expected to go on. Manual ones come weeks late.
_LATE_GAUGES = pd.Timedelta(days=45)


class Subdivision(NamedTuple):
    """Steps, placed on the whole intervals that hold them.

    `ends` are the intervals' ends, each interval has `length` steps, and `positions` number the
    given steps among all of those.
    """

    ends: pd.DatetimeIndex
    length: int
    positions: NDArray[np.int64]

    @classmethod
    def of(cls, times: pd.DatetimeIndex, step: pd.Timedelta, intervals: Intervals) -> Self:
        """Place the steps that end at these times."""
        own_ends, length = intervals.ends_of(times), intervals.step // step
        ends, left = own_ends.unique(), np.asarray((own_ends - times) // step)
        return cls(ends, length, (ends.get_indexer(own_ends) + 1) * length - 1 - left)

    def padded(self, values: da.Array) -> da.Array:
        """Return values on all steps of the intervals, missing where they had none."""
        before, after = self.positions[0], len(self.ends) * self.length - 1 - self.positions[-1]
        values = with_missing_maps(values, self.positions)
        missing = partial(da.full, fill_value=np.nan, dtype=values.dtype)
        pads = [
            missing((count, *values.shape[1:]), chunks=values.chunksize)
            for count in (int(before), int(after))
        ]
        return da.concatenate([part for part in (pads[0], values, pads[1]) if len(part)])

    def in_intervals(self, values: da.Array) -> da.Array:
        """Pad the values, and give each block whole intervals."""
        together = max(int(values.chunksize[0]) // self.length, 1)
        counts = np.diff([*range(0, len(self.ends), together), len(self.ends)])
        return rechunk_time(self.padded(values), (counts * self.length).tolist())

    def chunks_of_totals(self, in_intervals: da.Array) -> tuple[tuple[int, ...], ...]:
        """Return the chunks that go with those from `in_intervals`."""
        return tuple(n // self.length for n in in_intervals.chunks[0]), *in_intervals.chunks[1:]

    def unpadded(self, values: da.Array) -> da.Array:
        """Undo `padded`."""
        return values[as_slice(self.positions)]


def delayed(radar: xr.DataArray, lead: pd.Timedelta) -> xr.DataArray:
    """Give each step the rain that the radar saw `lead` earlier, or else its own.

    The sums need the delay as much as the weights do. With the weights alone delayed, a shower at
    the end of an hour would be in that hour's total but not among its weights.
    """
    times, step = radar.indexes["time"], step_of(radar)
    if not (count := lead // step):
        return radar
    sources = times.get_indexer(times - count * step)
    sources = np.where(sources < 0, np.arange(len(times)), sources)
    runs = np.split(sources, np.flatnonzero(np.diff(sources) != 1) + 1)
    earlier = da.concatenate([radar.data[as_slice(run)] for run in runs])
    earlier = earlier.rechunk(radar.data.chunks, method="tasks")
    return radar.copy(data=da.map_blocks(_earlier, radar.data, earlier, meta=radar.data._meta))


def _earlier(own: Floats, earlier: Floats) -> Floats:
    return np.where(np.isnan(own + earlier), own, earlier)


class OutputSteps(NamedTuple):
    """The steps of a result, and the radar behind them.

    `output` is the radar on the result's selected steps. `working` is the radar on the method's
    steps that overlap those, and `fine` the same at its own step. `context` is `working` with the
    further steps that the totals of less frequent gauges span. `known` is all of the radar.
    """

    output: xr.DataArray
    working: xr.DataArray
    fine: xr.DataArray
    context: xr.DataArray
    known: xr.DataArray

    @classmethod
    def select(cls, inputs: Inputs, summed: xr.DataArray, output: Intervals) -> Self:
        """Select the period of the inputs, given the radar at the method's step."""
        radar, working = inputs.radar, Intervals.of(summed)
        at_output = (
            summed if output == working else to_step(radar, output.step, offset=output.offset)
        )
        selected = inputs.in_period(at_output)
        times = radar.indexes["time"]
        needed = times[output.ends_of(times).isin(selected.indexes["time"])]
        in_working = _at_steps(summed, working.ends_of(needed))
        fine = _at_steps(radar, times[working.ends_of(times).isin(in_working.indexes["time"])])
        ends, context = summed.indexes["time"], in_working.indexes["time"]
        for intervals in map(Intervals.of, inputs.networks):
            if intervals.step > working.step:
                spanned = intervals.ends_of(in_working.indexes["time"])
                context = context.union(ends[intervals.ends_of(ends).isin(spanned)])
        return cls(selected, in_working, fine, _at_steps(summed, context), radar)

    def resampled(
        self, cubes: Cubes, fine: CleanRadar, gain: float, settings: CorrectionSettings
    ) -> Cubes:
        """Bring results from the method's steps to those of the output.

        `gain` is the model's overall ratio of gauges to radar.
        """
        steps, working, output = self.working, Intervals.of(self.working), Intervals.of(self.output)
        if output == working:
            return cubes
        if not working.add_up_to(output):
            steps = self.fine
            cubes = _split_cubes(cubes, working, fine, gain, settings)
        if step_of(steps) != output.step:
            cubes = _sum_cubes(cubes, steps, output)
        ends = output.ends_of(steps.indexes["time"]).unique()
        selected = as_slice(ends.get_indexer(self.output.indexes["time"]))
        return Cubes(cubes.flags[selected], cubes.rain[selected])

    def provisional(
        self, networks: Sequence[xr.DataArray], lead: pd.Timedelta
    ) -> dict[str, xr.Variable]:
        """Mark the steps whose values would change with earlier radar, or with later input."""
        ends, known = self.output.indexes["time"], self.known.indexes["time"]
        own = step_of(self.known)
        firsts = ends - step_of(self.output) + own
        awaits, lacks = np.zeros((2, len(ends)), bool)
        needed = list(map(Intervals.of, (self.output, self.working, *networks)))
        for intervals in needed:
            awaits |= intervals.ends_of(ends) > known[-1]
            lacks |= intervals.ends_of(firsts) - intervals.step + own - lead < known[0]
        for reported in map(reported_times, networks):
            if len(reported) and known[-1] - reported[-1] <= _LATE_GAUGES:
                awaits |= Intervals.of(self.working).ends_of(ends) > reported[-1]
        states = np.where(lacks, Provisional.LACKS_EARLIER_RADAR, awaits * Provisional.AWAITS_INPUT)
        attrs = {
            "long_name": "whether more input would change the step",
            "flag_values": [state.value for state in Provisional],
            "flag_meanings": " ".join(state.name.lower() for state in Provisional),
            CONTEXT_ATTRIBUTE: describe_step(max(needed).step + lead),
        }
        return {PROVISIONAL: xr.Variable("time", states.astype(np.int8), attrs)}


def _at_steps(radar: xr.DataArray, ends: pd.DatetimeIndex) -> xr.DataArray:
    """Keep the steps with these ends."""
    is_kept = radar.indexes["time"].isin(ends)
    return radar if is_kept.all() else radar.isel(time=as_slice(np.flatnonzero(is_kept)))


def _split_cubes(
    cubes: Cubes,
    working: Intervals,
    clean: CleanRadar,
    gain: float,
    settings: CorrectionSettings,
) -> Cubes:
    """Split rain and flags over the steps of the radar that they were summed from."""
    radar = clean.despiked
    parts = Subdivision.of(radar.indexes["time"], step_of(radar), working)
    totals, flags = cubes.rain, cubes.flags.rechunk(cubes.rain.chunks)
    chunks = (tuple(count * parts.length for count in totals.chunks[0]), *totals.chunks[1:])
    cells, weights = (
        parts.padded(cube).rechunk(chunks, method="tasks")
        for cube in (clean.without_blind_cells.data, box_means_of(radar.data))
    )
    flags = da.map_blocks(
        _split_flags, cells, weights, totals, flags, gain, chunks=chunks, meta=flags._meta
    )
    if settings.fill_gaps:
        even = da.map_blocks(_even_shares, weights, totals, gain, chunks=chunks, meta=cells._meta)
        weights = map_with_halo(fill_holes, BLEND_CELLS, weights, even)
    taps = _taps(step_of(radar))
    if settings.estimator == MATCHED:
        taps, weights = AS_THEY_ARE, da.map_blocks(_sharp_weights, cells, weights, meta=cells._meta)
    of_block = partial(_split_rain, gain, taps)
    rain = da.map_blocks(of_block, cells, weights, totals, chunks=chunks, meta=totals._meta)
    rain, flags = (parts.unpadded(cube).rechunk(radar.data.chunks) for cube in (rain, flags))
    return clean.flagged(Cubes(flags, rain))


def _sum_cubes(cubes: Cubes, steps: xr.DataArray, output: Intervals) -> Cubes:
    """Sum the rain of these steps. A sum needs all its steps, and has the flags of any."""
    parts = Subdivision.of(steps.indexes["time"], step_of(steps), output)
    rain = parts.in_intervals(cubes.rain)
    flags = parts.padded(cubes.flags.astype(np.float32)).rechunk(rain.chunks, method="tasks")
    reduce = partial(da.map_blocks, chunks=parts.chunks_of_totals(rain))
    return Cubes(
        reduce(_any_flags, flags, parts.length, meta=cubes.flags._meta),
        reduce(_sums, rain, parts.length, meta=rain._meta),
    )


def _taps(step: pd.Timedelta) -> Floats:
    """Return the weights of the smoothing. Steps of a quarter of an hour or more have none."""
    half = int(3 * _TIMING_ERROR / step)
    taps = np.exp(-0.5 * (np.arange(-half, half + 1) * (step / _TIMING_ERROR)) ** 2)
    return taps / taps.sum()


def _by_interval(block: Floats, count: int) -> Floats:
    return block.reshape(count, -1, *block.shape[1:])


def _split_rain(
    gain: float, taps: Floats, cells: Floats, weights: Floats, totals: Floats
) -> Floats:
    rain = split(totals, weights * np.float32(gain), taps)
    # An interval with too little radar has no total, but the steps that it has are still rain.
    if np.isnan(totals).any():
        is_left = np.isnan(rain) & ~np.isnan(cells)
        rain[is_left] = rounded(cells[is_left] * np.float32(gain))
    return rain


def _split_flags(
    cells: Floats, weights: Floats, totals: Floats, flags: Integers, gain: float
) -> Integers:
    own, around = (_by_interval(block, len(totals)) for block in (cells, weights))
    seen = MOST_GAIN * gain * np.nansum(around, axis=1, dtype=np.float64)
    is_unseen = (totals > 0) & ((seen < totals) | ~(own > 0).any(axis=1))
    flags = flags | is_unseen * np.uint16(QualityFlag.NOT_SEEN_BY_RADAR)
    has_total = ~np.isnan(totals)[:, None]
    by_step = flags[:, None] | (has_total & np.isnan(around)) * np.uint16(QualityFlag.RADAR_MISSING)
    by_step |= (~has_total & ~np.isnan(own)) * np.uint16(QualityFlag.INCOMPLETE_INTERVAL)
    return by_step.reshape(cells.shape)


def _sharp_weights(cells: Floats, boxes: Floats) -> Floats:
    return np.where(np.isnan(cells), boxes, cells + np.float32(_BOX_SHARE) * (boxes - cells))


def _even_shares(weights: Floats, totals: Floats, gain: float) -> Floats:
    length = len(weights) // len(totals)
    return np.repeat(totals / np.float32(length * gain), length, axis=0)


def _sums(block: Floats, length: int) -> Floats:
    return rounded(_by_interval(block, len(block) // length).sum(axis=1, dtype=np.float64))


def _any_flags(block: Floats, length: int) -> Integers:
    flags = np.nan_to_num(_by_interval(block, len(block) // length)).astype(np.uint16)
    return np.bitwise_or.reduce(flags, axis=1)
