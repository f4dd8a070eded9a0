"""The command that downscales."""

from typing import Any

import click

from radcop_dask.cli import options as flags
from radcop_dask.cli.commands import run_job
from radcop_dask.cli.options import NumberList, option, takes

STATE = [
    option("--train", "Fine fields to fit on. Repeatable.", multiple=True, metavar="FINE"),
    option("--factor", "With --train: fine cells along a coarse cell's side.", type=int),
    option(
        "--copula", "empirical, gumbel, frank, clayton, gaussian or student.", default="empirical"
    ),
    option("--train-start", "The first interval end to fit on."),
    option("--train-end", "The last one."),
    option("--save-model", "Keep the fitted state in this store.", metavar="STORE"),
    option("--model", "What --save-model wrote, instead of --train.", metavar="STORE"),
]
FIELDS = [
    option("--members", "The size of an ensemble; else one field.", type=int),
    option(
        "--quantiles",
        "Quantiles within each coarse cell to write.",
        type=NumberList(float, "0.5,0.9,0.99"),
    ),
    option("--seed", "Chooses the fields.", default=0),
]
EVALUATION = [
    option(
        "--validate",
        "Fine fields to coarsen and restore, in the period of --start and --end. Repeatable.",
        multiple=True,
        metavar="FINE",
    ),
    option(
        "--lags",
        "Steps to the map whose copula is tried.",
        type=NumberList(int, "0,1,5"),
        default="0,1,2,5,10",
    ),
    option("--scores", "A CSV file for the distances of --validate.", metavar="FILE"),
]
FINE = [
    option("--fine-variable", "As --variable, for FINE."),
    option("--fine-crs", "As --crs, for FINE."),
    option("--fine-units", "As --radar-units, for FINE."),
]


@takes(
    [click.Argument(["radar"], nargs=-1, required=True, metavar="COARSE...")],
    flags.output("The fine cube's Zarr store.", "STORE"),
    [*flags.APPEND, *flags.DRY_RUN],
    *(STATE, FIELDS, EVALUATION, flags.PERIOD, flags.RADAR, FINE, flags.CLUSTER),
)
@click.command()
def downscale(**options: Any) -> None:
    """Make fine rain fields that average back to COARSE."""
    run_job("downscaling", "downscale", options)


COMMANDS = [downscale]
