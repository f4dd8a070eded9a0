"""The few figures on frequencies and extremes that the printed scores and the report judge by."""

import json

import pandas as pd
import xarray as xr

from radcop_dask.methods.settings import CONDITIONAL, MATCHED
from radcop_dask.options import ESTIMATOR
from radcop_dask.preprocess.collocation import STEP_COORDINATE
from radcop_dask.verification.extremes import HEAVY_RAIN, RAIN, steps_of_pools
from radcop_dask.verification.scores import ALL_STATIONS

# A frequency or a largest sum may be off by this share of the gauges'.
TOLERANCE = 0.2
# The ratio of smaller counts is mostly chance.
FEWEST_EVENTS = 10

_FREQUENCIES = {RAIN: "rain", HEAVY_RAIN: "heavy"}


def rows_at(table: pd.DataFrame, step: str, **values: object) -> pd.DataFrame:
    """Select the rows of one step that have these values."""
    for column, value in {STEP_COORDINATE: step, **values}.items():
        table = table[table[column] == value]
    return table


def overview(detection: pd.DataFrame, maxima: pd.DataFrame, pool: str, step: str) -> pd.DataFrame:
    """Return by method the frequencies and the largest sums, each over the gauges' own."""
    columns = {
        name: rows_at(detection, step, kind=kind).set_index("method")["frequency_bias"]
        for kind, name in _FREQUENCIES.items()
    }
    for duration, rows in rows_at(maxima, step, station=pool).groupby("duration", sort=False):
        columns[f"max_{duration}"] = rows.set_index("method")["ratio"]
    return pd.DataFrame(columns, rows_at(detection, step)["method"].unique(), dtype=float)


def extreme_ratios(
    detection: pd.DataFrame, maxima: pd.DataFrame, pool: str, step: str
) -> pd.DataFrame:
    """Return the overview's columns on extremes, rounded as they are shown.

    Heavy rain is left out where the gauges have too little of it to judge by.
    """
    is_rare = (rows_at(detection, step, kind=HEAVY_RAIN)["events"] < FEWEST_EVENTS).all()
    dropped = [_FREQUENCIES[RAIN], *[_FREQUENCIES[HEAVY_RAIN]] * int(is_rare)]
    return overview(detection, maxima, pool, step).drop(columns=dropped).round(2)


def understating(ratios: pd.DataFrame) -> list[str]:
    """Name the methods with too low a value among their `extreme_ratios`."""
    return ratios.index[(ratios < 1 - TOLERANCE).any(axis=1)].tolist()


def summary_of_extremes(
    predictions: xr.Dataset, detection: pd.DataFrame, maxima: pd.DataFrame, pool: str = ALL_STATIONS
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return a pool's overview, and named sentences on what it shows."""
    step = steps_of_pools(predictions)[pool]
    table, notes = overview(detection, maxima, pool, step), {}
    if len(heavy := rows_at(detection, step, kind=HEAVY_RAIN)):
        notes["Ratios"] = (
            "rain and heavy are how often a method has rain and heavy rain (above "
            f"{heavy['threshold'].iloc[0]:.3g} mm in {step}), and max is its largest sum. Each is "
            "divided by the gauges' own, so 1 is best."
        )
    if low := understating(extreme_ratios(detection, maxima, pool, step)):
        notes["Extremes"] = f"understated by {', '.join(low)}."
        is_kept = CONDITIONAL in table.index and CONDITIONAL not in low
        if not (is_matched(predictions) or is_kept):
            notes["Extremes"] += f" {advice_on_extremes()}"
    return table, notes


def is_matched(predictions: xr.Dataset) -> bool:
    """Tell whether the conditional method was scored with the estimator that keeps extremes."""
    return json.loads(predictions.attrs["radcop_settings"])[ESTIMATOR.name] == MATCHED


def advice_on_extremes() -> str:
    """Say how to keep them."""
    return f"For floods and extremes, use the conditional method with {ESTIMATOR} set to {MATCHED}."
