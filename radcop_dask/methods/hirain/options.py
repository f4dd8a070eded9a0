"""The options of `hirain`."""

from dataclasses import replace

from radcop_dask import options
from radcop_dask.options import BBOX, SEED, Group, Option, count, switch

GRID = Option(
    "grid",
    None,
    "A radar archive, NetCDF, Zarr or GeoTIFF whose cells the result shall have.",
    required=True,
)
CRS = replace(
    options.CRS,
    help="The grid's coordinate reference system, such as EPSG:3035. It replaces the file's.",
)
CELLS: Group = (GRID, CRS, BBOX)

COVARIATE = Option(
    "covariate",
    None,
    "A field that helps to tell where it rains, such as satellite images or terrain, on any grid "
    "and step. Repeatable.",
    repeatable=True,
)
COVARIATE_KIND = Option(
    "covariate_kind",
    None,
    "How a covariate is brought to the gauges' step: by its minimum (infrared), its sum (rain) or "
    "its mean (other). By default the units decide. Give this flag and the next three once for all "
    "covariates, or once for each with auto for the default.",
    choices=("infrared", "rain", "other"),
    repeatable=True,
)
COVARIATE_VARIABLE = Option(
    "covariate_variable",
    None,
    "The covariate's variable, where there are several.",
    repeatable=True,
)
COVARIATE_LABEL = Option(
    "covariate_label",
    None,
    "Whether the covariate's time stamps mark the start or the end of their interval.",
    repeatable=True,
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
    "occurrence",
    "thr",
    "With thr (thresholding), it rains where the probability reaches --probability-cut. With bns "
    "(Bernoulli sampling), each cell is drawn at random with that probability.",
    choices=("thr", "bns"),
)
PROBABILITY_CUT = Option(
    "probability_cut",
    0.4,
    "With --occurrence thr: the least probability at which a cell has rain.",
    type=float,
    limits=(0.01, 0.99),
)
MEMBER_PROBABILITY = switch("member_probability", False, "Also write each member's probabilities.")
MIN_WET_GAUGES = count(
    "min_wet_gauges", 3, "How many gauges must reach a threshold for it to be fitted.", 1
)
PRIORS = Option(
    "priors",
    "thesis",
    "thesis takes the priors of Pscheidt (2017) for hourly rain in Germany. lorelogram estimates "
    "them from the gauges.",
    choices=("thesis", "lorelogram"),
)
VARIANCE_PRIOR = Option(
    "variance_prior",
    None,
    "The prior of the field's variance: the degrees of freedom and the scale of a scaled inverse "
    "chi-squared distribution.",
    type=float,
    example="100,10",
)
RANGE_PRIOR = Option(
    "range_prior",
    None,
    "The prior of the field's range: the shape, and the scale in km, of an inverse gamma "
    "distribution.",
    type=float,
    example="7.1,2000",
)
ITERATIONS = count(
    "iterations", 15_000, "The length of each Markov chain, including its burn-in.", 1
)
BURN_IN = count(
    "burn_in",
    5_000,
    "The number of iterations at the start that tune the chain and are dropped.",
    100,
)
THINNING = count("thinning", 100, "The number of iterations between two draws that are kept.", 1)
QC = replace(options.QC, help="Leave out false gauge values.")
SIMULATION: Group = (
    *(MEMBERS, THRESHOLDS, OCCURRENCE, PROBABILITY_CUT, MEMBER_PROBABILITY, MIN_WET_GAUGES),
    *(PRIORS, VARIANCE_PRIOR, RANGE_PRIOR, ITERATIONS, BURN_IN, THINNING, SEED, QC),
)
