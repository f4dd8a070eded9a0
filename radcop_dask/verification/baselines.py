"""What the corrections are compared with: baseline methods, and reference grids.

The baselines are the usual ways to use gauges, estimated at the held-out ones. A reference is any
other grid, which is read at the gauges and scored like a method.
"""

import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from radcop_dask.engine.chunks import as_slice
from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.geostat.kriging import Drift, Kriged, krige_points
from radcop_dask.geostat.neighbours import inverse_distance_mean
from radcop_dask.geostat.variogram import fit_variogram
from radcop_dask.io.radar.opening import RadarSource, open_radar
from radcop_dask.io.sources import repeatable
from radcop_dask.io.steps import offset_of, step_of, to_step
from radcop_dask.numerics.arrays import Floats, Mask
from radcop_dask.options import KRIGING_NEIGHBOURS, PERIOD, RADAR_READING, REFERENCE
from radcop_dask.preprocess.collocation import Aligned, read_cells
from radcop_dask.preprocess.geometry import OUTSIDE, cell_points, cells_of, crs_of, gauge_points
from radcop_dask.qc.control import masked
from radcop_dask.verification.folds import TrainingFold
from radcop_dask.verification.scores import CensoredNormal, Estimate

Grid = RadarSource | Sequence[RadarSource]
References = Grid | Mapping[str, Grid]

_KRIGING_NEIGHBOURS, _IDW_NEIGHBOURS = KRIGING_NEIGHBOURS.default, 6
# A step's bias is shrunk towards the record's, which weighs as so many gauges under mean wet radar.
_BIAS_PRIOR_GAUGES = 3
_NOTABLE_LOSS = 0.1  # Warn if the references' gaps remove more than this fraction of the pairs.


class PairedSeries(NamedTuple):
    """Gauge values and the radar in their cells, as `(time, gauge)`. Either may be missing."""

    gauges: Floats
    radar: Floats


class BaselineInputs(NamedTuple):
    """All that a baseline may use: the training gauges, and the radar in the held-out cells.

    `gauges_only` holds the gauges of both periods after quality control without the radar.
    """

    points: Floats
    gauges_only: tuple[Floats, Floats]
    calibration: PairedSeries
    validation: PairedSeries
    targets: Floats
    radar: Floats


def ordinary_kriging(fold: BaselineInputs) -> Kriged:
    """Interpolate the gauges alone."""
    calibration, validation = fold.gauges_only
    return krige_points(
        fold.targets,
        fold.points,
        validation,
        fit_variogram(fold.points, calibration),
        _KRIGING_NEIGHBOURS,
    )


def mean_field_bias(fold: BaselineInputs) -> Floats:
    """Scale each step by its ratio of gauge to radar totals, shrunk towards the record's ratio."""
    calibration, validation = _complete(fold.calibration), _complete(fold.validation)
    wet = calibration.radar[calibration.radar > 0]
    ratio, typical = (
        (np.nansum(calibration.gauges) / wet.sum(), wet.mean()) if wet.size else (1.0, 1.0)
    )
    prior = _BIAS_PRIOR_GAUGES * typical
    gauges, radar = (np.nansum(values, axis=1) for values in validation)
    bias = (gauges + prior * ratio) / (radar + prior)
    bias[np.isnan(validation.gauges).all(axis=1)] = np.nan
    return fold.radar * bias[:, None]


def additive_idw(fold: BaselineInputs) -> Floats:
    """Add the gauges' differences from the radar, weighted by inverse distance."""
    errors = np.ascontiguousarray(fold.validation.gauges - fold.validation.radar)
    return fold.radar + inverse_distance_mean(fold.targets, fold.points, errors, _IDW_NEIGHBOURS)


def external_drift_kriging(fold: BaselineInputs) -> Kriged:
    """Interpolate the gauges around a trend that is linear in the radar."""
    variogram = fit_variogram(fold.points, fold.calibration.gauges, fold.calibration.radar)
    values, drift = fold.validation.gauges, Drift(fold.validation.radar, fold.radar)
    return krige_points(fold.targets, fold.points, values, variogram, _KRIGING_NEIGHBOURS, drift)


# Each returns `(time, held-out gauge)`, with NaN where it has no gauge to work with.
BASELINES: dict[str, Callable[[BaselineInputs], Floats | Kriged]] = {
    "ordinary-kriging": ordinary_kriging,
    "mean-field-bias": mean_field_bias,
    "additive-idw": additive_idw,
    "external-drift-kriging": external_drift_kriging,
}


def estimate_baselines(
    training: TrainingFold, names: Sequence[str], held_out: Mask
) -> dict[str, Estimate]:
    """Return each baseline in the held-out cells, clipped at 0. With no gauge it is the radar."""
    periods = training.periods
    blind = training.climatology.is_blind(*periods.validation.centres)
    cells = periods.validation.radar_at_gauges.isel(station=held_out)
    fold = BaselineInputs(
        points=gauge_points(periods.validation.gauges)[~held_out],
        gauges_only=training.gauges_only,
        calibration=_paired_series(periods.calibration, ~held_out, blind),
        validation=_paired_series(periods.validation, ~held_out, blind),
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


def _paired_series(aligned: Aligned, stations: Mask, blind: Mask) -> PairedSeries:
    cells = masked(aligned.radar_at_gauges.values, blind)
    return PairedSeries(aligned.gauges.values[:, stations], cells[:, stations])


def _complete(pairs: PairedSeries) -> PairedSeries:
    missing = np.isnan(pairs.gauges + pairs.radar)
    return PairedSeries(*(np.where(missing, np.nan, values) for values in pairs))


def name_references(reference: References | None, taken: Collection[str]) -> Mapping[str, Grid]:
    """Name one grid "reference", and several "reference-1", "reference-2"; or check given names."""
    if reference is None:
        return {}
    if isinstance(reference, list | tuple):
        if len(reference) == 1:
            return {"reference": reference[0]}
        return {f"reference-{number}": grid for number, grid in enumerate(reference, start=1)}
    if not isinstance(reference, Mapping) or isinstance(reference, xr.Dataset):
        return {"reference": repeatable(reference)}
    for name in reference:
        # A name becomes that of a NetCDF variable.
        if name in taken or not isinstance(name, str) or not re.fullmatch(r"\w[\w.+-]*", name):
            raise RadcopError(
                *("a ", REFERENCE, f" cannot be named {name!r}; "),
                "choose a word of letters, digits and hyphens that names no method or coordinate",
            )
    return reference


def read_references(grids: Mapping[str, Grid], aligned: Aligned) -> dict[str, Floats]:
    """Return each grid as `(time, station)`, and warn if its gaps shrink the common sample."""
    series = {}
    paired = common = ~np.isnan(aligned.gauges.values + aligned.radar_at_gauges.values)
    for name, grid in grids.items():
        try:
            series[name] = _at_gauges(open_radar(grid), aligned.gauges)
        except RadcopError as error:
            # A reference has no reading options of its own, so they must be set elsewhere.
            is_unreadable = any(each.name in error.options for each in (*RADAR_READING, *PERIOD))
            advice = ", in radcop ingest, and score its store" if is_unreadable else ""
            raise RadcopError(name, REFERENCE.in_brackets, ": ", error, advice) from error
        common = common & ~np.isnan(series[name])
        if not common.any():
            raise RadcopError(
                name,
                REFERENCE.in_brackets,
                " has no value where and when the gauges and the other grids have one; pass a "
                "grid of the same area and period",
            )
    if common.sum() < (1 - _NOTABLE_LOSS) * paired.sum():
        message = (
            f"only {common.sum() / paired.sum():.0%} of the radar and gauge pairs have a value in "
            f"{' and '.join(series)}; all methods are scored on those alone"
        )
        warnings.warn(message, RadcopWarning, stacklevel=3)
    return series


def _at_gauges(grid: xr.DataArray, gauges: xr.DataArray) -> Floats:
    grid = to_step(grid, step_of(gauges), offset=offset_of(gauges))
    steps = np.flatnonzero(np.isin(grid["time"].values, gauges["time"].values))
    rows, columns = cells_of(grid, gauges["lon"].values, gauges["lat"].values)
    if not steps.size or (rows == OUTSIDE).all():
        return np.full(gauges.shape, np.nan, np.float32)
    grid = grid.isel(time=as_slice(steps))
    placed = gauges.assign_coords(row=("station", rows), column=("station", columns))
    covered = placed.isel(station=rows != OUTSIDE).sel(time=grid["time"].values)
    return read_cells(grid, covered).radar_at_gauges.reindex_like(gauges).values
