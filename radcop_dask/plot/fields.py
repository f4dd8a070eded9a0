"""Maps of rain."""

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize, PowerNorm

from radcop_dask.errors import RadcopError
from radcop_dask.plot.maps import Map, usual_top
from radcop_dask.plot.style import axes_or_new

_RAIN = ListedColormap([(1, 1, 1, 1), *mpl.colormaps["YlGnBu"](np.linspace(0.05, 1, 255))])
_RATIOS = (1 / 4, 1 / 2, 1, 2, 4)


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
        The scale, to share it between maps. By default it follows the square root of the rain.
    ax
        Where to draw; else in a new figure.
    """
    chart = Map(rain, ax := axes_or_new(ax))
    norm = norm or PowerNorm(0.5, 0, usual_top(chart.values))
    image = chart.fill(_RAIN, norm)
    # Round amounts would crowd at one end of a bent scale.
    ticks = None
    if isinstance(norm, PowerNorm):
        ticks = [float(f"{tick:.2g}") for tick in np.asarray(norm.inverse(np.linspace(0, 0.9, 5)))]
    chart.explain(image, rain.attrs.get("units", "mm"), ticks=ticks, format="%g")
    if gauges is not None:
        if gauges.size != gauges.sizes["station"]:
            raise RadcopError("gauges have one value each on a map; select or sum their time")
        known = gauges.stack(point=[...]).dropna("point")
        chart.mark(known, c=known.values, cmap=image.cmap, norm=image.norm)
    return ax


def ratio(corrected: xr.DataArray, raw: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """Draw one total over another, both on ``(y, x)``. Blue is where the first has more rain."""
    factor = (corrected / raw.where(raw > 0)).clip(min=1e-3)
    chart = Map(factor, ax := axes_or_new(ax))
    image = chart.fill("RdBu", LogNorm(_RATIOS[0], _RATIOS[-1]))
    chart.explain(image, "corrected / raw", ticks=_RATIOS, format="%g")
    return ax
