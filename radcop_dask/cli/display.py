"""What the commands print: their inputs, their progress and their scores."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager

import xarray as xr
from rich.console import Console
from rich.progress import Progress, TaskID, TimeElapsedColumn

from radcop_dask.engine.progress import listening
from radcop_dask.errors import without_secrets
from radcop_dask.io.steps import describe_extent
from radcop_dask.verification.scores import RAW
from radcop_dask.verification.validation import Validation, pooled_scores

_SECONDS_BETWEEN_LOG_LINES = 10


def say(text: str) -> None:
    """Print a line now, also when the output goes to a file."""
    print(without_secrets(text), flush=True)


def describe_input(name: str, data: xr.DataArray) -> None:
    """Print the size and period of radar or gauges."""
    say(f"{name}: {describe_extent(data)}")


def print_scores(result: Validation) -> None:
    """Print the pooled scores, and say plainly where a method loses to the raw radar."""
    pooled = pooled_scores(result)
    estimator = json.loads(result.predictions.attrs["radcop_settings"])["estimator"]
    say(f"\nAt held-out gauges, in mm per step (theta methods: estimator {estimator}):")
    intervals = result.differences.query("score == 'rmse'").dropna().set_index("method")
    if len(intervals):
        texts = intervals.apply("{0.low:+.3f} to {0.high:+.3f}".format, axis=1)
        pooled["rmse less raw (95 %)"] = texts.reindex(pooled.index, fill_value="")
    formats = {"volume_bias": "{:+.1%}".format}
    say(
        pooled.rename_axis(None).to_string(
            float_format="{:.3f}".format, formatters=formats, na_rep=""
        )
    )
    for method in pooled.index[pooled["rmse"] > pooled.loc[RAW, "rmse"]]:
        say(f"{method} has a larger RMSE than the raw radar here.")
    say("")


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show a bar for each stage on a terminal, and occasional lines elsewhere."""
    console = Console()
    if not console.is_terminal:
        with listening(_ProgressLines()):
            yield
        return
    bars = Progress(*Progress.get_default_columns()[:-1], TimeElapsedColumn(), console=console)
    tasks: dict[str, TaskID] = {}

    def advance(stage: str, done: float) -> None:
        if stage not in tasks:
            tasks[stage] = bars.add_task(stage, total=1)
        bars.update(tasks[stage], completed=done)

    with bars, listening(advance):
        yield


class _ProgressLines:
    def __init__(self) -> None:
        self._printed_at = time.monotonic()

    def __call__(self, stage: str, done: float) -> None:
        if done == 1 or time.monotonic() - self._printed_at > _SECONDS_BETWEEN_LOG_LINES:
            self._printed_at = time.monotonic()
            say(f"{stage}: {done:.0%}")
