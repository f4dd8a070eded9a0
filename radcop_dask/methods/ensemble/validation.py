"""`validate_ensemble`: members at held-out gauges, and their scores.

Members are drawn in the gauges' cells alone. At each step they have the distribution of those of
`ensemble`, though not its random numbers. Every fold uses the same random numbers, so that the
folds' cells together stand for one field.

The scores are those of AghaKouchak et al. (2010), and proper ones. They take members along the
first axis, and all but `score_members` expect no missing value.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.steps import step_numbers
from radcop_dask.io.store.opening import describe
from radcop_dask.methods.conditional.fit import Trained, rainy_steps, train
from radcop_dask.methods.ensemble.correlation import far_weight
from radcop_dask.methods.ensemble.fit import (
    EnsembleSettings,
    GaugePredictor,
    TooFewErrorsError,
    fit_errors,
    fit_noise,
    wet_only,
    wettest_steps,
)
from radcop_dask.methods.ensemble.generators import Perturbation, PointNoise, rain_at_scores
from radcop_dask.methods.ensemble.options import METHOD, SCORED_MEMBERS, SEED
from radcop_dask.methods.settings import CONDITIONAL, CorrectionSettings
from radcop_dask.methods.theta.fit import Record
from radcop_dask.methods.theta.lookup import rounded
from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.numerics.random import generator, subsample
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.options import FOLDS, QC, WET_THRESHOLD
from radcop_dask.preprocess.collocation import Aligned, open_collocated
from radcop_dask.preprocess.geometry import cell_points, crs_of, gauge_points
from radcop_dask.qc.control import masked, run_quality_control
from radcop_dask.verification.folds import (
    TrainingFold,
    ValidationData,
    assign_folds,
    each_fold,
    estimate_corrections,
    prepare_validation,
)
from radcop_dask.verification.scores import Sample

DESCRIPTIONS = {
    "n": "scored values",
    "crps": "continuous ranked probability score, in mm",
    "coverage_90": "share within the central 90 % interval",
    "outside": "share below or above all members",
    "spearman_error": "mean absolute error of a member's Spearman matrix, against the gauges",
    "spearman_error_radar": "the same against the radar",
    "extremes_error": "relative error of the count above the gauges' 90th percentile",
    "extremes_error_radar": "the same against the radar without its bias",
}

# The fractions of the other gauges that a fold is fitted and drawn with.
_GAUGE_SHARES = (1.0, 0.5, 0.125)
# Bounds one method's members at the gauges. A longer record is scored at some of its rainy steps.
_MOST_VALUES = 2**24
# The gauges in a Spearman matrix, and the common steps that a pair of them needs.
_MATRIX_GAUGES, _FEWEST_STEPS = 32, 10
_EXTREME_LEVEL = 0.9


class Sites(NamedTuple):
    """Where and when to draw.

    `cell` is each gauge's index among the distinct cells, `gauge` is one gauge in each of those,
    and `km` is the matrix of their distances.
    """

    steps: Integers
    cell: Integers
    gauge: Integers
    km: Floats

    @classmethod
    def of(cls, aligned: Aligned, steps: Integers) -> Self:
        """Find the cells that hold a gauge."""
        centres, gauge, cell = np.unique(
            np.transpose(aligned.centres), return_index=True, return_inverse=True, axis=0
        )
        points = cell_points(crs_of(aligned.radar), centres[:, 1], centres[:, 0])
        return cls(steps, cell.ravel(), gauge, cdist(points, points))


class Observations(NamedTuple):
    """Gauges and raw radar on `(step, gauge)`, the pairs to score, and the wet threshold."""

    gauges: Floats
    radar: Floats
    sample: Sample
    threshold: float


def validate_ensemble(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    *,
    members: int = SCORED_MEMBERS.default,
    method: str | Sequence[str] | None = None,
    folds: int | str = FOLDS.default,
    seed: int = SEED.default,
    wet_threshold: float = WET_THRESHOLD.default,
    qc: bool = QC.default,
) -> xr.Dataset:
    """Score ensembles at held-out gauges, given all, half and an eighth of the other gauges.

    Parameters
    ----------
    radar, gauges, members, seed, wet_threshold
        As for `ensemble`. The seed also chooses the gauges of the smaller networks.
    method
        One or several of the methods of `ensemble`; by default all.
    folds, qc
        As for `validate`.

    Returns
    -------
    xarray.Dataset
        Scores on ``(method, gauge_share)``: the number of values ``n``, the continuous ranked
        probability score ``crps``, the share ``coverage_90`` of gauge values within the central
        90 % interval, and the share ``outside`` the ensemble. ``spearman_error`` is the error of
        the rank correlations between gauges, and ``extremes_error`` that of the number of heavy
        values; both are also given against the radar. ``rank_histogram`` counts the gauge values by
        how many members lie below them.

    References
    ----------
    AghaKouchak, A., Bárdossy, A. and Habib, E. (2010). Copula-based uncertainty modelling:
    application to multisensor precipitation estimates. Hydrological Processes, 24, 2111-2124.
    https://doi.org/10.1002/hyp.7632

    Examples
    --------
    The error, in mm per hour, grows as gauges are taken away:

    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> options = {"members": 20, "method": "conditional", "folds": 2}
    >>> scores = rc.validate_ensemble(archive.radar, archive.gauges, **options)
    >>> scores["crps"].sel({"method": "conditional"}).to_series().round(1).to_dict()
    {1.0: 0.3, 0.5: 0.4, 0.125: 0.5}
    """
    names = dict.fromkeys([method] if isinstance(method, str) else method or METHOD.choices)
    all_settings = [EnsembleSettings(members, name, seed, wet_threshold, qc) for name in names]
    collocation = open_collocated(radar, gauges)
    all_folds = assign_folds(collocation.given, folds)
    controlled = run_quality_control(collocation, wet_threshold, qc=qc)
    data, periods = prepare_validation(controlled, all_settings[0].for_fit())
    observed, raw = periods.validation.gauges, periods.validation.radar_at_gauges.values
    fold = all_folds.sel(station=observed["station"].values).values
    steps = rainy_steps(observed.values, raw, wet_threshold)
    steps = steps[subsample(len(steps), max(_MOST_VALUES // (members * len(fold)), 1))]
    sites = Sites.of(periods.validation, steps)

    scored = []
    for share in _GAUGE_SHARES:
        drawn = _draw_by_fold(data, fold, share, sites, all_settings)
        observations = _observations(
            rounded(observed.values[steps]), raw[steps], drawn, wet_threshold
        )
        scored.append([score_members(of_method, observations, seed) for of_method in drawn])
    scores, ranks = (np.array([[pair[k] for pair in row] for row in scored]).T for k in (0, 1))
    if not scores[0].any():
        raise RadcopError(
            "no held-out gauge can be scored; validation needs rain, and two gauges on the grid"
        )
    if np.ptp(scores[0]):
        message = (
            "some folds are too seldom wet to be fitted, so the methods are scored on different "
            "samples; compare their sizes in the column n"
        )
        warnings.warn(message, RadcopWarning, stacklevel=2)
    stored = asdict(all_settings[0]) | {"method": list(names), "folds": folds}
    return _labelled(scores, ranks, list(names)).assign_attrs(describe("ensemble_scores", stored))


def _draw_by_fold(
    data: ValidationData,
    fold: Integers,
    share: float,
    sites: Sites,
    all_settings: list[EnsembleSettings],
) -> Floats:
    """Return `(method, member, step, gauge)`, each gauge's cell drawn without its fold."""
    first = all_settings[0]
    drawn = np.empty((len(all_settings), first.members, len(sites.steps), len(fold)), np.float32)
    order = generator(first.seed, "network").permutation(len(fold))

    def draw(held_out: Mask) -> list[Floats]:
        others = order[~held_out[order]]
        withheld = ~np.isin(np.arange(len(fold)), others[: math.ceil(share * len(others))])
        training = data.without(withheld)
        return [draw_held_out(training, withheld, held_out, sites, each) for each in all_settings]

    stage = f"Cross-validating with {share:.0%} of the gauges"
    for held_out, members in each_fold(stage, draw, fold, data.collocation.record):
        drawn[..., held_out] = members
    return drawn


def draw_held_out(
    training: TrainingFold, withheld: Mask, scored: Mask, sites: Sites, settings: EnsembleSettings
) -> Floats:
    """Return `(member, step, gauge)` at the `scored` gauges; NaN where nothing can be fitted.

    They are among the `withheld` gauges, which the training fold lacks.
    """
    members = np.full((settings.members, len(sites.steps), scored.sum()), np.nan, np.float32)
    if not withheld.all():
        fill = _fill_conditional if settings.method == CONDITIONAL else _fill_perturbed
        fill(members, training, withheld, scored, sites, settings)
    return rounded(members)


def _fill_conditional(
    members: Floats,
    training: TrainingFold,
    withheld: Mask,
    scored: Mask,
    sites: Sites,
    settings: EnsembleSettings,
) -> None:
    calibration, validation = (period.at_stations(~withheld) for period in training.periods)
    fitting, correction = settings.for_fit(), CorrectionSettings(method=CONDITIONAL)
    trained = train(calibration, Record.of(calibration, fitting), training.climatology, names=())
    estimate = estimate_corrections(training, fitting, [correction], withheld, trained)[CONDITIONAL]
    assert estimate.distribution is not None
    location, spread = (
        values[sites.steps][:, scored[withheld]] for values in estimate.distribution
    )
    correlation = _correlation(trained, validation, withheld, sites, settings)
    noise = PointNoise.of(correlation, len(members))
    for at, step in enumerate(sites.steps):
        scores = noise.draw(generator(settings.seed, "check", step))[:, sites.cell[scored]]
        locations, spreads = (
            np.broadcast_to(values[at], scores.shape) for values in (location, spread)
        )
        members[:, at] = rain_at_scores(locations, spreads, scores)


def _correlation(
    trained: Trained, validation: Aligned, withheld: Mask, sites: Sites, settings: EnsembleSettings
) -> Floats:
    """Fit the conditional method's noise at the training gauges; return the cells' matrix."""
    regression, spacing, _ = trained.parameters
    steps = wettest_steps(validation.gauges.values)
    wettest = Aligned(validation.radar, *(series.isel(time=steps) for series in validation[1:]))
    fitted = trained.predictor(wettest)
    sqrt_values = fitted.screen(trained.at_gauges(wettest, settings.for_fit())).sqrt_values
    predictor = GaugePredictor(
        regression, fitted.network, trained.climatology.at(*validation.centres)
    )
    near, far, _ = fit_noise(predictor, sqrt_values, step_numbers(validation.gauges)[steps])
    share = far_weight(sites.km[:, sites.cell[~withheld]].min(axis=1), spacing)
    among_gauges = np.sqrt(np.outer(1 - share, 1 - share)) * near(sites.km)
    return among_gauges + np.sqrt(np.outer(share, share)) * far(sites.km)


def _fill_perturbed(
    members: Floats,
    training: TrainingFold,
    withheld: Mask,
    scored: Mask,
    sites: Sites,
    settings: EnsembleSettings,
) -> None:
    calibration = training.periods.calibration.at_stations(~withheld)
    validation = training.periods.validation
    rain = calibration.gauges.values
    cells = wet_only(calibration.radar_at_gauges.values, settings.wet_threshold)
    try:
        fitted = fit_errors(rain, cells, gauge_points(calibration.gauges), settings.method)
    except TooFewErrorsError:
        return
    noise = PointNoise.of(fitted.correlation(sites.km), len(members))
    perturbation = Perturbation(fitted.errors, fitted.degrees_of_freedom, noise)
    without_blind_cells = masked(
        validation.radar_at_gauges.values[sites.steps],
        training.climatology.is_blind(*validation.centres),
    )
    radar = wet_only(without_blind_cells[:, sites.gauge], settings.wet_threshold)
    for at, step in enumerate(sites.steps):
        draw = perturbation.of_step(radar[at], sites.cell[~withheld], rain[step])
        members[:, at] = draw(generator(settings.seed, "check", step))[..., sites.cell[scored]]


def _observations(gauges: Floats, radar: Floats, drawn: Floats, threshold: float) -> Observations:
    """Find the sample that all methods have in common, ignoring any without a single value."""
    has_values = np.isfinite(drawn[:, 0])
    valid = np.isfinite(gauges + radar) & has_values[has_values.any(axis=(1, 2))].all(axis=0)
    wet = valid & (np.fmax(gauges, radar) >= lowest_wet(threshold))
    return Observations(gauges, radar, Sample(valid, wet), threshold)


def score_members(
    members: Floats, observations: Observations, seed: int
) -> tuple[list[float], Integers]:
    """Return the scores in the order of `DESCRIPTIONS`, and the rank histogram."""
    gauges, radar, (valid, wet), threshold = observations
    wet = wet & np.isfinite(members[0])  # A method without any fit has no values.
    drawn, observed = members[:, wet], gauges[wet]
    ranks = ranks_among(drawn, observed, generator(seed, "ties"))
    histogram = np.bincount(ranks, minlength=len(members) + 1)
    if not wet.any():
        return [0] + [np.nan] * (len(DESCRIPTIONS) - 1), histogram
    unbiased = radar[valid] * (gauges[valid].sum() / (radar[valid].sum() or np.inf))
    chosen = np.argsort(-wet.sum(axis=0), kind="stable")[:_MATRIX_GAUGES]
    of_gauges, of_radar, *of_members = (
        _spearman(np.where(valid[:, chosen], values[:, chosen], np.nan))
        for values in (gauges, radar, *members)
    )
    scores = [
        len(observed),
        float(ensemble_crps(drawn, observed).mean()),
        coverage(drawn, observed, 0.9),
        float(is_outside(drawn, observed).mean()),
        *(_mean_distance(np.array(of_members), matrix) for matrix in (of_gauges, of_radar)),
        *(
            _extremes_error(members[:, valid], values, threshold)
            for values in (gauges[valid], unbiased)
        ),
    ]
    return scores, histogram


def ensemble_crps(members: Floats, observed: Floats) -> Floats:
    """Return the CRPS of the members' own distribution, `E|X - o| - E|X - X'| / 2`."""
    count = len(members)
    weights = (2 * np.arange(count) + 1 - count) / count**2
    return np.abs(members - observed).mean(axis=0) - weights @ np.sort(members, axis=0)


def ranks_among(members: Floats, observed: Floats, random: np.random.Generator) -> Integers:
    """Return how many members lie below each value. Ties, such as zeros, are broken at random."""
    below, tied = (members < observed).sum(axis=0), (members == observed).sum(axis=0)
    return below + random.integers(tied + 1)


def coverage(members: Floats, observed: Floats, level: float) -> float:
    """Return the share within the central interval, which is `level` for any exact ensemble.

    A value is spread evenly over the ranks that it ties with, and may so count in part.
    """
    first, last = (members < observed).sum(axis=0), (members <= observed).sum(axis=0) + 1
    ends = (len(members) + 1) * (1 - level) / 2, (len(members) + 1) * (1 + level) / 2
    return float(np.mean((np.clip(last, *ends) - np.clip(first, *ends)) / (last - first)))


def is_outside(members: Floats, observed: Floats) -> Mask:
    """Tell which values lie below or above all members."""
    return (observed < members.min(axis=0)) | (observed > members.max(axis=0))


def _spearman(series: Floats) -> Floats:
    """Return the rank correlation of every pair of gauges; NaN for too few or constant values."""
    matrix = pd.DataFrame(series).rank().corr(min_periods=_FEWEST_STEPS).to_numpy()
    return matrix[np.triu_indices(len(matrix), 1)]


def _mean_distance(values: Floats, reference: Floats) -> float:
    errors = np.abs(values - reference)
    return float(np.nanmean(errors)) if np.isfinite(errors).any() else np.nan


def _extremes_error(members: Floats, reference: Floats, threshold: float) -> float:
    """Compare a member's mean count with the reference's, above a percentile of its wet values."""
    wet = reference[reference >= lowest_wet(threshold)]
    limit = np.quantile(wet, _EXTREME_LEVEL) if wet.size else np.inf
    if not (count := np.count_nonzero(reference > limit)):
        return np.nan
    return np.count_nonzero(members > limit) / len(members) / count - 1


def _labelled(scores: Floats, ranks: Integers, methods: list[str]) -> xr.Dataset:
    dims = "method", "gauge_share"
    variables: dict[str, object] = {
        name: (dims, values.astype(int) if name == "n" else values, {"long_name": description})
        for (name, description), values in zip(DESCRIPTIONS.items(), scores, strict=True)
    }
    variables["rank_histogram"] = (*dims, "rank"), np.moveaxis(ranks, 0, -1)
    coords = {"method": methods, "gauge_share": list(_GAUGE_SHARES), "rank": np.arange(len(ranks))}
    return xr.Dataset(variables, coords)
