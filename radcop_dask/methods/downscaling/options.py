"""The options of `fit_downscaling`, `downscale` and `validate_downscaling`."""

import math
from dataclasses import replace

from radcop_dask import options
from radcop_dask.options import Group, Option, count, seed

LARGEST_FACTOR = 128  # A block's halo grows with the factor.
_MOST_MEMBERS = 10_000

FACTOR = count(
    "factor", None, "With --train: fine cells along a coarse cell's side.", 2, LARGEST_FACTOR
)
COPULA = Option("copula", "empirical", "empirical, gumbel, frank, clayton, gaussian or student.")
FITTING: Group = (FACTOR, COPULA)

MEMBERS = count("members", None, "The size of an ensemble; else one field.", 1, _MOST_MEMBERS)
QUANTILES = replace(
    options.QUANTILES, help="Quantiles within each coarse cell to write.", example="0.5,0.9,0.99"
)
SEED = seed("Chooses the fields.")
FIELDS: Group = (MEMBERS, QUANTILES, SEED)

LAGS = Option(
    "lags",
    (0, 1, 2, 5, 10),
    "Steps back to the map whose own copula is tried.",
    type=int,
    limits=(0, math.inf),
    example="0,1,5",
)
SCORED_SEED = seed("Chooses the field that is scored.")
SCORING: Group = (LAGS, SCORED_SEED)
