"""Fitting the conditional method by predicting each gauge from the others, and storing the fit.

`train` serves both `fit` and each fold of a cross-validation, which then calls `predict_held_out`.
"""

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
from radcop_dask.methods.conditional.distribution import SquaredLogistic
from radcop_dask.methods.conditional.kriging import (
    NUGGET,
    RAIN,
    TAPER,
    THETA,
    Candidates,
    Network,
    median_spacing,
)
from radcop_dask.methods.conditional.predict import AtGauges, Lattice, predict, screen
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
from radcop_dask.numerics.random import subsample
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.preprocess.collocation import Aligned
from radcop_dask.preprocess.geometry import gauge_points

# `radar_sight` is the stored name of the radar climatology.
VARIABLES = ("conditional", "gauge_nugget", "radar_sight", "radar_blind")

# The model's `term` coordinate. These names are stored, so they never change. The scalars are the
# fields of `CensoredRegression` after its coefficients, in that order, and then the spacing.
# `sight_tolerance` is the stored name of `bias_tolerance`.
_COEFFICIENT_NAMES = [*LOCATION_PRIOR, *SPREAD_PRIOR]
_SCALAR_NAMES = ["gauge_scale", "radar_scale", "volume", "far_shape", "sight_tolerance", "spacing"]

# A nugget is estimated where gauge and prediction add up to this. Squared errors grow with the
# prediction, so they are divided by it plus the offset.
_LEAST_WET_SUM, _ERROR_OFFSET = 0.2, 0.3
# The gauge values that a fit looks at, and the rows that the optimiser gets.
_MOST_VALUES, _MOST_ROWS = 2_000_000, 10_000
_VALUES_AT_ONCE = 100_000
_WINSORISED_AT = 0.98
# Adding so many typical wet values to both totals keeps their ratio near 1 on a short record.
_PRIOR_VALUES = 10
_NUGGET_PRIOR_PAIRS = 20.0
# The regression's targets are capped too, at this multiple of the screening's cap.
_TARGET_CAP_FACTOR = 2.0
# A gauge's total is an outlier if it exceeds the total of its capped values by this factor.
_OUTLIER_TOTAL = 2.0


class ConditionalParameters(NamedTuple):
    """The regression, the usual distance between gauges in km, and each gauge's nugget."""

    regression: CensoredRegression
    spacing: float
    nugget: Floats

    def variables(self) -> dict[str, xr.Variable]:
        """Label the parameters for the model."""
        values = np.array([*self.regression.coefficients, *self.regression[1:], self.spacing])
        nugget = {"long_name": "error variance of the gauge, in sills", "units": "1"}
        return {
            "conditional": xr.Variable("term", values, {"long_name": "the conditional method"}),
            "term": xr.Variable("term", np.array(_COEFFICIENT_NAMES + _SCALAR_NAMES, object)),
            "gauge_nugget": xr.Variable("station", self.nugget, nugget),
        }

    @classmethod
    def read(cls, model: xr.Dataset) -> Self:
        """Read the parameters from a model."""
        named = model["conditional"].to_series()
        *scalars, spacing = named[_SCALAR_NAMES].tolist()
        regression = CensoredRegression(np.array(named[_COEFFICIENT_NAMES]), *scalars)
        return cls(regression, spacing, model["gauge_nugget"].values)


class Trained(NamedTuple):
    """All that the method learns from a record.

    `curves (season, node, gauge)` give Multiple Theta in each gauge's cell, fitted without that
    gauge. They are None if the record is too short for theta maps.
    """

    parameters: ConditionalParameters
    curves: Floats | None
    climatology: RadarClimatology

    def screened(self, aligned: Aligned, settings: FitSettings) -> tuple[Network, Floats]:
        """Return the network of the gauges trained on, and their screened values in any period."""
        regression, spacing, nuggets = self.parameters
        network = Network(gauge_points(aligned.gauges), nuggets, spacing)
        all_series = aligned.gauges, aligned.radar_at_gauges, aligned.box_means
        rain, cell, box = (series.values for series in all_series)
        season = season_of_steps(aligned.gauges, settings.seasons)
        theta = theta_at_gauges(cell, season, self.curves, settings.wet_threshold)
        at_gauges = AtGauges(rain, cell, box, theta)
        blind = self.climatology.is_blind(*aligned.centres)
        screened = screen(at_gauges, regression, network, network.candidates(), blind)
        return network, screened.sqrt_values

    def variables(self, settings: FitSettings) -> dict[str, xr.Variable]:
        """Label the parameters, the climatology and the curves for the model."""
        variables = self.parameters.variables() | self.climatology.variables()
        if self.curves is not None:
            attrs = {"long_name": "Multiple Theta in the gauge's cell, without it", "units": "mm"}
            curves = xr.Variable(("season", "radar_amount", "station"), self.curves, attrs)
            variables["gauge_curve"] = curves if settings.seasons else curves.isel(season=0)
            nodes = curve_nodes(settings.wet_threshold)
            variables["radar_amount"] = xr.Variable("radar_amount", nodes, {"units": "mm"})
        return variables


def train(aligned: Aligned, record: Record, climatology: RadarClimatology) -> Trained:
    """Fit the conditional method on aligned data, of which `record` holds the series."""
    threshold = record.settings.wet_threshold
    curves = curves_at_gauges(aligned, record) if record.is_sufficient() else None
    steps = rainy_steps(aligned.gauges.values, aligned.radar_at_gauges.values, threshold)
    all_series = aligned.gauges, aligned.radar_at_gauges, aligned.box_means
    rain, cell, box = (series.values[steps] for series in all_series)
    theta = theta_at_gauges(cell, record.season[steps], curves, threshold)
    gauge_climatology = climatology.at(*aligned.centres)
    wet_steps = (record.cells >= lowest_wet(threshold)).sum(axis=1)
    tolerance = bias_tolerance(float(np.median(wet_steps[wet_steps > 0])) if wet_steps.any() else 0)
    at_gauges, points = AtGauges(rain, cell, box, theta), gauge_points(aligned.gauges)
    parameters = _fit_parameters(at_gauges, points, gauge_climatology, tolerance, threshold)
    return Trained(parameters, curves, climatology)


def predict_held_out(
    trained: Trained, settings: FitSettings, others: Aligned, cells: Aligned, theta: Floats
) -> SquaredLogistic:
    """Return the distributions on `(time, gauge)` in the `cells` of held-out gauges.

    `others` are the gauges trained on, at the same steps, and `theta` is Multiple Theta in the
    cells. The result is what `correct` gives there, without the rest of the grid.
    """
    regression = trained.parameters.regression
    network, sqrt_values = trained.screened(others, settings)
    lattice = Lattice(trained.climatology, network, others.centres, regression.bias_tolerance)
    groups = lattice.bilinear_weights(*cells.centres, network)
    radar = cells.radar_at_gauges.values, cells.box_means.values, theta
    location, spread, _ = predict(radar, sqrt_values, groups, regression, network)
    return SquaredLogistic(location, spread)


def rainy_steps(rain: Floats, cell: Floats, threshold: float) -> Integers:
    """Choose a bounded number of the steps at which any gauge or its cell has rain."""
    has_rain = ~np.isnan(rain + cell) & ((rain > 0) | (cell >= lowest_wet(threshold)))
    steps = np.flatnonzero(has_rain.any(axis=1))
    return steps[subsample(len(steps), _MOST_VALUES // rain.shape[1])]


def theta_at_gauges(
    cell: Floats, season: Integers, curves: Floats | None, threshold: float
) -> Floats:
    """Look `cell (time, gauge)` up in its season's curves. Without curves, the result is NaN."""
    theta = np.full(cell.shape, np.nan, np.float32)
    if curves is not None:
        for index in np.unique(season):
            theta[season == index] = apply_curves(cell[season == index], curves[index], threshold)
    return theta


def _fit_parameters(
    at_gauges: AtGauges, points: Floats, climatology: Floats, tolerance: float, threshold: float
) -> ConditionalParameters:
    """Fit on the `rainy_steps`. With few values or none, the result is near the prior."""
    paired = ~np.isnan(at_gauges.rain + at_gauges.cell)
    scales = _scales(at_gauges.rain[paired], at_gauges.cell[paired], lowest_wet(threshold))
    regression = CensoredRegression(
        PRIOR, *scales, volume=1.0, far_shape=0.0, bias_tolerance=tolerance
    )
    spacing = median_spacing(points[paired.any(axis=0)] if paired.any() else points)
    network = Network(points, np.full(len(points), NUGGET), spacing)
    others = network.candidates()
    batches = _in_batches(at_gauges)

    # A gauge that the others predict badly gets a larger nugget.
    errors = [_prediction_errors(batch, regression, network, others) for batch in batches]
    network = network._replace(nugget=_nuggets(*np.sum(errors, axis=0)))

    # The coefficients are fitted to leave-one-out predictions with those nuggets.
    of_others = kriged_climatology(climatology, network, others)
    bias_ratios = bias_ratio(climatology, of_others, tolerance)
    training_rows = (
        _TrainingRows.of(batch, regression, network, others, bias_ratios) for batch in batches
    )
    designs, *rest = zip(*training_rows, strict=True)
    target, theta, far_target, totals = map(np.concatenate, rest)
    rows = subsample(len(target), _MOST_ROWS)
    coefficients = fit_coefficients(_rows_of(designs, rows), target[rows].astype(np.float64))

    # The volume factor is the gauges' total over that of the predicted means.
    estimated = sum(distribution_of(design, coefficients).mean().sum() for design in designs)
    volume = (_robust_total(*totals.sum(axis=0)) + _PRIOR_VALUES) / (estimated + _PRIOR_VALUES)
    rows = subsample(len(theta), _MOST_ROWS)
    far_shape = fit_far_shape(theta[rows].astype(np.float64), far_target[rows].astype(np.float64))
    regression = regression._replace(
        coefficients=coefficients, volume=float(volume), far_shape=far_shape
    )
    return ConditionalParameters(regression, spacing, network.nugget)


def _scales(rain: Floats, radar: Floats, lowest: float) -> tuple[float, float]:
    """Return the mean wet gauge value, and the radar value that corresponds to it."""
    if not (rain >= lowest).any() or not (radar >= lowest).any():
        return 1.0, 1.0
    rain, radar = (
        np.minimum(series, np.quantile(series[series >= lowest], _WINSORISED_AT), dtype=np.float64)
        for series in (rain, radar)
    )
    scale = float(rain[rain >= lowest].mean())
    prior = _PRIOR_VALUES * scale
    return scale, scale * float((radar.sum() + prior) / (rain.sum() + prior))


def _in_batches(at_gauges: AtGauges) -> list[AtGauges]:
    """Split the steps into batches, since a value takes over 200 bytes while it is worked on."""
    count = 1 + at_gauges.rain.size // _VALUES_AT_ONCE
    splits = (np.array_split(series, count) for series in at_gauges)
    return [AtGauges(*batch) for batch in zip(*splits, strict=True)]


def _prediction_errors(
    batch: AtGauges, regression: CensoredRegression, network: Network, others: Candidates
) -> tuple[Floats, Floats]:
    """Return each gauge's sum of scaled squared leave-one-out errors, and its wet steps' count."""
    sqrt_values, expected, _ = screen(batch, regression, network, others)
    sqrt_rain = sqrt_values[..., RAIN].astype(np.float64)
    is_wet = ~np.isnan(batch.rain + batch.cell) & (sqrt_rain + expected > _LEAST_WET_SUM)
    errors = np.where(is_wet, (sqrt_rain - expected) ** 2 / (_ERROR_OFFSET + expected), 0)
    return errors.sum(axis=0), is_wet.sum(axis=0)


def _nuggets(errors: Floats, counts: Floats) -> Floats:
    """Scale the nugget by each gauge's errors, relative to the network's."""
    relative = errors * counts.sum() / errors.sum() if errors.any() else counts
    return NUGGET * (relative + _NUGGET_PRIOR_PAIRS) / (counts + _NUGGET_PRIOR_PAIRS)


class _TrainingRows(NamedTuple):
    """The leave-one-out predictors and targets of a batch of steps, in scaled square roots.

    `design` and `target` cover the rows with another gauge in reach and any sign of rain. `theta`
    and `far_target` cover every row with both gauge and radar. `totals (1, 2, gauge)` sum the rain
    in reach, as measured and capped.
    """

    design: Floats
    target: Floats
    theta: Floats
    far_target: Floats
    totals: Floats

    @classmethod
    def of(
        cls,
        batch: AtGauges,
        regression: CensoredRegression,
        network: Network,
        others: Candidates,
        bias_ratios: Floats,
    ) -> Self:
        sqrt_values, _, cap = screen(batch, regression, network, others)
        kriged, paired = network.krige(sqrt_values, others), ~np.isnan(batch.rain + batch.cell)
        rain = batch.rain.astype(np.float64) / regression.gauge_scale
        target = np.minimum(np.sqrt(rain), _TARGET_CAP_FACTOR * cap)
        in_reach = paired & (kriged[..., TAPER] > 0.5)
        design = design_matrix(
            kriged[in_reach], sqrt_values[in_reach], bias_ratios[np.nonzero(in_reach)[1]]
        )
        is_wet = design[:, 0] > 0  # The first term is the ramp.
        totals = np.where(in_reach, [rain, target**2], 0).sum(axis=1)[None]
        theta = sqrt_values[..., THETA]
        kept = design[is_wet], target[in_reach][is_wet], theta[paired], target[paired]
        return cls._make([*(array.astype(np.float32) for array in kept), totals])


def _rows_of(arrays: Sequence[Floats], rows: Integers) -> Floats:
    """Pick ascending rows as if the arrays were concatenated, without that copy."""
    starts = np.cumsum([0, *map(len, arrays[:-1])])
    picks = zip(arrays, starts, np.split(rows, np.searchsorted(rows, starts[1:])), strict=True)
    return np.concatenate(
        [array[picked - start] for array, start, picked in picks], dtype=np.float64
    )


def _robust_total(measured: Floats, capped: Floats) -> float:
    """Sum the gauges' measured totals, but take the capped one where that is far smaller."""
    return float(np.where(measured > _OUTLIER_TOTAL * capped, capped, measured).sum())
