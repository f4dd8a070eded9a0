"""Options, each declared once for its keyword, its flag and its entry in a settings file.

The options of ensembles, downscaling and HIRAIN are in those methods' folders. None of these
modules imports a numerical library, so that `radcop --help` answers at once.
"""

import difflib
import functools
import inspect
import math
import numbers
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Generic, ParamSpec, TypeVar

from radcop_dask.errors import Hint, RadcopError

Default = TypeVar("Default")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# Options' values by keyword.
Values = Mapping[str, Any]


@dataclass(frozen=True)
class Option(Hint, Generic[Default]):
    """An option's keyword, default and help, and the values that it takes.

    `type` is that of one value. An option with an `example` is a list of numbers with commas
    between them, and a `repeatable` one is a flag that may be given again. As part of an error's
    message, an option names itself and its flag.
    """

    default: Default
    help: str
    _: KW_ONLY
    type: Callable[[str], object] = str
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] = (-math.inf, math.inf)
    example: str = ""
    repeatable: bool = False
    required: bool = False
    metavar: str | None = None

    def check(self, value: Any, choices: Collection[str] = ()) -> None:
        """Refuse a value of another type, beyond the limits, or not among the choices.

        `choices` are for options that name an entry of a registry, such as a copula family.
        """
        is_optional = self.default is None and not (self.required or self.example)
        if value is None and is_optional:
            return
        if wanted := self._wanted_instead_of(value, choices or self.choices):
            raise RadcopError(self, f" must be {wanted}, not {value!r}")

    def sorted_numbers(self, given: float | Iterable[float] | None) -> tuple[Any, ...]:
        """Check none, one or several numbers, and return each once, in rising order."""
        found = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
        for number in found:
            self.check(number)
        return tuple(sorted(set(map(int if self.type is int else float, found))))

    def _wanted_instead_of(self, value: Any, choices: Collection[str]) -> str:
        least, most = self.limits
        if choices and not (isinstance(value, str) and value in choices):
            return f"one of {', '.join(choices)}"
        # NumPy's booleans are no subclass of Python's, but have the same name.
        is_switch = type(value).__name__ == "bool"
        if self.type is bool and not is_switch:
            return "True or False"
        is_number = isinstance(value, numbers.Real) and least <= float(value) <= most
        if self.type is float and not is_number:
            return f"a number from {least:g} to {most:g}"
        is_whole = isinstance(value, numbers.Integral) and not is_switch
        if self.type is int and not (is_whole and least <= value <= most):
            limits = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
            return f"a whole number {limits}"
        return ""


Group = Sequence[Option[Any]]


def switch(name: str, default: Default, help: str) -> Option[Default]:
    """Declare an option that is on or off."""
    return Option(name, default, help, type=bool)


def count(
    name: str, default: Default, help: str, least: int, most: float = math.inf, **more: Any
) -> Option[Default]:
    """Declare an option that is a whole number."""
    return Option(name, default, help, type=int, limits=(least, most), **more)


def seed(help: str) -> Option[int]:
    """Declare the key of a function's random numbers."""
    return count("seed", 0, help, 0, 2**64 - 1)


def check_choice(keyword: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not among the choices of a keyword without a flag."""
    if not (isinstance(value, str) and value in choices):
        raise RadcopError(f"{keyword} must be one of {', '.join(choices)}, not {value!r}")


def pick(values: Values, *groups: Group) -> dict[str, Any]:
    """Return the values of these groups' options, as keywords."""
    return {option.name: values[option.name] for group in groups for option in group}


def check_all(values: Values, group: Group) -> None:
    """Refuse any value that its option does not take."""
    for option in group:
        if option.example:
            option.sorted_numbers(values[option.name])
        else:
            option.check(values[option.name])


def defaults_of(*groups: Group) -> dict[str, Any]:
    """Return the defaults of these groups' options, as keywords."""
    return {option.name: option.default for group in groups for option in group}


def with_keywords(
    *groups: Group,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Spell a function's `**options` out as these groups' keywords, and fill in their defaults."""
    defaults = defaults_of(*groups)

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        own = inspect.signature(function)
        *named, _ = own.parameters.values()
        kind = inspect.Parameter.KEYWORD_ONLY
        keywords = (inspect.Parameter(name, kind, default=each) for name, each in defaults.items())
        signature = own.replace(parameters=[*named, *keywords])

        @functools.wraps(function)
        def call(*arguments: Arguments.args, **given: Arguments.kwargs) -> Result:
            for name in given.keys() - signature.parameters.keys():
                similar = difflib.get_close_matches(name, signature.parameters, 1)
                guess = f"; did you mean {similar[0]!r}?" if similar else ""
                raise TypeError(f"{function.__name__}() has no keyword {name!r}{guess}")
            return function(*arguments, **(defaults | given))  # type: ignore[arg-type]

        call.__signature__ = signature  # type: ignore[attr-defined]
        return call

    return decorate


@dataclass(frozen=True)
class NetworkFiles:
    """Gauge files with reading options of their own, as a settings file can give them."""

    files: Sequence[str]
    reading: Values

    def __iter__(self) -> Iterator[str]:
        return iter(self.files)


# Inputs and outputs

GAUGES = Option(
    "gauges", None, "A gauge file, folder or pattern. Repeatable.", repeatable=True, required=True
)
MODEL = Option(
    "model", None, "A model that radcop fit wrote. By default one is fitted.", metavar="STORE"
)
OVERWRITE = switch("overwrite", False, "Replace earlier results.")
APPEND = switch("append", False, "Add the new steps to the output, if it exists.")
UPDATE = switch("update", False, "Write the selected steps of the output again, and add new ones.")
DRY_RUN = switch("dry_run", False, "Print the plan, and write nothing.")
STORAGE_OPTIONS = Option(
    "storage_options",
    None,
    "An option for reaching URLs, such as anon=true. Write s3://bucket,anon=true to apply it only "
    "within that bucket. Repeatable.",
    repeatable=True,
    metavar="[URL,]KEY=VALUE",
)
# The names of those storage options whose values are never shown.
SECRET_OPTION = re.compile("key|secret|token|password|credential|connection_string|auth|headers")

# Reading radar

VARIABLE = Option("variable", None, "The radar's rain variable, where there are several.")
CRS = Option(
    "crs",
    None,
    "The radar's coordinate reference system, such as EPSG:3035. It replaces the file's.",
)
RADAR_UNITS = Option(
    "radar_units",
    None,
    "The radar's units: a depth (mm), a rate (mm/h) or dBZ. They replace the file's.",
)
RADAR_SCALE = Option(
    "radar_scale",
    None,
    "A factor to multiply the radar's values by, such as 0.1, where the file does not state it.",
    type=float,
)
RADAR_OFFSET = Option(
    "radar_offset",
    None,
    "A number to add to the radar's values after --radar-scale, such as -32.",
    type=float,
)
RADAR_CUMULATIVE = switch("radar_cumulative", None, "Whether the maps are running totals.")
READER = Option(
    "reader",
    None,
    "Your own reader for another radar format: file.py:function, module:function, or an installed "
    "reader's name.",
    metavar="FUNCTION",
)
ZR = Option(
    "zr",
    None,
    "How reflectivity in dBZ becomes rain: dwd, marshall-palmer, or the numbers a,b of Z = a R^b.",
)
RADAR_LABEL = Option(
    "radar_label",
    None,
    "Whether the radar's time stamps mark the start or the end of their interval.",
)
FIRST_TIME = Option(
    "first_time", None, "The time stamp of the first map, in UTC, for a file without times."
)
TIME_FORMAT = Option(
    "time_format",
    None,
    "How the time is written in the file names, such as %Y%m%d%H, where it is not recognised.",
)
SKIP_BAD = switch("skip_bad", False, "Read bad radar files as missing steps, and go on.")
BBOX = Option(
    "bbox",
    None,
    "The area to use, as west,south,east,north in degrees.",
    type=float,
    example="10,47,12,48",
)
RADAR_READING: Group = (
    *(VARIABLE, CRS, RADAR_UNITS, RADAR_SCALE, RADAR_OFFSET, RADAR_CUMULATIVE, ZR, READER),
    *(RADAR_LABEL, FIRST_TIME, TIME_FORMAT, SKIP_BAD, BBOX),
)

# Reading gauges

STATIONS = Option(
    "stations",
    None,
    "The gauges' positions: a table of station, lon and lat, or a station list of the German "
    "weather service (DWD).",
    metavar="FILE",
)
GAUGE_UNITS = Option(
    "gauge_units",
    None,
    "The gauges' units: a depth (mm) or a rate (mm/h). They replace the file's.",
)
GAUGE_LABEL = Option(
    "gauge_label",
    None,
    "Whether the gauges' time stamps mark the start or the end of their interval.",
)
GAUGE_TIMEZONE = Option(
    "gauge_timezone",
    None,
    "The time zone of gauge stamps that state none, such as Europe/Berlin. By default UTC.",
)
GAUGE_SHIFT = Option("gauge_shift", None, "A time to add to gauge stamps, such as -10min.")
GAUGE_CRS = Option(
    "gauge_crs",
    None,
    "The coordinate reference system of gauge positions that are not longitude and latitude, such "
    "as EPSG:25832.",
)
GAUGE_COLUMNS = Option(
    "gauge_columns",
    None,
    "Which column holds what, where its heading is not recognised, such as time=Zeit,rain=RR. "
    "Repeatable.",
    repeatable=True,
)
GAUGE_DATE_FORMAT = Option(
    "gauge_date_format",
    None,
    "How the gauges' dates are written, such as %d/%m/%Y %H:%M, where day and month could be "
    "confused.",
)
GAUGE_ENCODING = Option(
    "gauge_encoding", None, "The encoding of text that is not Unicode, such as cp1250."
)
GAUGE_MISSING = Option(
    "gauge_missing",
    None,
    "A number or word that marks a missing value, besides the usual ones such as -999. Repeatable.",
    repeatable=True,
)
GAUGE_SHEET = Option(
    "gauge_sheet", None, "The Excel sheet to read. By default all that hold a table."
)
GAUGE_CUMULATIVE = switch("gauge_cumulative", None, "Whether the values are running totals.")
GAUGE_ROWS = Option(
    "gauge_rows",
    None,
    "What the gauges' rows hold: every step (regular), only wet steps or bucket tips (wet), the "
    "rain since the row before (increments), or hourly reports with partial sums between them "
    "(partial).",
    choices=("regular", "wet", "increments", "partial"),
)
GAUGE_READING: Group = (
    *(STATIONS, GAUGE_UNITS, GAUGE_LABEL, GAUGE_TIMEZONE, GAUGE_SHIFT, GAUGE_CRS, GAUGE_COLUMNS),
    *(GAUGE_DATE_FORMAT, GAUGE_ENCODING, GAUGE_MISSING, GAUGE_SHEET, GAUGE_CUMULATIVE, GAUGE_ROWS),
)

# The step and the period

STEP = Option("step", None, "The time step to sum to, such as 1h.")
MIN_COVERAGE = Option(
    "min_coverage",
    0.8,
    "The share of radar values that a sum over --step needs. With fewer, the sum is missing.",
    type=float,
)
START = Option("start", None, "The first step to use, given by the time at which it ends, in UTC.")
END = Option(
    "end",
    None,
    "The last step to use, given by the time at which it ends. A date alone includes that whole "
    "day.",
)
MONTHS = Option("months", None, "The months to use.", type=int, example="6,7,8")
OUTPUT_STEP = Option(
    "output_step",
    None,
    "The time step of the result: any multiple of the radar's step, even one shorter than the "
    "gauges'.",
)
SELECTION: Group = (START, END, MONTHS)
PERIOD: Group = (STEP, MIN_COVERAGE, *SELECTION)
READING: Group = (*PERIOD, *RADAR_READING, *GAUGE_READING)
INGEST: Group = (OVERWRITE, APPEND, UPDATE, *PERIOD, *RADAR_READING)

# Fitting

PRESET = Option(
    "preset", None, "vogl2012 sets the prefilter, method and estimator of Vogl et al. (2012)."
)
MARGINAL = Option(
    "marginal",
    "weibull",
    "The distribution of wet amounts: weibull, gamma, exponential, normal, or auto to pick the "
    "best.",
)
COPULA = Option(
    "copula",
    "gumbel",
    "The copula family: gumbel, frank, clayton, gaussian, student, or auto to pick the best.",
)
CRITERION = Option(
    "criterion",
    "aic",
    "The information criterion that auto picks by: Akaike's (aic) or the Bayesian one (bic).",
    choices=("aic", "bic"),
)
ESTIMATION = Option(
    "estimation",
    "likelihood",
    "How the copula's parameter theta is estimated: by likelihood, or from Kendall's tau.",
    choices=("likelihood", "tau"),
)
PREFILTER = Option(
    "prefilter",
    None,
    "arma-garch removes each series' autocorrelation before the copulas are fitted. The default is "
    "none, unless a preset sets it.",
    choices=("none", "arma-garch"),
)
SEASONS = Option(
    "seasons",
    None,
    "Fit separate theta maps for each season. Give runs of months such as 5-9,10-4, or no value "
    "for DJF,MAM,JJA,SON.",
)
QUARTERS = "DJF,MAM,JJA,SON"
WET_THRESHOLD = Option(
    "wet_threshold",
    0.1,
    "The least amount that counts as rain, in mm per step.",
    type=float,
    limits=(0.001, 100),
)
QC = switch("qc", True, "Leave out false gauge values and radar spikes.")
NEIGHBOURS = count("neighbours", 32, "How many nearest gauges each cell is fitted against.", 1)
MIN_PAIRS = count(
    "min_pairs",
    15,
    "The number of steps at which a cell and a gauge must both be wet for their copula to be "
    "fitted.",
    3,
)
ELEVATION = Option(
    "elevation", None, "A terrain raster, to fit the effect of height.", metavar="RASTER"
)
# These decide how the inputs are collocated, and are no settings of the methods.
FIT_INPUTS: Group = (OUTPUT_STEP, ELEVATION)
FIT: Group = (
    *(PRESET, MARGINAL, COPULA, CRITERION, ESTIMATION, PREFILTER, SEASONS),
    *(WET_THRESHOLD, QC, NEIGHBOURS, MIN_PAIRS),
)

# Correcting

METHOD = Option(
    "method",
    None,
    "conditional (the default with gauges) combines the radar with the gauges of each step. "
    "maximum-theta (the default without) and multiple-theta use only their long-term relation.",
    choices=("maximum-theta", "multiple-theta", "conditional"),
)
ESTIMATOR = Option(
    "estimator",
    None,
    "mean (the default without a preset) has the least error. matched keeps dry steps and heavy "
    "rain as frequent as at the gauges. rank-mean is that of Vogl et al. (2012).",
    choices=("mean", "matched", "rank-mean"),
)
IDW_POWER = Option(
    "idw_power",
    2.0,
    "The power in the theta methods' inverse distance weights.",
    type=float,
    limits=(0, 20),
)
DRAWS = count(
    "draws",
    None,
    "In the theta methods, average this many random draws instead of integrating. Vogl et al. "
    "(2012) use 100.",
    1,
)
SEED = seed("Fixes the random numbers, so that a run can be repeated.")
QUANTILES = Option(
    "quantiles",
    None,
    "Also write these quantiles of each cell's rain.",
    type=float,
    limits=(0.0001, 0.9999),
    example="0.05,0.5,0.95",
)
THRESHOLDS = Option(
    "thresholds",
    None,
    "Also write the probability that the rain exceeds these amounts, in mm per step.",
    type=float,
    limits=(0, 2000),
    example="1,10",
)
FILL_GAPS = switch("fill_gaps", False, "Fill missing radar steps and cells from the gauges.")
THETA_ESTIMATE: Group = (ESTIMATOR, IDW_POWER, DRAWS, SEED)
CORRECTION: Group = (METHOD, *THETA_ESTIMATE, QUANTILES, THRESHOLDS, QC, OUTPUT_STEP, FILL_GAPS)
KRIGING_NEIGHBOURS = count("neighbours", 12, "How many reporting gauges a cell uses.", 1)
KRIGING: Group = (KRIGING_NEIGHBOURS, QC)

# Validating

SCORED_METHOD = Option(
    "method", None, "A method or baseline to score. By default all. Repeatable.", repeatable=True
)
FOLDS = count(
    "folds",
    10,
    "The number of groups of gauges that are held out in turn, or loo to leave one gauge out at a "
    "time.",
    2,
)
SAMPLE = Option(
    "sample",
    "either-wet",
    "Score the steps at which the gauge or the raw radar is wet (either-wet), or only those at "
    "which both are (both-wet).",
)
REFERENCE = Option(
    "reference", None, "Another grid to score. Repeatable.", repeatable=True, metavar="[NAME=]GRID"
)
CALIBRATION_START = Option(
    "calibration_start", None, "The first step to fit on, given by the time at which it ends."
)
CALIBRATION_END = Option(
    "calibration_end",
    None,
    "The last step to fit on. Without a validation period, the rest of the record is scored.",
)
VALIDATION_START = Option(
    "validation_start", None, "The first step to score, given by the time at which it ends."
)
VALIDATION_END = Option(
    "validation_end",
    None,
    "The last step to score. Without a calibration period, the rest of the record is used to fit.",
)
BOOTSTRAP = count(
    "bootstrap",
    1000,
    "The number of resamples behind the confidence intervals, or 0 for no intervals.",
    0,
)
BLOCK_STEPS = count(
    "block_steps",
    None,
    "The number of consecutive steps that are resampled together. By default a day's, and at least "
    "5.",
    1,
)
SCORING: Group = (FOLDS, SAMPLE, REFERENCE)
SPLIT: Group = (CALIBRATION_START, CALIBRATION_END, VALIDATION_START, VALIDATION_END)
VALIDATION: Group = (SCORED_METHOD, *THETA_ESTIMATE, *SCORING, *SPLIT, BOOTSTRAP, BLOCK_STEPS)
RUN: Group = (OVERWRITE, *READING, ELEVATION, *FIT, *CORRECTION, *SCORING)

# Diagnosing

DIAGNOSIS_PREFILTER = Option(
    "prefilter",
    "arma-garch",
    "arma-garch tests the copulas on the filtered series, and none on the rain itself.",
)
DIAGNOSIS_CRITERION = Option(
    "criterion",
    CRITERION.default,
    "The information criterion that picks the best filter order and family: aic or bic.",
)
# 19 replicates are the fewest that can give a p-value of 0.05.
REPLICATES = count("bootstrap", 199, "The number of simulated samples behind each p-value.", 19)
DIAGNOSIS_SEED = count("seed", 0, "Fixes the random numbers of the simulated samples.", 0)
DIAGNOSIS: Group = (
    *(WET_THRESHOLD, QC, NEIGHBOURS, MIN_PAIRS),
    *(DIAGNOSIS_PREFILTER, DIAGNOSIS_CRITERION, REPLICATES, DIAGNOSIS_SEED),
)

# Scoring at thresholds

TRUTH = Option("truth", None, "A grid as the truth, instead of gauges.", metavar="GRID")
SKILL_THRESHOLDS = Option(
    "thresholds",
    None,
    "The amounts to score at, in mm per step. By default those of the cube's probabilities.",
    type=float,
    example="0.1,1,5",
)
CLIMATOLOGY = Option(
    "climatology",
    None,
    "The probabilities that Brier skill is measured against. By default the observed frequencies.",
    type=float,
    example="0.1,0.03,0.005",
)
WINDOWS = Option(
    "windows",
    (1, 3, 5, 11, 21),
    "With --truth: the widths in cells for the fractions skill score.",
    type=int,
    example="1,5,21",
)
SKILL: Group = (TRUTH, SKILL_THRESHOLDS, CLIMATOLOGY, WINDOWS)

# Reporting and exporting

CORRECTED = Option(
    "corrected",
    None,
    "The store that radcop correct wrote with that model. By default the radar is corrected anew.",
    metavar="STORE",
)
PREDICTIONS = Option(
    "validation",
    None,
    "The predictions.nc that radcop validate wrote. By default the methods are scored anew.",
    metavar="FILE",
)
STATION = Option(
    "station",
    None,
    "A gauge to show in detail. By default three are chosen. Repeatable.",
    repeatable=True,
)
REPORT: Group = (CORRECTED, PREDICTIONS, STATION)
EXPORT_VARIABLE = Option(
    "variable", None, "The variable to write. By default the rain, or a model's largest theta."
)
TOTAL = switch("total", False, "Write the sum over the selected steps.")
TOTAL_COVERAGE = Option(
    "min_coverage",
    MIN_COVERAGE.default,
    "With --total: the share of steps that a cell needs.",
    type=float,
)
EXPORT: Group = (EXPORT_VARIABLE, TOTAL, TOTAL_COVERAGE, *SELECTION, BBOX)

# Catchments

AREAS = Option(
    "areas", None, "Polygons as GeoJSON, GeoPackage or Shapefile.", required=True, metavar="FILE"
)
NAME_COLUMN = Option(
    "name_column", None, "The column that names the areas. By default one such as name or id."
)
LAYER = Option("layer", None, "The layer of the areas, where the file has several.")
AREAS_CRS = Option(
    "areas_crs",
    None,
    "The areas' coordinate reference system, such as EPSG:25832. It replaces the file's.",
)
AREAL_QUANTILES = Option(
    "quantiles",
    None,
    "For an ensemble, write these quantiles of the areal mean instead of each member's mean.",
    type=float,
    limits=(0, 1),
    example="0.05,0.5,0.95",
)
AREAL_COVERAGE = Option(
    "min_coverage",
    0.0,
    "The share of an area that must have values. With less, its mean is missing.",
    type=float,
    limits=(0, 1),
)
CATCHMENTS: Group = (
    *(NAME_COLUMN, LAYER, AREAS_CRS, VARIABLE),
    *(AREAL_QUANTILES, AREAL_COVERAGE),
    *SELECTION,
)

# The synthetic archive

# The limits are those of the demo, which must be large enough to fit on.
SHAPE = count("shape", (100, 100), "Rows and columns of 1 km cells.", 10)
STEPS = count("steps", 4416, "The number of hours.", 2)
ARCHIVE_SEED = seed("Fixes the random weather and the places of the gauges.")
DEMO: Group = (SHAPE, STEPS, ARCHIVE_SEED)

# The cluster

SCHEDULER = Option(
    "scheduler", None, "Join this Dask scheduler, and start no cluster.", metavar="ADDRESS"
)
WORKERS = count(
    "workers",
    None,
    "The number of local worker processes. By default there is one for each core, and a small job "
    "runs in threads instead.",
    1,
)
MEMORY_LIMIT = Option(
    "memory_limit", None, "Memory for each local worker, such as 4GiB.", metavar="SIZE"
)
CLUSTER: Group = (SCHEDULER, WORKERS, MEMORY_LIMIT)
