"""The options of `ensemble` and `validate_ensemble`."""

from radcop_dask.options import FOLDS, QC, WET_THRESHOLD, Group, Option, count, seed

MOST_MEMBERS = 10_000

MEMBERS = count(
    "members", None, "The number of fields for each step.", 1, MOST_MEMBERS, required=True
)
METHOD = Option(
    "method",
    "conditional",
    "conditional, or the paper's gaussian or student.",
    choices=("conditional", "gaussian", "student"),
)
PARAMETERS = Option(
    "parameters", None, "An earlier ensemble, whose parameters to use.", metavar="STORE"
)
SEED = seed("Chooses the members.")
DRAWING: Group = (MEMBERS, METHOD, PARAMETERS, SEED, WET_THRESHOLD, QC)

SCORED_MEMBERS = count("members", 100, "The number of members to score.", 1, MOST_MEMBERS)
SCORED_METHOD = Option(
    "method", None, "conditional, gaussian or student; else all. Repeatable.", repeatable=True
)
SCORING: Group = (SCORED_MEMBERS, SCORED_METHOD, FOLDS, SEED, WET_THRESHOLD, QC)
