"""The commands that do everything in one go."""

from typing import Any

import click

from radcop_dask.cli import options as flags
from radcop_dask.cli.commands import run_job
from radcop_dask.cli.declaring import option, takes


@takes(
    [
        click.Argument(["directory"], default="demo"),
        option(
            "--shape",
            "Rows and columns of 1 km cells.",
            nargs=2,
            default=(100, 100),
            type=click.IntRange(min=10),
        ),
        option("--steps", "The number of hours.", default=4416, type=click.IntRange(min=2)),
        option("--seed", "Chooses the weather and the gauges.", default=0),
    ],
    flags.OVERWRITE,
    flags.CLUSTER,
)
@click.command()
def demo(**options: Any) -> None:
    """Make a synthetic archive with known truth, and run on it."""
    defaults = run.make_context("run", ["radar", "--gauges", "gauges", "-o", "output"]).params
    run_job("pipeline", "demo", defaults | options)


@takes(
    flags.BOTH_INPUTS,
    flags.output("A folder for model.zarr, corrected.zarr, scores.csv and report.html.", "DIR"),
    flags.DRY_RUN,
    *(flags.METHOD, flags.ESTIMATE, flags.DISTRIBUTION, flags.FIT, flags.VALIDATION, flags.CLUSTER),
)
@click.command()
def run(**options: Any) -> None:
    """Validate, fit, correct and report in one go."""
    run_job("pipeline", "run", options)


COMMANDS = [demo, run]
