"""The usual ways to use gauges, against which the corrections are judged."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from radcop_dask.methods.kriging import NEIGHBOURS
from radcop_dask.prepare.alignment import Aligned
from radcop_dask.prepare.geometry import cell_points, crs_of, gauge_points
from radcop_dask.prepare.quality.control import unless
from radcop_dask.stats.arrays import Floats, Mask
from radcop_dask.stats.distributions import CensoredNormal
from radcop_dask.stats.kriging import Drift, Kriged, krige_points
from radcop_dask.stats.nearest import inverse_distance_mean
from radcop_dask.stats.variogram import fit_variogram
from radcop_dask.verify.knowledge import Knowledge
from radcop_dask.verify.scoring import Estimate

_IDW_NEIGHBOURS = 6
# The record's bias weighs as much in a step's as this many gauges under average radar rain.
_BIAS_PRIOR_GAUGES = 3


class Pairs(NamedTuple):
    """Gauge values and the radar in their cells, as `(time, gauge)`. Either may be missing."""

    gauges: Floats
    radar: Floats


class Fold(NamedTuple):
    """All that a baseline may know: the training gauges, and the radar in the held-out cells.

    `alone` are the gauges of both periods, as they are cleaned without the radar.
    """

    points: Floats
    alone: tuple[Floats, Floats]
    calibration: Pairs
    validation: Pairs
    targets: Floats
    radar: Floats


def ordinary_kriging(fold: Fold) -> Kriged:
    """Interpolate the gauges alone."""
    past, present = fold.alone
    return krige_points(
        fold.targets, fold.points, present, fit_variogram(fold.points, past), NEIGHBOURS
    )


def mean_field_bias(fold: Fold) -> Floats:
    """Scale each step by its gauges' total over their cells', drawn towards the record's ratio."""
    past, present = _complete(fold.calibration), _complete(fold.validation)
    wet = past.radar[past.radar > 0]
    ratio, typical = (np.nansum(past.gauges) / wet.sum(), wet.mean()) if wet.size else (1.0, 1.0)
    prior = _BIAS_PRIOR_GAUGES * typical
    gauges, radar = (np.nansum(values, axis=1) for values in present)
    bias = (gauges + prior * ratio) / (radar + prior)
    bias[np.isnan(present.gauges).all(axis=1)] = np.nan
    return fold.radar * bias[:, None]


def additive_idw(fold: Fold) -> Floats:
    """Add the gauges' differences from the radar, weighted by inverse distance."""
    errors = np.ascontiguousarray(fold.validation.gauges - fold.validation.radar)
    return fold.radar + inverse_distance_mean(fold.targets, fold.points, errors, _IDW_NEIGHBOURS)


def external_drift_kriging(fold: Fold) -> Kriged:
    """Interpolate the gauges around a trend that is linear in the radar."""
    variogram = fit_variogram(fold.points, fold.calibration.gauges, fold.calibration.radar)
    values, drift = fold.validation.gauges, Drift(fold.validation.radar, fold.radar)
    return krige_points(fold.targets, fold.points, values, variogram, NEIGHBOURS, drift)


# Each returns `(time, held-out gauge)`, with NaN where it has no gauge to work with.
BASELINES: dict[str, Callable[[Fold], Floats | Kriged]] = {
    "ordinary-kriging": ordinary_kriging,
    "mean-field-bias": mean_field_bias,
    "additive-idw": additive_idw,
    "external-drift-kriging": external_drift_kriging,
}


def estimate_baselines(
    known: Knowledge, names: Sequence[str], held_out: Mask
) -> dict[str, Estimate]:
    """Return each baseline in the held-out cells: never negative, and the radar without a gauge."""
    periods, blind = known.periods, known.sight.is_blind(*known.periods.validation.centres)
    cells = periods.validation.at_gauges.isel(station=held_out)
    fold = Fold(
        points=gauge_points(periods.validation.gauges)[~held_out],
        alone=known.alone,
        calibration=_pairs(periods.calibration, ~held_out, blind),
        validation=_pairs(periods.validation, ~held_out, blind),
        targets=cell_points(crs_of(periods.validation.radar), cells["x"].values, cells["y"].values),
        radar=cells.values,
    )
    return {name: _as_estimate(BASELINES[name](fold), fold.radar) for name in names}


def _as_estimate(result: Floats | Kriged, radar: Floats) -> Estimate:
    mean = result.mean if isinstance(result, Kriged) else result
    mean = np.where(np.isnan(mean), radar, mean)
    if not isinstance(result, Kriged):
        return Estimate(np.maximum(mean, 0))
    return Estimate(
        np.maximum(mean, 0), CensoredNormal(mean, np.sqrt(np.nan_to_num(result.variance)))
    )


def _pairs(aligned: Aligned, stations: Mask, blind: Mask) -> Pairs:
    cells = unless(aligned.at_gauges.values, blind)
    return Pairs(aligned.gauges.values[:, stations], cells[:, stations])


def _complete(pairs: Pairs) -> Pairs:
    missing = np.isnan(pairs.gauges + pairs.radar)
    return Pairs(*(np.where(missing, np.nan, values) for values in pairs))
