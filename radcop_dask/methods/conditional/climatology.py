"""The radar climatology: the mean square root of each cell's radar rain over the whole record.

A cell behind a mountain reads less than the gauges' cells around it at every step. That is a bias
of the radar and no sign of less rain, so it is taken out before the regression compares the two.
A cell is "blind" if it is wet a tenth as often as the gauges near it. Quality control finds those.
"""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from radcop_dask.engine.indexes import positions_in
from radcop_dask.methods.conditional.kriging import RAIN, Candidates, Network
from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.preprocess.first_pass import FirstPass
from radcop_dask.preprocess.sums import SQRT_SUM, SQRT_UNIT, box_mean

_NO_ADJUSTMENT = 100.0  # A tolerance beyond any log ratio that is used.
_TOLERANCE_FACTOR = 1.5
_FEWEST_WET_STEPS = 15
_MOST_RATIO = 100.0
# In mean wet values: the most that one value adds to a gauge's total, and the total's prior.
_MOST_SCALED_RAIN, _PRIOR_VALUES = 15.0, 10.0


class RadarClimatology(NamedTuple):
    """The map, NaN where a cell has too few values, and the cells that miss nearly all rain."""

    mean_sqrt: xr.DataArray
    blind: Mask

    @classmethod
    def of(cls, radar: xr.DataArray, first_pass: FirstPass, blind: Mask) -> Self:
        """Take the map from the sums of the first pass over the radar."""
        mean_sqrt = (first_pass.per_step(SQRT_SUM) / SQRT_UNIT).astype(np.float32)
        attrs = {"long_name": "mean square root of the radar's rain in mm", "units": "1"}
        coords = {name: radar[name].variable for name in ("y", "x", "spatial_ref")}
        return cls(xr.DataArray(mean_sqrt, coords, ("y", "x"), attrs=attrs), blind)

    def variables(self) -> dict[str, xr.Variable]:
        """Label both maps for the model."""
        attrs = {"long_name": "1 where the radar misses nearly all rain"}
        variables = {
            "radar_sight": self.mean_sqrt.variable.copy(deep=False),
            "radar_blind": xr.Variable(("y", "x"), self.blind.astype(np.int8), attrs),
        }
        for variable in variables.values():
            variable.encoding = {"grid_mapping": "spatial_ref"}
        return variables

    @classmethod
    def read(cls, model: xr.Dataset, *, qc: bool) -> Self:
        """Read both maps from a model. Without `qc`, no cell counts as blind."""
        return cls(model["radar_sight"], model["radar_blind"].values.astype(bool) & qc)

    def of_cells_and_boxes(self) -> Floats:
        """Return `(y, x, 2)`. A blind cell gets NaN, since its radar is not used."""
        mean_sqrt = self.mean_sqrt.values
        both = np.stack([mean_sqrt, np.sqrt(box_mean(mean_sqrt[None] ** 2)[0])], axis=-1)
        both[self.blind] = np.nan
        return both

    def at(self, y: Floats, x: Floats) -> Floats:
        """Return that as `(cell, 2)`, for the cells with these centres."""
        return self.of_cells_and_boxes()[self.indices(y, x)]

    def is_blind(self, y: Floats, x: Floats) -> Mask:
        """Tell which of the cells with these centres are blind."""
        return self.blind[self.indices(y, x)]

    def indices(self, y: Floats, x: Floats) -> tuple[Integers, Integers]:
        """Return the rows and columns of the cells with these centres."""
        return positions_in(self.mean_sqrt["y"], y), positions_in(self.mean_sqrt["x"], x)


def kriged_climatology(climatology: Floats, network: Network, candidates: Candidates) -> Floats:
    """Krige the gauges' climatology, as `RadarClimatology.at` returns it, to other places."""
    values = np.zeros((1, len(climatology), 4), np.float32)
    values[0, :, RAIN] = climatology[:, 0]
    return network.krige(values, candidates)[0, :, RAIN]


def bias_ratio(of_cells: Floats, of_gauges: Floats, tolerance: float) -> Floats:
    """Return `(cell, 2)`: the gauges' kriged climatology over that of each cell and of its box.

    It is above 1 where the radar reads too little. The ratio is shrunk towards 1 by the
    `tolerance`.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.clip(of_gauges[:, None] / of_cells, 1 / _MOST_RATIO, _MOST_RATIO)
    ratio[np.isnan(ratio) | (of_gauges == 0)[:, None]] = 1
    # A ratio within the tolerance becomes 1, and one far beyond it hardly changes.
    exponent = 1 - tolerance**2 / np.maximum(np.log(ratio) ** 2, tolerance**2)
    return (ratio**exponent).astype(np.float32)


def gauge_climate(rain: Floats, box: Floats, scales: tuple[float, float]) -> Floats:
    """Return `(gauge, 2)`: how each gauge differs from the network, in logs of square roots.

    The first column compares its rain with that of all gauges at the same steps, and the second
    its ratio to the radar with theirs. Both are shrunk towards 0 on a short record.
    """
    is_paired = ~np.isnan(rain + box)
    rain, box = (
        np.where(is_paired, np.minimum(series / scale, _MOST_SCALED_RAIN), 0)
        for series, scale in zip((rain, box), scales, strict=True)
    )
    of_all = rain.sum(axis=1, keepdims=True) / np.maximum(is_paired.sum(axis=1, keepdims=True), 1)
    own, usual, radar = (each.sum(axis=0, dtype=float) for each in (rain, is_paired * of_all, box))
    expected = np.stack([usual, radar * own.sum() / max(radar.sum(), 1)], axis=1)
    climate = np.log((own[:, None] + _PRIOR_VALUES) / (expected + _PRIOR_VALUES)) / 2
    climate[~is_paired.any(axis=0)] = np.nan
    return climate.astype(np.float32)


def bias_tolerance(wet_steps: float) -> float:
    """Return the sampling noise of the log bias ratio, on a record with so many wet steps."""
    return _TOLERANCE_FACTOR / wet_steps**0.5 if wet_steps >= _FEWEST_WET_STEPS else _NO_ADJUSTMENT
