"""The flags that commands share, in groups. Each has the name of the keyword that it sets."""

import re
from pathlib import Path

import click

from radcop_dask.cli.declaring import NumberList, option


def _name_references(texts: tuple[str, ...]) -> dict[str, str] | None:
    named = {}
    for number, text in enumerate(texts, start=1):
        unnamed = "reference" if len(texts) == 1 else f"reference-{number}"
        match = re.fullmatch(r"([\w-]+)=(.+)", text)
        name, grid = match.groups() if match and not Path(text).exists() else (unnamed, text)
        if name in named:
            raise click.BadParameter(f"{name!r} names two grids")
        named[name] = grid
    return named or None


def _name_columns(texts: tuple[str, ...]) -> dict[str, list[str]] | None:
    named: dict[str, list[str]] = {}
    # A heading may hold a comma, so only one before the next role counts.
    for pair in (pair for text in texts for pair in re.split(r",\s*(?=\w+\s*=)", text)):
        role, equals, heading = pair.partition("=")
        if not equals:
            raise click.BadParameter(f"{pair!r} is not like time=Zeit,rain=RR")
        named.setdefault(role.strip(), []).append(heading.strip())
    return named or None


RADAR_FILES = [click.Argument(["radar"], nargs=-1, required=True, metavar="RADAR...")]
GAUGE_FILES = [
    option("--gauges", "A gauge file, folder or pattern. Repeatable.", multiple=True, required=True)
]
OPTIONAL_GAUGE_FILES = [
    option(
        "--gauges", "The period's gauges, for the conditional method. Repeatable.", multiple=True
    )
]
BBOX = [
    option("--bbox", "The area, as west,south,east,north.", type=NumberList(float, "10,47,12,48"))
]
RADAR = [
    option("--variable", "The radar's rain variable, where there are several."),
    option("--crs", "The radar's CRS, such as EPSG:3035, where the file has none."),
    option("--radar-units", "A depth (mm), a rate (mm/h) or dBZ, where the file does not say."),
    option("--radar-scale", "A factor that the file does not state, such as 0.1.", type=float),
    option("--zr", "The Z-R relation for dBZ: dwd, marshall-palmer, or a,b."),
    option("--radar-label", "Whether radar stamps are an interval's start or end."),
    option("--first-time", "The stamp of the first band, for a file without times."),
    option("--time-format", "The time in file names, such as %Y%m%d%H, where it is not plain."),
    option("--skip-bad", "Read bad radar files as missing steps, and go on.", is_flag=True),
    *BBOX,
]
GAUGES = [
    option("--stations", "A table of station, lon and lat, or DWD's list.", metavar="FILE"),
    option("--gauge-units", "A depth (mm) or a rate (mm/h), where the file does not say."),
    option("--gauge-label", "Whether gauge stamps are an interval's start or end."),
    option("--gauge-timezone", "The zone of gauge stamps, such as Europe/Berlin; else UTC."),
    option("--gauge-shift", "A time to add to gauge stamps, such as -10min."),
    option("--gauge-crs", "The CRS of positions that are not lon and lat, such as EPSG:25832."),
    option(
        "--gauge-columns",
        "Unusual headings by role, such as time=Zeit,rain=RR. Repeatable.",
        multiple=True,
        callback=lambda context, flag, texts: _name_columns(texts),
    ),
    option("--gauge-date-format", "Such as %d/%m/%Y %H:%M, where day and month are in doubt."),
    option("--gauge-encoding", "The encoding of text that is not Unicode, such as cp1250."),
    option("--gauge-missing", "A further marker of missing values. Repeatable.", multiple=True),
    option("--gauge-sheet", "The sheet to read; else all that hold a table."),
    option(
        "--gauge-cumulative/--no-gauge-cumulative",
        "Whether the values are running totals.",
        default=None,
    ),
]
SELECTION = [
    option("--start", "The first interval end to use, in UTC."),
    option("--end", "The last interval end to use. A bare date includes that day."),
    option("--months", "The months to use.", type=NumberList(int, "6,7,8")),
]
QC = [option("--qc/--no-qc", "Leave out false gauge values and radar spikes.", default=True)]
WET_THRESHOLD = [
    option("--wet-threshold", "The least amount that is rain, in mm per step.", default=0.1)
]
PERIOD = [
    option("--step", "The time step to sum to, such as 1h."),
    option("--min-coverage", "The share of radar values that such a sum needs.", default=0.8),
    *SELECTION,
]
BOTH_INPUTS = [*RADAR_FILES, *GAUGE_FILES, *PERIOD, *RADAR, *GAUGES]
_PAIRS = [
    *WET_THRESHOLD,
    *QC,
    option("--neighbours", "How many nearest gauges each cell is fitted against.", default=32),
    option("--min-pairs", "The common wet steps that a copula needs.", default=15),
]
FIT = [
    option("--preset", "vogl2012 sets the paper's prefilter, method and estimator."),
    option("--marginal", "weibull, gamma, exponential, normal or auto.", default="weibull"),
    option("--copula", "gumbel, frank, clayton, gaussian, student or auto.", default="gumbel"),
    option("--criterion", "What auto picks by: aic or bic.", default="aic"),
    option("--estimation", "How theta is found: likelihood or tau.", default="likelihood"),
    option("--prefilter", "arma-garch, or none as without a preset."),
    option(
        "--seasons",
        "Fit seasons apart: alone for DJF,MAM,JJA,SON, or runs of months such as 5-9,10-4.",
        is_flag=False,
        flag_value="DJF,MAM,JJA,SON",
    ),
    *_PAIRS,
]
OPTIONAL_MODEL = [option("--model", "What fit wrote; else one is fitted.", metavar="STORE")]
METHOD = [
    option("--method", "conditional, as with gauges; maximum-theta, as without; or multiple-theta.")
]
ESTIMATE = [
    option("--estimator", "mean, as without a preset, or the paper's rank-mean."),
    option("--idw-power", "The power of the distance in the theta methods.", default=2.0),
    option("--draws", "Average random draws (the paper has 100), not quadrature.", type=int),
    option("--seed", "Chooses the random numbers.", default=0),
]
DISTRIBUTION = [
    option(
        "--quantiles", "Conditional quantiles to write.", type=NumberList(float, "0.05,0.5,0.95")
    ),
    option(
        "--thresholds",
        "Amounts whose exceedance probability to write.",
        type=NumberList(float, "1,10"),
    ),
]
CORRECTION = (METHOD, ESTIMATE, DISTRIBUTION, QC)
VALIDATION = [
    option(
        "--folds",
        "The number of folds, or loo to leave one gauge out at a time.",
        default="10",
        callback=lambda context, flag, text: int(text) if text.isdecimal() else text,
    ),
    option("--sample", "The steps to score: either-wet or both-wet.", default="either-wet"),
    option(
        "--reference",
        "Another grid to score. Repeatable.",
        multiple=True,
        metavar="[NAME=]GRID",
        callback=lambda context, flag, texts: _name_references(texts),
    ),
]
FIT_AND_SCORE = (FIT, ESTIMATE, VALIDATION)
SPLIT = [
    option("--calibration-start", "The first interval end to fit on."),
    option("--calibration-end", "The last one. Without a validation period, the rest is scored."),
    option("--validation-start", "The first interval end to score."),
    option("--validation-end", "The last one. Without a calibration period, the rest is fitted."),
]
INTERVALS = [
    option("--bootstrap", "The resamples behind the intervals; 0 for none.", default=1000),
    option("--block-steps", "The steps in a resampled block; else a day.", type=int),
]
DIAGNOSIS = [
    *_PAIRS,
    option("--prefilter", "arma-garch, or none to test copulas on the rain.", default="arma-garch"),
    option("--criterion", "What picks the best order and family: aic or bic.", default="aic"),
    option("--bootstrap", "The replicates behind each p-value.", default=199),
    option("--seed", "Chooses the replicates.", default=0),
]
KRIGING = [option("--neighbours", "How many reporting gauges a cell uses.", default=12), *QC]
CLUSTER = [
    option("--scheduler", "Join this Dask scheduler, and start no cluster.", metavar="ADDRESS"),
    option(
        "--workers",
        "Local worker processes; else one a core, as far as memory allows.",
        type=click.IntRange(min=1),
    ),
    option("--memory-limit", "Memory for each local worker, such as 4GiB.", metavar="SIZE"),
]
DRY_RUN = [option("--dry-run", "Print the plan, and write nothing.", is_flag=True)]
APPEND = [option("--append", "Add the new steps to the output, if it exists.", is_flag=True)]
OVERWRITE = [option("--overwrite", "Replace earlier results.", is_flag=True)]


def output(description: str, metavar: str) -> list[click.Option]:
    """Declare where a command writes."""
    return [option("--output -o", description, required=True, metavar=metavar), *OVERWRITE]
