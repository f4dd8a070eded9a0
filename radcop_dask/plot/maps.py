"""Maps of rain and of theta: north up, in true proportions, with the gauges as dots."""

from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize, PowerNorm
from matplotlib.patheffects import withStroke

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.grid import metres_per_unit
from radcop_dask.model import Model, settings_of, strongest_gauge
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.plot.style import AREAS, MISSING, VERMILION, axes_or_new
from radcop_dask.preprocess.geometry import cell_edges, crs_of, gauge_points, to_grid

_AXES = ("y", "x")
# A map of theta is zoomed if less than this fraction of its cells have values.
_ZOOM_BELOW = 0.15

_RAIN = ListedColormap([(1, 1, 1, 1), *mpl.colormaps["YlGnBu"](np.linspace(0.05, 1, 255))])
_RATIOS = (1 / 4, 1 / 2, 1, 2, 4)

_MOST_NAMES = 40


def field(
    rain: xr.DataArray,
    *,
    gauges: xr.DataArray | None = None,
    norm: Normalize | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one map of rain. Dry cells are white, and missing ones grey.

    Parameters
    ----------
    rain
        On ``(y, x)``: a step, a member or a total.
    gauges
        The same step or total on ``(station)``, drawn as dots on the same scale.
    norm
        A Matplotlib colour normalisation, to give several maps the same scale. By default the
        colours follow the square root of the rain.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> hour = "2006-06-10T02:00"
    >>> ax = rc.plot.field(archive.radar.sel(time=hour), gauges=archive.gauges.sel(time=hour))
    >>> ax.figure.savefig("field.png")
    """
    chart = _Map(rain, ax := axes_or_new(ax))
    norm = norm or PowerNorm(0.5, 0, colour_limit(chart.values))
    image = chart.fill(_RAIN, norm)
    # Round amounts would crowd at one end of a non-linear scale.
    ticks = None
    if isinstance(norm, PowerNorm):
        ticks = [float(f"{tick:.2g}") for tick in np.asarray(norm.inverse(np.linspace(0, 0.9, 5)))]
    chart.add_colour_bar(image, rain.attrs.get("units", "mm"), ticks=ticks, format="%g")
    if gauges is not None:
        if gauges.size != gauges.sizes["station"]:
            raise RadcopError("gauges have one value each on a map; select or sum their time")
        known = gauges.stack(point=[...]).dropna("point")
        chart.mark(known, c=known.values, cmap=image.cmap, norm=image.norm)
    return ax


def ratio(corrected: xr.DataArray, raw: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """Draw the ratio of two rain totals. Cells are blue where the first has more rain.

    Parameters
    ----------
    corrected, raw
        The two totals, each on ``(y, x)``. The first is divided by the second.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> model = rc.fit(archive.radar, archive.gauges)
    >>> corrected = rc.correct(archive.radar, model, gauges=archive.gauges)["precipitation"]
    >>> ax = rc.plot.ratio(corrected.sum("time"), archive.radar.sum("time"))
    >>> ax.figure.savefig("ratio.png")
    """
    factor = (corrected / raw.where(raw > 0)).clip(min=1e-3)
    chart = _Map(factor, ax := axes_or_new(ax))
    image = chart.fill("RdBu", LogNorm(_RATIOS[0], _RATIOS[-1]))
    chart.add_colour_bar(image, "corrected / raw", ticks=_RATIOS, format="%g")
    return ax


def theta_map(
    model: Model, station: str, *, season: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw theta between one gauge, which is marked, and each cell that has it as a neighbour.

    Parameters
    ----------
    model
        From `fit` or `Model.open`.
    station
        The id of the gauge.
    season
        The name of a season, such as "JJA". A model with seasons needs it.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> model = rc.fit(archive.radar, archive.gauges)
    >>> ax = rc.plot.theta_map(model, "synthetic-001")
    >>> ax.figure.savefig("theta_map.png")
    """
    chart = _draw_theta(model, model.theta_map(station), season, ax := axes_or_new(ax))
    own = model.dataset["station"].sel(station=[str(station)])
    chart.mark(own, c=VERMILION, marker="^", s=70, edgecolors="white", linewidths=1)
    return ax


def max_theta(model: Model, *, season: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the largest theta of each cell, and the gauges.

    Parameters
    ----------
    model
        From `fit` or `Model.open`.
    season
        The name of a season, such as "JJA". A model with seasons needs it.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> model = rc.fit(archive.radar, archive.gauges)
    >>> ax = rc.plot.max_theta(model)
    >>> ax.figure.savefig("max_theta.png")
    """
    _draw_theta(model, model.max_theta, season, ax := axes_or_new(ax))
    return ax


def winning_gauge(model: Model, *, season: str | None = None, ax: Axes | None = None) -> Axes:
    """Give each cell the colour of the gauge with its largest theta. Up to 40 gauges are named.

    Parameters
    ----------
    model
        From `fit` or `Model.open`.
    season
        The name of a season, such as "JJA". A model with seasons needs it.
    ax
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> model = rc.fit(archive.radar, archive.gauges)
    >>> ax = rc.plot.winning_gauge(model)
    >>> ax.figure.savefig("winning_gauge.png")
    """
    winner, stations = _in_season(strongest_gauge(model), season), model.dataset["station"]
    colours = _contrasting_colours(gauge_points(stations))
    shades = winner.copy(data=colours[winner.values]).where(winner >= 0)
    chart = _Map(shades, ax := axes_or_new(ax))
    chart.fill(ListedColormap(AREAS), Normalize(-0.5, len(AREAS) - 0.5))
    chart.mark(stations, c=[AREAS[colour] for colour in colours])
    if stations.size <= _MOST_NAMES:
        chart.label(stations)
    return ax


def colour_limit(*fields: Floats, share: float = 0.999) -> float:
    """Return an upper limit for a colour scale that a few outliers do not stretch."""
    positive = np.concatenate([values[values > 0] for values in fields])
    return float(np.quantile(positive, share)) if positive.size else 1.0


class _Map:
    """One grid on some axes."""

    def __init__(self, data: xr.DataArray, ax: Axes) -> None:
        if not isinstance(data, xr.DataArray):
            raise RadcopError(
                f"a map is a DataArray, not a {type(data).__name__}; pick a variable, such as "
                "['precipitation']"
            )
        data = data.squeeze([dim for dim in data.dims if data.sizes[dim] == 1 and dim not in _AXES])
        if others := [dim for dim in data.dims if dim not in _AXES]:
            raise RadcopError(f"a map has only y and x; select or sum over {others} first")
        if data.ndim != 2 or "spatial_ref" not in data.coords:
            raise RadcopError("a map needs y and x with a CRS; open the data with open_radar")
        self._ax, self._crs = ax, crs_of(data)
        self._data = data.transpose(*_AXES).compute().sortby(list(_AXES))
        self._scale = 1 if self._crs.is_geographic else metres_per_unit(self._crs) / 1000

    @property
    def values(self) -> Floats:
        """The cells, as `(y, x)`."""
        return self._data.values

    def fill(self, colours: str | Colormap, norm: Normalize) -> ScalarMappable:
        """Draw the cells. Missing ones are grey."""
        y, x = (self._data[dim].values for dim in _AXES)
        across, up = cell_edges(x, y) * self._scale, cell_edges(y, x) * self._scale
        shades = mpl.colormaps.get_cmap(colours).with_extremes(bad=MISSING)
        image = self._ax.pcolorfast(across, up, self.values, cmap=shades, norm=norm)
        self._ax.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
        if self._crs.is_geographic:
            stretch = 1 / np.cos(np.radians(y.mean()))
            self._ax.set(xlabel="longitude (°)", ylabel="latitude (°)", aspect=stretch)
        else:
            self._ax.set(xlabel="x (km)", ylabel="y (km)", aspect=1)
        self._ax.ticklabel_format(useOffset=False)
        self._ax.locator_params(nbins=4)
        return image

    def zoom(self) -> None:
        """Zoom in on the cells that have values, if they cover little of the grid."""
        has_value = np.isfinite(self.values)
        if 0 < has_value.mean() < _ZOOM_BELOW and min(has_value.shape) > 1:
            for dim, other, limits in (("y", 1, self._ax.set_ylim), ("x", 0, self._ax.set_xlim)):
                centres = self._data[dim].values * self._scale
                first, last = np.flatnonzero(has_value.any(other))[[0, -1]]
                margin = (last - first) // 8 + 2
                limits(*centres[np.clip([first - margin, last + margin], 0, len(centres) - 1)])

    def add_colour_bar(self, image: ScalarMappable, label: str, **options: Any) -> None:
        """Add a colour bar as high as the map, with a tip where values pass its end."""
        least, most = image.get_clim()
        low, high = bool((self.values < least).any()), bool((self.values > most).any())
        extend = ("neither", "min", "max", "both")[low + 2 * high]
        bar_axes = self._ax.inset_axes((1.03, 0, 0.045, 1))
        bar = self._ax.figure.colorbar(image, bar_axes, label=label, extend=extend, **options)
        bar.minorticks_off()

    def mark(self, stations: xr.DataArray, **style: Any) -> None:
        """Draw gauges as dots, which shrink as their number grows."""
        x, y = self._positions(stations)
        view = self._ax.viewLim
        in_view = (view.x0 <= x) & (x <= view.x1) & (view.y0 <= y) & (y <= view.y1)
        size = np.clip(1500 / max(in_view.sum(), 1), 4, 28)
        plain = {"c": "white", "s": size, "edgecolors": "black", "linewidths": size**0.5 / 7}
        stroke = [withStroke(linewidth=size**0.5 / 3, foreground="white")]
        self._ax.scatter(x, y, path_effects=stroke, **plain | style)

    def label(self, stations: xr.DataArray) -> None:
        """Write the gauges' ids next to them."""
        stroke = [withStroke(linewidth=2, foreground="white")]
        for station, x, y in zip(
            stations["station"].values, *self._positions(stations), strict=True
        ):
            self._ax.annotate(
                str(station),
                (x, y),
                (3, 3),
                textcoords="offset points",
                fontsize="x-small",
                path_effects=stroke,
                parse_math=False,
                clip_on=True,
            ).set_in_layout(False)

    def _positions(self, stations: xr.DataArray) -> tuple[Floats, Floats]:
        x, y = to_grid(self._data, stations["lon"].values, stations["lat"].values)
        return x * self._scale, y * self._scale


def _draw_theta(model: Model, theta: xr.DataArray, season: str | None, ax: Axes) -> _Map:
    chart = _Map(_in_season(theta, season), ax)
    known = chart.values[np.isfinite(chart.values)]
    limits = np.quantile(known, [0.001, 0.999]) if known.size else (1, 2)
    chart.add_colour_bar(
        chart.fill("viridis", Normalize(*limits)), f"θ ({settings_of(model).copula})"
    )
    chart.zoom()
    chart.mark(model.dataset["station"])
    return chart


def _in_season(data: xr.DataArray, season: str | None) -> xr.DataArray:
    names = data["season"].values.tolist() if "season" in data.dims else []
    if season not in (names or [None]):
        cure = f"set season to one of {names}" if names else "leave season out"
        raise RadcopError(f"the model has {len(names) or 'no'} seasons; {cure}")
    return data.sel(season=season) if names else data


def _contrasting_colours(points: Floats) -> Integers:
    """Give each gauge in turn the colour that is farthest away so far."""
    colours, nearest = np.empty(len(points), int), np.full((len(AREAS), len(points)), np.inf)
    for gauge, point in enumerate(points):
        colours[gauge] = colour = nearest[:, gauge].argmax()
        nearest[colour] = np.minimum(nearest[colour], np.linalg.norm(points - point, axis=1))
    return colours
