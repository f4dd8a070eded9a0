"""The options of `hirain`."""

from dataclasses import replace

from radcop_dask import options
from radcop_dask.options import BBOX, SEED, Group, Option, count, switch

GRID = Option(
    "grid", None, "A radar archive, NetCDF, Zarr or GeoTIFF with the cells.", required=True
)
CRS = replace(options.CRS, help="The grid's CRS, such as EPSG:3035, where the file has none.")
CELLS: Group = (GRID, CRS, BBOX)

COVARIATE = Option(
    "covariate", None, "A field on any grid and step, or static. Repeatable.", repeatable=True
)
COVARIATE_KIND = Option(
    "covariate_kind",
    None,
    "infrared, rain or other; else the units decide. Give this and the next three once for all "
    "covariates, or once for each with auto for the default.",
    choices=("infrared", "rain", "other"),
    repeatable=True,
)
COVARIATE_VARIABLE = Option(
    "covariate_variable", None, "The variable, where there are several.", repeatable=True
)
COVARIATE_LABEL = Option(
    "covariate_label", None, "Whether stamps are an interval's start or end.", repeatable=True
)
COVARIATE_FIRST_TIME = Option(
    "covariate_first_time", None, "The stamp of a GeoTIFF's first band.", repeatable=True
)
COVARIATES: Group = (
    COVARIATE,
    COVARIATE_KIND,
    COVARIATE_VARIABLE,
    COVARIATE_LABEL,
    COVARIATE_FIRST_TIME,
)

MEMBERS = count("members", 10, "How many fields to draw for each step.", 1)
THRESHOLDS = Option(
    "thresholds",
    (0.1, 0.5, 1.0, 2.5, 5.0, 7.0, 10.0),
    "The lower limits of the rain classes, in mm per step.",
    type=float,
    example="0.1,1,5",
)
OCCURRENCE = Option(
    "occurrence", "thr", "thr cuts the probability; bns draws each cell.", choices=("thr", "bns")
)
PROBABILITY_CUT = Option(
    "probability_cut",
    0.4,
    "The probability from which on thr has rain.",
    type=float,
    limits=(0.01, 0.99),
)
MEMBER_PROBABILITY = switch("member_probability", False, "Also write each member's probabilities.")
MIN_WET_GAUGES = count("min_wet_gauges", 3, "The gauges that must reach a threshold to fit it.", 1)
PRIORS = Option(
    "priors",
    "thesis",
    "thesis, or lorelogram to estimate them from the gauges.",
    choices=("thesis", "lorelogram"),
)
VARIANCE_PRIOR = Option(
    "variance_prior", None, "Degrees of freedom and scale.", type=float, example="100,10"
)
RANGE_PRIOR = Option("range_prior", None, "Shape, and scale in km.", type=float, example="7.1,2000")
ITERATIONS = count("iterations", 15_000, "The length of each chain, with its burn-in.", 1)
BURN_IN = count("burn_in", 5_000, "The iterations that tune the chain, and are dropped.", 100)
THINNING = count("thinning", 100, "The iterations between two draws.", 1)
QC = replace(options.QC, help="Leave out false gauge values.")
SIMULATION: Group = (
    *(MEMBERS, THRESHOLDS, OCCURRENCE, PROBABILITY_CUT, MEMBER_PROBABILITY, MIN_WET_GAUGES),
    *(PRIORS, VARIANCE_PRIOR, RANGE_PRIOR, ITERATIONS, BURN_IN, THINNING, SEED, QC),
)
