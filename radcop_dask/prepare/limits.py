"""The amounts that quality control goes by, in mm per step.

Heavy rain does not last, so each grows more slowly than the step.
"""

from typing import NamedTuple, Self

import pandas as pd
import xarray as xr

from radcop_dask.io.steps import step_of


class Limits(NamedTuple):
    """The limits for steps of so many hours."""

    hours: float

    @classmethod
    def of(cls, data: xr.DataArray) -> Self:
        """Return those for the step of radar or gauges."""
        return cls(step_of(data) / pd.Timedelta(hours=1))

    @property
    def impossible(self) -> float:
        """Just above the world records, from 38 mm in a minute to 4,936 mm in four days."""
        return 425 * self.hours**0.55

    @property
    def spike(self) -> float:
        """By how much a radar cell may exceed the largest of its neighbours."""
        return 25 * self.hours**0.5

    @property
    def high(self) -> float:
        """The gauge value above which something else must have seen rain too."""
        return 10 * max(self.hours, 1) ** 0.65

    @property
    def clear(self) -> float:
        """Rain that no working gauge nearby should miss for long."""
        return 0.5 * self.hours**0.5
