"""Fitting the conditional method, and storing the fit.

`train` serves both `fit` and each fold of a cross-validation, which then calls `predict_held_out`.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.terrain import Terrain
from radcop_dask.methods.conditional.climatology import (
    RadarClimatology,
    bias_ratio,
    bias_tolerance,
    gauge_climate,
    kriged_climatology,
)
from radcop_dask.methods.conditional.distribution import SquaredLogistic
from radcop_dask.methods.conditional.elevation import ElevationEffect
from radcop_dask.methods.conditional.kriging import NUGGET, Network, median_spacing
from radcop_dask.methods.conditional.leave_one_out import (
    Fitted,
    fit_nugget_factor,
    fit_nuggets,
    fit_regression,
    fit_scales,
    in_batches,
)
from radcop_dask.methods.conditional.matching import Influence, QuantileMap, reach_of_gauges
from radcop_dask.methods.conditional.networks import network_of, with_split_gauges
from radcop_dask.methods.conditional.predict import (
    AtGauges,
    Lattice,
)
from radcop_dask.methods.conditional.predictors import (
    WithoutGauges,
    WithoutRadar,
    WithRadarAndGauges,
)
from radcop_dask.methods.conditional.regression import (
    LOCATION_PRIOR,
    PRIOR,
    PRIOR_WITHOUT_GAUGES,
    SPREAD_PRIOR,
    CensoredRegression,
)
from radcop_dask.methods.settings import MATCHED, CorrectionSettings, FitSettings, season_of_steps
from radcop_dask.methods.theta.fit import Record, curves_at_gauges
from radcop_dask.methods.theta.lookup import apply_curves, curve_nodes
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.random import subsample
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.preprocess.collocation import Aligned, are_split
from radcop_dask.preprocess.geometry import cell_points, crs_of, gauge_points

# `radar_sight` is the stored name of the radar climatology.
VARIABLES = ("conditional", "gauge_nugget", "radar_sight", "radar_blind")

# The model's `term` coordinate. These names are stored, so they never change. The scalars are the
# fields of `CensoredRegression` after its coefficients, in that order, and then the spacing.
# `sight_tolerance` is the stored name of `bias_tolerance`.
_COEFFICIENT_NAMES = [*LOCATION_PRIOR, *SPREAD_PRIOR]
_SCALAR_NAMES = ["gauge_scale", "radar_scale", "volume", "far_shape", "sight_tolerance", "spacing"]

# The model's variables for the three regressions. Each has a quantile map under a longer name.
WITH_BOTH, WITHOUT_RADAR, WITHOUT_GAUGES = _NAMES = (
    "conditional",
    "conditional_without_radar",
    "conditional_without_gauges",
)
_LONG_NAMES = dict(
    zip(
        _NAMES,
        (
            "the conditional method",
            "the conditional method where the radar is missing",
            "the conditional method without gauges",
        ),
        strict=True,
    )
)
_QUANTILE_MAP = "{}_quantile_map"
GAUGE_CLIMATE, GAP_NUGGET_FACTOR = "gauge_climate", "nugget_factor_without_radar"

_MOST_VALUES = 2_000_000  # The gauge values that a fit looks at.


class ConditionalParameters(NamedTuple):
    """The regression, the usual distance between gauges in km, and each gauge's nugget."""

    regression: CensoredRegression
    spacing: float
    nugget: Floats

    @classmethod
    def read(cls, model: xr.Dataset) -> Self:
        """Read the parameters from a model."""
        spacing = float(model[WITH_BOTH].sel(term="spacing"))
        return cls(read_regression(model, WITH_BOTH), spacing, model["gauge_nugget"].values)


def read_regression(model: xr.Dataset, name: str) -> CensoredRegression:
    """Read one of the regressions. For an older model's gaps, the prior stands in."""
    if name == WITHOUT_RADAR and name not in model:
        return read_regression(model, WITH_BOTH)._replace(coefficients=PRIOR, volume=1.0)
    if name not in model:
        raise _from_an_earlier_release("correct without gauges by the conditional method")
    named = model[name].to_series()
    return CensoredRegression(
        np.array(named[_COEFFICIENT_NAMES]), *named[_SCALAR_NAMES[:-1]].tolist()
    )


def read_quantile_map(model: xr.Dataset, name: str) -> QuantileMap:
    """Read the quantile map of one of the regressions."""
    if _QUANTILE_MAP.format(name) not in model:
        raise _from_an_earlier_release("give the matched estimate")
    return QuantileMap(*model[_QUANTILE_MAP.format(name)].values)


def _from_an_earlier_release(task: str) -> RadcopError:
    return RadcopError(f"the model is from an earlier release, and cannot {task}; fit it again")


class Trained(NamedTuple):
    """All that the method learns from a record.

    `fitted` has the regressions by their names. `curves (season, node, gauge)` give Multiple Theta
    in each gauge's cell, fitted without that gauge. They are None if the record is too short for
    theta maps. `elevation` needs a terrain.
    """

    parameters: ConditionalParameters
    fitted: Mapping[str, Fitted]
    curves: Floats | None
    climatology: RadarClimatology
    gauge_climate: Floats
    gap_nugget_factor: float
    elevation: ElevationEffect | None

    def predictor(self, aligned: Aligned) -> WithRadarAndGauges:
        """Return the regression on the radar and on the gauges that were trained on."""
        regression, spacing, nuggets = self.parameters
        network = network_of(aligned.gauges, nuggets, spacing)
        return WithRadarAndGauges(regression, network, self.climatology.is_blind(*aligned.centres))

    def at_gauges(self, aligned: Aligned, settings: FitSettings) -> AtGauges:
        """Return the series of those gauges in any period."""
        rain, cell, box = (series.values for series in aligned[1:])
        season = season_of_steps(aligned.gauges, settings.seasons)
        theta = theta_at_gauges(cell, season, self.curves, settings.wet_threshold)
        return AtGauges(rain, cell, box, theta)

    def factors(self, cells: Aligned) -> Floats:
        """Return the factor for the height of each gauge's cell."""
        if self.elevation is None:
            return np.ones(cells.gauges.sizes["station"], np.float32)
        return self.elevation.factor(cells.radar, *cells.centres)

    def variables(self, settings: FitSettings) -> dict[str, xr.Variable]:
        """Label all of it for the model."""
        climate = {"long_name": "log anomalies of the gauge's rain and of its ratio to the radar"}
        factor = {"long_name": "factor on the nuggets where the radar is missing", "units": "1"}
        nugget = {"long_name": "error variance of the gauge, in sills", "units": "1"}
        variables = self.climatology.variables() | {
            "term": xr.Variable("term", np.array(_COEFFICIENT_NAMES + _SCALAR_NAMES, object)),
            GAUGE_CLIMATE: xr.Variable(("station", "climate_column"), self.gauge_climate, climate),
            GAP_NUGGET_FACTOR: xr.Variable((), self.gap_nugget_factor, factor),
            "gauge_nugget": xr.Variable("station", self.parameters.nugget, nugget),
        }
        rows = {"long_name": "square roots of mm: the mean, the matched value, the usual spread"}
        for name, (regression, quantile_map, _) in self.fitted.items():
            terms = np.array([*regression.coefficients, *regression[1:], self.parameters.spacing])
            variables[name] = xr.Variable("term", terms, {"long_name": _LONG_NAMES[name]})
            table = xr.Variable(("quantile_map_row", "knot"), np.array(quantile_map), rows)
            variables[_QUANTILE_MAP.format(name)] = table
        if self.curves is not None:
            attrs = {"long_name": "Multiple Theta in the gauge's cell, without it", "units": "mm"}
            curves = xr.Variable(("season", "radar_amount", "station"), self.curves, attrs)
            variables["gauge_curve"] = curves if settings.seasons else curves.isel(season=0)
            nodes = curve_nodes(settings.wet_threshold)
            variables["radar_amount"] = xr.Variable("radar_amount", nodes, {"units": "mm"})
        if self.elevation is not None:
            variables |= self.elevation.variables(self.climatology.mean_sqrt)
        return variables


def train(
    aligned: Aligned,
    record: Record,
    climatology: RadarClimatology,
    terrain: Terrain | None = None,
    names: Collection[str] = _NAMES,
) -> Trained:
    """Fit on aligned data, of which `record` holds the series. A short one gives about the prior.

    The regression on both is always fitted, and the other two if they are among the `names`.
    """
    threshold, gauges = record.settings.wet_threshold, aligned.gauges
    curves = curves_at_gauges(aligned, record) if record.is_sufficient() else None
    steps = rainy_steps(gauges.values, aligned.radar_at_gauges.values, threshold)
    rain, cell, box = (series.values[steps] for series in aligned[1:])
    theta = theta_at_gauges(cell, record.season[steps], curves, threshold)
    batches = in_batches(AtGauges(rain, cell, box, theta))
    prior = CensoredRegression(PRIOR, *scales_of(aligned, threshold), 1.0, 0.0, _tolerance(record))
    points, is_paired = gauge_points(gauges), ~np.isnan(rain + cell).all(axis=0)
    spacing = median_spacing(points[is_paired] if is_paired.any() else points)
    alike = Network(points, np.full(len(points), NUGGET), spacing)
    nuggets = fit_nuggets(batches, prior, alike, are_split(gauges))

    # The regressions are fitted to leave-one-out predictions with those nuggets.
    network, gap_factor = network_of(gauges, nuggets, spacing), 1.0
    climate = gauge_climate(rain, box, (prior.gauge_scale, prior.radar_scale))
    predictors = {WITH_BOTH: WithRadarAndGauges(prior, network)}
    if WITHOUT_RADAR in names:
        gap_factor = fit_nugget_factor(batches, WithoutRadar(prior, network))
        predictors[WITHOUT_RADAR] = WithoutRadar(prior, network.with_nuggets_times(gap_factor))
    if WITHOUT_GAUGES in names:
        own_prior = prior._replace(coefficients=PRIOR_WITHOUT_GAUGES)
        predictors[WITHOUT_GAUGES] = WithoutGauges(own_prior, network, climate=climate)
    of_cells = climatology.at(*aligned.centres)
    of_others = kriged_climatology(of_cells, network, network.candidates())
    ratios = bias_ratio(of_cells, of_others, prior.bias_tolerance)
    fitted = {
        name: fit_regression(batches, predictor, ratios, are_split(gauges), lowest_wet(threshold))
        for name, predictor in predictors.items()
    }
    regression, _, sums = fitted[WITH_BOTH]
    elevation = terrain and ElevationEffect.fit(terrain, gauges.indexes["station"], network, sums)
    parameters = ConditionalParameters(regression, spacing, nuggets)
    return Trained(parameters, fitted, curves, climatology, climate, gap_factor, elevation)


def _tolerance(record: Record) -> float:
    wet_steps = (record.cells >= lowest_wet(record.settings.wet_threshold)).sum(axis=1)
    return bias_tolerance(float(np.median(wet_steps[wet_steps > 0])) if wet_steps.any() else 0)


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


def predict_held_out(
    trained: Trained,
    settings: FitSettings,
    correction: CorrectionSettings,
    others: Aligned,
    cells: Aligned,
    theta: Floats,
) -> tuple[Floats, SquaredLogistic]:
    """Return the rain and its distribution on `(time, gauge)` in the `cells` of held-out gauges.

    `others` are the gauges trained on, at the same steps, and `theta` is Multiple Theta in the
    cells. The result is what `correct` gives there, without the rest of the grid.
    """
    name = WITHOUT_GAUGES if correction.without_gauges else WITH_BOTH
    regression, quantile_map, _ = trained.fitted[name]
    predictor, at_gauges = trained.predictor(others), trained.at_gauges(others, settings)
    network, sqrt_values = predictor.network, predictor.screen(at_gauges).sqrt_values
    if correction.without_gauges:
        predictor = WithoutGauges(regression, network, climate=trained.gauge_climate)
    lattice = Lattice(trained.climatology, network, others.centres, regression.bias_tolerance)
    radar = cells.radar_at_gauges.values, cells.box_means.values, theta
    found = predictor.predict(radar, sqrt_values, lattice.bilinear_weights(*cells.centres, network))
    distribution = SquaredLogistic(*found[:2]).times(trained.factors(cells))
    if correction.estimator != MATCHED:
        return distribution.mean(), distribution
    field = quantile_map.apply(distribution)
    if correction.without_gauges:
        return field**2, distribution
    own_cells = lattice.bilinear_weights(*others.centres, network)
    anchors = predictor.anchors(at_gauges, own_cells, trained.factors(others), quantile_map)
    here, there = (cell_points(crs_of(a.radar), *a.centres[::-1]) for a in (cells, others))
    reach = reach_of_gauges(network.spacing, lattice.cell_km)
    influence = Influence.of(here, there, trained.parameters.nugget, reach)
    return influence.meeting_gauges(field, anchors), distribution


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
