"""The sections on the model: theta maps, and the fits at a few gauges."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from radcop_dask import plot
from radcop_dask.methods.model import Model, settings_of
from radcop_dask.methods.theta.record import COMFORTABLE_PAIRS
from radcop_dask.prepare.geometry import gauge_points, select_cells_of
from radcop_dask.reporting.evidence import Evidence
from radcop_dask.reporting.panels import Panel, Section, draw
from radcop_dask.stats.selection import AUTO
from radcop_dask.stats.wet import lowest_wet
from radcop_dask.verify.diagnostics.diagnosis import Diagnosis, diagnose_briefly
from radcop_dask.verify.scoring import OBSERVED, RAW

_SHOWN_STATIONS = 3
_SIDES = {"gauge": "gauge", "radar": "its cell"}


def _wet_pairs(evidence: Evidence) -> xr.DataArray:
    """Count how often each gauge is wet together with its cell."""
    predictions, threshold = evidence.validation.predictions, evidence.settings["wet_threshold"]
    is_wet = predictions[[OBSERVED, RAW]] >= lowest_wet(threshold)
    return (is_wet[OBSERVED] & is_wet[RAW]).sum("time")


def _telling_stations(wet: xr.DataArray) -> list[str]:
    """Pick the gauge with the largest count, and others far from it among the better half."""
    counts = wet.values
    better = wet[counts >= (np.median(counts[counts > 0]) if counts.any() else 0)]
    points, chosen = gauge_points(better), [int(better.values.argmax())]
    while len(chosen) < min(_SHOWN_STATIONS, len(better)):
        distance = np.linalg.norm(points[:, None] - points[chosen], axis=2).min(axis=1)
        distance[chosen] = -1
        chosen.append(int(distance.argmax()))
    return [str(station) for station in better["station"].values[chosen]]


def model_sections(evidence: Evidence, named: Sequence[str]) -> list[Section]:
    """Show the theta maps and what they rest on, at the named gauges or at telling ones."""
    if "theta" not in evidence.model.dataset:
        reason = (
            "The record has too few wet pairs for theta maps, marginals and copulas. The "
            "conditional method does without them."
        )
        return [Section("Theta maps", reason)]
    predictions, model = evidence.validation.predictions, evidence.model.dataset
    stations = mapped = named or _telling_stations(_wet_pairs(evidence))
    if not (named or set(stations) <= set(model.indexes["station"])):  # It has other gauges.
        mapped = _telling_stations(model["gauge_wet_count"].sum(set(model.dims) & {"season"}))
    series = predictions.sel(station=predictions.indexes["station"].intersection(stations))
    diagnosis = diagnose_briefly(series[RAW], series[OBSERVED], settings_of(evidence.model))
    return [*_theta_sections(evidence, mapped), *_fit_sections(diagnosis, stations)]


def _theta_sections(evidence: Evidence, stations: Sequence[str]) -> list[Section]:
    cells = select_cells_of(evidence.raw, evidence.model.dataset[["theta", "station_index"]])
    gauges = evidence.model.dataset["station"].coords
    model = Model(evidence.thinned(cells).compute().assign_coords(gauges))
    settings = settings_of(model)
    seasons = {f", {name}" if name else "": name for name in settings.seasons or [None]}
    pairs = _wet_pairs(evidence).values
    typical = np.median(pairs[pairs > 0]) / len(seasons) if pairs.any() else 0
    doubt = (
        f" A typical gauge is wet together with its cell at only {typical:.0f} steps here; below "
        f"{COMFORTABLE_PAIRS}, theta is noisy and can win a maximum by chance."
    )
    mixed = " Each cell has its own family, so thetas of different cells may not compare."
    maps = Section(
        "Theta maps",
        "Theta grows with the dependence between one gauge, the triangle, and each cell. It "
        "should fall off with distance. Grey cells have no copula with that gauge."
        + (mixed if settings.copula == AUTO else "")
        + (doubt if typical < COMFORTABLE_PAIRS else ""),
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
            "The largest theta of each cell, and the gauge that has it. A gauge should win around "
            "itself. Low values mark where no gauge says much about the radar.",
            [
                draw(f"{caption}{label}", function, model, season=season)
                for label, season in seasons.items()
                for caption, function in (
                    ("Largest theta", plot.max_theta),
                    ("Which gauge wins where", plot.winning_gauge),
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
            "The wet amounts of the whole record, and the families fitted to them. The right end "
            "shows how well heavy rain is met.",
            both_sides(plot.marginal_fit),
        ),
        Section(
            "Copula densities",
            "How the ranks of a gauge and its cell go together when both are wet, and the fitted "
            "copula. A bright upper right corner means that they agree on heavy rain.",
            densities,
        ),
        Section(
            "K-plots",
            "Independent pairs would follow the diagonal, and perfectly dependent ones the upper "
            "curve. A good copula runs through the dots.",
            [draw(station, plot.k_plot, diagnosis, station) for station in stations],
        ),
        Section(
            "Autocorrelation",
            "Copulas take the wet steps as independent, which they are within the grey band. The "
            "ARMA-GARCH prefilter, if it is chosen, fits them to the filtered values.",
            both_sides(plot.autocorrelation),
        ),
    ]
