"""Fitting the conditional method, by predicting each gauge from the others."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from radcop_dask.methods.conditional.parameters import Conditional
from radcop_dask.methods.conditional.screening import AtGauges, Screened, screen
from radcop_dask.methods.conditional.sight import shortfall, sight_of_gauges
from radcop_dask.stats.arrays import Floats, Integers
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
    Candidates,
    Network,
    usual_spacing,
)
from radcop_dask.stats.sampling import some_of
from radcop_dask.stats.wet import lowest_wet

_MOST_VALUES, _MOST_ROWS = 2_000_000, 10_000
_VALUES_AT_ONCE = 100_000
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
    runs = _in_runs(at_gauges)
    misses = np.sum([_misses(run, screen(run, link, network, others)) for run in runs], axis=0)
    network = network._replace(nugget=_nuggets(*misses))

    lacking = shortfall(sight, sight_of_gauges(sight, network, others), tolerance)
    found = (_Examples.of(run, link, network, others, lacking) for run in runs)
    designs, *rest = zip(*found, strict=True)
    target, theta, far_target, totals = map(np.concatenate, rest)
    rows = some_of(len(target), _MOST_ROWS)
    coefficients = fit_coefficients(_rows_of(designs, rows), target[rows].astype(np.float64))

    estimated = sum(distribution_of(design, coefficients).mean().sum() for design in designs)
    volume = (_total(*totals.sum(axis=0)) + _PRIOR_VALUES) / (estimated + _PRIOR_VALUES)
    rows = some_of(len(theta), _MOST_ROWS)
    far_shape = fit_far_shape(theta[rows].astype(np.float64), far_target[rows].astype(np.float64))
    link = link._replace(coefficients=coefficients, volume=float(volume), far_shape=far_shape)
    return Conditional(link, spacing, network.nugget)


class _Examples(NamedTuple):
    """What a run of steps teaches, in scaled roots.

    `design` and `target` are the values with a gauge in reach and any sign of rain. `theta` and
    `far_target` are all values. `totals (1, 2, gauge)` sum the rain in reach, as it is and capped.
    """

    design: Floats
    target: Floats
    theta: Floats
    far_target: Floats
    totals: Floats

    @classmethod
    def of(
        cls, run: AtGauges, link: Link, network: Network, others: Candidates, lacking: Floats
    ) -> Self:
        roots, _, cap = screen(run, link, network, others)
        kriged, paired = network.krige(roots, others), ~np.isnan(run.rain + run.cell)
        rain = run.rain.astype(np.float64) / link.gauge_scale
        target = np.minimum(np.sqrt(rain), _TARGET_CAPS * cap)
        in_reach = paired & (kriged[..., TRUST] > 0.5)
        design = design_matrix(kriged[in_reach], roots[in_reach], lacking[np.nonzero(in_reach)[1]])
        is_wet = design[:, 0] > 0
        totals = np.where(in_reach, [rain, target**2], 0).sum(axis=1)[None]
        kept = design[is_wet], target[in_reach][is_wet], roots[..., THETA][paired], target[paired]
        return cls._make([*(part.astype(np.float32) for part in kept), totals])


def _rows_of(parts: Sequence[Floats], rows: Integers) -> Floats:
    """Pick rising rows of all parts, without joining those."""
    starts = np.cumsum([0, *map(len, parts[:-1])])
    picks = zip(parts, starts, np.split(rows, np.searchsorted(rows, starts[1:])), strict=True)
    return np.concatenate([part[own - start] for part, start, own in picks], dtype=np.float64)


def _in_runs(at_gauges: AtGauges) -> list[AtGauges]:
    """Cut the steps, since a value takes over 200 bytes while it is worked on."""
    count = 1 + at_gauges.rain.size // _VALUES_AT_ONCE
    parts = (np.array_split(side, count) for side in at_gauges)
    return [AtGauges(*run) for run in zip(*parts, strict=True)]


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


def _misses(run: AtGauges, screened: Screened) -> tuple[Floats, Floats]:
    """Return how badly the others predict each gauge, summed over so many wet steps."""
    root, expected = screened.roots[..., RAIN].astype(np.float64), screened.expected
    is_wet = ~np.isnan(run.rain + run.cell) & (root + expected > 0.2)
    errors = np.where(is_wet, (root - expected) ** 2 / (0.3 + expected), 0)
    return errors.sum(axis=0), is_wet.sum(axis=0)


def _nuggets(errors: Floats, counts: Floats) -> Floats:
    """Scale the nugget by each gauge's errors, relative to the network's."""
    relative = errors * counts.sum() / errors.sum() if errors.any() else counts
    return NUGGET * (relative + _NUGGET_PRIOR_PAIRS) / (counts + _NUGGET_PRIOR_PAIRS)


def _total(measured: Floats, capped: Floats) -> float:
    """Sum the gauges. Storms carry real volume, so a cap counts only against a wild total."""
    return float(np.where(measured > _WILD_TOTAL * capped, capped, measured).sum())
