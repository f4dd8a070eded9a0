"""Charts of frequencies and extremes at held-out gauges.

Each takes `method`, one name or several, and by default draws all that were scored. Where gauges
have several steps, `step` picks those of one, and by default the shortest.
"""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from radcop_dask.errors import RadcopError
from radcop_dask.io.steps import describe_step, parse_step
from radcop_dask.options import check_choice
from radcop_dask.plot.style import GREY, MISSING, axes_or_new, line
from radcop_dask.verification.extremes import steps_of_pools
from radcop_dask.verification.overview import rows_at
from radcop_dask.verification.scores import OBSERVED, RAW, pools_of
from radcop_dask.verification.validation import Validation

Methods = str | Sequence[str] | None
Step = str | timedelta | None

_LABELS = {
    "csi": "critical success index",
    "pod": "probability of detection",
    "far": "false alarm ratio",
    "ets": "equitable threat score",
    "frequency_bias": "frequency relative to the gauges",
}
_HATCHED: dict[str, Any] = {"facecolor": "none", "edgecolor": MISSING, "hatch": "////", "lw": 0}
_MARKERS = "os^D"
_SQUARE_ROOT = (lambda mm: np.sign(mm) * np.sqrt(np.abs(mm)), lambda root: root * np.abs(root))
_TICKS_MM = np.array([0, 1, 5, 10, 20, 50, 100, 200, 500, 1000])


def detection(
    validation: Validation,
    *,
    score: str = "csi",
    method: Methods = None,
    step: Step = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how well each method detects rain, against the threshold that the rain must reach.

    Parameters
    ----------
    validation
        What `validate` returned.
    score
        "csi" for the critical success index, "pod" for the probability of detection, "far" for the
        false alarm ratio, "ets" for the equitable threat score, or "frequency_bias".
    method
        One or several of the methods that were scored. By default all are drawn.
    step
        Where the gauges have several steps, the one to show. By default it is the shortest.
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
    >>> ax = rc.plot.detection(validation, score="pod", method=["raw", "conditional"])
    >>> ax.figure.savefig("detection.png")
    """
    check_choice("score", score, list(_LABELS))
    rows, step = _rows(validation, validation.detection, step)
    rows = _with_rain(rows[rows["events"] > 0]).sort_values("threshold")
    styles, ax = _styles(validation, method), axes_or_new(ax)
    for name, style in styles.items():
        own = rows[rows["method"] == name]
        ax.plot(own["threshold"], own[score], **style)
    if score == "frequency_bias":
        ax.axhline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel=f"threshold (mm in {step})", ylabel=_LABELS[score])
    ax.set_ylim(-0.02, None if score == "frequency_bias" else 1.02)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    return _with_legend(ax)


def quantile_quantile(
    validation: Validation, *, method: Methods = None, step: Step = None, ax: Axes | None = None
) -> Axes:
    """Draw each method's quantiles against the gauges', on square-root axes.

    Where a line lies below the diagonal, the method underestimates amounts of that size.

    Parameters
    ----------
    validation
        What `validate` returned.
    method
        One or several of the methods that were scored. By default all are drawn.
    step
        Where the gauges have several steps, the one to show. By default it is the shortest.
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
    >>> ax = rc.plot.quantile_quantile(validation, method=["raw", "conditional"])
    >>> ax.figure.savefig("quantile_quantile.png")
    """
    rows, step = _rows(validation, validation.quantiles, step)
    styles = _styles(validation, method)
    rows, ax = rows[rows["method"].isin(list(styles))], axes_or_new(ax)
    for name, style in styles.items():
        own = rows[rows["method"] == name]
        style["markersize"] = 2
        ax.plot(own["observed"], own["estimate"], **style)
    ax.set_xscale("function", functions=_SQUARE_ROOT)
    ax.set_yscale("function", functions=_SQUARE_ROOT)
    top = _draw_diagonal(ax, rows)
    if top > _TICKS_MM[2]:  # Evenly spaced amounts would crowd at the upper end.
        ticks = _TICKS_MM[(top >= _TICKS_MM) & ((_TICKS_MM == 0) | (top / 200 < _TICKS_MM))]
        ax.set(xticks=ticks, yticks=ticks)
    ax.set(xlabel=f"gauges (mm in {step})", ylabel=f"estimates of the same rank (mm in {step})")
    return _with_legend(ax, "upper left")


def maxima(
    validation: Validation,
    *,
    duration: Step = None,
    method: Methods = None,
    step: Step = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each method's largest sum at each gauge against the gauge's own.

    Parameters
    ----------
    validation
        What `validate` returned.
    duration
        The length of the sums, which is one of those in `Validation.maxima`. By default it is the
        shortest.
    method
        One or several of the methods that were scored. By default all are drawn.
    step
        Where the gauges have several steps, the one to show. By default it is the shortest.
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
    >>> ax = rc.plot.maxima(validation, duration="24h", method=["raw", "conditional"])
    >>> ax.figure.savefig("maxima.png")
    """
    rows, _ = _rows(validation, validation.maxima, step)
    duration, styles = _pick("duration", duration, rows["duration"]), _styles(validation, method)
    rows = rows[(rows["duration"] == duration) & rows["method"].isin(list(styles))]
    rows, ax = rows[~rows["station"].isin(list(pools_of(validation.predictions)))], axes_or_new(ax)
    for name, style in styles.items():
        own = rows[rows["method"] == name]
        style["linestyle"] = "none"
        ax.plot(own["observed"], own["estimate"], **style)
    _draw_diagonal(ax, rows)
    ax.set(xlabel=f"gauge's largest sum (mm in {duration})")
    ax.set(ylabel=f"estimate's largest sum (mm in {duration})")
    return _with_legend(ax)


def event(
    validation: Validation,
    rank: int = 1,
    *,
    method: Methods = None,
    step: Step = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one of the biggest rain events as time series at its wettest gauge.

    Parameters
    ----------
    validation
        What `validate` returned.
    rank
        The event's rank in `Validation.events`, where 1 is the biggest.
    method
        One or several of the methods that were scored. By default all are drawn.
    step
        Where the gauges have several steps, the one to show. By default it is the shortest.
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
    >>> ax = rc.plot.event(validation, rank=1, method=["raw", "conditional"])
    >>> ax.figure.savefig("event.png")
    """
    rows, step = _rows(validation, validation.events, step)
    if not (rows["rank"] == rank).any():
        raise RadcopError(f"the events' ranks run from 1 to {rows['rank'].max()}, not to {rank!r}")
    rows, styles = rows[rows["rank"] == rank].set_index("method"), _styles(validation, method)
    station, start, end, total = rows.loc[RAW, ["station", "start", "end", "observed"]]
    edges = pd.date_range(start, end, freq=parse_step(step))
    series = validation.predictions.sel(station=station).reindex(time=edges[1:])
    ax = axes_or_new(ax)
    ax.stairs(series[OBSERVED], edges, fill=True, color=MISSING, label=f"gauge, {total:.1f} mm")
    for name, style in styles.items():
        label = f"{name}, {rows.at[name, 'estimate']:.1f} mm"
        look = {key: style[key] for key in ("color", "linestyle")}
        ax.stairs(series[name], edges, baseline=None, label=label, linewidth=1.4, **look)
    top = 1.25 * ax.get_ylim()[1]  # The legend needs room above the peak.
    if (
        is_missing := series[[OBSERVED, *rows.index]].to_dataarray().isnull().any("variable")
    ).any():
        # They would look dry.
        ax.stairs(top * is_missing, edges, fill=True, label="not scored", **_HATCHED)
    ax.set(xlim=(start, end), ylim=(0, top), xlabel="time (UTC)", ylabel=f"rain (mm in {step})")
    _label_dates(ax)
    return _with_legend(ax)


def _label_dates(ax: Axes) -> None:
    ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"]
    firsts = ["%Y", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    ax.xaxis.set_major_formatter(
        ConciseDateFormatter(locator, formats=formats, zero_formats=firsts, show_offset=False)
    )


def _rows(validation: Validation, table: pd.DataFrame, step: Step) -> tuple[pd.DataFrame, str]:
    step = _pick("step", step, pd.Series(steps_of_pools(validation.predictions)))
    return _with_rain(rows_at(table, step)), step


def _with_rain(rows: pd.DataFrame) -> pd.DataFrame:
    if rows.empty:
        raise RadcopError("there is no rain to score at the gauges")
    return rows


def _pick(name: str, given: Step, offered: pd.Series) -> str:
    """Return the label of a length of time, however it was spelled. By default it is the first."""
    labels = {parse_step(label): label for label in offered.unique()}
    if given is None:
        return offered.iloc[0]
    label = labels.get(length := parse_step(given), describe_step(length))
    check_choice(name, label, list(labels.values()))
    return label


def _styles(validation: Validation, method: Methods) -> dict[str, dict[str, Any]]:
    """Give the raw radar grey, and each other method its own line and marker."""
    scored = validation.scores["method"].unique().tolist()
    names = [method] if isinstance(method, str) else list(method or scored)
    others, styles = [name for name in names if name != RAW], {}
    for name in names:
        check_choice("method", name, scored)
        look: dict[str, Any] = {"color": GREY, "linestyle": "--", "marker": "x"}
        if name != RAW:
            number = others.index(name)
            look = line(number) | {"marker": _MARKERS[number % len(_MARKERS)]}
        styles[name] = look | {"label": name, "markersize": 3.5}
    return styles


def _draw_diagonal(ax: Axes, rows: pd.DataFrame) -> float:
    """Give both axes one range, and return its upper end."""
    top = 1.05 * rows[["observed", "estimate"]].to_numpy().max() or 1.0
    ax.plot([0, top], [0, top], color="black", linewidth=0.8, zorder=1)
    ax.set(xlim=(0, top), ylim=(0, top))
    return top


def _with_legend(ax: Axes, place: Any = "best") -> Axes:
    for text in ax.legend(frameon=False, loc=place, fontsize="small").get_texts():
        text.set_parse_math(False)  # A reference's name is the user's.
    return ax
