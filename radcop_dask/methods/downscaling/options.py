"""Checks of the options of downscaling, which need no data."""

from collections.abc import Iterable

from radcop_dask.methods.options import check_choice, check_count, check_range
from radcop_dask.stats.copulas import COPULAS
from radcop_dask.stats.downscaling.scales import EMPIRICAL

LARGEST_FACTOR = 128  # A block's halo grows with the factor.
MOST_MEMBERS = 10_000


def check_fit(factor: int, copula: str) -> None:
    """Refuse impossible options of `fit_downscaling`."""
    check_count("factor", factor, 2, LARGEST_FACTOR)
    check_choice("copula", copula, [EMPIRICAL, *COPULAS])


def check_draws(members: int | None, seed: int) -> None:
    """Refuse an impossible ensemble."""
    if members is not None:
        check_count("members", members, 1, MOST_MEMBERS)
    check_count("seed", seed, 0)


def sorted_quantiles(quantiles: Iterable[float] | None) -> list[float]:
    """Refuse anything but probabilities, and return them in order."""
    levels = _as_list(quantiles)
    for level in levels:
        check_range("quantiles", level, 0.0001, 0.9999)
    return sorted(set(map(float, levels)))


def sorted_lags(lags: Iterable[int]) -> list[int]:
    """Refuse anything but counts of steps, and return them in order."""
    counts = _as_list(lags)
    for count in counts:
        check_count("lags", count, 0)
    return sorted(set(map(int, counts)))


def _as_list(given: Iterable[float] | float | None) -> list[float]:
    return [] if given is None else list(given) if isinstance(given, Iterable) else [given]
