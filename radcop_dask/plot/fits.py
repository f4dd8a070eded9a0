"""How well the marginals, the copulas and the filter suit one gauge and its cell."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.ticker import MaxNLocator

from radcop_dask.errors import RadcopError, unknown_station
from radcop_dask.methods.options import check_choice
from radcop_dask.plot.style import BLUE, GREY, MISSING, VERMILION, axes_or_new, line
from radcop_dask.verify.diagnostics.diagnosis import Diagnosis
from radcop_dask.verify.diagnostics.tables import OK

_SIDES = ("gauge", "radar")
_DOTS: dict[str, Any] = {"color": "black", "marker": "o", "markersize": 2.5, "linestyle": "none"}


def marginal_fit(
    diagnosis: Diagnosis, station: str, *, side: str = "gauge", ax: Axes | None = None
) -> Axes:
    """Draw how often the "gauge" or the "radar" exceeds each wet amount, and each family's fit."""
    rows, ax = _rows(diagnosis.marginal_cdfs, station, side), axes_or_new(ax)
    # Nothing exceeds the largest amount, which a logarithmic axis cannot show.
    seen = rows.drop_duplicates("amount").query("empirical < 1")
    ax.plot(seen["amount"], 1 - seen["empirical"], label="observed", zorder=3, **_DOTS)
    for number, (family, curve) in enumerate(rows.groupby("family", sort=False)):
        ax.plot(curve["amount"], 1 - curve["fitted"], label=family, **line(number))
    ax.set(xscale="log", yscale="log", ylim=((1 - seen["empirical"].max()) / 3, 1.2))
    ax.set(xlabel=f"{side} rain (mm per step)", ylabel="share of wet steps with more")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
    if rows["amount"].max() > 30 * rows["amount"].min():
        ax.minorticks_off()
    ax.legend(frameon=False, loc="lower left")
    return ax


def copula_density(
    diagnosis: Diagnosis, station: str, *, family: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the empirical copula's density, or that of a fitted `family`, on the same scale."""
    rows = _rows(diagnosis.copula_grids, station)
    families = rows["family"].unique().tolist()
    if family is not None:
        check_choice("family", family, families, has_flag=False)
    own = rows[rows["family"] == (family or families[0])]
    column = "empirical_density" if family is None else "fitted_density"
    norm = PowerNorm(0.5, 0, rows[["empirical_density", "fitted_density"]].to_numpy().max())
    density, ax = own.pivot(index="v", columns="u", values=column), axes_or_new(ax)
    image = ax.imshow(density, "cividis", norm, origin="lower", extent=(0, 1, 0, 1))
    beside = ax.inset_axes((1.03, 0, 0.045, 1))
    ax.figure.colorbar(image, beside, label=f"{family or 'empirical'} density")
    ax.set(xlabel="radar rank", ylabel="gauge rank")
    return ax


def k_plot(diagnosis: Diagnosis, station: str, *, ax: Axes | None = None) -> Axes:
    """Draw Kendall's plot of the pairs and of each fitted copula.

    Quantiles of ``C(U, V)`` stand against those under independence. Independent pairs follow the
    diagonal, and perfectly dependent ones the upper curve.
    """
    rows, ax = _rows(diagnosis.k_functions, station), axes_or_new(ax)
    level = np.linspace(1e-4, 1, 200) ** 2
    independent = level * (1 - np.log(level))
    for bound in (level, independent):
        ax.plot(level, bound, color=GREY, linewidth=0.8)
    seen = rows.drop_duplicates("w")
    quantiles = np.interp(seen["empirical"], independent, level)
    ax.plot(quantiles, seen["w"], label="observed", zorder=3, **_DOTS)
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
    """Draw that of the "gauge" or the "radar", before and after the ARMA-GARCH filter.

    Of independent values' correlations, 95 % lie within the grey band.
    """
    table = diagnosis.autocorrelation
    rows, ax = _rows(table[table["series"] != "squares"], station, side), axes_or_new(ax)
    bound = 1.96 / np.sqrt(rows["n"].iloc[0])
    ax.axhspan(-bound, bound, color=MISSING)
    looks = {"before": ("wet values", BLUE, "o"), "after": ("filtered", VERMILION, "s")}
    for stage, series in rows.groupby("stage", sort=False):
        label, colour, marker = looks[stage]
        lags = series["lag"].to_numpy(int)
        ax.plot(lags, series["autocorrelation"], color=colour, marker=marker, ms=3, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.set(xlabel="lag (wet steps)", ylabel=f"autocorrelation of the {side}")
    ax.legend(frameon=False, loc="upper right")
    return ax


def _rows(table: pd.DataFrame, station: str, side: str | None = None) -> pd.DataFrame:
    """Return a station's rows that have values, or say why there are none."""
    rows = table[table["station"] == str(station)]
    if rows.empty:
        raise unknown_station(station, table["station"].dropna().unique(), "the diagnosis")
    if side is not None:
        check_choice("side", side, _SIDES, has_flag=False)
        rows = rows[rows["side"] == side]
    if not (is_ok := rows["status"] == OK).any():
        raise RadcopError(f"there is nothing to draw at {station!r}: {rows['status'].iloc[0]}")
    return rows[is_ok]
