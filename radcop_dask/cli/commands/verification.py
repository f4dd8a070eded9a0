"""The commands that judge a correction."""

from typing import Any

import click

from radcop_dask.cli import options as flags
from radcop_dask.cli.commands import run_job
from radcop_dask.cli.declaring import option, takes

REPORT = [
    option("--corrected", "What correct wrote with that model; else it is made.", metavar="STORE"),
    option("--validation", "The predictions.nc of validate; else it is made.", metavar="FILE"),
    option("--station", "A gauge to show in detail; else three. Repeatable.", multiple=True),
]


@takes(
    flags.BOTH_INPUTS,
    flags.output("A folder for scores.csv, differences.csv and predictions.nc.", "DIR"),
    [option("--method", "A method or baseline to score; else all. Repeatable.", multiple=True)],
    *(flags.ESTIMATE, flags.FIT, flags.VALIDATION, flags.SPLIT, flags.INTERVALS, flags.CLUSTER),
)
@click.command()
def validate(**options: Any) -> None:
    """Score the methods at held-out gauges."""
    run_job("verification", "validate", options)


@takes(
    flags.BOTH_INPUTS,
    flags.output("The fields' Zarr store.", "STORE"),
    flags.DRY_RUN,
    flags.KRIGING,
    flags.CLUSTER,
)
@click.command()
def krige(**options: Any) -> None:
    """Interpolate the gauges alone to the grid of RADAR, by ordinary kriging."""
    run_job("verification", "krige", options)


@takes(
    flags.BOTH_INPUTS,
    flags.output("A folder for the tables.", "DIR"),
    flags.DIAGNOSIS,
    flags.CLUSTER,
)
@click.command()
def diagnose(**options: Any) -> None:
    """Test the prefilter, marginals and copulas at each gauge and its cell."""
    run_job("verification", "diagnose", options)


@takes(
    flags.BOTH_INPUTS,
    flags.output("The HTML file.", "FILE"),
    *(flags.OPTIONAL_MODEL, REPORT, flags.CLUSTER),
)
@click.command()
def report(**options: Any) -> None:
    """Write one HTML page on a correction: its skill, maps and fits."""
    run_job("verification", "report", options)


COMMANDS = [validate, krige, diagnose, report]
