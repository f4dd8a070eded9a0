"""From one member's latent fields to rain classes, and to depths that the gauges measured."""

import numpy as np

from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.wet import lowest_wet

_EMPTY_CLASS_VALUES = 16


def classify(rain: Floats, thresholds: Floats) -> Integers:
    """Count the thresholds that each amount reaches. A missing one reaches none."""
    classes = np.zeros(rain.shape, np.int8)
    for threshold in thresholds:
        classes += rain >= lowest_wet(threshold)
    return classes


def depths_by_class(gauges: Floats, thresholds: Floats, count: int) -> list[Floats]:
    """Return the gauges' sorted values in the first `count` classes, the last without an upper end.

    A class without a gauge gets values spread evenly between the logarithms of its limits.
    """
    limits = thresholds[:count]
    classes, pools = classify(gauges, limits), []
    for number, limit in enumerate(limits, start=1):
        values = np.sort(np.maximum(gauges[classes == number], limit))
        if not values.size:
            values = np.geomspace(limit, limits[number], 2 * _EMPTY_CLASS_VALUES + 1)[1::2]
        pools.append(values.astype(np.float32))
    return pools


def nested_depths(margins: Floats, pools: list[Floats]) -> Floats:
    """Give each cell a depth from the pool of its class, or 0.

    `margins (threshold, cell)` are at least 0 where a threshold's own field has rain. A cell
    needs that at all lower thresholds too. Within a class, the depth rises towards the next.
    """
    depths = np.zeros(margins.shape[1], np.float32)
    cells = np.flatnonzero(margins[0] >= 0)
    margin = margins[0, cells]
    for number, pool in enumerate(pools, start=1):
        if number < len(pools):
            higher = np.minimum(margins[number, cells], margin)
            stays = higher < 0
            own, heights = cells[stays], margin[stays] / (margin[stays] - higher[stays])
            cells, margin = cells[~stays], higher[~stays]
        else:
            own, heights = cells, margin
        picks = (2 * np.arange(len(own)) + 1) * len(pool) // (2 * max(len(own), 1))
        depths[own[np.argsort(heights)]] = pool[picks]
    return depths
