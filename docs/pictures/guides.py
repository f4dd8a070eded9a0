"""The pictures of the tutorial."""

import geopandas as gpd
import matplotlib.dates as mdates
import shapely
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

import radcop_dask as rc

from .sample import Sample

# Those that the tutorial writes.
BASINS = gpd.GeoDataFrame(
    {"name": ["West", "East"]},
    geometry=[shapely.box(10.70, 47.82, 10.95, 48.00), shapely.box(11.22, 47.62, 11.38, 47.71)],
    crs="EPSG:4326",
)


def totals_and_catchments(sample: Sample) -> Figure:
    """Draw the totals on one scale, with the gauges and the catchments."""
    seen = sample.archive.radar.notnull()
    totals = {name: rain.where(seen).sum("time") for name, rain in _cubes(sample).items()}
    norm = Normalize(0, float(totals["true rain"].max()))
    in_km = BASINS.to_crs(sample.archive.radar.rio.crs).scale(1e-3, 1e-3, origin=(0, 0))
    gauges = sample.archive.gauges.mean("time") * sample.archive.gauges.sizes["time"]
    label = {"color": "white", "pad": 1}
    figure = Figure((11, 3.2), layout="constrained")
    for ax, (title, total) in zip(figure.subplots(1, 3), totals.items(), strict=True):
        rc.plot.field(total, gauges=gauges, norm=norm, ax=ax).set_title(title)
        for name, basin in zip(BASINS["name"], in_km, strict=True):
            ax.plot(*basin.exterior.xy, "C1")
            ax.text(*basin.centroid.coords[0], name, ha="center", va="center", bbox=label)
    return figure


def catchment_series(sample: Sample) -> Figure:
    """Draw each catchment's rain around the wettest 24 hours."""
    series = {
        name: rc.catchments(rain, BASINS)["precipitation"] for name, rain in _cubes(sample).items()
    }
    daily = series["true rain"].mean("catchment").rolling(time=24, center=True).sum()
    middle = int(daily.argmax("time"))
    figure = Figure((8, 4.5), layout="constrained")
    axes = figure.subplots(2, sharex=True, sharey=True)
    for ax, basin in zip(axes, BASINS["name"], strict=True):
        for (label, rain), style in zip(series.items(), ["C1", "C0", "k:"], strict=True):
            event = rain.sel(catchment=basin)[max(middle - 18, 0) : middle + 18]
            ax.step(event["time"], event, style, label=label)
        ax.set(title=basin, ylabel="mm per hour")
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    axes[0].legend()
    return figure


def _cubes(sample: Sample) -> dict[str, xr.DataArray]:
    return {
        "raw radar": sample.archive.radar,
        "corrected": sample.corrected["precipitation"],
        "true rain": sample.archive.truth,
    }


PICTURES = (totals_and_catchments, catchment_series)
