"""How the commands print the scores of a validation."""

import json

import pandas as pd

from radcop_dask.cli.display import say
from radcop_dask.verification.extremes import HEAVY_RAIN, RAIN, steps_of_pools
from radcop_dask.verification.overview import is_matched, rows_at, summary_of_extremes
from radcop_dask.verification.scores import ALL_STATIONS, RAW, pools_of
from radcop_dask.verification.validation import Validation, pooled_scores


def print_scores(result: Validation) -> None:
    """Print the pooled scores, and say plainly which methods lose, or understate extremes."""
    pooled = pooled_scores(result)
    estimator = json.loads(result.predictions.attrs["radcop_settings"])["estimator"]
    whose = "conditional" if is_matched(result.predictions) else "theta methods"
    say(f"\nAt held-out gauges, in mm per step ({whose}: estimator {estimator}):")
    intervals = result.differences.query("score == 'rmse'").dropna().set_index("method")
    if len(intervals):
        texts = intervals.apply("{0.low:+.3f} to {0.high:+.3f}".format, axis=1)
        pooled["rmse minus raw (95 %)"] = texts.reindex(pooled.index, fill_value="")
    _print_pooled(pooled)
    _print_extremes(result, ALL_STATIONS)
    for name in list(pools_of(result.predictions))[1:]:
        say(f"At the held-out gauges with steps of {name.split()[-1]}, in mm per such step:")
        _print_pooled(pooled_scores(result, name))
        _print_extremes(result, name)


def _print_pooled(pooled: pd.DataFrame) -> None:
    formats = {"volume_bias": "{:+.1%}".format}
    table = pooled.rename_axis(None)
    say(table.to_string(float_format="{:.3f}".format, formatters=formats, na_rep=""))
    for method in pooled.index[pooled["rmse"] > pooled.loc[RAW, "rmse"]]:
        say(f"{method} has a larger RMSE than the raw radar here.")
    say("")


def _print_extremes(result: Validation, pool: str) -> None:
    ratios, notes = summary_of_extremes(result.predictions, result.detection, result.maxima, pool)
    if not notes:  # No gauge has rain.
        return
    step = steps_of_pools(result.predictions)[pool]
    columns = {"ratio to the gauges": ratios}
    for kind in (RAIN, HEAVY_RAIN):
        rows = rows_at(result.detection, step, kind=kind).set_index("method")
        columns[kind] = rows[["pod", "far", "csi"]]
    table = pd.concat(columns, axis=1).rename_axis(None)
    say(table.to_string(float_format="{:.2f}".format, na_rep=""))
    for name, note in notes.items():
        say(f"{name}: {note}")
    say("")
