"""What all maps share: north up, true proportions, and gauges at their places."""

from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize
from matplotlib.patheffects import withStroke

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.grid import metres_per_unit
from radcop_dask.plot.style import MISSING
from radcop_dask.prepare.geometry import cell_edges, crs_of, to_grid
from radcop_dask.stats.arrays import Floats

_AXES = ("y", "x")
_SMALL_PART = 0.15


class Map:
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
        """Show only the surroundings of the cells with values, if those are a small part."""
        has_value = np.isfinite(self.values)
        if 0 < has_value.mean() < _SMALL_PART and min(has_value.shape) > 1:
            for dim, other, limits in (("y", 1, self._ax.set_ylim), ("x", 0, self._ax.set_xlim)):
                centres = self._data[dim].values * self._scale
                first, last = np.flatnonzero(has_value.any(other))[[0, -1]]
                margin = (last - first) // 8 + 2
                limits(*centres[np.clip([first - margin, last + margin], 0, len(centres) - 1)])

    def explain(self, image: ScalarMappable, label: str, **options: Any) -> None:
        """Add a colour bar as high as the map, with a tip where values pass its end."""
        least, most = image.get_clim()
        low, high = bool((self.values < least).any()), bool((self.values > most).any())
        extend = ("neither", "min", "max", "both")[low + 2 * high]
        beside = self._ax.inset_axes((1.03, 0, 0.045, 1))
        self._ax.figure.colorbar(
            image, beside, label=label, extend=extend, **options
        ).minorticks_off()

    def mark(self, stations: xr.DataArray, **look: Any) -> None:
        """Draw gauges as dots, which shrink as their number grows."""
        x, y = self._places(stations)
        view = self._ax.viewLim
        in_view = (view.x0 <= x) & (x <= view.x1) & (view.y0 <= y) & (y <= view.y1)
        size = np.clip(1500 / max(in_view.sum(), 1), 4, 28)
        plain = {"c": "white", "s": size, "edgecolors": "black", "linewidths": size**0.5 / 7}
        rim = [withStroke(linewidth=size**0.5 / 3, foreground="white")]
        self._ax.scatter(x, y, path_effects=rim, **plain | look)

    def name(self, stations: xr.DataArray) -> None:
        """Write the gauges' ids beside them."""
        rim = [withStroke(linewidth=2, foreground="white")]
        for station, x, y in zip(stations["station"].values, *self._places(stations), strict=True):
            self._ax.annotate(
                str(station),
                (x, y),
                (3, 3),
                textcoords="offset points",
                fontsize="x-small",
                path_effects=rim,
                parse_math=False,
                clip_on=True,
            ).set_in_layout(False)

    def _places(self, stations: xr.DataArray) -> tuple[Floats, Floats]:
        x, y = to_grid(self._data, stations["lon"].values, stations["lat"].values)
        return x * self._scale, y * self._scale


def usual_top(*fields: Floats, share: float = 0.999) -> float:
    """Return an end for a colour scale that a few outliers do not stretch."""
    positive = np.concatenate([values[values > 0] for values in fields])
    return float(np.quantile(positive, share)) if positive.size else 1.0
