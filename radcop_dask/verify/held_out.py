"""Our methods at gauges that the fit has not seen, from the gauges' cells alone.

Each gives what `fit` and `correct` would give in the cells of gauges withheld from them.
"""

from collections.abc import Sequence

import numpy as np

from radcop_dask.methods.conditional.lattice import Lattice
from radcop_dask.methods.conditional.prediction import predict
from radcop_dask.methods.conditional.training import Trained, train
from radcop_dask.methods.seasons import season_of_steps
from radcop_dask.methods.settings import (
    CONDITIONAL,
    MULTIPLE_THETA,
    CorrectionSettings,
    FitSettings,
)
from radcop_dask.methods.theta.at_gauges import neighbours_of
from radcop_dask.methods.theta.calibration import fit_cells
from radcop_dask.methods.theta.combination import CellCorrection
from radcop_dask.methods.theta.record import Record
from radcop_dask.prepare.alignment import Aligned, by_station
from radcop_dask.prepare.quality.control import unless
from radcop_dask.stats.arrays import Floats, Mask
from radcop_dask.stats.distributions import SquaredLogistic
from radcop_dask.stats.lookup import rounded
from radcop_dask.verify.knowledge import Knowledge
from radcop_dask.verify.scoring import Estimate


def estimate_corrections(
    known: Knowledge,
    settings: FitSettings,
    corrections: Sequence[CorrectionSettings],
    held_out: Mask,
    trained: Trained | None = None,
) -> dict[str, Estimate]:
    """Return each method on `(time, held-out gauge)`; NaN where the others allow no fit.

    `trained` is the conditional method on the other gauges, where the caller has it already.
    """
    periods, sight, _ = known
    training, past = (periods.calibration.at_stations(some) for some in (~held_out, held_out))
    cells = periods.validation.at_stations(held_out)
    if held_out.all():
        nothing = Estimate(np.full(cells.gauges.shape, np.nan))
        return {correction.method: nothing for correction in corrections}
    record = Record.of(training, settings)
    # The conditional method builds on Multiple Theta.
    wanted = [MULTIPLE_THETA if each.method == CONDITIONAL else each for each in corrections]
    estimates = {}
    for each, rain in zip(corrections, _theta(training, record, past, cells, wanted), strict=True):
        if each.method == CONDITIONAL:
            others = periods.validation.at_stations(~held_out)
            trained = trained or train(training, record, sight)
            estimates[each.method] = _conditional(trained, settings, others, cells, rain)
        else:
            estimates[each.method] = Estimate(unless(rain, sight.is_blind(*cells.centres)))
    return estimates


def _theta(
    training: Aligned,
    record: Record,
    past: Aligned,
    cells: Aligned,
    corrections: Sequence[CorrectionSettings],
) -> Floats:
    """Fit the held-out cells on their `past`, and correct them as `(correction, time, cell)`."""
    settings, radar = record.settings, cells.at_gauges
    estimates = np.full((len(corrections), *radar.shape), np.nan, np.float32)
    if not record.is_sufficient():
        return estimates
    neighbours = neighbours_of(past, training, record.usable(), settings.neighbours)
    stamps = radar["time"].values.view(np.int64)
    season = season_of_steps(radar, settings.seasons)
    for index, (steps, _) in enumerate(record.season_steps()):
        if not (now := season == index).any():
            continue
        fitted_on = record.at_steps(steps)
        own = fit_cells(
            by_station(past.at_gauges)[:, steps], fitted_on.gauges, neighbours, settings
        )
        pooled = fitted_on.pooled()
        for estimate, options in zip(estimates, corrections, strict=True):
            correction = CellCorrection(own, pooled, options, settings.wet_threshold)
            estimate[now] = correction.apply(radar.values[now], stamps[now], *cells.centres)
    return estimates


def _conditional(
    trained: Trained, settings: FitSettings, others: Aligned, cells: Aligned, theta: Floats
) -> Estimate:
    link, sight = trained.conditional.link, trained.sight
    network, roots = trained.screened(others, settings)
    parts = Lattice(sight, network, others.centres, link.sight_tolerance).hang(
        *cells.centres, network
    )
    radar = cells.at_gauges.values, cells.around_gauges.values, theta
    distribution = SquaredLogistic(*predict(radar, roots, parts, link, network)[:2])
    return Estimate(rounded(distribution.mean()), distribution)
