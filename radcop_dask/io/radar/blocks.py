"""The task that reads one block of the cube from its files."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError, UnreadableInputError, without_secrets
from radcop_dask.io.access import naming_faults
from radcop_dask.io.radar.parts import Selection, Source, time_of
from radcop_dask.io.radar.scanning import may_pass

Depths = NDArray[np.float32]

_log = logging.getLogger(__name__)


class Reading(NamedTuple):
    """Maps of one file by their rising numbers, and their places in the block."""

    source: Source
    maps: range | list[int]
    places: range | list[int]
    flips: tuple[bool, bool]


@dataclass(frozen=True, slots=True)
class Block:
    """`length` steps from the one that ends at `first_end`, in a rectangle of a grid of `shape`.

    `readings` fill each step at most once. `repeats` are further copies, which must agree.
    """

    readings: list[Reading]
    repeats: list[Reading]
    first_end: int
    step: int
    length: int
    rows: slice
    columns: slice
    shape: tuple[int, ...]
    skip_bad: bool

    def values(self) -> Depths:
        """Return the block in mm per step."""
        return self.read()[0]

    def logged(self) -> tuple[Depths, NDArray[np.object_]]:
        """Do what `read` does, and log each fault, since a caller need not ask for them."""
        values, faults = self.read()
        for _, reason in dict.fromkeys(filter(None, faults)):
            _log.warning("Skipped: %s", reason)
        return values, faults

    def read(self) -> tuple[Depths, NDArray[np.object_]]:
        """Return the block and, per step, None or a skipped fault's location and reason."""
        faults = np.full(self.length, None, object)
        if len(self.readings) == 1 and self.readings[0].places == range(self.length):
            values = self._depths(self.readings[0], faults)
        else:
            sides = (side.stop - side.start for side in (self.rows, self.columns))
            values = np.full((self.length, *sides), np.nan, np.float32)
            for reading in self.readings:
                values[reading.places] = self._depths(reading, faults)
        if self.repeats:
            values = values.copy()
            self._compare_repeats(values, faults)
        return values, faults

    def _compare_repeats(self, values: Depths, faults: NDArray[np.object_]) -> None:
        holders = {p: r.source.member.name for r in self.readings for p in r.places}
        unread = {place for place in holders if faults[place]}
        for repeat in self.repeats:
            name, failed = repeat.source.member.name, np.full(self.length, None, object)
            for place, copy in zip(repeat.places, self._depths(repeat, failed), strict=True):
                if failed[place]:
                    continue
                if place in unread:  # A sound copy makes up for a damaged one.
                    values[place], faults[place], holders[place] = copy, None, name
                    unread.remove(place)
                elif not np.allclose(values[place], copy, rtol=1e-6, atol=0, equal_nan=True):
                    where = name if name == holders[place] else f"{holders[place]} and {name}"
                    time = self._time(place)
                    message = f"{time} comes twice with other values, in {where}; remove one"
                    if not self.skip_bad:
                        raise RadcopError(f"{message}, or set skip_bad (--skip-bad)")
                    values[place] = np.nan
                    faults[place] = without_secrets(name), without_secrets(message)

    def _depths(self, reading: Reading, faults: NDArray[np.object_]) -> Depths:
        rows, columns = (
            slice(size - side.stop, size - side.start) if flip else side
            for side, size, flip in zip(
                (self.rows, self.columns), self.shape, reading.flips, strict=True
            )
        )
        wanted = Selection(np.asarray(reading.maps), rows, columns)
        try:
            depths = self._convert(reading.source, wanted)
        except UnreadableInputError as error:
            if may_pass(error):
                raise
            shape = len(wanted.maps), rows.stop - rows.start, columns.stop - columns.start
            depths = np.full(shape, np.nan, np.float32)
            for where, piece in self._sound_pieces(reading, wanted, error, faults):
                depths[where] = piece
        return depths[:, :: -1 if reading.flips[0] else 1, :: -1 if reading.flips[1] else 1]

    def _convert(self, source: Source, wanted: Selection) -> Depths:
        with naming_faults(source.member.name):
            stored = source.read(source.member, wanted)
            sides = (side.stop - side.start for side in wanted[1:])
            if stored.shape != (len(wanted.maps), *sides):
                raise ValueError("its maps are not of the size that its header had")
        return source.conversion.to_depths(stored, self.step)

    def _sound_pieces(
        self,
        reading: Reading,
        wanted: Selection,
        error: UnreadableInputError,
        faults: NDArray[np.object_],
    ) -> Iterator[tuple[tuple[NDArray[np.intp], slice, slice], Depths]]:
        """Read piece by piece what failed as a whole, so as to find the damage."""
        source, places = reading.source, np.asarray(reading.places)
        if source.split is None:
            self._note(error, places, faults)
            return
        with naming_faults(source.member.name):
            pieces = list(source.split(source.member, wanted))
        for location, piece in pieces:
            among = np.searchsorted(wanted.maps, piece.maps)
            try:
                depths = self._convert(source, piece)
            except UnreadableInputError as fault:
                first, last = self._time(places[among].min()), self._time(places[among].max())
                span = (
                    f"step ending {first}" if first == last else f"steps ending {first} to {last}"
                )
                message = str(fault).replace(source.member.name, f"{location}, with the {span},", 1)
                named = UnreadableInputError(message, location)
                named.__cause__ = fault.__cause__
                self._note(named, places[among], faults)
                continue
            rows, columns = (
                slice(part.start - whole.start, part.stop - whole.start)
                for part, whole in ((piece.rows, wanted.rows), (piece.columns, wanted.columns))
            )
            yield (among, rows, columns), depths

    def _note(
        self, error: UnreadableInputError, places: NDArray[np.intp], faults: NDArray[np.object_]
    ) -> None:
        if not self.skip_bad or may_pass(error):
            raise error
        for place in places:
            faults[place] = error.location, str(error)

    def _time(self, place: int) -> object:
        return time_of(self.first_end + place * self.step)
