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
MODEL = Option("model", None, "What fit wrote; else one is fitted.", metavar="STORE")
OVERWRITE = switch("overwrite", False, "Replace earlier results.")
APPEND = switch("append", False, "Add the new steps to the output, if it exists.")
UPDATE = switch("update", False, "Write the selected steps of the output again, and add new ones.")
DRY_RUN = switch("dry_run", False, "Print the plan, and write nothing.")
STORAGE_OPTIONS = Option(
    "storage_options",
    None,
    "An option for reaching URLs, such as anon=true, or s3://bucket,anon=true for those below "
    "one. Repeatable.",
    repeatable=True,
    metavar="[URL,]KEY=VALUE",
)
# The names of those storage options whose values are never shown.
SECRET_OPTION = re.compile("key|secret|token|password|credential|connection_string|auth|headers")

# Reading radar

VARIABLE = Option("variable", None, "The radar's rain variable, where there are several.")
CRS = Option("crs", None, "The radar's CRS, such as EPSG:3035, where the file has none.")
RADAR_UNITS = Option(
    "radar_units", None, "A depth (mm), a rate (mm/h) or dBZ, where the file does not say."
)
RADAR_SCALE = Option(
    "radar_scale", None, "A factor that the file does not state, such as 0.1.", type=float
)
RADAR_OFFSET = Option(
    "radar_offset", None, "A number to add after that factor, such as -32.", type=float
)
RADAR_CUMULATIVE = switch("radar_cumulative", None, "Whether the maps are running totals.")
READER = Option(
    "reader",
    None,
    "For another format: file.py:function, module:function, or an installed reader's name.",
    metavar="FUNCTION",
)
ZR = Option("zr", None, "The Z-R relation for dBZ: dwd, marshall-palmer, or a,b.")
RADAR_LABEL = Option("radar_label", None, "Whether radar stamps are an interval's start or end.")
FIRST_TIME = Option("first_time", None, "The stamp of the first band, for a file without times.")
TIME_FORMAT = Option(
    "time_format", None, "The time in file names, such as %Y%m%d%H, where it is not plain."
)
SKIP_BAD = switch("skip_bad", False, "Read bad radar files as missing steps, and go on.")
BBOX = Option(
    "bbox", None, "The area, as west,south,east,north.", type=float, example="10,47,12,48"
)
RADAR_READING: Group = (
    *(VARIABLE, CRS, RADAR_UNITS, RADAR_SCALE, RADAR_OFFSET, RADAR_CUMULATIVE, ZR, READER),
    *(RADAR_LABEL, FIRST_TIME, TIME_FORMAT, SKIP_BAD, BBOX),
)

# Reading gauges

STATIONS = Option(
    "stations", None, "A table of station, lon and lat, or DWD's list.", metavar="FILE"
)
GAUGE_UNITS = Option(
    "gauge_units", None, "A depth (mm) or a rate (mm/h), where the file does not say."
)
GAUGE_LABEL = Option("gauge_label", None, "Whether gauge stamps are an interval's start or end.")
GAUGE_TIMEZONE = Option(
    "gauge_timezone", None, "The zone of gauge stamps, such as Europe/Berlin; else UTC."
)
GAUGE_SHIFT = Option("gauge_shift", None, "A time to add to gauge stamps, such as -10min.")
GAUGE_CRS = Option(
    "gauge_crs", None, "The CRS of positions that are not lon and lat, such as EPSG:25832."
)
GAUGE_COLUMNS = Option(
    "gauge_columns",
    None,
    "Unusual headings by role, such as time=Zeit,rain=RR. Repeatable.",
    repeatable=True,
)
GAUGE_DATE_FORMAT = Option(
    "gauge_date_format", None, "Such as %d/%m/%Y %H:%M, where day and month are in doubt."
)
GAUGE_ENCODING = Option(
    "gauge_encoding", None, "The encoding of text that is not Unicode, such as cp1250."
)
GAUGE_MISSING = Option(
    "gauge_missing", None, "A further marker of missing values. Repeatable.", repeatable=True
)
GAUGE_SHEET = Option("gauge_sheet", None, "The sheet to read; else all that hold a table.")
GAUGE_CUMULATIVE = switch("gauge_cumulative", None, "Whether the values are running totals.")
GAUGE_ROWS = Option(
    "gauge_rows",
    None,
    "What rows hold: regular steps, only wet ones or tips, increments, or partial sums.",
    choices=("regular", "wet", "increments", "partial"),
)
GAUGE_READING: Group = (
    *(STATIONS, GAUGE_UNITS, GAUGE_LABEL, GAUGE_TIMEZONE, GAUGE_SHIFT, GAUGE_CRS, GAUGE_COLUMNS),
    *(GAUGE_DATE_FORMAT, GAUGE_ENCODING, GAUGE_MISSING, GAUGE_SHEET, GAUGE_CUMULATIVE, GAUGE_ROWS),
)

# The step and the period

STEP = Option("step", None, "The time step to sum to, such as 1h.")
MIN_COVERAGE = Option(
    "min_coverage", 0.8, "The share of radar values that such a sum needs.", type=float
)
START = Option("start", None, "The first interval end to use, in UTC.")
END = Option("end", None, "The last interval end to use. A bare date includes that day.")
MONTHS = Option("months", None, "The months to use.", type=int, example="6,7,8")
OUTPUT_STEP = Option(
    "output_step", None, "The step of the result, from the radar's own up, whatever the gauges'."
)
SELECTION: Group = (START, END, MONTHS)
PERIOD: Group = (STEP, MIN_COVERAGE, *SELECTION)
READING: Group = (*PERIOD, *RADAR_READING, *GAUGE_READING)
INGEST: Group = (OVERWRITE, APPEND, UPDATE, *PERIOD, *RADAR_READING)

# Fitting

PRESET = Option("preset", None, "vogl2012 sets the paper's prefilter, method and estimator.")
MARGINAL = Option("marginal", "weibull", "weibull, gamma, exponential, normal or auto.")
COPULA = Option("copula", "gumbel", "gumbel, frank, clayton, gaussian, student or auto.")
CRITERION = Option("criterion", "aic", "What auto picks by: aic or bic.", choices=("aic", "bic"))
ESTIMATION = Option(
    "estimation",
    "likelihood",
    "How theta is found: likelihood or tau.",
    choices=("likelihood", "tau"),
)
PREFILTER = Option(
    "prefilter", None, "arma-garch, or none as without a preset.", choices=("none", "arma-garch")
)
SEASONS = Option(
    "seasons",
    None,
    "Fit seasons apart: alone for DJF,MAM,JJA,SON, or runs of months such as 5-9,10-4.",
)
QUARTERS = "DJF,MAM,JJA,SON"
WET_THRESHOLD = Option(
    "wet_threshold",
    0.1,
    "The least amount that is rain, in mm per step.",
    type=float,
    limits=(0.001, 100),
)
QC = switch("qc", True, "Leave out false gauge values and radar spikes.")
NEIGHBOURS = count("neighbours", 32, "How many nearest gauges each cell is fitted against.", 1)
MIN_PAIRS = count("min_pairs", 15, "The common wet steps that a copula needs.", 3)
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
    "conditional, as with gauges; maximum-theta, as without; or multiple-theta.",
    choices=("maximum-theta", "multiple-theta", "conditional"),
)
ESTIMATOR = Option(
    "estimator",
    None,
    "mean, as without a preset; matched, to keep storms at their size; or the paper's rank-mean.",
    choices=("mean", "matched", "rank-mean"),
)
IDW_POWER = Option(
    "idw_power", 2.0, "The power of the distance in the theta methods.", type=float, limits=(0, 20)
)
DRAWS = count("draws", None, "Average random draws (the paper has 100), not quadrature.", 1)
SEED = seed("Chooses the random numbers.")
QUANTILES = Option(
    "quantiles",
    None,
    "Conditional quantiles to write.",
    type=float,
    limits=(0.0001, 0.9999),
    example="0.05,0.5,0.95",
)
THRESHOLDS = Option(
    "thresholds",
    None,
    "Amounts whose exceedance probability to write.",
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
    "method", None, "A method or baseline to score; else all. Repeatable.", repeatable=True
)
FOLDS = count("folds", 10, "The number of folds, or loo to leave one gauge out at a time.", 2)
SAMPLE = Option("sample", "either-wet", "The steps to score: either-wet or both-wet.")
REFERENCE = Option(
    "reference", None, "Another grid to score. Repeatable.", repeatable=True, metavar="[NAME=]GRID"
)
CALIBRATION_START = Option("calibration_start", None, "The first interval end to fit on.")
CALIBRATION_END = Option(
    "calibration_end", None, "The last one. Without a validation period, the rest is scored."
)
VALIDATION_START = Option("validation_start", None, "The first interval end to score.")
VALIDATION_END = Option(
    "validation_end", None, "The last one. Without a calibration period, the rest is fitted."
)
BOOTSTRAP = count("bootstrap", 1000, "The resamples behind the intervals; 0 for none.", 0)
BLOCK_STEPS = count("block_steps", None, "The steps in a resampled block; else a day.", 1)
SCORING: Group = (FOLDS, SAMPLE, REFERENCE)
SPLIT: Group = (CALIBRATION_START, CALIBRATION_END, VALIDATION_START, VALIDATION_END)
VALIDATION: Group = (SCORED_METHOD, *THETA_ESTIMATE, *SCORING, *SPLIT, BOOTSTRAP, BLOCK_STEPS)
RUN: Group = (OVERWRITE, *READING, ELEVATION, *FIT, *CORRECTION, *SCORING)

# Diagnosing

DIAGNOSIS_PREFILTER = Option(
    "prefilter", "arma-garch", "arma-garch, or none to test copulas on the rain."
)
DIAGNOSIS_CRITERION = Option(
    "criterion", CRITERION.default, "What picks the best order and family: aic or bic."
)
# 19 replicates are the fewest that can give a p-value of 0.05.
REPLICATES = count("bootstrap", 199, "The replicates behind each p-value.", 19)
DIAGNOSIS_SEED = count("seed", 0, "Chooses the replicates.", 0)
DIAGNOSIS: Group = (
    *(WET_THRESHOLD, QC, NEIGHBOURS, MIN_PAIRS),
    *(DIAGNOSIS_PREFILTER, DIAGNOSIS_CRITERION, REPLICATES, DIAGNOSIS_SEED),
)

# Scoring at thresholds

TRUTH = Option("truth", None, "A grid as the truth, instead of gauges.", metavar="GRID")
SKILL_THRESHOLDS = Option(
    "thresholds", None, "In mm per step; else the cube's.", type=float, example="0.1,1,5"
)
CLIMATOLOGY = Option(
    "climatology",
    None,
    "The probabilities that Brier skill is measured against; else the observed frequencies.",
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
    "corrected", None, "What correct wrote with that model; else it is made.", metavar="STORE"
)
PREDICTIONS = Option(
    "validation", None, "The predictions.nc of validate; else it is made.", metavar="FILE"
)
STATION = Option(
    "station", None, "A gauge to show in detail; else three. Repeatable.", repeatable=True
)
REPORT: Group = (CORRECTED, PREDICTIONS, STATION)
EXPORT_VARIABLE = Option(
    "variable", None, "What to write; else the rain, or a model's largest theta."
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
    "name_column", None, "The column that names the areas; else one such as name or id."
)
LAYER = Option("layer", None, "The layer of the areas, where the file has several.")
AREAS_CRS = Option(
    "areas_crs", None, "The areas' CRS, such as EPSG:25832, where the file has none."
)
AREAL_QUANTILES = Option(
    "quantiles",
    None,
    "Of an ensemble: quantiles of the areal mean; else each member's.",
    type=float,
    limits=(0, 1),
    example="0.05,0.5,0.95",
)
AREAL_COVERAGE = Option(
    "min_coverage", 0.0, "The share of an area that its mean needs.", type=float, limits=(0, 1)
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
ARCHIVE_SEED = seed("Chooses the weather and the gauges.")
DEMO: Group = (SHAPE, STEPS, ARCHIVE_SEED)

# The cluster

SCHEDULER = Option(
    "scheduler", None, "Join this Dask scheduler, and start no cluster.", metavar="ADDRESS"
)
WORKERS = count(
    "workers", None, "Local worker processes; else one a core, or threads for a small job.", 1
)
MEMORY_LIMIT = Option(
    "memory_limit", None, "Memory for each local worker, such as 4GiB.", metavar="SIZE"
)
CLUSTER: Group = (SCHEDULER, WORKERS, MEMORY_LIMIT)
