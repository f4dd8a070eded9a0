"""Quality control of the inputs of `correct`, and its flags. The radar's part of it is lazy."""

import json
from collections.abc import Sequence
from typing import NamedTuple, Self

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.methods.results import Cubes, QualityFlag
from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.preprocess.halos import map_aligned_blocks
from radcop_dask.preprocess.spikes import Spikes, despiked_block, spikes_of
from radcop_dask.qc.control import clean_without_radar, warn_of
from radcop_dask.qc.findings import Finding, totals
from radcop_dask.qc.gauges import remove_known_spells

_REMOVED_ATTRIBUTE = "radcop_removed"


class CleanRadar(NamedTuple):
    """The despiked radar, with lazy arrays of its spikes and its blind cells."""

    despiked: xr.DataArray
    spikes: da.Array | None = None
    blind: da.Array | None = None

    @classmethod
    def of(cls, radar: xr.DataArray, blind: Mask) -> Self:
        """Despike the radar, given the model's blind cells on its `(y, x)`."""
        spikes = spikes_of(radar)
        cells = da.from_array(blind[None], (1, *radar.data.chunks[1:])) if blind.any() else None
        despiked = map_aligned_blocks(despiked_block, radar.data, spikes)
        return cls(radar.copy(data=despiked), spikes, cells)

    @property
    def without_blind_cells(self) -> xr.DataArray:
        """The despiked radar, missing in blind cells, where 0 would pass for dry weather."""
        if self.blind is None:
            return self.despiked
        return self.despiked.copy(
            data=map_aligned_blocks(_mask_blind_cells, self.despiked.data, self.blind)
        )

    def flagged(self, cubes: Cubes) -> Cubes:
        """Add the flags of spikes and blind cells."""
        if self.spikes is None:
            return cubes
        return cubes._replace(
            flags=map_aligned_blocks(_flagged, cubes.flags, self.spikes, self.blind)
        )


def clean_gauges(
    records: Sequence[xr.DataArray], steps: xr.DataArray, known: list[Finding]
) -> tuple[list[xr.DataArray], dict[str, str]]:
    """Return networks at `steps` without the rejected values, and an attribute that counts those.

    `known` are the findings of a fit. The false dry spells among them are removed too.
    """
    qc_logs = [clean_without_radar(record).on_steps_of(steps) for record in records]
    for qc_log in qc_logs:
        remove_known_spells(qc_log, known)
    warn_of(findings := [found for qc_log in qc_logs for found in qc_log.findings()])
    return [qc_log.gauges for qc_log in qc_logs], {_REMOVED_ATTRIBUTE: json.dumps(totals(findings))}


def _mask_blind_cells(block: Floats, blind: Mask) -> Floats:
    if blind.any():
        block = block.copy()
        block[:, blind[0]] = np.nan
    return block


def _flagged(flags: Integers, spikes: Spikes, blind: Mask | None) -> Integers:
    if blind is not None and blind.any():
        flags = flags | blind * np.uint16(QualityFlag.BLIND_CELL)
    if len(spikes.median):
        flags = flags.copy()
        flags[spikes.at] |= np.uint16(QualityFlag.RADAR_SPIKE)
    return flags
