"""The report's sections and warnings on frequencies and extremes."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from radcop_dask import plot
from radcop_dask.methods.settings import CONDITIONAL, CONDITIONAL_WITHOUT_GAUGES
from radcop_dask.reporting.panels import Section, Table, draw, format_number
from radcop_dask.verification.extremes import HEAVY_RAIN, RAIN, steps_of_pools
from radcop_dask.verification.overview import (
    FEWEST_EVENTS,
    TOLERANCE,
    advice_on_extremes,
    extreme_ratios,
    is_matched,
    rows_at,
    understating,
)
from radcop_dask.verification.scores import RAW
from radcop_dask.verification.validation import Validation

_SHOWN_EVENTS = 3
_DETECTION = {"frequency_bias": "frequency", "pod": "POD", "far": "FAR", "csi": "CSI"}
_NO_RAIN = "There is no rain to score at the gauges."
_draw = partial(draw, margins=(0.15, 0.05))


def understates_extremes(method: str, validation: Validation) -> bool:
    """Tell whether heavy rain is too rare or the largest sums too small, at any gauges' step."""
    return any(method in understating(ratios) for ratios in _ratios_by_step(validation).values())


def warnings_on_extremes(method: str, validation: Validation) -> Iterator[str]:
    """Say where a method's extremes are too low or too high, and how often it rains in it."""
    is_in_use = is_matched(validation.predictions) and method in (
        CONDITIONAL,
        CONDITIONAL_WITHOUT_GAUGES,
    )
    advice = "" if is_in_use else f" {advice_on_extremes()}"
    for step, table in _ratios_by_step(validation).items():
        if method not in table.index:
            continue
        own, where = table.loc[method], _at_gauges_of(step, validation)
        if (low := own[own < 1 - TOLERANCE]).size:
            yield f"{method} understates extremes{where}: {_in_words(low)}.{advice}"
        if (high := own[own > 1 + TOLERANCE]).size:
            yield f"{method} overstates extremes{where}: {_in_words(high)}."
        yield from _detection_warnings(method, rows_at(validation.detection, step), where)


def _ratios_by_step(validation: Validation) -> dict[str, pd.DataFrame]:
    return {
        step: extreme_ratios(validation.detection, validation.maxima, pool, step)
        for pool, step in steps_of_pools(validation.predictions).items()
    }


def _at_gauges_of(step: str, validation: Validation) -> str:
    is_one_of_several = len(steps_of_pools(validation.predictions)) > 1
    return f" at the gauges with steps of {step}" if is_one_of_several else ""


def _in_words(ratios: pd.Series) -> str:
    """Write some of a method's `extreme_ratios` as clauses."""
    clauses, sums = [], ratios.drop("heavy", errors="ignore")
    if "heavy" in ratios:
        clauses.append(f"heavy rain occurs {ratios['heavy']:.2f} times as often as at the gauges")
    if sums.size:
        each = (
            f"{format_number(ratio, '.0%')} over {name.removeprefix('max_')}"
            for name, ratio in sums.items()
        )
        clauses.append(f"its largest sums, as a share of the gauges', are {', '.join(each)}")
    return "; ".join(clauses)


def _detection_warnings(method: str, rows: pd.DataFrame, where: str) -> Iterator[str]:
    rows = rows[rows["events"] >= FEWEST_EVENTS].set_index(["kind", "method"]).round(2)
    frequency = rows["frequency_bias"].to_dict().get((RAIN, method), 1)
    if not 1 - TOLERANCE <= frequency <= 1 + TOLERANCE:
        yield f"{method} has rain {frequency:.2f} times as often as observed{where}."
    own, raw = (rows["csi"].to_dict().get((HEAVY_RAIN, name), 0) for name in (method, RAW))
    if own < raw:
        yield (
            f"{method} detects heavy rain worse than the raw radar{where}: its critical success "
            f"index is {own:.2f} against {raw:.2f}."
        )


def extremes_sections(method: str, validation: Validation) -> list[Section]:
    """Show frequencies, largest sums and events, for the gauges of each step."""
    shown = [name for name in (RAW, method) if name in validation.scores["method"].values]
    return [
        section._replace(title=section.title + _at_gauges_of(step, validation))
        for pool, step in steps_of_pools(validation.predictions).items()
        for section in (
            _frequency_section(validation, step, shown),
            _maxima_section(validation, pool, step, shown),
            _events_section(validation, step, shown),
        )
    ]


def _label(method: object, shown: list[str]) -> str:
    return f"{method} (used)" if method != RAW and method in shown else str(method)


def _frequency_section(validation: Validation, step: str, shown: list[str]) -> Section:
    title, rows = "Rain and heavy rain", rows_at(validation.detection, step)
    if not rows["events"].any():
        return Section(title, _NO_RAIN)
    rain, heavy = (rows[rows["kind"] == kind].set_index("method") for kind in (RAIN, HEAVY_RAIN))
    pairs = rain.loc[RAW, ["events", "false_alarms", "correct_negatives"]].sum()
    by_method = [
        [_label(name, shown), *_scores(rain.loc[name]), *_scores(heavy.loc[name])]
        for name in rain.index
    ]
    headings = [f"{kind} {name}" for kind in ("rain", "heavy") for name in _DETECTION.values()]
    panel = partial(_draw, method=shown, step=step)
    return Section(
        title,
        f"Of all {pairs:,} held-out values, {rain.at[RAW, 'events']:,} are rain, of at least "
        f"{rain.at[RAW, 'threshold']:g} mm in {step}. {heavy.at[RAW, 'events']:,} are heavy: above "
        f"{heavy.at[RAW, 'threshold']:.3g} mm, the 95th percentile of the wet ones. The frequency "
        "is how often a method has such rain, divided by how often the gauges have it, and should "
        "be 1. The probability of detection (POD) is the share of the gauges' events that a method "
        "detects. The false alarm ratio (FAR) is the share of a method's events that the gauges "
        "did not have. The critical success index (CSI) counts both misses and false alarms, and "
        "is 1 at best.",
        [
            panel("Quantiles against the gauges'", plot.quantile_quantile, validation),
            panel("Frequency of each amount", plot.detection, validation, score="frequency_bias"),
            panel("Critical success index", plot.detection, validation),
        ],
        [Table(["method", *headings], by_method), _by_threshold(rows, shown)],
    )


def _scores(row: pd.Series) -> list[str]:
    return [format_number(row[name], ".2f") for name in _DETECTION]


def _by_threshold(rows: pd.DataFrame, shown: list[str]) -> Table:
    cells = [
        [
            f"{'above' if row['kind'] == HEAVY_RAIN else 'from'} {row['threshold']:.3g} mm",
            _label(row["method"], shown),
            f"{row['events']:,}",
            *_scores(row),
        ]
        for _, row in rows.sort_values(["threshold", "kind"], kind="stable").iterrows()
    ]
    headings = ["threshold", "method", "gauges' events", *_DETECTION.values()]
    return Table(headings, cells, "Every threshold", (0, 1))


def _maxima_section(validation: Validation, pool: str, step: str, shown: list[str]) -> Section:
    title, rows = "Largest sums", rows_at(validation.maxima, step)
    if not rows["observed"].any():
        return Section(title, "No gauge has rain in a run of valid steps that is long enough.")
    durations, means = rows["duration"].unique(), rows[rows["station"] == pool]
    records = rows.groupby(["method", "duration"], sort=False)[["observed", "estimate"]].max()
    cells = [["gauges", *(f"{mm:.1f}" for mm in means[means["method"] == RAW]["observed"])]]
    cells[0] += [f"{mm:.1f}" for mm in records.loc[RAW, "observed"]]
    cells += [
        [
            _label(name, shown),
            *(_with_ratio(row.estimate, row.ratio) for row in own.itertuples()),
            *(f"{mm:.1f}" for mm in records.loc[name, "estimate"]),
        ]
        for name, own in means.groupby("method", sort=False)
    ]
    headings = [f"{kind} {duration}" for kind in ("mean", "highest") for duration in durations]
    return Section(
        title,
        "This compares each gauge's largest running sum, in mm, with each method's largest sum at "
        "that gauge. The two need not come from the same storm. For each duration, the table gives "
        "the mean of these sums over all gauges, and the highest of them. The number in brackets "
        "is the ratio to the gauges' own mean. Dots below the diagonal are extremes that a method "
        "understates. Slightly lower values are to be expected, since the mean over a cell is less "
        "extreme than a point in it. A sum counts only if none of its steps is missing, so with "
        "many gaps a longer duration can show a smaller sum.",
        [
            _draw(f"Over {d}", plot.maxima, validation, duration=d, method=shown, step=step)
            for d in durations
        ],
        [Table(["mm", *headings], cells)],
    )


def _with_ratio(amount: float, ratio: float) -> str:
    return f"{amount:.1f}" + (f" ({ratio:.2f})" if ratio == ratio else "")


def _events_section(validation: Validation, step: str, shown: list[str]) -> Section:
    title, rows = "The biggest events", rows_at(validation.events, step)
    if rows.empty:
        return Section(title, _NO_RAIN)
    events, totals = rows[rows["method"] == RAW], rows.groupby("rank")["estimate"].agg(list)
    cells = [
        [
            f"{row.end:%Y-%m-%d %H:%M}",
            row.station,
            *(f"{mm:.1f}" for mm in (row.observed, *totals[row.rank])),
        ]
        for row in events.itertuples()
    ]
    headings = ["up to (UTC)", "station", "gauge"]
    headings += [_label(name, shown) for name in rows["method"].unique()]
    return Section(
        title,
        "These are the periods with the most rain at all gauges together. Each is shown at its "
        "wettest gauge, with the estimates made without that gauge. Since the gauge is picked for "
        "its high value, even a good estimate tends to lie below it. A peak that no method sees "
        "may be a fault of the gauge.",
        [
            _draw(
                f"{row.station}, up to {row.end:%Y-%m-%d %H:%M}",
                *(plot.event, validation, row.rank),
                method=shown,
                step=step,
            )
            for row in events.head(_SHOWN_EVENTS).itertuples()
        ],
        [Table(headings, cells, "Every method's totals in the biggest events, in mm", (0, 1))],
    )
