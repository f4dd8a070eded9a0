"""How much more the gauges measure than the radar, and which mistake of units would explain it."""

import math

import numpy as np

from radcop_dask.stats.arrays import Floats

# Radar and satellites are often out by a factor of two or three, and seldom by this one.
_SUSPECT = 4.5
_USUAL_BIAS = 2.2
_FEWEST_WET_VALUES = 20
_MOST_GAUGES = 200
_WINSORISED_AT = 0.98

# Each factor, with its cause if the gauges read that much more, and if the radar does.
_RATE = "mm/h at steps of {} read as mm (--{}-units mm/h), or {} in mm read as mm/h (--{}-units mm)"
_CAUSES = {
    10: (
        "gauges in tenths of a mm (--gauge-units '0.1 mm'), or radar in cm (--radar-scale 10)",
        "radar in tenths of a mm (--radar-scale 0.1), or gauges in cm (--gauge-units cm)",
    ),
    25.4: ("radar in inches (--radar-units in)", "gauges in inches (--gauge-units in)"),
    100: (
        "gauges in hundredths of a mm (--gauge-units '0.01 mm')",
        "radar in hundredths of a mm (--radar-scale 0.01)",
    ),
    1000: ("radar in metres (--radar-units m)", "gauges in metres (--gauge-units m)"),
    3600: (
        "radar per second (--radar-units 'kg m-2 s-1')",
        "gauges per second (--gauge-units 'kg m-2 s-1')",
    ),
} | {
    factor: (
        "gauges in " + _RATE.format(step, "gauge", "radar", "radar"),
        "radar in " + _RATE.format(step, "radar", "gauges", "gauge"),
    )
    for factor, step in ((12, "5min"), (60, "1min"))
}
_DAILY_CAUSES = {
    24: ("radar in mm/h (--radar-units mm/h)", "gauges in mm/h (--gauge-units mm/h)"),
    86_400: _CAUSES[3600],
}


def overall_ratio(gauges: Floats, cells: Floats) -> float | None:
    """Return the median gauge's total over its cell's; None if there is too little rain.

    Both are `(time, gauge)`. Each side's highest values are capped, so wild ones hardly count.
    """
    ratios, wet = [], 0
    for gauge in range(0, gauges.shape[1], 1 + gauges.shape[1] // _MOST_GAUGES):
        pairs = np.stack([gauges[:, gauge], cells[:, gauge]])
        pairs = pairs[:, pairs.sum(axis=0) > 0]
        if pairs.any(axis=1).all():
            ratios.append(_capped_total(pairs[0]) / _capped_total(pairs[1]))
            wet += np.count_nonzero(pairs, axis=1).min()
    return float(np.median(ratios)) if wet >= _FEWEST_WET_VALUES else None


def units_advice(ratio: float | None, hours: float) -> str | None:
    """Name the mistakes of units near a ratio that no ordinary bias explains, the nearest first."""
    if ratio is None or (factor := max(ratio, 1 / ratio)) < _SUSPECT:
        return None
    causes = _CAUSES | (_DAILY_CAUSES if hours == 24 else {})
    off = {known: abs(math.log(factor / known)) for known in causes}
    near = sorted(
        (known for known in off if off[known] < math.log(_USUAL_BIAS)), key=off.__getitem__
    )
    named = [f"a factor of {known:g} would be {causes[known][ratio < 1]}" for known in near]
    more, less = ("gauges measure", "radar") if ratio > 1 else ("radar measures", "gauges")
    cure = "; ".join(named) or "check --radar-units, --radar-scale and --gauge-units"
    return (
        f"the {more} {factor:,.1f} times as much as the {less}, which suggests wrong units: {cure}"
    )


def _capped_total(values: Floats) -> float:
    wet = np.sort(values[values > 0])
    return float(np.minimum(wet, wet[int(_WINSORISED_AT * (len(wet) - 1))]).sum(dtype=float))
