"""An ensemble's settings and parameters: fitting them at the gauges, and storing them.

`fit_noise` gives the conditional method's `NoiseFit`, and `fit_errors` gives the `ErrorFit` of the
paper's generator. Both work on NumPy arrays, and the members' dataset carries their results.
"""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.special import expit

from radcop_dask.errors import RadcopError
from radcop_dask.geostat.neighbours import Nearest
from radcop_dask.io.sources import Location
from radcop_dask.io.steps import STEP_ATTRIBUTE, describe_step, step_of
from radcop_dask.io.store.fingerprint import changed_settings
from radcop_dask.io.store.opening import open_store
from radcop_dask.methods.conditional.climatology import bias_ratio, kriged_climatology
from radcop_dask.methods.conditional.kriging import (
    RAIN,
    TAPER,
    THETA,
    Candidates,
    Network,
    median_spacing,
)
from radcop_dask.methods.conditional.regression import (
    CensoredRegression,
    design_matrix,
    distribution_of,
)
from radcop_dask.methods.ensemble.correlation import (
    RUNS,
    Correlation,
    Degrees,
    fit_correlation,
    fit_degrees,
    fit_persistence,
    moments_of,
    normal_scores,
    pairs_of,
    steps_for,
    temporal_correlation,
)
from radcop_dask.methods.ensemble.generators import RelativeErrors
from radcop_dask.methods.ensemble.options import MEMBERS, METHOD, PARAMETERS, SEED
from radcop_dask.methods.settings import FitSettings
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.options import QC, WET_THRESHOLD

ENSEMBLE = "ensemble"
_GAUSSIAN, _STUDENT = "gaussian", "student"

# The noise is fitted on runs of consecutive steps, which show its correlation in time.
_RUN_STEPS, _MOST_RUNS, _MOST_VALUES = 128, 32, 1_000_000
# A dry gauge only bounds its score, so a score counts only above this location over spread.
_LIKELY_WET = 0.5
_LIGHT_RAIN = 0.1  # As a fraction of the mean wet value.
_FEWEST_ERRORS = 10
# The degrees of freedom are fitted to the nearest pairs. Farther ones are many, and add little.
_DEGREES_PAIRS = 2000

_DESCRIPTIONS = {
    "nugget": "share of the noise that a cell has alone",
    "sill": "share of the noise in a spherical term",
    "range": "range of a spherical term",
    "far_nugget": "nugget away from the gauges",
    "far_sill": "sill away from the gauges",
    "far_range": "range away from the gauges",
    "persistence": "share of the noise that is held for a run of steps",
    "temporal_correlation": "correlation of a cell's noise with itself, a lag of steps later",
    "bias": "gauges' total over the radar's",
    "relative_error": "sorted relative errors of the radar without its bias",
    "degrees_of_freedom": "degrees of freedom of the t copula",
    "degrees_of_freedom_interval": "subsampling interval of the degrees of freedom",
}


@dataclass(frozen=True)
class EnsembleSettings:
    """The options of `ensemble`, checked. They are stored with the members."""

    members: int
    method: str = METHOD.default
    seed: int = SEED.default
    wet_threshold: float = WET_THRESHOLD.default
    qc: bool = QC.default

    def __post_init__(self) -> None:
        MEMBERS.check(self.members)
        METHOD.check(self.method)
        SEED.check(self.seed)
        self.for_fit()

    def for_fit(self) -> FitSettings:
        """Return the options to fit a model with, where none is given."""
        return FitSettings.from_options(wet_threshold=self.wet_threshold, qc=self.qc)


class TooFewErrorsError(RadcopError):
    """The radar is too seldom wet at the gauges for an empirical distribution."""


class NoiseFit(NamedTuple):
    """The conditional method's noise: among the gauges, away from them, and in time."""

    near: Correlation
    far: Correlation
    persistence: tuple[float, ...]

    def labelled(self) -> xr.Dataset:
        """Return the parameters as small variables."""
        lags = np.arange(1, RUNS[-1] + 1)
        in_time = {
            "persistence": ("run", list(self.persistence)),
            "temporal_correlation": ("lag", temporal_correlation(self.persistence, lags)),
        }
        dataset = _described(_terms(self.near) | _terms(self.far, "far_") | in_time)
        return dataset.assign_coords(
            run=("run", RUNS, {"long_name": "number of consecutive steps"}),
            lag=("lag", lags, {"long_name": "lag in steps"}),
        )

    @classmethod
    def read(cls, dataset: xr.Dataset) -> Self:
        """Read the parameters from an earlier ensemble."""
        persistence = tuple(dataset["persistence"].values.tolist())
        return cls(_correlation(dataset), _correlation(dataset, "far_"), persistence)


class ErrorFit(NamedTuple):
    """The paper's generator. Without `degrees`, its copula is the Gaussian one."""

    correlation: Correlation
    errors: RelativeErrors
    degrees: Degrees | None = None

    @property
    def degrees_of_freedom(self) -> float:
        """The estimate, which is infinite for the Gaussian copula."""
        return self.degrees.estimate if self.degrees else np.inf

    def labelled(self) -> xr.Dataset:
        """Return the parameters as small variables."""
        variables = _terms(self.correlation)
        variables |= {
            "bias": self.errors.bias,
            "relative_error": ("error_rank", self.errors.errors),
        }
        if self.degrees:
            variables["degrees_of_freedom"] = self.degrees.estimate
            variables["degrees_of_freedom_interval"] = "end", list(self.degrees[1:])
        return _described(variables)

    @classmethod
    def read(cls, dataset: xr.Dataset) -> Self:
        """Read the parameters from an earlier ensemble."""
        errors = RelativeErrors(float(dataset["bias"]), dataset["relative_error"].values)
        if "degrees_of_freedom" not in dataset:
            return cls(_correlation(dataset), errors)
        interval = dataset["degrees_of_freedom_interval"].values.tolist()
        degrees = Degrees(float(dataset["degrees_of_freedom"]), *interval)
        return cls(_correlation(dataset), errors, degrees)


class GaugePredictor(NamedTuple):
    """The conditional method at its gauges, with `RadarClimatology.at` of their cells."""

    regression: CensoredRegression
    network: Network
    climatology: Floats

    def scores(
        self, sqrt_values: Floats, gauges: Integers, near: Candidates
    ) -> tuple[Floats, float]:
        """Predict some gauges from `near` ones, and return the normal scores of what they measured.

        Scores are NaN unless rain is likely. The second result is the dry fraction of the scored
        values.
        """
        regression, network, climatology = self
        kriged, own = network.krige(sqrt_values, near), sqrt_values[:, gauges]
        of_gauges = kriged_climatology(climatology, network, near)
        bias_ratios = bias_ratio(climatology[gauges], of_gauges, regression.bias_tolerance)
        step, place = np.nonzero(np.isfinite(own[..., RAIN]) & (kriged[..., TAPER] > 0.5))
        design = design_matrix(kriged[step, place], own[step, place], bias_ratios[place])
        location, spread = distribution_of(design, regression.coefficients)
        is_likely_wet = (spread > 0) & (location > _LIKELY_WET * spread)
        at = step[is_likely_wet], place[is_likely_wet]
        sqrt_rain = own[..., RAIN][at] / np.sqrt(regression.volume)
        scores = np.full(own.shape[:2], np.nan)
        levels = expit((sqrt_rain - location[is_likely_wet]) / spread[is_likely_wet])
        scores[at] = normal_scores(levels, sqrt_rain == 0)
        return scores, float(np.mean(sqrt_rain == 0)) if sqrt_rain.size else 0.0


def wettest_steps(rain: Floats) -> Integers:
    """Choose a bounded number of runs of steps: those with the most wet gauge values."""
    run = np.arange(len(rain)) // _RUN_STEPS
    wet = np.bincount(run, (rain > 0).sum(axis=1))
    count = np.clip(_MOST_VALUES // (_RUN_STEPS * rain.shape[1]), 1, _MOST_RUNS)
    return np.flatnonzero(np.isin(run, np.argsort(-wet, kind="stable")[:count]))


def fit_noise(predictor: GaugePredictor, sqrt_values: Floats, steps: Integers) -> NoiseFit:
    """Fit the conditional method's noise to the screened gauges at these numbered steps."""
    network = predictor.network
    others = network.candidates()
    leave_one_out, dry_share = predictor.scores(sqrt_values, np.arange(len(network.points)), others)
    # Two gauges that predict each other have errors of opposite sign. Two cells without a gauge do
    # not, so both gauges of a pair are left out together.
    pairs = pairs_of(network.points)
    gauges, partners = np.concatenate(pairs[:2]), np.concatenate(pairs[1::-1])
    near = _without_partners(others, gauges, partners)
    scores, _ = predictor.scores(sqrt_values[steps_for(pairs, leave_one_out)], gauges, near)
    moments = moments_of(*np.split(scores, 2, axis=1))
    among_gauges = fit_correlation(pairs.km, moments, dry_share, network.spacing)
    # Far from the gauges, the error is that of the theta maps.
    rain, theta = sqrt_values[..., RAIN] ** 2, wet_only(sqrt_values[..., THETA] ** 2, _LIGHT_RAIN)
    try:
        far = fit_errors(rain, theta, network.points, _GAUSSIAN).correlation
    except TooFewErrorsError:
        far = among_gauges
    return NoiseFit(among_gauges, far, fit_persistence(leave_one_out, steps, dry_share))


def _without_partners(others: Candidates, gauges: Integers, partners: Integers) -> Candidates:
    """Return the candidates of these gauges, each without its partner."""
    gauge, km = Nearest(others.gauge[gauges], others.km[gauges]).without(partners)
    return Candidates(gauge, km, others.limit[gauges], False)


def fit_errors(rain: Floats, radar: Floats, points: Floats, method: str) -> ErrorFit:
    """Fit the paper's generator to gauges and their cells, the latter as `wet_only` gives them."""
    if (count := np.count_nonzero((rain > 0) & (radar > 0))) < _FEWEST_ERRORS:
        raise TooFewErrorsError(
            f"a gauge and its cell are wet together {count} times, and the {method} method needs "
            f"{_FEWEST_ERRORS}; use a longer record, or the conditional method",
            METHOD.in_brackets,
        )
    errors = RelativeErrors.of(rain, radar)
    pairs = pairs_of(points)
    steps = steps_for(pairs, np.where(radar > 0, rain, np.nan))
    levels, is_dry = errors.levels(rain[steps], radar[steps]), rain[steps] == 0
    scores = normal_scores(np.where(is_dry & (levels > 0), errors.dry_share, levels), is_dry)
    moments = moments_of(scores[:, pairs.first], scores[:, pairs.second])
    correlation = fit_correlation(pairs.km, moments, errors.dry_share, median_spacing(points))
    if method != _STUDENT:
        return ErrorFit(correlation, errors)
    near = np.argsort(pairs.km, kind="stable")[:_DEGREES_PAIRS]
    wet = np.where(is_dry, np.nan, levels)
    # The nugget also applies between two gauges at one position.
    between = correlation(np.maximum(pairs.km[near], 1e-6))
    sides = wet[:, pairs.first[near]], wet[:, pairs.second[near]]
    degrees = fit_degrees(*sides, between, errors.dry_share)
    return ErrorFit(correlation, errors, degrees)


def wet_only(radar: Floats, threshold: float) -> Floats:
    """Make radar below the wet threshold 0."""
    return np.where(radar < lowest_wet(threshold), np.float32(0), radar)


def open_parameters(
    source: xr.Dataset | Location, settings: EnsembleSettings, radar: xr.DataArray
) -> xr.Dataset:
    """Return an earlier ensemble, which must be of this method, wet threshold and step."""
    dataset = open_store(source, ENSEMBLE) if isinstance(source, str | os.PathLike) else source
    if not (
        isinstance(dataset, xr.Dataset) and "nugget" in dataset and STEP_ATTRIBUTE in dataset.attrs
    ):
        raise RadcopError(
            PARAMETERS, " must be an earlier ensemble: the whole dataset, or its store"
        )
    stored = json.loads(dataset.attrs["radcop_settings"]) | {"step": dataset.attrs[STEP_ATTRIBUTE]}
    wanted = {
        "method": settings.method,
        "wet_threshold": settings.wet_threshold,
        "step": describe_step(step_of(radar)),
    }
    if changes := changed_settings({name: stored[name] for name in wanted}, wanted):
        raise RadcopError(
            "the parameters of the earlier ensemble do not serve: ",
            changes,
            "; match it, or fit anew",
        )
    return dataset


def _terms(correlation: Correlation, prefix: str = "") -> dict[str, Any]:
    nugget, *terms = correlation
    named = {"nugget": nugget, "sill": ("term", terms[::2]), "range": ("term", terms[1::2])}
    return {prefix + name: value for name, value in named.items()}


def _correlation(dataset: xr.Dataset, prefix: str = "") -> Correlation:
    terms = np.stack([dataset[f"{prefix}sill"], dataset[f"{prefix}range"]], axis=1)
    return Correlation(float(dataset[f"{prefix}nugget"]), *terms.ravel().tolist())


def _described(variables: Mapping[str, Any]) -> xr.Dataset:
    dataset = xr.Dataset(variables)
    for name in variables:
        units = "km" if name.endswith("range") else "1"
        dataset[name].attrs.update(long_name=_DESCRIPTIONS[name], units=units)
    return dataset
