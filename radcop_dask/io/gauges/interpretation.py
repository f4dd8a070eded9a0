"""How the gauge files were understood: a note for `check`, and a warning for each open question."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import AdviceWarning, MessagePart, listed, message_of
from radcop_dask.io.gauges.merging import RegularSeries
from radcop_dask.io.gauges.options import GaugeOptions
from radcop_dask.io.gauges.records import Record
from radcop_dask.io.steps import describe_step, step_of
from radcop_dask.io.units import describe_units
from radcop_dask.options import GAUGE_LABEL, GAUGE_SHIFT, GAUGE_TIMEZONE, GAUGE_UNITS

# An encoding of the coordinate `station`, which outlives sums and selections and is never stored.
_NOTES = "radcop_interpretations"
_YEAR, _WEEK = pd.Timedelta(days=365.25), pd.Timedelta(days=7)
# Few places have yearly totals beyond these, and their gauges seldom resolve 0.01 mm or only 1 mm.
_DRIEST_MM, _WETTEST_MM = 120, 4000
_FEWEST_WET_VALUES, _MOST_INSPECTED_VALUES = 5, 200_000


class Interpretation(NamedTuple):
    """A file's producer, units and stamps in words. A new `gauge_shift` would replace `shift`."""

    text: str
    shift: pd.Timedelta


class Interpretations:
    """Collects how each record was read, to note it on the gauges and warn once of each doubt."""

    def __init__(self, options: GaugeOptions) -> None:
        self._options = options
        self._ids: dict[Interpretation, set[str]] = {}
        self._unknown_day: list[str] = []
        self._unknown_zone: list[str] = []
        self._unknown_units: dict[str, str] = {}

    def add(self, record: Record, series: RegularSeries) -> RegularSeries:
        """Note a record, and pass its series on."""
        options, producer = self._options, record.producer
        shift = options.shift
        if record.day_ends is not None and producer and producer.has_rain_day:
            shift += record.day_ends - series.step * int(options.label == "start")
        note = Interpretation(_describe(record, series.step, options), shift)
        self._ids.setdefault(note, set()).update(series.ids)
        self._unknown_day += [record.name] * record.has_unknown_day
        if producer and producer.zone == "local" and not (record.zone or options.shift):
            self._unknown_zone += [record.name] * (not record.has_unknown_day)
        if not (record.states_units or options.cumulative):
            self._unknown_units |= dict.fromkeys(series.ids, record.name)
        return series

    def finish(
        self,
        networks: Sequence[xr.DataArray],
        final_ids: Mapping[str, str],
        items: Iterable[object],
    ) -> None:
        """Warn, and note the interpretations. Inputs that were opened before keep their own."""
        self._warn_of_times()
        names = {final_ids[station]: name for station, name in self._unknown_units.items()}
        earlier = [_notes(item) for item in items if isinstance(item, xr.DataArray)]
        noted = {station for notes in earlier for _, ids in notes for station in ids}
        own = [(n, frozenset(final_ids[s] for s in ids) - noted) for n, ids in self._ids.items()]
        for network in networks:
            _warn_of_units(network, names)
            network["station"].encoding[_NOTES] = (*own, *(n for notes in earlier for n in notes))

    def _warn_of_times(self) -> None:
        if self._unknown_day:
            _advise(
                f"the days of {listed(self._unknown_day)} are taken to end at the midnight that "
                "begins their date; if a date names the day on which the rain fell, set ",
                *(GAUGE_LABEL, " to start, and give the reading hour with ", GAUGE_SHIFT),
                ", such as 7h",
            )
        if self._unknown_zone:
            problem = f"the times of {listed(self._unknown_zone)} are local, but are read as UTC"
            _advise(problem, "; set ", GAUGE_TIMEZONE, " to the standard time, such as -05:00")


def interpretations_of(gauges: xr.DataArray) -> list[Interpretation]:
    """Return how the files of these gauges were read, if they come from `open_gauges`."""
    stations = set(gauges["station"].values)
    return list(dict.fromkeys(note for note, ids in _notes(gauges) if not ids.isdisjoint(stations)))


def describe_reading(gauges: xr.DataArray) -> str:
    """Say how a network was understood, and how much rain that makes."""
    step = step_of(gauges)
    plain = (
        f"mm per step; steps of {describe_step(step)}; a stamp is the end of its interval, in UTC"
    )
    texts = list(dict.fromkeys(note.text for note in interpretations_of(gauges))) or [plain]
    total = yearly_total(gauges.values, step)
    return " | ".join(texts) + ("" if np.isnan(total) else f"; {total:,.0f} mm a year on average")


def yearly_total(values: np.ndarray, step: pd.Timedelta) -> float:
    """Return the mean of the values that are there, in mm a year."""
    count = np.count_nonzero(~np.isnan(values))
    return float(np.nansum(values, dtype=float) / count * (_YEAR / step)) if count else np.nan


def decimals_of(values: np.ndarray) -> int:
    """Count the decimals that values need, up to 3."""
    values = np.unique(values[(values > 0) & (values < 999)]).astype(float)
    exact = (np.allclose(values, values.round(count), 1e-6, 0) for count in range(3))
    return next((count for count, is_exact in enumerate(exact) if is_exact), 3)


def _notes(gauges: xr.DataArray) -> tuple[tuple[Interpretation, frozenset[str]], ...]:
    return gauges["station"].encoding.get(_NOTES, ()) if "station" in gauges.coords else ()


def _describe(record: Record, step: pd.Timedelta, options: GaugeOptions) -> str:
    zone = record.zone or "UTC"
    stamps = f"a stamp is the {record.label or 'end'} of its interval, in {zone}"
    if record.day_ends is not None:
        days, hour = record.day_ends.days, f"{pd.Timestamp(0) + record.day_ends:%H:%M}"
        stamps = f"a date's rain ends at {hour} {zone} on {'the next' if days else 'that'} day"
    if options.shift:
        direction = "back" if options.shift.days < 0 else "on"
        stamps += f", moved {direction} by {describe_step(abs(options.shift))}"
    units = describe_units(record.units) + " as running totals" * bool(options.cumulative)
    units += "" if record.states_units else " (assumed)"
    producer = record.producer.name.replace("`", "") if record.producer else "no known producer"
    return f"{producer}; {units}; steps of {describe_step(step)}; {stamps}"


def _warn_of_units(network: xr.DataArray, names: Mapping[str, str]) -> None:
    """Point out the stations without stated units whose values look like inches or tenths."""
    stations, step = network["station"].values, step_of(network)
    if len(network) * step < _WEEK:
        return
    columns = [column for column, station in enumerate(stations) if station in names]
    columns = columns[:: 1 + len(columns) * len(network) // _MOST_INSPECTED_VALUES]
    doubts: dict[str, list[str]] = {}
    for column in columns:
        if guess := _likely_units(network.values[:, column], step):
            doubts.setdefault(guess, []).append(names[stations[column]])
    for guess, files in doubts.items():
        problem = f"{listed(list(dict.fromkeys(files)))} states no units, and is read as mm"
        _advise(f"{problem}, but looks like {guess}; set ", GAUGE_UNITS, ", even if to mm")


def _likely_units(values: np.ndarray, step: pd.Timedelta) -> str | None:
    if np.count_nonzero(values > 0) < _FEWEST_WET_VALUES:
        return None
    total = yearly_total(values, step)
    if total < _DRIEST_MM and decimals_of(values) == 2:
        return "inches (in)"
    return "tenths (0.1 mm)" if total > _WETTEST_MM and decimals_of(values) == 0 else None


def _advise(*parts: MessagePart) -> None:
    warnings.warn(message_of(*parts), AdviceWarning, stacklevel=2)
