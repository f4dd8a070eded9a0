"""Heights above sea level as gauge lists and rasters write them: their names, units and codes."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

# A little beyond the shore of the Dead Sea, and the summit of Everest.
LOWEST_LAND_METRES, HIGHEST_LAND_METRES = -500, 9000

_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -32767, -32768, -99999)
_CODES_ABOVE = (9999, 9999.9, 32767, 65535, 99999)
_METRES = {
    r"m|met(er|re|ro)s?|gpm": 1.0,
    r"(us ?(survey )?|international )?(ft|feet|foot)( ?us)?": 0.3048,
    r"km|kilomet(er|re)s?": 1000.0,
    r"dm|decimet(er|re)s?": 0.1,
    r"cm|centimet(er|re)s?": 0.01,
}
_SEA_LEVEL = re.compile(
    r"(above |ue?(ber)? ?)?((mean )?sea level|a ?s ?l|a? ?m ?s ?l|s ?n ?m|nh?n|nap|ngf|aod|ahd"
    r"|navd ?88|egm ?\d+)$|ue?(ber)? ?(m|meer|a)$|over havet$|o ?h$"
)
_NAME = re.compile(
    r"((stations?|stn|site|gauge|ground|surface|terrain) ?)?"
    r"(?:(?P<plain>elevation|elevacion|elev|altitude|altitud|alti|alt|cota|(see|gelae?nde)hoe?he"
    r"|orography|dem)|height|hgt|hoe?he|hoogte|hojd|altura|z)\b ?(in |en |i )?"
)


class HeightName(NamedTuple):
    """What a name says: the metres in its unit, and whether it surely counts from sea level."""

    metres: float
    is_certain: bool


def read_name(name: str) -> HeightName | None:
    """Read a name such as "Altitude (ft)"; None for others, such as "height above ground"."""
    words = _words(name)
    if not (match := _NAME.match(words)):
        return HeightName(1.0, True) if words in ("masl", "mamsl", "msnm") else None
    rest = words[match.end() :]
    if (metres := metres_in(rest)) is None:
        return None
    is_of_place = match[1] and not match[1].startswith("gauge")
    return HeightName(metres, bool(match["plain"] or is_of_place or _SEA_LEVEL.search(rest)))


def metres_in(units: str) -> float | None:
    """Return the length of a unit such as "m a.s.l."; 1 if none is stated, None if it is none."""
    unit = _SEA_LEVEL.sub("", _words(units)).strip()
    if unit in ("", "unknown", "unspecified"):
        return 1.0
    return next((size for spelled, size in _METRES.items() if re.fullmatch(spelled, unit)), None)


def metres_in_name(name: str) -> float:
    """Return the length of the last unit among the words of any name, or else 1."""
    sizes = (metres_in(word) for word in _words(name).split()[::-1])
    return next((size for size in sizes if size), 1.0)


def is_code(values: NDArray[np.floating]) -> NDArray[np.bool_]:
    """Mark the numbers that files use for a missing height, also without declaring them."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array([*_CODES, *_CODES_ABOVE], np.float32))


def on_land(values: ArrayLike, metres: float = 1.0) -> NDArray[np.float64]:
    """Convert heights to metres, with NaN for codes and for heights that no land has."""
    stated = np.asarray(values, np.float64)
    is_possible = (stated >= LOWEST_LAND_METRES / metres) & (stated <= HIGHEST_LAND_METRES / metres)
    return np.where(is_possible & ~is_code(stated), stated, np.nan) * metres


def _words(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text[:200].casefold())
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", bare))
