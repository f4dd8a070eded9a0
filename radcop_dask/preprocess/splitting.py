"""Splitting an interval's total over its steps, in proportion to weights such as the radar."""

import numpy as np

from radcop_dask.numerics.arrays import Floats
from radcop_dask.numerics.compiled import kernel

# Weights account for at most this many times their sum. The rest is spread evenly, or else one
# faint echo would get the rain of a whole day.
MOST_GAIN = 10.0
AS_THEY_ARE = np.ones(1)

_STEPS_PER_MM = 1000


def split(totals: Floats, weights: Floats, taps: Floats = AS_THEY_ARE) -> Floats:
    """Split `totals (interval, ...)` by `weights (step, ...)` in mm, as many for each interval.

    The weights are smoothed within their interval, with an odd number of `taps`. A missing weight
    stands for an even share. The results are in thousandths of a mm, and add up to the total.
    """
    flat = np.ascontiguousarray(totals, np.float32).reshape(len(totals), -1)
    shape = len(flat), len(weights) // len(flat), flat.shape[1]
    amounts = np.repeat(flat, shape[1], axis=0)  # This is right for dry and for missing totals.
    by_interval = np.ascontiguousarray(weights, np.float32).reshape(shape)
    _split(flat, by_interval, taps, amounts.reshape(shape))
    return amounts.reshape(weights.shape)


@kernel
def _split(totals: Floats, weights: Floats, taps: Floats, amounts: Floats) -> None:
    count, half = weights.shape[1], len(taps) // 2
    own, smoothed = np.empty(count), np.empty(count)
    for interval in range(len(totals)):
        for cell in range(totals.shape[1]):
            total = float(totals[interval, cell])
            if not total > 0:
                continue
            for step in range(count):
                weight = weights[interval, step, cell]
                own[step] = total / count if np.isnan(weight) else weight
            seen = 0.0
            for step in range(count):
                smoothed[step] = 0.0
                for tap in range(len(taps)):
                    source = min(max(step + tap - half, 0), count - 1)
                    smoothed[step] += taps[tap] * own[source]
                seen += smoothed[step]
            unseen = max(total / MOST_GAIN - seen, 0.0)
            # The running sum is rounded, so that rounding errors do not add up.
            scale, running, given = total * _STEPS_PER_MM / (seen + unseen), 0.0, 0.0
            for step in range(count):
                running += smoothed[step] + unseen / count
                reached = np.rint(running * scale)
                amounts[interval, step, cell] = (reached - given) / _STEPS_PER_MM
                given = reached
