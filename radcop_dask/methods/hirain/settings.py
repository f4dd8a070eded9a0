"""HIRAIN's options, checked."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from radcop_dask.errors import RadcopError
from radcop_dask.methods.options import check_choice, check_count, check_range, check_seed
from radcop_dask.stats.hirain.posterior import Schedule
from radcop_dask.stats.hirain.priors import Priors, thesis_priors

THRESHOLDS = (0.1, 0.5, 1.0, 2.5, 5.0, 7.0, 10.0)
PROBABILITY_CUT = 0.4

_LEAST_BURN_IN = 100
_LEAST_KEPT = 100
_LEAST_DRAWS = 10
_MOST_THRESHOLDS = 100


@dataclass(frozen=True)
class Settings:
    """What decides a step's result, besides its data. A prior of None is the thesis's."""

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
        check_choice("occurrence", self.occurrence, ("thr", "bns"))
        check_range("probability_cut", self.probability_cut, 0.01, 0.99)
        check_count("min_wet_gauges", self.min_wet_gauges, 1)
        check_seed(self.seed)
        check_count("members", self.members, 1)
        check_count("burn_in", self.burn_in, _LEAST_BURN_IN)
        check_count("thinning", self.thinning, 1)
        kept = max(_LEAST_KEPT + self.thinning - 1, _LEAST_DRAWS * self.thinning)
        check_count("iterations", self.iterations, self.burn_in + kept)
        if self.members > self.schedule.draws:
            raise RadcopError(
                f"{self.members} members need as many draws, and the chain gives "
                f"{self.schedule.draws}; raise iterations (--iterations) or lower thinning "
                "(--thinning)"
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
            "thresholds (--thresholds) must be rising depths above 0 in mm per step, such as "
            f"0.1,1,5, not {thresholds!r}"
        )
    return found


def read_prior(name: str, prior: Sequence[float] | None, parts: str) -> tuple[float, ...] | None:
    """Return the two numbers of a prior, whose meaning is `parts`, or refuse."""
    if prior is None:
        return None
    found = read_numbers(prior)
    if len(found) != 2 or not (1 <= found[0] <= 1e4 and 0.01 <= found[1] <= 1e4 * found[0]):
        raise RadcopError(
            f"{name} (--{name.replace('_', '-')}) must be two numbers, {parts}: the first from 1 "
            f"to 10000, the second from 0.01 to 10000 times the first, not {prior!r}"
        )
    return found


def read_numbers(numbers: object) -> tuple[float, ...]:
    """Return one or several finite numbers as a tuple, and anything else as an empty one."""
    try:
        found = np.array(numbers, float, ndmin=1)
    except (TypeError, ValueError):
        return ()
    return tuple(found.tolist()) if found.ndim == 1 and np.isfinite(found).all() else ()
