"""The commands and their flags. The work is imported late, so that `--help` answers at once."""

import sys
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import click

from radcop_dask.cli import options as flags
from radcop_dask.cli.options import option, takes
from radcop_dask.errors import RadcopError, RadcopWarning

_MISTAKE, _FAILURE, _INTERRUPTED = 2, 1, 130
_BOTH_INPUTS = [*flags.RADAR_FILES, *flags.GAUGE_FILES, *flags.PERIOD, *flags.RADAR, *flags.GAUGES]


def _jobs() -> ModuleType:
    from radcop_dask.cli import jobs

    return jobs


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="radcop_dask")
def radcop() -> None:
    """Correct radar rainfall archives with rain gauges."""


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
@radcop.command()
def demo(**options: Any) -> None:
    """Make a synthetic archive with known truth, and run on it."""
    defaults = run.make_context("run", ["radar", "--gauges", "gauges", "-o", "output"]).params
    _jobs().demo(defaults | options)


@takes(
    _BOTH_INPUTS,
    flags.output("A folder for model.zarr, corrected.zarr and scores.csv.", "DIR"),
    *(flags.METHOD, flags.ESTIMATE, flags.DISTRIBUTION, flags.FIT, flags.VALIDATION, flags.CLUSTER),
)
@radcop.command()
def run(**options: Any) -> None:
    """Validate, fit and correct in one go. RADAR is Zarr or NetCDF."""
    _jobs().run(options)


@takes(_BOTH_INPUTS, flags.output("The model's Zarr store.", "STORE"), flags.FIT, flags.CLUSTER)
@radcop.command()
def fit(**options: Any) -> None:
    """Fit theta maps and the conditional method. RADAR is Zarr or NetCDF."""
    _jobs().fit(options)


@takes(
    [*flags.RADAR_FILES, option("--model", "What fit wrote.", required=True, metavar="STORE")],
    flags.OPTIONAL_GAUGE_FILES,
    flags.output("The corrected cube's Zarr store.", "STORE"),
    *(
        flags.METHOD,
        flags.ESTIMATE,
        flags.DISTRIBUTION,
        flags.PERIOD,
        flags.RADAR,
        flags.GAUGES,
        flags.CLUSTER,
    ),
)
@radcop.command()
def correct(**options: Any) -> None:
    """Correct radar of any period with a model. RADAR is Zarr or NetCDF."""
    _jobs().correct(options)


@takes(
    _BOTH_INPUTS,
    flags.output("A folder for scores.csv, differences.csv and predictions.nc.", "DIR"),
    [option("--method", "A method or baseline to score; else all. Repeatable.", multiple=True)],
    *(flags.ESTIMATE, flags.FIT, flags.VALIDATION, flags.SPLIT, flags.INTERVALS, flags.CLUSTER),
)
@radcop.command()
def validate(**options: Any) -> None:
    """Score the methods at held-out gauges. RADAR is Zarr or NetCDF."""
    _jobs().validate(options)


@takes(_BOTH_INPUTS, flags.output("The fields' Zarr store.", "STORE"), flags.KRIGING, flags.CLUSTER)
@radcop.command()
def krige(**options: Any) -> None:
    """Interpolate the gauges alone to the grid of RADAR, by ordinary kriging."""
    _jobs().krige(options)


@takes(
    _BOTH_INPUTS, flags.output("A folder for the tables.", "DIR"), flags.DIAGNOSIS, flags.CLUSTER
)
@radcop.command()
def diagnose(**options: Any) -> None:
    """Test the prefilter, marginals and copulas at each gauge and its cell."""
    _jobs().diagnose(options)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A user's mistake is one line and status 2."""
    try:
        with warnings.catch_warnings():
            _print_warnings_plainly()
            return radcop.main(arguments, "radcop", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return _MISTAKE
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "radcop"
        return _fail(f"{error.format_message()} (see {command} --help)", _MISTAKE)
    except (RadcopError, PermissionError) as error:
        return _fail(str(error), _MISTAKE)
    except OSError as error:
        return _fail(str(error), _FAILURE)
    except click.Abort:
        return _fail("interrupted", _INTERRUPTED)


def _fail(message: str, status: int) -> int:
    print("error:", *message.splitlines(), file=sys.stderr)
    return status


def _print_warnings_plainly() -> None:
    """Print each of our own warnings once, without Python's file and line."""
    show_other, seen = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if not issubclass(category, RadcopWarning):
            show_other(message, category, *rest, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            print("warning:", message, file=sys.stderr)

    warnings.simplefilter("always", RadcopWarning)
    warnings.showwarning = show
