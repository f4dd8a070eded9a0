"""Units of rain and coordinate reference systems, as files and people spell them."""

import functools
import re
from datetime import timedelta
from typing import Any, NamedTuple

import pyproj

from radcop_dask.errors import Hint, RadcopError

# Above this lie infinity and NetCDF's default fill value, which files need not declare.
LARGEST_VALUE = 1e30

_MILLIMETRES = {
    r"mm|millimet(?:er|re)s?|(?:kg|l) ?(?:m-2|/m2)": 1.0,
    r"cm|centimet(?:er|re)s?": 10.0,
    r"m|met(?:er|re)s?": 1000.0,
    r"in|inch|inches": 25.4,
}
_SECONDS = {
    r"s|secs?|seconds?": 1,
    r"mins?|minutes?": 60,
    r"h|hrs?|hours?": 3600,
    r"d|days?": 86_400,
}
# A factor before the unit, as in "0.1 mm", "1e-2 mm" and "1/10 mm".
_FACTOR = re.compile(r"\s*(?:1/(10+)|(0?[.,]0*[1-9]\d*|1e-\d\d?))[ *]*(?=[a-z])")


class Units(NamedTuple):
    """So many millimetres, either per step (a depth) or per so many seconds (a rate)."""

    millimetres: float
    seconds: int | None = None

    def factor(self, step: timedelta) -> float:
        """Return the factor that turns values into mm per step."""
        return self.millimetres * (step.total_seconds() / self.seconds if self.seconds else 1)


@functools.lru_cache(maxsize=1024)
def find_units(text: str) -> Units | None:
    """Read a spelling of a depth or a rate; None if it is neither."""
    if stated := _FACTOR.match(text.lower()):
        factor = 1 / int(stated[1]) if stated[1] else float(stated[2].replace(",", "."))
        plain = find_units(text[stated.end() :])
        return plain and Units(plain.millimetres * factor, plain.seconds)
    text = re.sub(r"\*\*|[\^{}]", "", text.lower().translate(str.maketrans("⁻¹²·", "-12 ")))
    text = re.sub(r" ?/ ?| per ", "/", re.sub(r"[\s.*_]+", " ", text)).strip()
    text = re.sub(r"^mmp?(?=hr?$)", "mm/", text)
    for depth, millimetres in _MILLIMETRES.items():
        if re.fullmatch(depth, text):
            return Units(millimetres)
        for period, seconds in _SECONDS.items():
            rate = rf"(?:{depth})(?:/([1-9]\d*)? ?(?:{period})| ?(?:{period})-1| (?:{period}))"
            if match := re.fullmatch(rate, text):
                return Units(millimetres, seconds * int(match[1] or 1))
    return None


def has_factor(text: str) -> bool:
    """Tell units that begin with a factor, such as "0.1 mm"."""
    return _FACTOR.match(text.lower()) is not None


def describe_units(units: Units) -> str:
    """Spell units for a reader."""
    names = {1: "mm", 10: "cm", 1000: "m", 25.4: "inches", 0.254: "0.01 inches"}
    depth = names.get(round(units.millimetres, 6), f"{units.millimetres:g} mm")
    periods = {None: "step", 1: "second", 60: "minute", 3600: "hour", 86_400: "day"}
    return f"{depth} per {periods.get(units.seconds, f'{units.seconds} s')}"


def is_of_rain(units: object) -> bool:
    """Tell a depth or a rate. Metres are far more often a height."""
    return find_units(str(units)) not in (None, (1000, None))


def parse_units(text: object, name: str, kind: str) -> Units:
    """Read the units of the source `name`, whose `kind` is "radar" or "gauge"."""
    option = Hint(f"{kind}_units")
    cure = "; set ", option, " to a depth per step such as mm, or a rate such as mm/h"
    if text is None or not str(text).strip():
        raise RadcopError(f"{name} does not state its units", *cure)
    if (units := find_units(str(text))) is None:
        raise RadcopError(f"the units {text!r} for {name} are not known", *cure)
    return units


def parse_crs(crs: Any, option: str = "crs") -> pyproj.CRS | None:
    """Read a CRS that a user states, if any. `option` is the keyword that it was given as."""
    try:
        return None if crs is None else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise RadcopError(
            f"the CRS {crs!r} is not known; give ",
            Hint(option),
            " an EPSG code such as EPSG:25832, a PROJ string or WKT",
        ) from error
