"""Checks of the options of downscaling, which need no data."""

from collections.abc import Iterable

from radcop_dask.methods.downscaling.scales import EMPIRICAL
from radcop_dask.methods.theta.copulas import COPULAS
from radcop_dask.options import MOST_MEMBERS, as_list, check_choice, check_count, check_seed

LARGEST_FACTOR = 128  # A block's halo grows with the factor.


def check_fit(factor: int, copula: str) -> None:
    """Refuse impossible options of `fit_downscaling`."""
    check_count("factor", factor, 2, LARGEST_FACTOR)
    check_choice("copula", copula, [EMPIRICAL, *COPULAS])


def check_draws(members: int | None, seed: int) -> None:
    """Refuse an impossible ensemble."""
    if members is not None:
        check_count("members", members, 1, MOST_MEMBERS)
    check_seed(seed)


def sorted_lags(lags: Iterable[int]) -> list[int]:
    """Refuse anything but counts of steps, and return them in order."""
    counts = as_list(lags)
    for count in counts:
        check_count("lags", count, 0)
    return sorted(set(map(int, counts)))
