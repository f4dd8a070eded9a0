"""Charts of the fits at one gauge, and of the scores at held-out gauges."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.ticker import MaxNLocator, PercentFormatter

from radcop_dask.errors import RadcopError, unknown_station
from radcop_dask.methods.theta.diagnostic_tables import OK
from radcop_dask.methods.theta.diagnostics import Diagnosis
from radcop_dask.options import check_choice
from radcop_dask.plot.style import BLUE, GREY, MISSING, VERMILION, axes_or_new, line
from radcop_dask.verification.scores import RAW, distribution_score_names
from radcop_dask.verification.validation import Validation, pooled_scores, sample_of

_SIDES = ("gauge", "radar")
_DOTS: dict[str, Any] = {"color": "black", "marker": "o", "markersize": 2.5, "linestyle": "none"}

_LABELS = {
    "rmse": "RMSE (mm per step)",
    "mae": "MAE (mm per step)",
    "r": "Pearson's r",
    "tau": "Kendall's tau",
    "nse": "Nash-Sutcliffe efficiency",
    "volume_bias": "volume bias",
}
_HIGHER_IS_BETTER = ("r", "tau", "nse")


def marginal_fit(
    diagnosis: Diagnosis, station: str, *, side: str = "gauge", ax: Axes | None = None
) -> Axes:
    """Draw how often each wet amount is exceeded, as observed and by each fitted distribution.

    Parameters
    ----------
    diagnosis
        What `diagnose` returned.
    station
        The id of the gauge.
    side
        "gauge" for the gauge's values, or "radar" for those of its cell.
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
    >>> diagnosis = rc.diagnose(archive.radar, archive.gauges[:, :2], bootstrap=19)
    >>> ax = rc.plot.marginal_fit(diagnosis, "synthetic-001")
    >>> ax.figure.savefig("marginal_fit.png")
    """
    rows, ax = _rows(diagnosis.marginal_cdfs, station, side), axes_or_new(ax)
    # Nothing exceeds the largest amount, which a logarithmic axis cannot show.
    observed = rows.drop_duplicates("amount").query("empirical < 1")
    ax.plot(observed["amount"], 1 - observed["empirical"], label="observed", zorder=3, **_DOTS)
    for number, (family, curve) in enumerate(rows.groupby("family", sort=False)):
        ax.plot(curve["amount"], 1 - curve["fitted"], label=family, **line(number))
    ax.set(xscale="log", yscale="log", ylim=((1 - observed["empirical"].max()) / 3, 1.2))
    ax.set(xlabel=f"{side} rain (mm per step)", ylabel="share of wet steps with more rain")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
    if rows["amount"].max() > 30 * rows["amount"].min():
        ax.minorticks_off()
    ax.legend(frameon=False, loc="lower left")
    return ax


def copula_density(
    diagnosis: Diagnosis, station: str, *, family: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the density of the copula between a gauge and its radar cell.

    Parameters
    ----------
    diagnosis
        What `diagnose` returned.
    station
        The id of the gauge.
    family
        A fitted family, such as "gumbel". By default the empirical copula is drawn. Both have the
        same colour scale.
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
    >>> diagnosis = rc.diagnose(archive.radar, archive.gauges[:, :2], bootstrap=19)
    >>> ax = rc.plot.copula_density(diagnosis, "synthetic-001", family="gumbel")
    >>> ax.figure.savefig("copula_density.png")
    """
    rows = _rows(diagnosis.copula_grids, station)
    families = rows["family"].unique().tolist()
    if family is not None:
        check_choice("family", family, families)
    own = rows[rows["family"] == (family or families[0])]
    column = "empirical_density" if family is None else "fitted_density"
    norm = PowerNorm(0.5, 0, rows[["empirical_density", "fitted_density"]].to_numpy().max())
    density, ax = own.pivot(index="v", columns="u", values=column), axes_or_new(ax)
    image = ax.imshow(density, "cividis", norm, origin="lower", extent=(0, 1, 0, 1))
    bar_axes = ax.inset_axes((1.03, 0, 0.045, 1))
    ax.figure.colorbar(image, bar_axes, label=f"{family or 'empirical'} density")
    ax.set(xlabel="radar rank", ylabel="gauge rank")
    return ax


def k_plot(diagnosis: Diagnosis, station: str, *, ax: Axes | None = None) -> Axes:
    """Draw Kendall's plot of a gauge and its radar cell, and of each copula fitted to them.

    It shows the quantiles of the copula's value ``C(U, V)`` against those under independence.
    Independent pairs follow the diagonal, and perfectly dependent ones the upper curve.

    Parameters
    ----------
    diagnosis
        What `diagnose` returned.
    station
        The id of the gauge.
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
    >>> diagnosis = rc.diagnose(archive.radar, archive.gauges[:, :2], bootstrap=19)
    >>> ax = rc.plot.k_plot(diagnosis, "synthetic-001")
    >>> ax.figure.savefig("k_plot.png")
    """
    rows, ax = _rows(diagnosis.k_functions, station), axes_or_new(ax)
    level = np.linspace(1e-4, 1, 200) ** 2
    independent = level * (1 - np.log(level))
    for bound in (level, independent):
        ax.plot(level, bound, color=GREY, linewidth=0.8)
    observed = rows.drop_duplicates("w")
    quantiles = np.interp(observed["empirical"], independent, level)
    ax.plot(quantiles, observed["w"], label="observed", zorder=3, **_DOTS)
    for number, (family, curve) in enumerate(rows.groupby("family", sort=False)):
        quantiles = np.interp(curve["fitted"], independent, level)
        ax.plot(quantiles, curve["w"], label=family, **line(number))
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect=1)
    ax.set(xlabel="quantile under independence", ylabel="quantile of C(U, V)")
    ax.legend(frameon=False, loc="lower right")
    return ax


def autocorrelation(
    diagnosis: Diagnosis, station: str, *, side: str = "gauge", ax: Axes | None = None
) -> Axes:
    """Draw the autocorrelation of the wet values, before and after the ARMA-GARCH filter.

    If the values are independent, 95 % of the correlations lie within the grey band.

    Parameters
    ----------
    diagnosis
        What `diagnose` returned.
    station
        The id of the gauge.
    side
        "gauge" for the gauge's values, or "radar" for those of its cell.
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
    >>> diagnosis = rc.diagnose(archive.radar, archive.gauges[:, :2], bootstrap=19)
    >>> ax = rc.plot.autocorrelation(diagnosis, "synthetic-001", side="radar")
    >>> ax.figure.savefig("autocorrelation.png")
    """
    table = diagnosis.autocorrelation
    rows, ax = _rows(table[table["series"] != "squares"], station, side), axes_or_new(ax)
    bound = 1.96 / np.sqrt(rows["n"].iloc[0])
    ax.axhspan(-bound, bound, color=MISSING)
    styles = {"before": ("wet values", BLUE, "o"), "after": ("filtered", VERMILION, "s")}
    for stage, series in rows.groupby("stage", sort=False):
        label, colour, marker = styles[stage]
        lags = series["lag"].to_numpy(int)
        ax.plot(lags, series["autocorrelation"], color=colour, marker=marker, ms=3, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.set(xlabel="lag (wet steps)", ylabel=f"autocorrelation of the {side}")
    ax.legend(frameon=False, loc="upper right")
    return ax


def scores(validation: Validation, *, score: str = "rmse", ax: Axes | None = None) -> Axes:
    """Draw a bar for each method's score over all gauges.

    A bar is hatched if the method is worse than the raw radar.

    Parameters
    ----------
    validation
        What `validate` returned.
    score
        "rmse" for the root mean square error, "mae" for the mean absolute error, "r" for Pearson's
        correlation, "tau" for Kendall's, "nse" for the Nash-Sutcliffe efficiency, or "volume_bias"
        for the relative error of the total.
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
    >>> validation = rc.validate(archive.radar, archive.gauges, folds=3)
    >>> ax = rc.plot.scores(validation, score="mae")
    >>> ax.figure.savefig("scores.png")
    """
    check_choice("score", score, list(_LABELS))
    values, ax = pooled_scores(validation)[score], axes_or_new(ax)
    loss = -values if score in _HIGHER_IS_BETTER else values.abs()
    for place, method in enumerate(values.index):
        is_worse = loss[method] > loss[RAW]
        colour = GREY if method == RAW else VERMILION if is_worse else BLUE
        ax.barh(place, values[method], color=colour, hatch="//" * int(is_worse), edgecolor="white")
    ax.axvline(values[RAW], color=GREY, linewidth=0.8)
    ax.set_yticks(range(len(values)), values.index, parse_math=False)
    ax.set(xlabel=_LABELS[score], ylim=(len(values) - 0.5, -0.5))
    if score == "volume_bias":
        ax.locator_params("x", nbins=4)  # Signed percentages are wide.
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    return ax


def calibration(validation: Validation, *, ax: Axes | None = None) -> Axes:
    """Draw how often each method's central intervals hold the gauge, against how often they should.

    Where a line lies below the diagonal, the intervals are too narrow.

    Parameters
    ----------
    validation
        What `validate` returned.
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
    >>> validation = rc.validate(archive.radar, archive.gauges, folds=3)
    >>> ax = rc.plot.calibration(validation)
    >>> ax.figure.savefig("calibration.png")
    """
    predictions, wet = validation.predictions, sample_of(validation.predictions).wet
    names = {
        method: distribution_score_names(method)[1] for method in pooled_scores(validation).index
    }
    pits = {method: predictions[n].values[wet] for method, n in names.items() if n in predictions}
    if not wet.any():
        raise RadcopError("there is no rain to score at the gauges")
    if not pits:
        raise RadcopError("no method with a distribution, such as the conditional one, was scored")
    nominal, ax = np.linspace(0, 1, 21), axes_or_new(ax)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    for number, (method, pit) in enumerate(pits.items()):
        covered = np.searchsorted(np.sort(2 * abs(pit - 0.5)), nominal, "right") / len(pit)
        ax.plot(nominal[:-1], covered[:-1], label=method, **line(number))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect=1)
    ax.set(xlabel="probability of the interval", ylabel="held-out values within it")
    ax.legend(frameon=False, loc="lower right", fontsize="small")
    return ax


def _rows(table: pd.DataFrame, station: str, side: str | None = None) -> pd.DataFrame:
    """Return a station's rows that have values, or say why there are none."""
    rows = table[table["station"] == str(station)]
    if rows.empty:
        raise unknown_station(station, table["station"].dropna().unique(), "the diagnosis")
    if side is not None:
        check_choice("side", side, _SIDES)
        rows = rows[rows["side"] == side]
    if not (is_ok := rows["status"] == OK).any():
        raise RadcopError(f"there is nothing to draw at {station!r}: {rows['status'].iloc[0]}")
    return rows[is_ok]
