"""Fitting the conditional method, by predicting each gauge from the others."""

import numpy as np

from radcop_dask.methods.conditional.parameters import Conditional
from radcop_dask.methods.conditional.screening import AtGauges, Screened, screen
from radcop_dask.methods.conditional.sight import shortfall, sight_of_gauges
from radcop_dask.stats.arrays import Floats, Integers, Mask
from radcop_dask.stats.conditional.link import (
    PRIOR,
    Link,
    design_matrix,
    distribution_of,
    fit_coefficients,
    fit_far_shape,
)
from radcop_dask.stats.conditional.surroundings import (
    NUGGET,
    RAIN,
    THETA,
    TRUST,
    Network,
    usual_spacing,
)
from radcop_dask.stats.sampling import some_of
from radcop_dask.stats.wet import lowest_wet

_MOST_VALUES, _MOST_ROWS = 2_000_000, 10_000
_WINSORISED_AT = 0.98
# As many typical wet values on both sides keep a ratio of totals near 1 on a short record.
_PRIOR_VALUES = 10
_NUGGET_PRIOR_PAIRS = 20.0
_TARGET_CAPS = 2.0
_WILD_TOTAL = 2.0


def rainy_steps(rain: Floats, cell: Floats, threshold: float) -> Integers:
    """Choose a bounded number of the steps at which any gauge or its cell has rain."""
    has_rain = ~np.isnan(rain + cell) & ((rain > 0) | (cell >= lowest_wet(threshold)))
    steps = np.flatnonzero(has_rain.any(axis=1))
    return steps[some_of(len(steps), _MOST_VALUES // rain.shape[1])]


def fit_conditional(
    at_gauges: AtGauges, points: Floats, sight: Floats, tolerance: float, threshold: float
) -> Conditional:
    """Fit on the `rainy_steps`. With few values or none, the result is near the prior."""
    paired = ~np.isnan(at_gauges.rain + at_gauges.cell)
    scales = _scales(at_gauges.rain[paired], at_gauges.cell[paired], lowest_wet(threshold))
    link = Link(PRIOR, *scales, volume=1.0, far_shape=0.0, sight_tolerance=tolerance)
    spacing = usual_spacing(points[paired.any(axis=0)] if paired.any() else points)
    network = Network(points, np.full(len(points), NUGGET), spacing)
    others = network.candidates()
    network = network._replace(nugget=_nuggets(screen(at_gauges, link, network, others), paired))

    roots, _, cap = screen(at_gauges, link, network, others)
    kriged = network.krige(roots, others)
    rain = at_gauges.rain.astype(np.float64) / link.gauge_scale
    target = np.minimum(np.sqrt(rain), _TARGET_CAPS * cap)
    in_reach = paired & (kriged[..., TRUST] > 0.5)
    lacking = shortfall(sight, sight_of_gauges(sight, network, others), tolerance)
    design = design_matrix(kriged[in_reach], roots[in_reach], lacking[np.nonzero(in_reach)[1]])
    rows: Integers = np.flatnonzero(design[:, 0] > 0)
    rows = rows[some_of(len(rows), _MOST_ROWS)]
    coefficients = fit_coefficients(design[rows], target[in_reach][rows])

    estimated = distribution_of(design, coefficients).mean().sum()
    volume = (_total(rain, target**2, in_reach) + _PRIOR_VALUES) / (estimated + _PRIOR_VALUES)
    rows = some_of(int(paired.sum()), _MOST_ROWS)
    far_shape = fit_far_shape(roots[paired][rows, THETA].astype(np.float64), target[paired][rows])
    link = link._replace(coefficients=coefficients, volume=float(volume), far_shape=far_shape)
    return Conditional(link, spacing, network.nugget)


def _scales(rain: Floats, radar: Floats, lowest: float) -> tuple[float, float]:
    """Return the mean wet gauge value, and the radar value that corresponds to it."""
    if not (rain >= lowest).any() or not (radar >= lowest).any():
        return 1.0, 1.0
    rain, radar = (
        np.minimum(side, np.quantile(side[side >= lowest], _WINSORISED_AT), dtype=np.float64)
        for side in (rain, radar)
    )
    scale = float(rain[rain >= lowest].mean())
    prior = _PRIOR_VALUES * scale
    return scale, scale * float((radar.sum() + prior) / (rain.sum() + prior))


def _nuggets(screened: Screened, paired: Mask) -> Floats:
    """Scale the nugget by how badly the others predict each gauge, relative to the network."""
    root, expected = screened.roots[..., RAIN].astype(np.float64), screened.expected
    is_wet = paired & (root + expected > 0.2)
    errors = np.where(is_wet, (root - expected) ** 2 / (0.3 + expected), 0).sum(axis=0)
    counts = is_wet.sum(axis=0)
    relative = errors * counts.sum() / errors.sum() if errors.any() else counts
    return NUGGET * (relative + _NUGGET_PRIOR_PAIRS) / (counts + _NUGGET_PRIOR_PAIRS)


def _total(rain: Floats, capped: Floats, where: Mask) -> float:
    """Sum the gauges. Storms carry real volume, so a cap counts only against a wild total."""
    measured, limited = (np.where(where, side, 0).sum(axis=0) for side in (rain, capped))
    return float(np.where(measured > _WILD_TOTAL * limited, limited, measured).sum())
