"""Members in the cells of gauges that the fit has not seen, from the gauges' cells alone.

They have the distribution of `ensemble`'s at each step, though not its random numbers. Every fold
uses the same ones, so that the folds' cells together stand for one field.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist

from radcop_dask.io.steps import step_numbers
from radcop_dask.methods.conditional.training import Trained, train
from radcop_dask.methods.ensembles.calibration import (
    Predictor,
    TooFewErrorsError,
    fit_errors,
    fit_noise,
    wet_only,
    wettest_steps,
)
from radcop_dask.methods.ensembles.settings import EnsembleSettings
from radcop_dask.methods.settings import CONDITIONAL, CorrectionSettings
from radcop_dask.methods.theta.record import Record
from radcop_dask.prepare.alignment import Aligned
from radcop_dask.prepare.geometry import cell_points, crs_of, gauge_points
from radcop_dask.prepare.quality.control import unless
from radcop_dask.stats.arrays import Floats, Integers, Mask
from radcop_dask.stats.ensembles.correlation import far_share
from radcop_dask.stats.ensembles.perturbation import Perturbation, PointNoise
from radcop_dask.stats.ensembles.quantile_fields import rain_at_scores
from radcop_dask.stats.lookup import rounded
from radcop_dask.stats.sampling import generator
from radcop_dask.verify.held_out import estimate_corrections
from radcop_dask.verify.knowledge import Knowledge


class Sites(NamedTuple):
    """The steps to draw at, each gauge's cell, a gauge of each cell, and the cells' distances."""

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


def draw_held_out(
    known: Knowledge, unknown: Mask, wanted: Mask, sites: Sites, settings: EnsembleSettings
) -> Floats:
    """Return `(member, step, gauge)` at the `wanted` of the `unknown` gauges; NaN without a fit."""
    members = np.full((settings.members, len(sites.steps), wanted.sum()), np.nan, np.float32)
    if not unknown.all():
        fill = _fill_conditional if settings.method == CONDITIONAL else _fill_perturbed
        fill(members, known, unknown, wanted, sites, settings)
    return rounded(members)


def _fill_conditional(
    members: Floats,
    known: Knowledge,
    unknown: Mask,
    wanted: Mask,
    sites: Sites,
    settings: EnsembleSettings,
) -> None:
    past, present = (period.at_stations(~unknown) for period in known.periods)
    fitting, correction = settings.for_fit(), CorrectionSettings(method=CONDITIONAL)
    trained = train(past, Record.of(past, fitting), known.sight)
    estimate = estimate_corrections(known, fitting, [correction], unknown, trained)[CONDITIONAL]
    assert estimate.distribution is not None
    location, spread = (part[sites.steps][:, wanted[unknown]] for part in estimate.distribution)
    noise = PointNoise.of(_correlation(trained, present, unknown, sites, settings), len(members))
    for at, step in enumerate(sites.steps):
        scores = noise.draw(generator(settings.seed, "check", step))[:, sites.cell[wanted]]
        centre, width = (np.broadcast_to(part[at], scores.shape) for part in (location, spread))
        members[:, at] = rain_at_scores(centre, width, scores)


def _correlation(
    trained: Trained, present: Aligned, unknown: Mask, sites: Sites, settings: EnsembleSettings
) -> Floats:
    """Fit the conditional method's noise at the known gauges, and return the cells' matrix."""
    link, spacing, _ = trained.conditional
    steps = wettest_steps(present.gauges.values)
    wettest = Aligned(present.radar, *(side.isel(time=steps) for side in present[1:]))
    network, roots = trained.screened(wettest, settings.for_fit())
    predictor = Predictor(link, network, trained.sight.at(*present.centres))
    near, far, _ = fit_noise(predictor, roots, step_numbers(present.gauges)[steps])
    share = far_share(sites.km[:, sites.cell[~unknown]].min(axis=1), spacing)
    parts = (1 - share, near), (share, far)
    return np.sum([np.sqrt(np.outer(part, part)) * one(sites.km) for part, one in parts], axis=0)


def _fill_perturbed(
    members: Floats,
    known: Knowledge,
    unknown: Mask,
    wanted: Mask,
    sites: Sites,
    settings: EnsembleSettings,
) -> None:
    past, present = known.periods.calibration.at_stations(~unknown), known.periods.validation
    rain, cells = past.gauges.values, wet_only(past.at_gauges.values, settings.wet_threshold)
    try:
        fitted = fit_errors(rain, cells, gauge_points(past.gauges), settings.method)
    except TooFewErrorsError:
        return
    noise = PointNoise.of(fitted.correlation(sites.km), len(members))
    perturbation = Perturbation(fitted.errors, fitted.degrees_of_freedom, noise)
    seeing = unless(present.at_gauges.values[sites.steps], known.sight.is_blind(*present.centres))
    radar = wet_only(seeing[:, sites.gauge], settings.wet_threshold)
    for at, step in enumerate(sites.steps):
        draw = perturbation.of_step(radar[at], sites.cell[~unknown], rain[step])
        members[:, at] = draw(generator(settings.seed, "check", step))[..., sites.cell[wanted]]
