"""The sections that show rain: the wettest step, and the seasons' totals."""

import itertools
import warnings

import numpy as np
import xarray as xr
from matplotlib.colors import PowerNorm
from numpy.typing import NDArray

from radcop_dask import plot
from radcop_dask.engine.progress import Stage
from radcop_dask.engine.sums import sum_and_count
from radcop_dask.engine.tiling import as_slice
from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.steps import describe_step, step_of
from radcop_dask.methods.kriging import krige
from radcop_dask.methods.model import settings_of
from radcop_dask.methods.seasons import season_names, season_of_steps
from radcop_dask.plot.maps import usual_top
from radcop_dask.prepare.alignment import on_one_step, on_times
from radcop_dask.reporting.evidence import Evidence
from radcop_dask.reporting.panels import Panel, Section, draw
from radcop_dask.stats.arrays import Floats
from radcop_dask.verify.scoring import OBSERVED, RAW

_CELL_COVERAGE, _GAUGE_COVERAGE = 0.8, 0.9
_SUMMING = "Summing the seasons"


def wettest_section(evidence: Evidence) -> Section:
    """Show raw, corrected and kriged rain on one scale."""
    at_gauges = evidence.validation.predictions.reindex(time=evidence.raw["time"].values)
    # The estimate has been through quality control, so no false high value picks the step.
    estimate = at_gauges[evidence.method if evidence.method in at_gauges else RAW]
    observed = at_gauges[OBSERVED]
    if estimate.isnull().all():  # Another period was scored.
        estimate = observed = on_times(on_one_step(evidence.raw, evidence.gauges)[1], evidence.raw)
    totals = estimate.sum("station").values
    step, gauges = int(totals.argmax()), observed[totals.argmax()]
    raw, corrected = (evidence.thinned(cube[step : step + 1]).compute() for cube in evidence[:2])
    norm = PowerNorm(0.5, 0, usual_top(raw.values, corrected.values))
    panels = [
        draw("Raw radar", plot.field, raw, gauges=gauges, norm=norm),
        draw(f"Corrected, {evidence.method}", plot.field, corrected, gauges=gauges, norm=norm),
    ]
    try:
        kriged = _kriged(raw, evidence.gauges, qc=settings_of(evidence.model).qc)
        panels.append(draw("Gauges alone, kriged", plot.field, kriged, gauges=gauges, norm=norm))
    except RadcopError as error:
        panels.append(Panel("Gauges alone, kriged", reason=str(error)))
    end = np.datetime_as_string(raw["time"].values[0], "m").replace("T", " ")
    why = "had the most rain at the gauges" if totals.any() else "is the first: no gauge has rain"
    return Section(
        "The wettest step",
        f"The {describe_step(step_of(evidence.raw))} up to {end} UTC, which {why}. Dots are the "
        "gauges, on the same scale. Grey is missing.",
        panels,
    )


def totals_section(evidence: Evidence) -> Section:
    """Show each season's raw and corrected totals, and their ratio."""
    names = settings_of(evidence.model).seasons or season_names(True)
    season, panels = season_of_steps(evidence.raw, names), []
    present = list(dict.fromkeys(season.tolist()))
    stages = (Stage(_SUMMING, part, 2 * len(present)) for part in itertools.count())
    for index in present:
        steps, name = np.flatnonzero(season == index), names[index]
        raw, corrected = (_total(evidence.thinned(c), steps, next(stages)) for c in evidence[:2])
        gauges = _gauge_totals(evidence.validation.predictions, evidence.raw["time"][steps])
        norm = scale_for_totals(np.stack([raw.values, corrected.values]))
        label = f"{name}, {len(steps):,} step{'s' * (len(steps) > 1)}"
        panels += [
            draw(f"{label}: raw radar", plot.field, raw, gauges=gauges, norm=norm),
            draw(f"{label}: corrected", plot.field, corrected, gauges=gauges, norm=norm),
            draw(f"{label}: corrected over raw", plot.ratio, corrected, raw),
        ]
    return Section(
        "Seasonal totals",
        "Sums over all of a season's steps in the archive. Blocked sectors, rings and clutter show "
        "here, and should fade with the correction. A cell needs values at 80 % as many steps as "
        "the best one, and a gauge at 90 % of its cell's.",
        panels,
    )


def _kriged(grid: xr.DataArray, gauges: xr.DataArray, *, qc: bool) -> xr.DataArray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RadcopWarning)  # The fit has said it all.
        return krige(grid, gauges, qc=qc)["precipitation"].compute()


def _total(cube: xr.DataArray, steps: NDArray[np.intp], stage: Stage) -> xr.DataArray:
    with stage.covering():
        sums, counts = sum_and_count(stage.name, cube.data[as_slice(steps)])
    is_covered = counts >= max(_CELL_COVERAGE * counts.max(), 1)
    return cube.isel(time=0, drop=True).copy(data=np.where(is_covered, sums, np.nan))


def scale_for_totals(totals: Floats) -> PowerNorm:
    """Put the median in the middle of the colours: a long period's totals are all far from 0."""
    top = usual_top(totals, share=0.995)
    middle = np.clip(usual_top(totals, share=0.5) / top, 0.25, 0.75)
    return PowerNorm(np.log(0.5) / np.log(middle), 0, top)


def _gauge_totals(predictions: xr.Dataset, times: xr.DataArray) -> xr.DataArray | None:
    if (is_scored := times.isin(predictions["time"])).mean() < _GAUGE_COVERAGE:
        return None
    times = times[is_scored.values]
    has_radar = predictions[RAW].sel(time=times).notnull()
    rain = predictions[OBSERVED].sel(time=times).where(has_radar)
    needed = np.maximum(_GAUGE_COVERAGE * has_radar.sum("time"), 1)
    return rain.sum("time").where(rain.count("time") >= needed)
