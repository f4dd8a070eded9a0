"""The commands for times without radar, and for scores at thresholds."""

from typing import Any

import click

from radcop_dask.cli import options as flags
from radcop_dask.cli.commands import run_job
from radcop_dask.cli.declaring import NumberList, option, takes

PERIOD = [*(flag for flag in flags.PERIOD if flag.name == "step"), *flags.SELECTION]
GRID = [
    option("--grid", "A radar archive, NetCDF, Zarr or GeoTIFF with the cells.", required=True),
    option("--crs", "The grid's CRS, such as EPSG:3035, where the file has none."),
    *flags.BBOX,
]
COVARIATES = [
    option("--covariate", "A field on any grid and step, or static. Repeatable.", multiple=True),
    option(
        "--covariate-kind",
        "infrared, rain or other; else the units decide. Give this and the next three once for all "
        "covariates, or once for each with auto for the default.",
        multiple=True,
    ),
    option("--covariate-variable", "The variable, where there are several.", multiple=True),
    option("--covariate-label", "Whether stamps are an interval's start or end.", multiple=True),
    option("--covariate-first-time", "The stamp of a GeoTIFF's first band.", multiple=True),
]
SIMULATION = [
    option("--members", "How many fields to draw for each step.", default=10),
    option(
        "--thresholds",
        "The lower limits of the rain classes, in mm per step.",
        type=NumberList(float, "0.1,1,5"),
        default="0.1,0.5,1,2.5,5,7,10",
    ),
    option("--occurrence", "thr cuts the probability; bns draws each cell.", default="thr"),
    option("--probability-cut", "The probability from which on thr has rain.", default=0.4),
    option("--member-probability", "Also write each member's probabilities.", is_flag=True),
    option("--min-wet-gauges", "The gauges that must reach a threshold to fit it.", default=3),
    option("--priors", "thesis, or lorelogram to estimate them from the gauges.", default="thesis"),
    option("--variance-prior", "Degrees of freedom and scale.", type=NumberList(float, "100,10")),
    option("--range-prior", "Shape, and scale in km.", type=NumberList(float, "7.1,2000")),
    option("--iterations", "The length of each chain, with its burn-in.", default=15_000),
    option("--burn-in", "The iterations that tune the chain, and are dropped.", default=5_000),
    option("--thinning", "The iterations between two draws.", default=100),
    option("--seed", "Chooses the random numbers.", default=0),
    option("--qc/--no-qc", "Leave out false gauge values.", default=True),
]
SCORING = [
    option("--truth", "A grid as the truth, instead of gauges.", metavar="GRID"),
    option("--thresholds", "In mm per step; else the cube's.", type=NumberList(float, "0.1,1,5")),
    option(
        "--climatology",
        "The probabilities that Brier skill is measured against; else the observed frequencies.",
        type=NumberList(float, "0.1,0.03,0.005"),
    ),
    option(
        "--windows",
        "With --truth: the widths in cells for the fractions skill score.",
        type=NumberList(int, "1,5,21"),
        default="1,3,5,11,21",
    ),
]


@takes(
    flags.GAUGE_FILES,
    GRID,
    flags.output("The fields' Zarr store.", "STORE"),
    *(flags.APPEND, flags.DRY_RUN, PERIOD, flags.GAUGES, COVARIATES, SIMULATION, flags.CLUSTER),
)
@click.command()
def hirain(**options: Any) -> None:
    """Simulate rain fields from gauges and covariates, without radar."""
    run_job("hirain", "hirain", options)


@takes(
    [click.Argument(["cube"], nargs=-1, required=True, metavar="CUBE...")],
    [option("--gauges", "Gauges as the truth, unseen by the cube. Repeatable.", multiple=True)],
    flags.output("A folder for skill.csv and skill.nc.", "DIR"),
    *(SCORING, PERIOD, flags.GAUGES, flags.CLUSTER),
)
@click.command()
def skill(**options: Any) -> None:
    """Score where a cube's rain reaches thresholds, against gauges or a grid."""
    run_job("hirain", "skill", options)


COMMANDS = [hirain, skill]
