"""Gauge values that are too high: for any rain, or for what neighbours and radar saw."""

import numpy as np

from radcop_dask.prepare.limits import Limits
from radcop_dask.prepare.quality.findings import Fault
from radcop_dask.prepare.quality.ledger import Ledger
from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.buddies import Buddies, most_nearby

_FACTOR = 6.0
# Without radar, a shower between the gauges is ruled out only where they stand close together.
_CLOSE_KM, _WITHOUT_RADAR = 5.0, 2.5
_BLOCK_VALUES = 2**22


def remove_impossible(ledger: Ledger) -> None:
    """Remove values above the world records."""
    ledger.remove_values(Fault.IMPOSSIBLE, *_above(ledger.values, ledger.limits.impossible))


def unconfirmed(
    rain: Floats, cell: Floats, box: Floats, buddies: Buddies, limits: Limits
) -> tuple[Integers, Integers]:
    """Return the steps and gauges of high values that nothing comes near. Each step is its own.

    All arrays are `(time, gauge)`. A value without a quorum of reporting neighbours is kept.
    """
    at = _above(rain, limits.high)
    nearby, quorum_km = most_nearby(np.ascontiguousarray(rain, np.float32), buddies, *at)
    radar = np.maximum(cell[at], box[at])
    is_refuted = np.where(
        np.isnan(radar),
        (quorum_km <= _CLOSE_KM) & (rain[at] > _WITHOUT_RADAR * limits.high),
        np.isfinite(quorum_km),
    )
    found = is_refuted & (rain[at] > limits.high + _FACTOR * np.fmax(nearby, radar))
    return at[0][found], at[1][found]


def without_unconfirmed(
    rain: Floats, cell: Floats, box: Floats, buddies: Buddies, limits: Limits
) -> Floats:
    """Return a block of steps with those values missing."""
    at = unconfirmed(rain, cell, box, buddies, limits)
    rain = rain.copy()
    rain[at] = np.nan
    return rain


def _above(values: Floats, limit: float) -> tuple[Integers, Integers]:
    width = values.shape[1]
    length = max(_BLOCK_VALUES // width, 1)
    found = [
        start * width + np.flatnonzero(values[start : start + length] > limit)
        for start in range(0, len(values), length)
    ]
    return np.divmod(np.concatenate(found), width)
