"""The commands that fit and correct."""

from typing import Any

import click

from radcop_dask.cli import options as flags
from radcop_dask.cli.commands import run_job
from radcop_dask.cli.declaring import option, takes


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
    *(*flags.CORRECTION, flags.PERIOD, flags.RADAR, flags.GAUGES, flags.CLUSTER),
)
@click.command()
def correct(**options: Any) -> None:
    """Correct radar of any period with a model."""
    run_job("correction", "correct", options)


COMMANDS = [fit, correct]
