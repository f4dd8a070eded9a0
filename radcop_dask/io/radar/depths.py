"""From a file's values to millimetres per step."""

import functools
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.options import ZR_RELATIONS, Options
from radcop_dask.io.units import LARGEST_VALUE, Units, is_of_rain, parse_units

DBZ = "dBZ"

# Scales of reflectivity begin at about -32 dBZ, which stands for no echo. Far below are markers.
_NO_ECHO_DBZ = -30
_FARTHEST_DBZ = 100


class Conversion(NamedTuple):
    """Values times `scale` are in `units`, or in dBZ if there is a Z-R relation."""

    units: Units
    scale: float = 1.0
    zr: tuple[float, float] | None = None
    highest: float = LARGEST_VALUE

    def to_depths(self, block: NDArray[Any], step: int) -> NDArray[np.float32]:
        """Convert, and blank impossible values. A clean float32 block in mm is not even copied."""
        factor = self.units.factor(timedelta(seconds=step))
        if self.zr:
            dbz = np.where(block > np.float32(self.highest), np.nan, block) * self.scale
            return (_rain_rate(dbz, *self.zr) * factor).astype(np.float32, copy=False)
        factor *= self.scale
        low, high = (extreme.reduce(block, None, initial=0) for extreme in (np.fmin, np.fmax))
        if low < 0 or float(high) > self.highest:
            block = np.where((block < 0) | (block > np.float32(self.highest)), np.nan, block)
        return (block if factor == 1 else block * factor).astype(np.float32, copy=False)


IN_MILLIMETRES = Conversion(Units(1.0))


def conversion_for(stated_units: object, name: str, options: Options) -> Conversion:
    """Return the conversion for the units that a file states, unless the options replace them."""
    units = options.units or stated_units
    if not _is_dbz(units):
        return _shared(parse_units(units, name, "radar"), options.scale, None)
    if options.zr is None:
        raise RadcopError(
            f"{name} is reflectivity in dBZ; set zr (--zr) to {', '.join(ZR_RELATIONS)} or a,b"
        )
    return _shared(Units(1.0, 3600), options.scale, options.zr)


def is_rain(units: object) -> bool:
    """Tell units of rain or of reflectivity."""
    return _is_dbz(units) or is_of_rain(units)


# Thousands of files then hold one object.
_shared = functools.lru_cache(maxsize=32)(Conversion)


def _is_dbz(units: object) -> bool:
    return str(units).strip().lower() == DBZ.lower()


def _rain_rate(dbz: NDArray[Any], a: float, b: float) -> NDArray[np.floating]:
    is_marker = np.abs(dbz) > _FARTHEST_DBZ
    rate = (10 ** (np.where(is_marker, np.nan, dbz) / 10) / a) ** (1 / b)
    rate[((dbz <= _NO_ECHO_DBZ) & ~is_marker) | (dbz == -np.inf)] = 0
    return rate
