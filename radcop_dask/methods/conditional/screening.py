"""The gauges of each step as the kriging takes them: in roots, with wild values capped."""

from typing import NamedTuple

import numpy as np

from radcop_dask.stats.arrays import Floats, Mask
from radcop_dask.stats.conditional.link import Link
from radcop_dask.stats.conditional.surroundings import BOX, CELL, RAIN, TRUST, Candidates, Network

_RADAR_SLOPE = 0.6
_CAP_SLOPE, _CAP_OFFSET = 1.5, 1.0


class AtGauges(NamedTuple):
    """In mm on `(time, gauge)`: the gauge, its cell, that cell's box mean and theta estimate.

    The theta estimate is made without the gauge itself, and is NaN where there are no theta maps.
    """

    rain: Floats
    cell: Floats
    box: Floats
    theta: Floats


class Screened(NamedTuple):
    """`roots (time, gauge, 4)`, and for the rain's root what the others expect, and its cap."""

    roots: Floats
    expected: Floats
    cap: Floats


def screen(
    at_gauges: AtGauges, link: Link, network: Network, others: Candidates, blind: Mask | None = None
) -> Screened:
    """Cap each value that neither the other gauges nor the radar come near.

    A gauge whose cell has no radar counts as not reporting. One in a `blind` cell borrows the
    radar of the gauges around it.
    """
    rain, cell, box, theta = at_gauges
    cell, box = cell / link.radar_scale, box / link.radar_scale
    theta = np.where(np.isnan(theta), cell, theta / link.gauge_scale)
    rain = np.where(np.isnan(cell), np.nan, rain / link.gauge_scale)
    roots = np.ascontiguousarray(np.sqrt(np.stack([rain, cell, box, theta], -1, dtype=np.float32)))
    if blind is not None and blind.any():
        _lend_radar(roots, blind, network, others)
    kriged = network.krige(roots, others)
    seen, seen_by_others = ((part[..., CELL] + part[..., BOX]) / 2 for part in (roots, kriged))
    expected = np.maximum(kriged[..., RAIN] + _RADAR_SLOPE * (seen - seen_by_others), 0)
    cap = _CAP_SLOPE * np.maximum(expected, seen) + _CAP_OFFSET
    roots[..., RAIN] = np.minimum(roots[..., RAIN], cap)
    return Screened(roots, expected, cap)


def _lend_radar(roots: Floats, blind: Mask, network: Network, others: Candidates) -> None:
    rain = roots[:, blind, RAIN]
    roots[:, blind, RAIN] = np.nan
    around = Candidates(others.gauge[blind], others.km[blind], others.limit[blind], False)
    kriged = network.krige(roots, around)
    kriged[..., RAIN] = np.where(kriged[..., TRUST] > 0, rain, np.nan)
    roots[:, blind] = np.maximum(kriged[..., : roots.shape[-1]], 0)
