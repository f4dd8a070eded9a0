"""Maps of a model's dependence between gauges and cells."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize

from radcop_dask.errors import RadcopError
from radcop_dask.methods.model import Model, settings_of, strongest_gauge
from radcop_dask.plot.maps import Map
from radcop_dask.plot.style import AREAS, VERMILION, axes_or_new
from radcop_dask.prepare.geometry import gauge_points
from radcop_dask.stats.arrays import Floats, Integers

_MOST_NAMES = 40


def theta_map(
    model: Model, station: str, *, season: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw theta between one gauge, which is marked, and each cell that has it as a neighbour.

    A model with seasons needs one of their names as `season`, in all of these maps.
    """
    chart = _draw_theta(model, model.theta_map(station), season, ax := axes_or_new(ax))
    own = model.dataset["station"].sel(station=[str(station)])
    chart.mark(own, c=VERMILION, marker="^", s=70, edgecolors="white", linewidths=1)
    return ax


def max_theta(model: Model, *, season: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the largest theta of each cell, and the gauges."""
    _draw_theta(model, model.max_theta, season, ax := axes_or_new(ax))
    return ax


def winning_gauge(model: Model, *, season: str | None = None, ax: Axes | None = None) -> Axes:
    """Give each cell the colour of the gauge with its largest theta. Up to 40 gauges are named."""
    winner, stations = _in_season(strongest_gauge(model), season), model.dataset["station"]
    colours = _colours_apart(gauge_points(stations))
    shades = winner.copy(data=colours[winner.values]).where(winner >= 0)
    chart = Map(shades, ax := axes_or_new(ax))
    chart.fill(ListedColormap(AREAS), Normalize(-0.5, len(AREAS) - 0.5))
    chart.mark(stations, c=[AREAS[colour] for colour in colours])
    if stations.size <= _MOST_NAMES:
        chart.name(stations)
    return ax


def _draw_theta(model: Model, theta: xr.DataArray, season: str | None, ax: Axes) -> Map:
    chart = Map(_in_season(theta, season), ax)
    known = chart.values[np.isfinite(chart.values)]
    limits = np.quantile(known, [0.001, 0.999]) if known.size else (1, 2)
    chart.explain(chart.fill("viridis", Normalize(*limits)), f"θ ({settings_of(model).copula})")
    chart.zoom()
    chart.mark(model.dataset["station"])
    return chart


def _in_season(data: xr.DataArray, season: str | None) -> xr.DataArray:
    names = data["season"].values.tolist() if "season" in data.dims else []
    if season not in (names or [None]):
        cure = f"set season to one of {names}" if names else "leave season out"
        raise RadcopError(f"the model has {len(names) or 'no'} seasons; {cure}")
    return data.sel(season=season) if names else data


def _colours_apart(points: Floats) -> Integers:
    """Give each gauge in turn the colour that is farthest away so far."""
    colours, nearest = np.empty(len(points), int), np.full((len(AREAS), len(points)), np.inf)
    for gauge, point in enumerate(points):
        colours[gauge] = colour = nearest[:, gauge].argmax()
        nearest[colour] = np.minimum(nearest[colour], np.linalg.norm(points - point, axis=1))
    return colours
