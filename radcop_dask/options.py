"""Checks of users' options, each with a message that names the flag."""

import math
import numbers
from collections.abc import Collection, Iterable
from typing import cast

import numpy as np

from radcop_dask.errors import RadcopError

MOST_MEMBERS = 10_000


def check_choice(
    name: str, value: object, choices: Collection[str], *, has_flag: bool = True
) -> None:
    """Refuse a value that is not among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise _refusal(name, value, f"one of {', '.join(choices)}", has_flag=has_flag)


def check_count(name: str, value: object, least: int, most: float = math.inf) -> None:
    """Refuse anything but a whole number within the given limits."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_whole and least <= cast(int, value) <= most):
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise _refusal(name, value, f"a whole number {limits}")


def check_range(name: str, value: object, least: float, most: float) -> None:
    """Refuse anything but a number within the given limits."""
    if not isinstance(value, numbers.Real) or not least <= float(value) <= most:
        raise _refusal(name, value, f"a number from {least:g} to {most:g}")


def check_switch(name: str, value: object) -> None:
    """Refuse anything but True and False."""
    if not isinstance(value, bool | np.bool_):
        raise _refusal(name, value, "True or False")


def check_seed(seed: object) -> None:
    """Refuse what cannot key random numbers."""
    check_count("seed", seed, 0, 2**64 - 1)


def sorted_numbers(
    name: str, given: float | Iterable[float] | None, least: float, most: float
) -> tuple[float, ...]:
    """Refuse anything but numbers within the given limits, and return each once, in order."""
    found = as_list(given)
    for number in found:
        check_range(name, number, least, most)
    return tuple(sorted({float(number) for number in found}))


def sorted_quantiles(quantiles: float | Iterable[float] | None) -> tuple[float, ...]:
    """Do the same for probabilities."""
    return sorted_numbers("quantiles", quantiles, 0.0001, 0.9999)


def as_list(given: float | Iterable[float] | None) -> list[float]:
    """Take none, one or several."""
    return [] if given is None else list(given) if isinstance(given, Iterable) else [given]


def _refusal(name: str, value: object, wanted: str, *, has_flag: bool = True) -> RadcopError:
    flag = f" (--{name.replace('_', '-')})" if has_flag else ""
    return RadcopError(f"{name}{flag} must be {wanted}, not {value!r}")
