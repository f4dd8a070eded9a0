"""Radar and gauge networks at their own steps, and the choice of the step to work at.

A network is the gauges of one step and reading hour. Without an output step, all inputs are summed
to the coarsest. With one, the methods work at the longest step that no network has to be summed
beyond. Gauges that are read less often than that are split over it later.
"""

import math
import warnings
from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.engine.chunks import as_slice
from radcop_dask.errors import AdviceWarning, Hint, RadcopError, RadcopWarning, message_of
from radcop_dask.io.fields import FieldSource
from radcop_dask.io.gauges.merging import join, merge, merged_intervals, stations_of
from radcop_dask.io.gauges.opening import read_networks
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.sources import origins, with_sources
from radcop_dask.io.steps import (
    CLEAN_NAME,
    Intervals,
    describe_step,
    parse_step,
    step_of,
    to_step,
)
from radcop_dask.io.terrain import read_terrain
from radcop_dask.io.times import Moment, select_period
from radcop_dask.options import GAUGE_SHIFT, OUTPUT_STEP, STEP
from radcop_dask.preprocess.collocation import (
    SPLIT_COORDINATE,
    STEP_COORDINATE,
    Collocation,
    collocate,
    on_one_step,
    on_stations,
)

Gauges = xr.DataArray | Sequence[xr.DataArray]


class Inputs(NamedTuple):
    """The radar and the networks as they were read, and the options on their step and period."""

    radar: xr.DataArray
    networks: Sequence[xr.DataArray]
    step: str | timedelta | None = None
    min_coverage: float | None = None
    start: Moment | None = None
    end: Moment | None = None
    months: Iterable[int] | None = None

    @classmethod
    def opened(cls, radar: xr.DataArray, gauges: Gauges | None) -> Self:
        """Normalise the inputs of a public function. Nothing opens them again."""
        radar, networks = open_radar(radar), [] if gauges is None else read_networks(gauges)
        return cls(radar, [select_period(network, None, None, None) for network in networks])

    def in_period(self, radar: xr.DataArray) -> xr.DataArray:
        """Keep the selected steps, and mark the values as read, so none is cleaned again."""
        radar = select_period(radar, self.start, self.end, self.months)
        radar.encoding[CLEAN_NAME] = radar.data.name
        return radar

    def on_one_step(self) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the radar of the period and all gauges, summed to one step."""
        radar, gauges = on_one_step(self.radar, merge(self.networks), self.step, self.min_coverage)
        return self.in_period(radar), gauges

    def collocate(self, output_step: str | timedelta | None = None) -> Collocation:
        """Choose the step to work at, collocate, and warn of what is left out."""
        if output_step is None and not self.have_common_sums():
            output_step = self.step or max(map(step_of, self.networks))
        if output_step is None:
            given = merge(self.networks)
            radar, summed = on_one_step(self.radar, given, self.step, self.min_coverage)
            collocation = collocate(self.in_period(radar), summed)._replace(given=given)
        else:
            output_step = checked_output_step(output_step, self.radar)
            step, offset = self._working_intervals(output_step)
            radar = to_step(self.radar, step, offset=offset, min_coverage=self.min_coverage)
            collocation = collocate_networks(self.in_period(radar), self.networks)
        return collocation._replace(unsummed=self.radar, output_step=output_step).warn_of_outside()

    def have_common_sums(self) -> bool:
        """Tell whether the networks add up to the same intervals. Two reading hours do not."""
        merged = merged_intervals(self.networks)
        return all(Intervals.of(network).add_up_to(merged) for network in self.networks)

    def warn_of_coarsening(self, step: pd.Timedelta) -> None:
        """Say that the radar is summed to this step, unless that was asked for."""
        if self.step is None and step > step_of(self.radar):
            own = describe_step(step_of(self.radar))
            message = message_of(
                f"the radar's steps of {own} are summed to {describe_step(step)}; to keep them, ",
                *("set ", OUTPUT_STEP, f" to {own}"),
            )
            warnings.warn(message, AdviceWarning, stacklevel=4)

    def _working_intervals(self, output_step: pd.Timedelta) -> Intervals:
        """Return the longest intervals that make up those of every network."""
        radar, networks = Intervals.of(self.radar), list(map(Intervals.of, self.networks))
        coarsest = max(radar, *networks, key=lambda each: each.step)
        step = output_step if self.step is None else parse_step(self.step)
        if step % radar.step:
            raise _no_multiple(STEP, step, radar.step)
        wanted = Intervals(step, _common_intervals(coarsest, radar).offset % step)
        summed = [wanted if n.add_up_to(wanted) else _common_intervals(n, radar) for n in networks]
        apart = (each.offset - summed[0].offset for each in summed)
        lengths = (*(each.step for each in summed), *apart)
        step = pd.Timedelta(math.gcd(*(length.value for length in lengths)))
        return Intervals(step, summed[0].offset % step)


def collocate_for_fit(
    inputs: Inputs, output_step: str | timedelta | None, elevation: FieldSource | None
) -> Collocation:
    """Collocate the inputs of `fit`, `validate` or `run`, and say if the radar loses its step."""
    collocation = inputs.collocate(output_step)
    if output_step is None:
        inputs.warn_of_coarsening(collocation.output_step or step_of(collocation.radar))
    if elevation is None:
        return collocation
    return collocation._replace(
        terrain=read_terrain(elevation, collocation.radar, collocation.given)
    )


def checked_output_step(output_step: str | timedelta, radar: xr.DataArray) -> pd.Timedelta:
    """Refuse an output step that is no whole number of the radar's steps."""
    step = parse_output_step(output_step)
    if step % step_of(radar):
        raise _no_multiple(OUTPUT_STEP, step, step_of(radar))
    return step


def parse_output_step(output_step: str | timedelta) -> pd.Timedelta:
    """Read the option."""
    try:
        return parse_step(output_step)
    except RadcopError as error:
        raise error.with_hints(lambda _: OUTPUT_STEP) from None


def collocate_networks(
    radar: xr.DataArray, networks: Sequence[xr.DataArray], extent: xr.DataArray | None = None
) -> Collocation:
    """Collocate networks with the radar at the step to work at. `extent` is as in `collocate`."""
    working = Intervals.of(radar)
    parts = _overlapping(radar, _by_intervals(networks, working), extent)
    if len(parts) == 1 and step_of(parts[0].gauges) == working.step:
        return parts[0]
    first = min(part.gauges.indexes["time"][0] - step_of(part.gauges) for part in parts)
    last, times = max(part.gauges.indexes["time"][-1] for part in parts), radar.indexes["time"]
    radar = radar.isel(time=as_slice(np.flatnonzero((times > first) & (times <= last))))
    records = [part.record for part in parts]
    stations = stations_of([_with_own_step(record, working) for record in records])
    gauges = on_stations(records, stations, radar)
    everywhere = [part.given for part in parts]
    given = with_sources(on_stations([], stations_of(everywhere), radar), origins(*everywhere))
    return Collocation(radar, gauges, gauges, given, radar, networks=tuple(parts))


def collocate_part(collocation: Collocation, steps: slice) -> Collocation:
    """Keep some steps of the radar, and of the gauges' records no more than those."""
    radar = collocation.radar[steps]
    first, last = radar.indexes["time"][[0, -1]]
    after = first - step_of(radar) + pd.Timedelta(seconds=1)
    networks = [each.given.sel(time=slice(after, last)) for each in collocation.each_network]
    if collocation.networks:
        part = collocate_networks(radar, [network for network in networks if network.size])
    else:
        part = collocate(radar, networks[0])
    kept = ("unsummed", "output_step", "terrain")
    return part._replace(**{name: getattr(collocation, name) for name in kept})


def _with_own_step(gauges: xr.DataArray, working: Intervals) -> xr.DataArray:
    step, count = step_of(gauges), gauges.sizes["station"]
    own = {STEP_COORDINATE: describe_step(step), SPLIT_COORDINATE: step > working.step}
    return gauges.assign_coords({name: ("station", [each] * count) for name, each in own.items()})


def _by_intervals(networks: Sequence[xr.DataArray], working: Intervals) -> list[xr.DataArray]:
    """Sum each network to a whole number of working steps, and join those that then agree."""
    if len(networks) == 1 and Intervals.of(networks[0]).add_up_to(working):
        return list(networks)  # Its own steps tell more about a lag.
    groups: dict[Intervals, list[xr.DataArray]] = {}
    for network in networks:
        step, offset = intervals = _common_intervals(Intervals.of(network), working)
        groups.setdefault(intervals, []).append(to_step(network, step, offset=offset))
    return [join(groups[intervals]) for intervals in sorted(groups, key=lambda each: each.step)]


def _overlapping(
    radar: xr.DataArray, networks: Sequence[xr.DataArray], extent: xr.DataArray | None
) -> list[Collocation]:
    """Collocate each network. One that misses the radar is left out, if another remains."""
    parts, problems, times = [], [], radar.indexes["time"]
    for network in networks:
        last = network.indexes["time"][-1]
        if last < times[0] and times[-1] < last + step_of(network):
            continue  # The radar lies within an interval whose total is not yet due.
        try:
            parts.append(collocate(radar, network, extent))
        except RadcopError as error:
            problems.append((Intervals.of(network), error))
    if problems and not parts:
        raise problems[0][1]
    if not parts:
        raise RadcopError(
            f"the gauges have not yet been read for the radar from {times[0]} on; wait for them, "
            "or pass radar that begins in an interval which they have measured"
        )
    for intervals, problem in problems:
        message = f"the gauges with steps of {intervals} are left out: {problem}"
        warnings.warn(message, RadcopWarning, stacklevel=4)
    return parts


def _common_intervals(gauges: Intervals, radar: Intervals) -> Intervals:
    """Return the shortest intervals that both add up to."""
    step = pd.Timedelta(math.lcm(gauges.step.value, radar.step.value))
    longer = max(gauges, radar, key=lambda each: each.step)
    for count in range(step // longer.step):
        common = Intervals(step, longer.offset + count * longer.step)
        if gauges.add_up_to(common) and radar.add_up_to(common):
            return common
    raise RadcopError(
        f"gauges with steps of {gauges} are never read at the end of a step of {radar}; fit a "
        "model with these gauges, or move their stamps with ",
        GAUGE_SHIFT,
        ", as -10min puts full hours on minute 50",
    )


def _no_multiple(option: Hint, step: pd.Timedelta, radar_step: pd.Timedelta) -> RadcopError:
    own = describe_step(radar_step)
    return RadcopError(
        option, f" is {describe_step(step)}, and the radar's step {own}; give a multiple of {own}"
    )
