"""Fitting the conditional method, by predicting each gauge from the others."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from radcop_dask.methods.conditional.climatology import (
    RadarClimatology,
    bias_ratio,
    bias_tolerance,
    kriged_climatology,
)
from radcop_dask.methods.conditional.kriging import (
    NUGGET,
    RAIN,
    TAPER,
    THETA,
    Candidates,
    Network,
    usual_spacing,
)
from radcop_dask.methods.conditional.predict import AtGauges, Screened, screen
from radcop_dask.methods.conditional.regression import (
    LOCATION_PRIOR,
    PRIOR,
    SPREAD_PRIOR,
    CensoredRegression,
    design_matrix,
    distribution_of,
    fit_coefficients,
    fit_far_shape,
)
from radcop_dask.methods.settings import FitSettings, season_of_steps
from radcop_dask.methods.theta.fit import Record, curves_at_gauges
from radcop_dask.methods.theta.lookup import apply_curves, curve_nodes
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.random import some_of
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.preprocess.collocation import Aligned
from radcop_dask.preprocess.geometry import gauge_points

# JOINED: What the conditional method fits, and how the model stores it.

_TERMS = [*LOCATION_PRIOR, *SPREAD_PRIOR]
_SCALARS = [*CensoredRegression._fields[1:], "spacing"]

VARIABLES = ("conditional", "gauge_nugget", "radar_sight", "radar_blind")


class Conditional(NamedTuple):
    """The link, the usual distance between gauges in km, and each gauge's nugget."""

    regression: CensoredRegression
    spacing: float
    nugget: Floats

    def variables(self) -> dict[str, xr.Variable]:
        """Label the parameters for the model."""
        values = np.array([*self.regression.coefficients, *self.regression[1:], self.spacing])
        nugget = {"long_name": "error variance of the gauge, in sills", "units": "1"}
        return {
            "conditional": xr.Variable("term", values, {"long_name": "the conditional method"}),
            "term": xr.Variable("term", np.array(_TERMS + _SCALARS, object)),
            "gauge_nugget": xr.Variable("station", self.nugget, nugget),
        }

    @classmethod
    def read(cls, model: xr.Dataset) -> Self:
        """Undo `variables`."""
        named = model["conditional"].to_series()
        *scalars, spacing = named[_SCALARS].tolist()
        regression = CensoredRegression(np.array(named[_TERMS]), *scalars)
        return cls(regression, spacing, model["gauge_nugget"].values)


# JOINED: All that the conditional method learns from a record, for `fit` and for each fold alike.


class Trained(NamedTuple):
    """The parameters, any theta curves of the gauges `(season, node, gauge)`, and the sight."""

    conditional: Conditional
    curves: Floats | None
    climatology: RadarClimatology

    def screened(self, aligned: Aligned, settings: FitSettings) -> tuple[Network, Floats]:
        """Return the network of the gauges trained on, and their roots in any period."""
        regression, spacing, nuggets = self.conditional
        network = Network(gauge_points(aligned.gauges), nuggets, spacing)
        rain, cell, box = (side.values for side in aligned[1:])
        season = season_of_steps(aligned.gauges, settings.seasons)
        theta = theta_at_gauges(cell, season, self.curves, settings.wet_threshold)
        at_gauges, blind = (
            AtGauges(rain, cell, box, theta),
            self.climatology.is_blind(*aligned.centres),
        )
        return network, screen(at_gauges, regression, network, network.candidates(), blind).roots

    def variables(self, settings: FitSettings) -> dict[str, xr.Variable]:
        """Label all for the model."""
        variables = self.conditional.variables() | self.climatology.variables()
        if self.curves is not None:
            described = {
                "long_name": "Multiple Theta in the gauge's cell, without it",
                "units": "mm",
            }
            curves = xr.Variable(("season", "radar_amount", "station"), self.curves, described)
            variables["gauge_curve"] = curves if settings.seasons else curves.isel(season=0)
            nodes = curve_nodes(settings.wet_threshold)
            variables["radar_amount"] = xr.Variable("radar_amount", nodes, {"units": "mm"})
        return variables


def train(aligned: Aligned, record: Record, climatology: RadarClimatology) -> Trained:
    """Fit the conditional method on aligned data, of which `record` holds the series."""
    threshold = record.settings.wet_threshold
    curves = curves_at_gauges(aligned, record) if record.is_sufficient() else None
    steps = rainy_steps(aligned.gauges.values, aligned.at_gauges.values, threshold)
    sides = aligned.gauges, aligned.at_gauges, aligned.around_gauges
    rain, cell, box = (side.values[steps] for side in sides)
    theta = theta_at_gauges(cell, record.season[steps], curves, threshold)
    own_sight = climatology.at(*aligned.centres)
    wet_steps = (record.cells >= lowest_wet(threshold)).sum(axis=1)
    tolerance = bias_tolerance(float(np.median(wet_steps[wet_steps > 0])) if wet_steps.any() else 0)
    at_gauges, points = AtGauges(rain, cell, box, theta), gauge_points(aligned.gauges)
    return Trained(
        fit_conditional(at_gauges, points, own_sight, tolerance, threshold), curves, climatology
    )


def theta_at_gauges(
    cell: Floats, season: Integers, curves: Floats | None, threshold: float
) -> Floats:
    """Look `cell (time, gauge)` up in its season's curves. Without curves, the result is NaN."""
    theta = np.full(cell.shape, np.nan, np.float32)
    if curves is not None:
        for index in np.unique(season):
            theta[season == index] = apply_curves(cell[season == index], curves[index], threshold)
    return theta


# JOINED: Fitting the conditional method, by predicting each gauge from the others.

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
    at_gauges: AtGauges, points: Floats, climatology: Floats, tolerance: float, threshold: float
) -> Conditional:
    """Fit on the `rainy_steps`. With few values or none, the result is near the prior."""
    paired = ~np.isnan(at_gauges.rain + at_gauges.cell)
    scales = _scales(at_gauges.rain[paired], at_gauges.cell[paired], lowest_wet(threshold))
    regression = CensoredRegression(
        PRIOR, *scales, volume=1.0, far_shape=0.0, sight_tolerance=tolerance
    )
    spacing = usual_spacing(points[paired.any(axis=0)] if paired.any() else points)
    network = Network(points, np.full(len(points), NUGGET), spacing)
    others = network.candidates()
    runs = _in_runs(at_gauges)
    misses = np.sum(
        [_misses(run, screen(run, regression, network, others)) for run in runs], axis=0
    )
    network = network._replace(nugget=_nuggets(*misses))

    lacking = bias_ratio(climatology, kriged_climatology(climatology, network, others), tolerance)
    found = (_Examples.of(run, regression, network, others, lacking) for run in runs)
    designs, *rest = zip(*found, strict=True)
    target, theta, far_target, totals = map(np.concatenate, rest)
    rows = some_of(len(target), _MOST_ROWS)
    coefficients = fit_coefficients(_rows_of(designs, rows), target[rows].astype(np.float64))

    estimated = sum(distribution_of(design, coefficients).mean().sum() for design in designs)
    volume = (_total(*totals.sum(axis=0)) + _PRIOR_VALUES) / (estimated + _PRIOR_VALUES)
    rows = some_of(len(theta), _MOST_ROWS)
    far_shape = fit_far_shape(theta[rows].astype(np.float64), far_target[rows].astype(np.float64))
    regression = regression._replace(
        coefficients=coefficients, volume=float(volume), far_shape=far_shape
    )
    return Conditional(regression, spacing, network.nugget)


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
        cls,
        run: AtGauges,
        regression: CensoredRegression,
        network: Network,
        others: Candidates,
        lacking: Floats,
    ) -> Self:
        roots, _, cap = screen(run, regression, network, others)
        kriged, paired = network.krige(roots, others), ~np.isnan(run.rain + run.cell)
        rain = run.rain.astype(np.float64) / regression.gauge_scale
        target = np.minimum(np.sqrt(rain), _TARGET_CAPS * cap)
        in_reach = paired & (kriged[..., TAPER] > 0.5)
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
