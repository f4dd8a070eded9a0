"""How much each cell sees over a whole record: the mean root of its radar rain.

A cell behind a mountain sees less than the gauges' cells around it at every step. That is no sign
of less rain, and the link needs to tell the two apart.
"""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from radcop_dask.methods.conditional.kriging import RAIN, Candidates, Network
from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.preprocess.first_pass import FirstPass
from radcop_dask.preprocess.sums import ROOT_UNIT, ROOTS, box_mean

_NO_ADJUSTMENT = 100.0  # A tolerance beyond any log ratio that is used.
_CHANCE, _FEWEST_WET_STEPS = 1.5, 15
_MOST_RATIO = 100.0


class RadarClimatology(NamedTuple):
    """The map, with NaN where a cell has too few values, and the cells that are blind."""

    roots: xr.DataArray
    blind: Mask

    @classmethod
    def of(cls, radar: xr.DataArray, found: FirstPass, blind: Mask) -> Self:
        """Take the map from the radar's survey."""
        roots = (found.per_step(ROOTS) / ROOT_UNIT).astype(np.float32)
        attrs = {"long_name": "mean square root of the radar's rain in mm", "units": "1"}
        coords = {name: radar[name].variable for name in ("y", "x", "spatial_ref")}
        return cls(xr.DataArray(roots, coords, ("y", "x"), attrs=attrs), blind)

    def variables(self) -> dict[str, xr.Variable]:
        """Label both maps for the model."""
        attrs = {"long_name": "1 where the radar misses nearly all rain"}
        variables = {
            "radar_sight": self.roots.variable.copy(deep=False),
            "radar_blind": xr.Variable(("y", "x"), self.blind.astype(np.int8), attrs),
        }
        for variable in variables.values():
            variable.encoding = {"grid_mapping": "spatial_ref"}
        return variables

    @classmethod
    def read(cls, model: xr.Dataset, *, qc: bool) -> Self:
        """Undo `variables`. Without `qc`, no cell counts as blind."""
        return cls(model["radar_sight"], model["radar_blind"].values.astype(bool) & qc)

    def at(self, y: Floats, x: Floats) -> Floats:
        """Return what the cells with these centres see, and their 3 x 3 means: `(cell, 2)`.

        A blind cell gets NaN, since its radar is not used.
        """
        roots = self.roots.values
        both = np.stack([roots, np.sqrt(box_mean(roots[None] ** 2)[0])], axis=-1)
        both[self.blind] = np.nan
        return both[self._cells(y, x)]

    def is_blind(self, y: Floats, x: Floats) -> Mask:
        """Tell which of the cells with these centres are blind."""
        return self.blind[self._cells(y, x)]

    def _cells(self, y: Floats, x: Floats) -> tuple[Integers, Integers]:
        return self.roots.indexes["y"].get_indexer(y), self.roots.indexes["x"].get_indexer(x)


def kriged_climatology(climatology: Floats, network: Network, candidates: Candidates) -> Floats:
    """Krige what the gauges' cells see, given as `RadarClimatology.at` returns it, to other places."""
    values = np.zeros((1, len(climatology), 4), np.float32)
    values[0, :, RAIN] = climatology[:, 0]
    return network.krige(values, candidates)[0, :, RAIN]


def bias_ratio(own: Floats, of_gauges: Floats, tolerance: float) -> Floats:
    """Return how many times more the gauges see than cells and their means, beyond chance."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.clip(of_gauges[:, None] / own, 1 / _MOST_RATIO, _MOST_RATIO)
    ratio[np.isnan(ratio) | (of_gauges == 0)[:, None]] = 1
    # Nothing of a ratio within the tolerance is kept, and nearly all of one far beyond it.
    kept = 1 - tolerance**2 / np.maximum(np.log(ratio) ** 2, tolerance**2)
    return (ratio**kept).astype(np.float32)


def bias_tolerance(wet_steps: float) -> float:
    """Return the log ratio of sights that a record of this length shows by chance."""
    return _CHANCE / wet_steps**0.5 if wet_steps >= _FEWEST_WET_STEPS else _NO_ADJUSTMENT
