"""The commands that downscale, and that score a downscaling."""

from typing import Any

import click

from radcop_dask.cli import options as flags
from radcop_dask.cli.commands import run_job
from radcop_dask.cli.declaring import NumberList, option, takes

MODEL = [
    option("--train", "Fine fields to fit a model on. Repeatable.", multiple=True, metavar="FINE"),
    option("--factor", "With --train: fine cells along a coarse cell's side.", type=int),
    option(
        "--copula", "empirical, gumbel, frank, clayton, gaussian or student.", default="empirical"
    ),
    option("--save-model", "Keep the model in this store.", metavar="STORE"),
    option("--model", "What --save-model wrote, instead of --train.", metavar="STORE"),
]
TRAINING = [
    option("--train-start", "The first interval end to fit on."),
    option("--train-end", "The last one."),
    option("--train-months", "The months to fit on.", type=NumberList(int, "6,7,8")),
    option("--train-variable", "As --variable, for --train."),
    option("--train-crs", "As --crs, for --train."),
    option("--train-units", "As --radar-units, for --train."),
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
SCORING = [
    option(
        "--lags",
        "Steps back to the map whose own copula is tried.",
        type=NumberList(int, "0,1,5"),
        default="0,1,2,5,10",
    ),
    option("--seed", "Chooses the field that is scored.", default=0),
]


@takes(
    [click.Argument(["radar"], nargs=-1, required=True, metavar="COARSE...")],
    flags.output("The fine cube's Zarr store.", "STORE"),
    *(flags.APPEND, flags.DRY_RUN, MODEL, FIELDS, TRAINING),
    *(flags.PERIOD, flags.RADAR, flags.CLUSTER),
)
@click.command()
def downscale(**options: Any) -> None:
    """Make fine rain fields that average back to COARSE."""
    run_job("downscaling", "downscale", options)


@takes(
    [click.Argument(["radar"], nargs=-1, required=True, metavar="FINE...")],
    flags.output("A folder for downscaling_scores.csv.", "DIR"),
    *(MODEL, SCORING, TRAINING, flags.PERIOD, flags.RADAR, flags.CLUSTER),
)
@click.command("validate-downscaling")
def validate_downscaling(**options: Any) -> None:
    """Coarsen FINE, and score how well a model restores it."""
    run_job("downscaling", "validate_downscaling", options)


COMMANDS = [downscale, validate_downscaling]
