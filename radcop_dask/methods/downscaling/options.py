"""The options of `fit_downscaling`, `downscale` and `validate_downscaling`."""

import math
from dataclasses import replace

from radcop_dask import options
from radcop_dask.options import Group, Option, count, seed

LARGEST_FACTOR = 128  # A block's halo grows with the factor.
_MOST_MEMBERS = 10_000

FACTOR = count(
    "factor",
    None,
    "With --train: the number of fine cells along a coarse cell's side.",
    2,
    LARGEST_FACTOR,
)
COPULA = Option(
    "copula",
    "empirical",
    "The copula between coarse and fine rain: empirical, gumbel, frank, clayton, gaussian or "
    "student.",
)
FITTING: Group = (FACTOR, COPULA)

MEMBERS = count(
    "members", None, "The number of fields for each step. By default one.", 1, _MOST_MEMBERS
)
QUANTILES = replace(
    options.QUANTILES,
    help="Also write these quantiles of the fine amounts within each coarse cell.",
    example="0.5,0.9,0.99",
)
SEED = seed("Fixes the random numbers of the fields.")
FIELDS: Group = (MEMBERS, QUANTILES, SEED)

LAGS = Option(
    "lags",
    (0, 1, 2, 5, 10),
    "Also score the copula of the single map that lies this many steps earlier.",
    type=int,
    limits=(0, math.inf),
    example="0,1,5",
)
SCORED_SEED = seed("Fixes the random numbers of the field that is scored.")
SCORING: Group = (LAGS, SCORED_SEED)
