"""What every gauge format is read into, before units and steps are made alike."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from radcop_dask.errors import RadcopError
from radcop_dask.io.units import Units

Values = TypeVar("Values", pd.Series, pd.DataFrame)

_SAME_PLACE_DEGREES = 1e-4  # about 10 m


@dataclass(frozen=True)
class GaugeOptions:
    """What the user states about the gauge files."""

    units: str | None
    label: str | None
    timezone: str | None


@dataclass(frozen=True)
class Record:
    """One file's values (UTC stamps by station ids) and its positions (ids by lon and lat)."""

    name: str
    values: pd.DataFrame
    positions: pd.DataFrame | None
    units: Units
    label: str | None
    stated_step: pd.Timedelta | None = None


def without_repeats(values: Values, name: str) -> Values:
    """Sort by the index and merge repeated entries, which must agree."""
    if not values.index.has_duplicates:
        return values.sort_index()
    groups = values.groupby(level=list(range(values.index.nlevels)))
    highest = groups.max()
    if (differs := pd.DataFrame(groups.min() < highest).any(axis=1)).any():
        key = differs.idxmax()
        where = f"{key[0]} at station {key[1]!r}" if isinstance(key, tuple) else key
        raise RadcopError(
            f"{name} has different values for {where}; "
            "remove one, or set gauge_timezone (--gauge-timezone) if the times are local"
        )
    return highest


def one_position_each(positions: pd.DataFrame) -> pd.DataFrame:
    """Merge repeated positions, which must agree and be degrees."""
    positions = positions.dropna()
    lon, lat = positions["lon"], positions["lat"]
    if len(wrong := positions[~(lon.between(-180, 360) & lat.between(-90, 90))]):
        raise RadcopError(
            f"station {wrong.index[0]!r} lies at lon {wrong['lon'].iloc[0]:g}, "
            f"lat {wrong['lat'].iloc[0]:g}; give positions in degrees"
        )
    groups = positions.assign(lon=np.where(lon > 180, lon - 360, lon)).groupby(level=0)
    if (moved := (groups.max() - groups.min() > _SAME_PLACE_DEGREES).any(axis=1)).any():
        raise RadcopError(
            f"station {moved.idxmax()!r} has two positions; correct one, or use an id per site"
        )
    return groups.first()
