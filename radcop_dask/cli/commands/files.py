"""The commands that take files in, look at them, and hand results out."""

from typing import Any

import click

from radcop_dask.cli import options as flags
from radcop_dask.cli.commands import run_job
from radcop_dask.cli.declaring import option, takes


@takes(
    flags.RADAR_FILES,
    flags.output("The cube's Zarr store.", "STORE"),
    *(flags.APPEND, flags.DRY_RUN, flags.PERIOD, flags.RADAR, flags.CLUSTER),
)
@click.command()
def ingest(**options: Any) -> None:
    """Turn radar files, folders or tars into one cube."""
    run_job("files", "ingest", options)


@takes(
    flags.BOTH_INPUTS,
    [option("--output -o", "A CSV file for all findings.", metavar="FILE")],
    *(flags.OVERWRITE, flags.WET_THRESHOLD, flags.CLUSTER),
)
@click.command()
def check(**options: Any) -> None:
    """Show what was read, bad values, and any time lag or wrong unit."""
    run_job("files", "check", options)


@takes(
    [click.Argument(["store"])],
    flags.output("A .tif or .nc file. With fields like %Y%m%d%H%M, one for each step.", "FILE"),
    [
        option("--variable", "What to write; else the rain, or a model's largest theta."),
        option("--total", "Write the sum over the selected steps.", is_flag=True),
        option("--station", "Write a model's theta map with this gauge."),
        option(
            "--min-coverage", "With --total: the share of steps that a cell needs.", default=0.8
        ),
    ],
    *(flags.SELECTION, flags.BBOX, flags.CLUSTER),
)
@click.command()
def export(**options: Any) -> None:
    """Write fields, totals or theta maps as GeoTIFF or NetCDF."""
    run_job("files", "export", options)


COMMANDS = [ingest, check, export]
