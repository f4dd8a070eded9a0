"""HIRAIN's checked settings, and the layout of the cube that follows from them.

The names of the settings and variables and the numbers of the flags are stored, so they must not
change.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntFlag
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from radcop_dask.errors import Hint, RadcopError
from radcop_dask.methods.hirain import options
from radcop_dask.methods.hirain.priors import Priors, thesis_priors
from radcop_dask.methods.hirain.sampler import Schedule
from radcop_dask.numerics.arrays import Numbers
from radcop_dask.options import SEED, Group, check_all

_LEAST_KEPT = 100
_LEAST_DRAWS = 10
_MOST_THRESHOLDS = 100
_CHECKED_OPTIONS: Group = (
    *(options.OCCURRENCE, options.PROBABILITY_CUT, options.MIN_WET_GAUGES, SEED),
    *(options.MEMBERS, options.BURN_IN, options.THINNING),
)

_MISSING_CLASS = -1
_NAN = np.float32(np.nan)
_MAPS = ("time", "y", "x")
_FITS = ("threshold", "time")
_DIAGNOSTICS = {
    "field_acceptance": "share of the field's Langevin moves that were accepted",
    "range_acceptance": "share of the range's moves that were accepted",
    "geweke_passed": "share of the series that pass Geweke's test",
    "stationarity_passed": "share of the series that pass Heidelberger and Welch's first test",
    "half_width_passed": "share of the series that pass Heidelberger and Welch's second test",
    "effective_sample_size": "least effective sample size of the series",
    "variance": "posterior mean of the latent field's variance",
}


@dataclass(frozen=True)
class Settings:
    """What determines a step's result besides its data. A prior of None is the thesis's."""

    members: int
    thresholds: tuple[float, ...]
    occurrence: str
    probability_cut: float
    member_probability: bool
    min_wet_gauges: int
    variance_prior: tuple[float, ...] | None
    range_prior: tuple[float, ...] | None
    iterations: int
    burn_in: int
    thinning: int
    seed: int

    def __post_init__(self) -> None:
        check_all(vars(self), _CHECKED_OPTIONS)
        kept = max(_LEAST_KEPT + self.thinning - 1, _LEAST_DRAWS * self.thinning)
        replace(options.ITERATIONS, limits=(self.burn_in + kept, math.inf)).check(self.iterations)
        if self.members > self.schedule.draws:
            raise RadcopError(
                f"{self.members} members need as many draws, and the chain gives "
                f"{self.schedule.draws}; ",
                *("raise ", options.ITERATIONS, " or lower ", options.THINNING),
            )

    @property
    def schedule(self) -> Schedule:
        """The length of each chain."""
        return Schedule(self.iterations, self.burn_in, self.thinning)

    def priors(self, month: int) -> Priors:
        """Return the priors of a step."""
        thesis = thesis_priors(month)
        return Priors(*(self.variance_prior or thesis[:2]), *(self.range_prior or thesis[2:]))


def read_thresholds(thresholds: float | Sequence[float]) -> tuple[float, ...]:
    """Return rising depths in mm, or refuse."""
    found = read_numbers(thresholds)
    if not 0 < len(found) <= _MOST_THRESHOLDS or (np.diff(found, prepend=0) <= 0).any():
        raise RadcopError(
            options.THRESHOLDS,
            f" must be rising depths above 0 in mm per step, such as 0.1,1,5, not {thresholds!r}",
        )
    return found


def read_prior(
    option: Hint, prior: Sequence[float] | None, meaning: str
) -> tuple[float, ...] | None:
    """Return the two numbers of a prior, or refuse."""
    if prior is None:
        return None
    found = read_numbers(prior)
    if len(found) != 2 or not (1 <= found[0] <= 1e4 and 0.01 <= found[1] <= 1e4 * found[0]):
        raise RadcopError(
            option,
            f" must be two numbers, {meaning}: the first from 1 to 10000, the second from 0.01 to "
            f"10000 times the first, not {prior!r}",
        )
    return found


def read_numbers(numbers: object) -> tuple[float, ...]:
    """Return one or several finite numbers as a tuple, and anything else as an empty one."""
    try:
        found = np.array(numbers, float, ndmin=1)
    except (TypeError, ValueError):
        return ()
    return tuple(found.tolist()) if found.ndim == 1 and np.isfinite(found).all() else ()


class FitFlag(IntFlag):
    """The fallbacks and failures of the fit of one threshold at one step."""

    NO_GAUGES = 1
    NO_WET_GAUGE = 2
    TOO_FEW_WET_GAUGES = 4
    ALL_GAUGES_WET = 8
    COVARIATE_SEPARATES = 16
    COVARIATE_MISSING = 32
    COVARIATE_UNUSABLE = 64
    NOT_CONVERGED = 128
    CLASS_WITHOUT_GAUGE = 256
    GAUGES_POOLED = 512


class Variable(NamedTuple):
    """A variable's dimensions, its value until a step sets one, and its CF attributes."""

    dims: tuple[str, ...]
    fill_value: np.generic
    attrs: dict[str, Any]


def cube_layout(
    thresholds: Sequence[float], *, has_covariates: bool, has_member_probability: bool
) -> dict[str, Variable]:
    """Return the cube's variables by name."""
    limits = [f"{threshold:g}" for threshold in thresholds]
    between = [f"{lower}_to_{upper}_mm" for lower, upper in pairwise(limits)]
    classes = ["missing", f"below_{limits[0]}_mm", *between, f"from_{limits[-1]}_mm"]
    layout = {
        "probability": _float_variable(
            ("threshold", *_MAPS), "probability of reaching the threshold"
        ),
        "precipitation": _float_variable(
            ("member", *_MAPS),
            "rainfall simulated from gauges",
            units="mm",
            standard_name="lwe_thickness_of_precipitation_amount",
            cell_methods="time: sum",
        ),
        "rain_class": Variable(
            ("member", *_MAPS),
            np.int8(_MISSING_CLASS),
            {
                "long_name": "number of thresholds reached",
                "flag_values": list(range(_MISSING_CLASS, len(thresholds) + 1)),
                "flag_meanings": " ".join(classes),
            },
        ),
        "fit_flag": Variable(
            _FITS,
            np.uint16(0),
            {
                "long_name": "fallbacks and failures of the fit",
                "flag_masks": [flag.value for flag in FitFlag],
                "flag_meanings": " ".join(name.lower() for name in FitFlag.__members__),
            },
        ),
        "reporting_gauges": Variable(("time",), np.int32(0), {"long_name": "gauges with a value"}),
        "wet_gauges": Variable(_FITS, np.int32(0), {"long_name": "gauges at or above threshold"}),
        "range": _float_variable(_FITS, "posterior mean of the latent field's range", units="km"),
        **{name: _float_variable(_FITS, meaning) for name, meaning in _DIAGNOSTICS.items()},
    }
    if has_covariates:
        layout["coefficient"] = _float_variable(
            ("covariate", *_FITS), "posterior mean of the logit's change per standard deviation"
        )
        layout["covariate_missing"] = Variable(
            _MAPS, np.uint8(0), {"long_name": "number of covariates without a value"}
        )
    if has_member_probability:
        layout["member_probability"] = _float_variable(
            ("member", "threshold", *_MAPS), "a member's own probability of reaching the threshold"
        )
    return layout


def _float_variable(
    dims: tuple[str, ...], meaning: str, units: str = "1", **attrs: str
) -> Variable:
    return Variable(dims, _NAN, {"long_name": meaning, "units": units, **attrs})


def allocate_block(layout: Mapping[str, Variable], sizes: Mapping[str, int]) -> dict[str, Numbers]:
    """Return the arrays of a block of steps, set to their fill values."""
    return {
        name: np.full([sizes[dim] for dim in variable.dims], variable.fill_value)
        for name, variable in layout.items()
    }


def step_views(
    layout: Mapping[str, Variable], block: Mapping[str, Numbers], step: int
) -> dict[str, Numbers]:
    """Return views of a block's step, with the cells of a map on one axis."""
    views = {}
    for name, array in block.items():
        axis = layout[name].dims.index("time")
        flat = array.reshape(*array.shape[:-2], -1) if "x" in layout[name].dims else array
        views[name] = np.moveaxis(flat, axis, 0)[step, ...]
    return views
