"""The report's sections on the rain, the model, quality control and the settings."""

import itertools
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from matplotlib.colors import PowerNorm
from numpy.typing import NDArray

from radcop_dask import plot
from radcop_dask.engine.batches import sum_and_count
from radcop_dask.engine.chunks import as_slice
from radcop_dask.engine.progress import Stage
from radcop_dask.errors import RadcopError, RadcopWarning, listed
from radcop_dask.io.steps import describe_period, describe_step, parse_step, step_of
from radcop_dask.methods.kriging import krige_collocated
from radcop_dask.methods.settings import season_names, season_of_steps
from radcop_dask.methods.theta.diagnostics import Diagnosis, diagnose_briefly
from radcop_dask.methods.theta.fit import COMFORTABLE_PAIRS
from radcop_dask.methods.theta.likelihood import AUTO
from radcop_dask.model import Model, optional_facts, settings_of
from radcop_dask.numerics.arrays import Floats
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.plot.maps import colour_limit
from radcop_dask.preprocess.collocation import (
    STEP_COORDINATE,
    are_split,
    collocate,
    on_one_step,
    on_times,
)
from radcop_dask.preprocess.geometry import gauge_points, select_cells_of
from radcop_dask.qc.findings import by_test
from radcop_dask.reporting.evidence import Evidence
from radcop_dask.reporting.panels import Panel, Section, Table, draw, format_option
from radcop_dask.verification.scores import OBSERVED, RAW
from radcop_dask.verification.validation import finest_gauges

_CELL_COVERAGE, _GAUGE_COVERAGE = 0.8, 0.9
_SUMMING = "Summing the seasons"
_SHOWN_STATIONS = 3
_SIDES = {"gauge": "gauge", "radar": "its cell"}
_MOST_FINDINGS = 500


def wettest_section(evidence: Evidence) -> Section:
    """Show raw, corrected and kriged rain on one scale."""
    at_gauges = finest_gauges(evidence.validation.predictions)
    at_gauges = at_gauges.reindex(time=evidence.raw["time"].values)
    # The estimate has been through quality control, so no false high value picks the step.
    estimate = at_gauges[evidence.method if evidence.method in at_gauges else RAW]
    observed = at_gauges[OBSERVED]
    if estimate.isnull().all():  # Another period was scored.
        estimate = observed = on_times(on_one_step(evidence.raw, evidence.gauges)[1], evidence.raw)
    totals = estimate.sum("station").values
    step, gauges = int(totals.argmax()), observed[totals.argmax()]
    if are_split(gauges).any():  # Their totals are no amounts of this step.
        step, gauges = (
            _wettest_step_within(evidence.raw, step, gauges),
            xr.full_like(gauges, np.nan),
        )
    raw, corrected = (evidence.thinned(cube[step : step + 1]).compute() for cube in evidence[:2])
    norm = PowerNorm(0.5, 0, colour_limit(raw.values, corrected.values))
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
    why = (
        "had the most rain at the gauges"
        if totals.any()
        else "is the first step, since no gauge has rain"
    )
    return Section(
        "The wettest step",
        f"The maps show the step of {describe_step(step_of(evidence.raw))} up to {end} UTC, which "
        f"{why}. Dots are the gauges, on the same colour scale. Grey cells have no value.",
        panels,
    )


def _wettest_step_within(raw: xr.DataArray, last: int, gauges: xr.DataArray) -> int:
    """Return the radar's wettest step in the gauges' interval that ends with step `last`."""
    first = max(last + 1 - parse_step(gauges[STEP_COORDINATE].values[0]) // step_of(raw), 0)
    return first + int(raw[first : last + 1].sum(["y", "x"]).values.argmax())


def _kriged(grid: xr.DataArray, gauges: xr.DataArray, *, qc: bool) -> xr.DataArray:
    if step_of(gauges) > step_of(grid):
        raise RadcopError(f"the gauges measure no steps of {describe_step(step_of(grid))}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RadcopWarning)  # The fit has already given these warnings.
        return krige_collocated(collocate(grid.chunk(), gauges), qc=qc)["precipitation"].compute()


def totals_section(evidence: Evidence) -> Section:
    """Show each season's raw and corrected totals, and their ratio."""
    names = settings_of(evidence.model).seasons or season_names(True)
    season, panels = season_of_steps(evidence.raw, names), []
    present = list(dict.fromkeys(season.tolist()))
    stages = (Stage(_SUMMING, index, 2 * len(present)) for index in itertools.count())
    for index in present:
        steps, name = np.flatnonzero(season == index), names[index]
        raw, corrected = (_total(evidence.thinned(c), steps, next(stages)) for c in evidence[:2])
        gauges = _gauge_totals(evidence.validation.predictions, evidence.raw["time"][steps])
        norm = scale_for_totals(np.stack([raw.values, corrected.values]))
        label = f"{name}, {len(steps):,} step{'s' * (len(steps) > 1)}"
        panels += [
            draw(f"{label}: raw radar", plot.field, raw, gauges=gauges, norm=norm),
            draw(f"{label}: corrected", plot.field, corrected, gauges=gauges, norm=norm),
            draw(f"{label}: corrected divided by raw", plot.ratio, corrected, raw),
        ]
    return Section(
        "Seasonal totals",
        "The maps show the sum over all of a season's steps in the archive. Blocked sectors, rings "
        "and clutter show up in such sums, and should fade with the correction. A cell is left "
        "grey if it has fewer than 80 % as many values as the most complete cell. A gauge is shown "
        "only if it has values at 90 % or more of the steps at which its cell has one.",
        panels,
    )


def scale_for_totals(totals: Floats) -> PowerNorm:
    """Put the median in the middle of the colours: a long period's totals are all far from 0."""
    top = colour_limit(totals, share=0.995)
    middle = np.clip(colour_limit(totals, share=0.5) / top, 0.25, 0.75)
    return PowerNorm(np.log(0.5) / np.log(middle), 0, top)


def _total(cube: xr.DataArray, steps: NDArray[np.intp], stage: Stage) -> xr.DataArray:
    with stage.covering():
        sums, counts = sum_and_count(stage.name, cube.data[as_slice(steps)])
    is_covered = counts >= max(_CELL_COVERAGE * counts.max(), 1)
    return cube.isel(time=0, drop=True).copy(data=np.where(is_covered, sums, np.nan))


def _gauge_totals(predictions: xr.Dataset, times: xr.DataArray) -> xr.DataArray | None:
    if (is_scored := times.isin(predictions["time"])).mean() < _GAUGE_COVERAGE:
        return None
    times = times[is_scored.values]
    has_radar = predictions[RAW].sel(time=times).notnull()
    rain = predictions[OBSERVED].sel(time=times).where(has_radar)
    needed = np.maximum(_GAUGE_COVERAGE * has_radar.sum("time"), 1)
    return rain.sum("time").where(rain.count("time") >= needed)


def model_sections(evidence: Evidence, named: Sequence[str]) -> list[Section]:
    """Show the theta maps and their fits, at the named or at representative gauges."""
    if "theta" not in evidence.model.dataset:
        reason = (
            "The record has too few wet pairs for theta maps, marginals and copulas. A wet pair is "
            "a step at which a gauge and its cell both have rain. The conditional method needs no "
            "theta maps."
        )
        return [Section("Theta maps", reason)]
    predictions, model = evidence.validation.predictions, evidence.model.dataset
    stations = mapped = named or _representative_stations(_wet_pairs(evidence))
    if not (named or set(stations) <= set(model.indexes["station"])):  # A model of other gauges.
        mapped = _representative_stations(
            model["gauge_wet_count"].sum(set(model.dims) & {"season"})
        )
    series = predictions.sel(station=predictions.indexes["station"].intersection(stations))
    diagnosis = diagnose_briefly(series[RAW], series[OBSERVED], settings_of(evidence.model))
    return [*_theta_sections(evidence, mapped), *_fit_sections(diagnosis, stations)]


def _wet_pairs(evidence: Evidence) -> xr.DataArray:
    """Count how often each gauge is wet together with its cell."""
    predictions, threshold = evidence.validation.predictions, evidence.settings["wet_threshold"]
    is_wet = predictions[[OBSERVED, RAW]] >= lowest_wet(threshold)
    return (is_wet[OBSERVED] & is_wet[RAW]).sum("time")


def _representative_stations(wet: xr.DataArray) -> list[str]:
    """Pick the gauge with the largest count, and distant ones with at least the median count."""
    counts = wet.values
    better = wet[counts >= (np.median(counts[counts > 0]) if counts.any() else 0)]
    points, chosen = gauge_points(better), [int(better.values.argmax())]
    while len(chosen) < min(_SHOWN_STATIONS, len(better)):
        distance = np.linalg.norm(points[:, None] - points[chosen], axis=2).min(axis=1)
        distance[chosen] = -1
        chosen.append(int(distance.argmax()))
    return [str(station) for station in better["station"].values[chosen]]


def _theta_sections(evidence: Evidence, stations: Sequence[str]) -> list[Section]:
    cells = select_cells_of(evidence.raw, evidence.model.dataset[["theta", "station_index"]])
    gauges = evidence.model.dataset["station"].coords
    model = Model(evidence.thinned(cells).compute().assign_coords(gauges))
    settings = settings_of(model)
    seasons = {f", {name}" if name else "": name for name in settings.seasons or [None]}
    pairs = _wet_pairs(evidence).values
    typical = np.median(pairs[pairs > 0]) / len(seasons) if pairs.any() else 0
    few_pairs_note = (
        f" A typical gauge is wet together with its cell at only {typical:.0f} steps here; below "
        f"{COMFORTABLE_PAIRS}, theta is noisy, and Maximum Theta may pick a gauge by chance."
    )
    families_note = (
        " Each cell has its own family, so the thetas of different cells may not be comparable."
    )
    maps = Section(
        "Theta maps",
        "Each map belongs to one gauge, which is marked by a triangle. Theta is the parameter of "
        "the copula between that gauge and a cell, and is larger the more closely their rain goes "
        "together. It should fall off with distance. Grey cells have no copula with that gauge."
        + (families_note if settings.copula == AUTO else "")
        + (few_pairs_note if typical < COMFORTABLE_PAIRS else ""),
        [
            draw(f"{station}{label}", plot.theta_map, model, station, season=season)
            for label, season in seasons.items()
            for station in stations
        ],
    )
    if not settings.has_one_theta:
        return [maps]
    return [
        maps,
        Section(
            "Maximum Theta",
            "The maps show the largest theta of each cell, and the gauge that it belongs to. Near "
            "a gauge, that gauge should have the largest theta. Where even the largest is low, no "
            "gauge is closely related to the radar.",
            [
                draw(f"{caption}{label}", function, model, season=season)
                for label, season in seasons.items()
                for caption, function in (
                    ("Largest theta", plot.max_theta),
                    ("The gauge with the largest theta", plot.winning_gauge),
                )
            ],
        ),
    ]


def _fit_sections(diagnosis: Diagnosis, stations: Sequence[str]) -> list[Section]:
    def both_sides(function: Callable[..., object]) -> list[Panel]:
        return [
            draw(
                f"{station}: {label}", function, diagnosis, station, side=side, margins=(0.17, 0.05)
            )
            for side, label in _SIDES.items()
            for station in stations
        ]

    fits = diagnosis.copulas
    best = fits[fits["best"].fillna(False)].set_index("station")
    densities = [draw(f"{s}: observed", plot.copula_density, diagnosis, s) for s in stations]
    densities += [
        draw(
            f"{fit.Index}: {fit.family}, θ = {fit.theta:.2f}, {fit.n:,} pairs",
            *(plot.copula_density, diagnosis, fit.Index),
            family=fit.family,
        )
        for fit in best.loc[[s for s in stations if s in best.index]].itertuples()
    ]
    return [
        Section(
            "Marginal fits",
            "A marginal is the distribution of the wet amounts at one gauge or cell. The dots are "
            "the amounts of the whole record, and the lines are the distributions fitted to them. "
            "The right end shows how well heavy rain is fitted.",
            both_sides(plot.marginal_fit),
        ),
        Section(
            "Copula densities",
            "A copula describes how the ranks of a gauge and its cell go together when both are "
            "wet. The observed densities come first, and then the fitted ones. A bright upper "
            "right corner means that gauge and radar agree on heavy rain.",
            densities,
        ),
        Section(
            "K-plots",
            "Kendall's plot (K-plot) shows how strongly a gauge and its cell depend on each other. "
            "Independent pairs would follow the diagonal, and perfectly dependent ones the upper "
            "curve. A good copula runs through the dots.",
            [draw(station, plot.k_plot, diagnosis, station) for station in stations],
        ),
        Section(
            "Autocorrelation",
            "Fitting a copula assumes that successive wet steps are independent. That holds where "
            "the autocorrelation lies within the grey band. The optional prefilter removes "
            "autocorrelation with a time series model (ARMA-GARCH: autoregressive moving average, "
            "with a variance that changes in time), and the copulas are then fitted to the "
            "filtered values.",
            both_sides(plot.autocorrelation),
        ),
    ]


def findings_section(evidence: Evidence) -> Section:
    """Summarise the findings by test, and list the largest."""
    findings, title = evidence.model.findings, "Quality control"
    if not settings_of(evidence.model).qc:
        return Section(title, "It was turned off.")
    if findings.empty:
        return Section(title, "It found nothing.")
    tests = [
        [test, f"{count:,}", listed(stations), explanation]
        for test, count, stations, explanation in by_test(findings)
    ]
    rows = [
        [
            row.station,
            row.test,
            f"{row.count:,}",
            f"{row.first:%Y-%m-%d %H:%M}",
            f"{row.last:%Y-%m-%d %H:%M}",
        ]
        for row in findings.nlargest(_MOST_FINDINGS, "count").itertuples()
    ]
    summary = f"All {len(rows):,} findings"
    if len(rows) < len(findings):
        summary = f"The largest {len(rows)} of {len(findings):,}; radcop check -o writes them all"
    return Section(
        title,
        "These values were left out of the fit, or were given special treatment.",
        tables=[
            Table(["test", "count", "where", "meaning"], tests, text_columns=(0, 2, 3)),
            Table(["station", "test", "count", "first", "last"], rows, summary, (0, 1)),
        ],
    )


def settings_section(evidence: Evidence) -> Section:
    """List the data's extent and every option."""
    model, (rows, columns) = evidence.model.dataset, evidence.raw.shape[1:]
    shown = (
        f"; the maps show only one of every {evidence.stride} rows and columns"
        if evidence.stride > 1
        else ""
    )
    facts = {
        "grid": f"{rows} x {columns} cells{shown}",
        "gauges": f"{model.sizes['station']:,}",
        "corrected": describe_period(evidence.raw),
        "fitted on": "{calibration_start:.16} to {calibration_end:.16} UTC".format(**model.attrs),
        "scored on": describe_period(evidence.validation.predictions),
        "folds": str(len(np.unique(evidence.validation.predictions["fold"]))),
        **optional_facts(evidence.model),
        "fitted by": f"radcop_dask {model.attrs['radcop_version']}",
    }
    options = {name: format_option(value) for name, value in evidence.settings.items()}
    tables = [
        Table([heading, ""], list(entries.items()), text_columns=(0, 1))
        for heading, entries in (("data", facts), ("option", options))
    ]
    return Section("Settings", "", tables=tables)
