"""What the conditional method fits, and how the model stores it."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.conditional.link import LOCATION_PRIOR, SPREAD_PRIOR, Link

_TERMS = [*LOCATION_PRIOR, *SPREAD_PRIOR]
_SCALARS = [*Link._fields[1:], "spacing"]

VARIABLES = ("conditional", "gauge_nugget", "radar_sight", "radar_blind")


class Conditional(NamedTuple):
    """The link, the usual distance between gauges in km, and each gauge's nugget."""

    link: Link
    spacing: float
    nugget: Floats

    def variables(self) -> dict[str, xr.Variable]:
        """Label the parameters for the model."""
        values = np.array([*self.link.coefficients, *self.link[1:], self.spacing])
        nugget = {"long_name": "error variance of the gauge, in sills", "units": "1"}
        return {
            "conditional": xr.Variable("term", values, {"long_name": "the conditional method"}),
            "term": xr.Variable("term", np.array(_TERMS + _SCALARS, object)),
            "gauge_nugget": xr.Variable("station", self.nugget, nugget),
        }

    @classmethod
    def read(cls, model: xr.Dataset) -> Self:
        """Undo `variables`."""
        named = model["conditional"].to_series()
        *scalars, spacing = named[_SCALARS].tolist()
        link = Link(np.array(named[_TERMS]), *scalars)
        return cls(link, spacing, model["gauge_nugget"].values)
