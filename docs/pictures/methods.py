"""The pictures of the pages that explain the methods."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial

import geopandas as gpd
import matplotlib.dates as mdates
import numpy as np
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure, FigureBase
from matplotlib.layout_engine import ConstrainedLayoutEngine

import radcop_dask as rc
from radcop_dask.plot.style import BLUE, GREY, MISSING, VERMILION

from .sample import Sample

_WIDTH = 8.0  # Inches. The default font is then legible on a page of 700 pixels.
_HOURLY = "rain (mm per hour)"
_FACTOR = 8


def theta_maps(sample: Sample) -> Figure:
    """Draw one gauge's theta map, and the largest theta of each cell."""
    figure, model = _figure(3.9), sample.model
    axes = figure.subplots(1, 2)
    own = model.theta_map(station := _central_station(sample))
    rc.plot.theta_map(model, station, ax=axes[0]).set_title("Theta map of one gauge (triangle)")
    rc.plot.max_theta(model, ax=axes[1]).set_title("Largest theta of any gauge")
    for ax in axes:
        ax.images[0].set_clim(float(own.min()), float(model.max_theta.max()))
    _share_colour_bar(axes, "θ of the Gumbel copula")
    return figure


def theta_totals(sample: Sample) -> Figure:
    """Draw the record's totals before and after Multiple Theta."""
    archive, figure = sample.archive, _figure(3.0)
    corrected = rc.correct(archive.radar, sample.model, method="multiple-theta")
    cubes = {
        "Raw radar": archive.radar,
        "Multiple Theta": corrected["precipitation"],
        "True rain": archive.truth,
    }
    totals = {title: cube.sum("time").compute() for title, cube in cubes.items()}
    _rain_maps(
        figure.subplots(1, 3), totals, label="total (mm)", norm=Normalize(0, _largest(totals))
    )
    return figure


def corrected_hour(sample: Sample) -> Figure:
    """Draw one hour before and after the conditional method, and its uncertainty."""
    archive, step, figure = sample.archive, _storm(sample), _figure(6.6)
    gauges = archive.gauges
    corrected = rc.correct(archive.radar[[step]], sample.model, gauges=gauges, quantiles=[0.95])
    fields = {
        "Raw radar, and the gauges": archive.radar[step],
        "True rain": archive.truth[step],
        "Corrected: the mean": corrected["precipitation"],
        "Corrected: the 95 % quantile": corrected["precipitation_quantile"],
    }
    _rain_maps(figure.subplots(2, 2).ravel(), fields, gauges=gauges[step])
    return figure


def mean_and_matched(sample: Sample) -> Figure:
    """Draw both estimators in one hour, and how often each exceeds an amount."""
    figure, step = _figure(5.6), _storm(sample)
    above, below = figure.subfigures(2, 1, height_ratios=(1.1, 1))
    cubes = {
        "mean": sample.corrected["precipitation"],
        "matched": sample.matched["precipitation"],
        "True rain": sample.archive.truth,
    }
    _rain_maps(above.subplots(1, 3), {title: cube[step] for title, cube in cubes.items()})
    ax, amounts = _chart(below), np.geomspace(0.1, 20, 25)
    counts = {
        title: np.array([np.count_nonzero(cube.values >= amount) for amount in amounts])
        for title, cube in cubes.items()
    }
    ax.axhline(1, color="black", linewidth=1, label="true rain")
    for name, colour, dashes in (("mean", BLUE, "-"), ("matched", VERMILION, "--")):
        ax.plot(amounts, counts[name] / counts["True rain"], dashes, color=colour, label=name)
    ax.set(xscale="log", xlabel=_HOURLY, ylabel="relative to true rain")
    ax.set_title("How often an amount is reached, over all cells and hours")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(frameon=False)
    return figure


def daily_totals_split(sample: Sample) -> Figure:
    """Draw hourly rain in a gauge's cell, from gauges that are read once a day."""
    archive, figure = sample.archive, _figure(3.2)
    daily = archive.gauges.resample(time="24h", closed="right", label="right").sum(min_count=24)
    # The sample has few days, and ends within one.
    with warnings.catch_warnings(action="ignore", category=rc.RadcopWarning):
        model = rc.fit(archive.radar, daily, output_step="1h")
        split = rc.correct(archive.radar, model, gauges=daily)["precipitation"]
    day = daily.mean("station").idxmax().values
    hours = slice(day - np.timedelta64(36, "h"), day + np.timedelta64(12, "h"))
    truth, radar, split = (
        cube.sel(time=hours).where(archive.blocked).mean(["y", "x"])
        for cube in (archive.truth, archive.radar, split)
    )
    ax = _time_chart(figure)
    ax.fill_between(truth["time"], truth, step="pre", color=MISSING, label="true rain")
    ax.step(radar["time"], radar, color=VERMILION, linestyle="--", label="raw radar")
    ax.step(split["time"], split, color=BLUE, label="corrected with daily gauges")
    ax.set(ylim=0, title="Mean rain in the sector where the radar's beam is blocked")
    ax.legend(frameon=False)
    return figure


def false_gauge_values(sample: Sample) -> Figure:
    """Draw a gauge with planted faults, and what quality control removes of it."""
    figure, station = _figure(3.2), _central_station(sample)
    gauges = sample.archive.gauges.copy()
    faulty = gauges.sel(station=station)  # A view, so the faults reach `gauges`.
    faulty[300:900], faulty[1200:1260], faulty[1600] = 0, 3, 45
    result = rc.check(sample.archive.radar, gauges)
    kept = result.gauges.sel(station=station)
    removed = faulty.where(kept.isnull())
    ax = _time_chart(figure)
    ax.vlines(kept["time"], 0, kept, color=BLUE, linewidth=0.8, label="kept")
    ax.plot(removed["time"], removed, "x", color=VERMILION, markersize=5, label="removed")
    for step, fault in ((600, "stuck at zero"), (1230, "stuck at 3 mm"), (1600, "false peak")):
        place = faulty["time"].values[step], float(faulty[step])
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        ax.annotate(fault, place, (0, 8), textcoords="offset points", ha="center", bbox=box)
    ax.set(ylim=(-2, 53), title="One gauge's record, with three faults")
    ax.legend(frameon=False, loc="upper left")
    return figure


def held_out_scores(sample: Sample) -> Figure:
    """Draw each method's error at held-out gauges, and the coverage of its intervals."""
    figure, archive = _figure(3.5), sample.archive
    validation = rc.validate(archive.radar, archive.gauges, folds=5, bootstrap=0)
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.25))
    rc.plot.scores(validation, ax=left).set_title("Error")
    rc.plot.calibration(validation, ax=right).set_title("Coverage of the intervals")
    return figure


def fit_at_one_gauge(sample: Sample) -> Figure:
    """Draw the marginals, the prefilter and the copula at one gauge."""
    figure, station = _figure(6.6), _central_station(sample)
    gauge = sample.archive.gauges.sel(station=[station])
    diagnosis = rc.diagnose(sample.archive.radar[:1000], gauge[:1000], bootstrap=19)
    (first, second), (third, fourth) = figure.subplots(2, 2)
    rc.plot.marginal_fit(diagnosis, station, ax=first).set_title("Marginal distributions")
    rc.plot.autocorrelation(diagnosis, station, ax=second).set_title("Effect of the prefilter")
    rc.plot.copula_density(diagnosis, station, ax=third).set_title("Observed copula")
    rc.plot.copula_density(diagnosis, station, family="gumbel", ax=fourth)
    fourth.set_title("Fitted Gumbel copula")
    _share_colour_bar([third, fourth], "density")
    return figure


def ensemble_members(sample: Sample) -> Figure:
    """Draw four members of one hour, beside the conditional mean and the truth."""
    figure, step = _figure(5.2), _storm(sample)
    members = _members(sample, 4, slice(step, step + 2)).isel(time=0).compute()
    fields = {f"Member {number}": member for number, member in enumerate(members)}
    fields |= {"Conditional mean": sample.corrected["precipitation"][step]}
    fields |= {"True rain": sample.archive.truth[step]}
    _rain_maps(figure.subplots(2, 3).ravel(), fields)
    return figure


def downscaled_field(sample: Sample) -> Figure:
    """Draw a coarse map, a fine field made from it, and the rain that was coarsened."""
    figure, truth, step = _figure(3.0), sample.archive.truth, _storm(sample)
    model = rc.fit_downscaling(truth, factor=_FACTOR)
    coarse = truth[step : step + 2].coarsen(y=_FACTOR, x=_FACTOR).reduce(np.mean)
    fields = {
        f"Input, {_FACTOR} km": coarse[0],
        "Downscaled, 1 km": rc.downscale(coarse, model)["precipitation"][0],
        "True rain, 1 km": truth[step],
    }
    _rain_maps(figure.subplots(1, 3), fields)
    return figure


def fields_without_radar(sample: Sample) -> Figure:
    """Draw HIRAIN's probability of rain, and a member by each way of turning it into rain."""
    figure, archive = _figure(6.6), sample.archive
    gauges = archive.gauges[:300]
    step = int(abs((gauges >= 0.1).mean("station") - 0.55).argmin("time"))
    simulate = partial(rc.hirain, gauges, archive.radar, members=1, priors="lorelogram")
    thr, bns = (simulate(occurrence=rule).isel(time=step).compute() for rule in ("thr", "bns"))
    chance, *axes = figure.subplots(2, 2).flat
    probability = thr["probability"][0].assign_attrs(units="probability")
    rc.plot.field(probability, norm=Normalize(0, 1), ax=chance).images[0].set_cmap("Purples")
    chance.set_title("Probability of 0.1 mm or more")
    chance.label_outer()
    fields = {
        "True rain, and the gauges": archive.truth[step],
        "A member by THR": thr["precipitation"],
        "A member by BNS": bns["precipitation"],
    }
    _rain_maps(axes, fields, gauges=gauges[step])
    for ax in (chance, *axes):
        ax.set_anchor("W")
    return figure


def catchment_spread(sample: Sample) -> Figure:
    """Draw a catchment on the map, and its mean rain with the spread of an ensemble."""
    figure, archive, step = _figure(3.2), sample.archive, _storm(sample)
    steps = slice(max(step - 18, 0), step + 18)
    hours = archive.radar["time"][steps]
    basin = _basin(archive.radar)
    truth, radar = (
        rc.catchments(cube[steps], basin)["precipitation"].squeeze()
        for cube in (archive.truth, archive.radar)
    )
    members = _members(sample, 40, steps)
    spread = rc.catchments(members, basin, quantiles=[0.05, 0.5, 0.95])["precipitation"].squeeze()
    low, median, high = spread.transpose("quantile", "time")
    left, right = figure.subfigures(1, 2, width_ratios=(1, 1.5))
    total = {"The catchment": archive.truth[steps].sum("time")}
    ax = left.add_subplot()
    _rain_maps([ax], total, label="true total (mm)", norm=Normalize())
    ax.plot(*shapely.get_coordinates(basin.geometry).T / 1000, color=VERMILION, linewidth=2)
    ax = _time_chart(right)
    ax.fill_between(hours, low, high, color=BLUE, alpha=0.25, linewidth=0, label="5 to 95 %")
    ax.plot(hours, median, color=BLUE, label="median member")
    ax.plot(hours, radar, "--", color=VERMILION, label="raw radar")
    ax.plot(hours, truth, ".", color="black", label="true rain")
    ax.set(ylim=0, title="Its mean rain")
    ax.legend(frameon=False, fontsize="small")
    return figure


def _storm(sample: Sample) -> int:
    """Return the step with the most rain among those that leave half of the grid dry."""
    truth, radar = sample.archive.truth, sample.archive.radar
    is_usable = ((truth == 0).mean(["y", "x"]) > 0.5) & radar.notnull().all(["y", "x"])
    return int(truth.mean(["y", "x"]).where(is_usable).argmax("time"))


def _central_station(sample: Sample) -> str:
    lon, lat = (sample.archive.gauges[name] for name in ("lon", "lat"))
    return str(((lon - lon.mean()) ** 2 + (lat - lat.mean()) ** 2).idxmin().item())


def _members(sample: Sample, count: int, steps: slice) -> xr.DataArray:
    """Return an ensemble of these steps, with the correlations of the whole record."""
    radar = sample.archive.radar
    draw = partial(rc.ensemble, gauges=sample.archive.gauges, model=sample.model)
    return draw(radar[steps], members=count, parameters=draw(radar, members=1))["precipitation"]


def _basin(grid: xr.DataArray) -> gpd.GeoDataFrame:
    """Return a leaf-shaped catchment in the middle of the grid."""
    angle = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    radius = 15e3 * (1 + 0.3 * np.sin(2 * angle) + 0.12 * np.cos(3 * angle))
    x, y = float(grid["x"].mean()), float(grid["y"].mean())
    outline = shapely.Polygon(np.c_[x + radius * np.cos(angle), y + radius * np.sin(angle)])
    return gpd.GeoDataFrame({"name": ["basin"]}, geometry=[outline], crs=grid.rio.crs)


def _figure(height: float) -> Figure:
    return Figure((_WIDTH, height), layout=ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06))


def _chart(figure: FigureBase) -> Axes:
    ax = figure.add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color=GREY, alpha=0.15)
    return ax


def _time_chart(figure: FigureBase) -> Axes:
    ax, locator = _chart(figure), mdates.AutoDateLocator(maxticks=8)
    dates = mdates.ConciseDateFormatter(locator, show_offset=False)
    ax.xaxis.set(major_locator=locator, major_formatter=dates)
    ax.set_ylabel(_HOURLY)
    return ax


def _largest(fields: Mapping[str, xr.DataArray]) -> float:
    return max(float(np.nanquantile(field, 0.998)) for field in fields.values())


def _rain_maps(
    axes: Sequence[Axes],
    fields: Mapping[str, xr.DataArray],
    *,
    label: str = _HOURLY,
    norm: Normalize | None = None,
    gauges: xr.DataArray | None = None,
) -> None:
    """Draw titled maps on one colour scale, with the gauges on the first."""
    fields = {title: field.compute() for title, field in fields.items()}
    norm = norm or PowerNorm(0.5, 0, _largest(fields))
    for ax, (title, field) in zip(axes, fields.items(), strict=True):
        dots = gauges if ax is axes[0] else None
        rc.plot.field(field, gauges=dots, norm=norm, ax=ax).set_title(title)
    _share_colour_bar(axes, label)


def _share_colour_bar(axes: Sequence[Axes], label: str) -> None:
    """Replace the maps' own colour bars with one."""
    for ax in axes:
        ax.child_axes[0].remove()
        ax.label_outer()
    image = axes[-1].images[0]
    ticks = [0, 1, 2, 5, 10, 20, 50] if isinstance(image.norm, PowerNorm) else None
    axes[-1].figure.colorbar(
        image, ax=axes, label=label, ticks=ticks, extend="max", shrink=0.75, pad=0.02
    )


PICTURES = (
    theta_maps,
    theta_totals,
    corrected_hour,
    mean_and_matched,
    daily_totals_split,
    false_gauge_values,
    held_out_scores,
    fit_at_one_gauge,
    ensemble_members,
    downscaled_field,
    fields_without_radar,
    catchment_spread,
)
