"""The commands that draw and score ensembles."""

from typing import Any

import click

from radcop_dask.cli import options as flags
from radcop_dask.cli.commands import run_job
from radcop_dask.cli.declaring import option, takes

_SHARED = [option("--seed", "Chooses the members.", default=0), *flags.WET_THRESHOLD, *flags.QC]
DRAWING = [
    option("--members", "The number of fields for each step.", type=int, required=True),
    option("--method", "conditional, or the paper's gaussian or student.", default="conditional"),
    option("--parameters", "An earlier ensemble, whose parameters to use.", metavar="STORE"),
    *_SHARED,
]
SCORING = [
    option("--members", "The number of members to score.", default=100),
    option("--method", "conditional, gaussian or student; else all. Repeatable.", multiple=True),
    *(flag for flag in flags.VALIDATION if flag.name == "folds"),
    *_SHARED,
]


@takes(
    flags.BOTH_INPUTS,
    flags.output("The ensemble's Zarr store.", "STORE"),
    [*flags.OPTIONAL_MODEL, *DRAWING],
    *(flags.APPEND, flags.DRY_RUN, flags.CLUSTER),
)
@click.command()
def ensemble(**options: Any) -> None:
    """Draw many plausible rain fields for each step."""
    run_job("ensembles", "ensemble", options)


@takes(
    flags.BOTH_INPUTS,
    flags.output("A folder for ensemble_scores.csv and rank_histograms.csv.", "DIR"),
    *(SCORING, flags.CLUSTER),
)
@click.command("validate-ensemble")
def validate_ensemble(**options: Any) -> None:
    """Score ensembles at held-out gauges."""
    run_job("ensembles", "validate_ensemble", options)


COMMANDS = [ensemble, validate_ensemble]
