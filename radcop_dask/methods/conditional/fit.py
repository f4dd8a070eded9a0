"""Fitting the conditional method by predicting each gauge from the others, and storing the fit.

`train` serves both `fit` and each fold of a cross-validation, which then calls `predict_held_out`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from radcop_dask.io.terrain import Terrain
from radcop_dask.methods.conditional.climatology import (
    RadarClimatology,
    bias_ratio,
    bias_tolerance,
    kriged_climatology,
)
from radcop_dask.methods.conditional.distribution import SquaredLogistic
from radcop_dask.methods.conditional.elevation import ElevationEffect
from radcop_dask.methods.conditional.kriging import NUGGET, Network, median_spacing
from radcop_dask.methods.conditional.leave_one_out import (
    GaugeSums,
    TrainingRows,
    fit_nuggets,
    fit_regression,
    fit_scales,
    in_batches,
)
from radcop_dask.methods.conditional.networks import network_of, with_split_gauges
from radcop_dask.methods.conditional.predict import (
    AtGauges,
    Lattice,
    predict,
    screen,
    screen_without_radar,
)
from radcop_dask.methods.conditional.regression import (
    LOCATION_PRIOR,
    PRIOR,
    SPREAD_PRIOR,
    CensoredRegression,
)
from radcop_dask.methods.settings import FitSettings, season_of_steps
from radcop_dask.methods.theta.fit import Record, curves_at_gauges
from radcop_dask.methods.theta.lookup import apply_curves, curve_nodes
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.random import subsample
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.preprocess.collocation import Aligned, are_split
from radcop_dask.preprocess.geometry import gauge_points

# `radar_sight` is the stored name of the radar climatology.
VARIABLES = ("conditional", "gauge_nugget", "radar_sight", "radar_blind")

# The model's `term` coordinate. These names are stored, so they never change. The scalars are the
# fields of `CensoredRegression` after its coefficients, in that order, and then the spacing.
# `sight_tolerance` is the stored name of `bias_tolerance`.
_COEFFICIENT_NAMES = [*LOCATION_PRIOR, *SPREAD_PRIOR]
_SCALAR_NAMES = ["gauge_scale", "radar_scale", "volume", "far_shape", "sight_tolerance", "spacing"]

WITHOUT_RADAR = "conditional_without_radar"

_MOST_VALUES = 2_000_000  # The gauge values that a fit looks at.


class ConditionalParameters(NamedTuple):
    """The regression, the usual distance between gauges in km, and each gauge's nugget."""

    regression: CensoredRegression
    spacing: float
    nugget: Floats

    def variables(self) -> dict[str, xr.Variable]:
        """Label the parameters for the model."""
        nugget = {"long_name": "error variance of the gauge, in sills", "units": "1"}
        return {
            "conditional": self.terms_of(self.regression, "the conditional method"),
            "term": xr.Variable("term", np.array(_COEFFICIENT_NAMES + _SCALAR_NAMES, object)),
            "gauge_nugget": xr.Variable("station", self.nugget, nugget),
        }

    def terms_of(self, regression: CensoredRegression, long_name: str) -> xr.Variable:
        """Label a regression on these gauges."""
        values = np.array([*regression.coefficients, *regression[1:], self.spacing])
        return xr.Variable("term", values, {"long_name": long_name})

    @classmethod
    def read(cls, model: xr.Dataset, name: str = "conditional") -> Self:
        """Read the parameters from a model, with the regression of this name."""
        named = model[name].to_series()
        *scalars, spacing = named[_SCALAR_NAMES].tolist()
        regression = CensoredRegression(np.array(named[_COEFFICIENT_NAMES]), *scalars)
        return cls(regression, spacing, model["gauge_nugget"].values)


class Trained(NamedTuple):
    """All that the method learns from a record.

    `curves (season, node, gauge)` give Multiple Theta in each gauge's cell, fitted without that
    gauge. They are None if the record is too short for theta maps. `elevation` needs a terrain.
    """

    parameters: ConditionalParameters
    curves: Floats | None
    climatology: RadarClimatology
    elevation: ElevationEffect | None = None

    def screened(self, aligned: Aligned, settings: FitSettings) -> tuple[Network, Floats]:
        """Return the network of the gauges trained on, and their screened values in any period."""
        regression, spacing, nuggets = self.parameters
        network = network_of(aligned.gauges, nuggets, spacing)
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


def train(
    aligned: Aligned, record: Record, climatology: RadarClimatology, terrain: Terrain | None = None
) -> Trained:
    """Fit the conditional method on aligned data, of which `record` holds the series."""
    threshold = record.settings.wet_threshold
    curves = curves_at_gauges(aligned, record) if record.is_sufficient() else None
    steps = rainy_steps(aligned.gauges.values, aligned.radar_at_gauges.values, threshold)
    all_series = aligned.gauges, aligned.radar_at_gauges, aligned.box_means
    rain, cell, box = (series.values[steps] for series in all_series)
    theta = theta_at_gauges(cell, record.season[steps], curves, threshold)
    wet_steps = (record.cells >= lowest_wet(threshold)).sum(axis=1)
    tolerance = bias_tolerance(float(np.median(wet_steps[wet_steps > 0])) if wet_steps.any() else 0)
    prior = CensoredRegression(PRIOR, *scales_of(aligned, threshold), 1.0, 0.0, tolerance)
    parameters, sums = _fit_parameters(
        AtGauges(rain, cell, box, theta), aligned.gauges, climatology.at(*aligned.centres), prior
    )
    if terrain is None:
        return Trained(parameters, curves, climatology)
    network = network_of(aligned.gauges, parameters.nugget, parameters.spacing)
    heights = terrain.gauges.reindex(aligned.gauges.indexes["station"]).to_numpy()
    return Trained(parameters, curves, climatology, ElevationEffect.fit(network, heights, sums))


def scales_of(aligned: Aligned, threshold: float) -> tuple[float, float]:
    """Return the regression's scales of gauges and radar, from measured values if there are any."""
    rain, cell = aligned.gauges.values, aligned.radar_at_gauges.values
    if (is_split := are_split(aligned.gauges)).any() and not is_split.all():
        rain, cell = rain[:, ~is_split], cell[:, ~is_split]
    steps = rainy_steps(rain, cell, threshold)
    return fit_scales(rain[steps], cell[steps], lowest_wet(threshold))


def split_for_fit(
    aligned: Aligned, totals: Sequence[xr.DataArray], settings: FitSettings
) -> Aligned:
    """Add the networks that are read less often, split as `correct` will split them."""
    if not totals:
        return aligned
    scales = scales_of(aligned, settings.wet_threshold)
    return with_split_gauges(aligned, totals, scales, qc=settings.qc)


def train_without_radar(gauges: xr.DataArray, parameters: ConditionalParameters) -> xr.Variable:
    """Fit the regression on the gauges alone, for the radar's gaps, and label it."""
    regression, spacing, nuggets = parameters
    network = network_of(gauges, nuggets, spacing)
    others, unbiased = network.candidates(), np.ones((len(nuggets), 2), np.float32)
    rain = gauges.values[rainy_steps(gauges.values, np.float32(0), np.inf)]

    def training_rows() -> Iterator[TrainingRows]:
        for batch, *_ in in_batches(AtGauges(rain, rain, rain, rain)):
            screened = screen_without_radar(batch, regression, network, others)
            kriged = network.krige(screened.sqrt_values, others)
            scaled = batch.astype(np.float64) / regression.gauge_scale
            yield TrainingRows.of(scaled, screened, kriged, unbiased)

    fitted, _ = fit_regression(training_rows(), regression, are_split(gauges))
    return parameters.terms_of(fitted, "the conditional method where the radar is missing")


def read_without_radar(model: xr.Dataset) -> CensoredRegression:
    """Return what `train_without_radar` has fitted, or for an older model the prior."""
    if WITHOUT_RADAR in model:
        return ConditionalParameters.read(model, WITHOUT_RADAR).regression
    return ConditionalParameters.read(model).regression._replace(coefficients=PRIOR, volume=1.0)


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


def rainy_steps(rain: Floats, cell: Floats | np.float32, threshold: float) -> Integers:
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
    at_gauges: AtGauges, gauges: xr.DataArray, climatology: Floats, prior: CensoredRegression
) -> tuple[ConditionalParameters, GaugeSums]:
    """Fit on the `rainy_steps`. With few values or none, the result is near the prior."""
    is_paired = ~np.isnan(at_gauges.rain + at_gauges.cell).all(axis=0)
    points, is_split = gauge_points(gauges), are_split(gauges)
    spacing = median_spacing(points[is_paired] if is_paired.any() else points)
    batches = in_batches(at_gauges)
    alike = Network(points, np.full(len(points), NUGGET), spacing)
    nuggets = fit_nuggets(batches, prior, alike, is_split)

    # The coefficients are fitted to leave-one-out predictions with those nuggets.
    network = network_of(gauges, nuggets, spacing)
    others = network.candidates()
    of_others = kriged_climatology(climatology, network, others)
    ratios = bias_ratio(climatology, of_others, prior.bias_tolerance)

    def training_rows() -> Iterator[TrainingRows]:
        for batch in batches:
            screened = screen(batch, prior, network, others)
            kriged = network.krige(screened.sqrt_values, others)
            rain = np.where(np.isnan(batch.cell), np.nan, batch.rain).astype(np.float64)
            yield TrainingRows.of(rain / prior.gauge_scale, screened, kriged, ratios)

    regression, sums = fit_regression(training_rows(), prior, is_split)
    return ConditionalParameters(regression, spacing, nuggets), sums
