"""The options of `ensemble` and `validate_ensemble`."""

from radcop_dask.options import FOLDS, QC, WET_THRESHOLD, Group, Option, count, seed

MOST_MEMBERS = 10_000

MEMBERS = count(
    "members", None, "The number of fields for each step.", 1, MOST_MEMBERS, required=True
)
METHOD = Option(
    "method",
    "conditional",
    "conditional draws from the conditional method's distributions. gaussian and student perturb "
    "the radar, as in AghaKouchak et al. (2010).",
    choices=("conditional", "gaussian", "student"),
)
PARAMETERS = Option(
    "parameters",
    None,
    "Use the fitted parameters of this earlier ensemble, and fit none.",
    metavar="STORE",
)
SEED = seed("Fixes the random numbers of the members.")
DRAWING: Group = (MEMBERS, METHOD, PARAMETERS, SEED, WET_THRESHOLD, QC)

SCORED_MEMBERS = count("members", 100, "The number of members to score.", 1, MOST_MEMBERS)
SCORED_METHOD = Option(
    "method",
    None,
    "A method to score: conditional, gaussian or student. By default all. Repeatable.",
    repeatable=True,
)
SCORING: Group = (SCORED_MEMBERS, SCORED_METHOD, FOLDS, SEED, WET_THRESHOLD, QC)
