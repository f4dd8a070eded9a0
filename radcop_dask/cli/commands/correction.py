"""The commands that fit and correct."""

from typing import Any

import click

from radcop_dask.cli import options as flags
from radcop_dask.cli.commands import run_job
from radcop_dask.cli.options import option, takes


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
        option("--steps", "The number of hours.", default=4416),
        option("--seed", "Chooses the weather and the gauges.", default=0),
    ],
    flags.OVERWRITE,
    flags.CLUSTER,
)
@click.command()
def demo(**options: Any) -> None:
    """Make a synthetic archive with known truth, and run on it."""
    defaults = run.make_context("run", ["radar", "--gauges", "gauges", "-o", "output"]).params
    run_job("correction", "demo", defaults | options)


@takes(
    flags.BOTH_INPUTS,
    flags.output("A folder for model.zarr, corrected.zarr, scores.csv and report.html.", "DIR"),
    flags.DRY_RUN,
    *(flags.METHOD, flags.ESTIMATE, flags.DISTRIBUTION, flags.FIT, flags.VALIDATION, flags.CLUSTER),
)
@click.command()
def run(**options: Any) -> None:
    """Validate, fit, correct and report in one go."""
    run_job("correction", "run", options)


@takes(
    flags.BOTH_INPUTS,
    flags.output("The model's Zarr store.", "STORE"),
    flags.DRY_RUN,
    flags.FIT,
    flags.CLUSTER,
)
@click.command()
def fit(**options: Any) -> None:
    """Fit theta maps and the conditional method."""
    run_job("correction", "fit", options)


@takes(
    [*flags.RADAR_FILES, option("--model", "What fit wrote.", required=True, metavar="STORE")],
    flags.OPTIONAL_GAUGE_FILES,
    flags.output("The corrected cube's Zarr store.", "STORE"),
    [*flags.APPEND, *flags.DRY_RUN],
    *(
        flags.METHOD,
        flags.ESTIMATE,
        flags.DISTRIBUTION,
        flags.QC,
        flags.PERIOD,
        flags.RADAR,
        flags.GAUGES,
        flags.CLUSTER,
    ),
)
@click.command()
def correct(**options: Any) -> None:
    """Correct radar of any period with a model."""
    run_job("correction", "correct", options)


COMMANDS = [demo, run, fit, correct]
