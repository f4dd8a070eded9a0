"""The effect of height: a factor `exp(slope * (height - the kriged height of the near gauges))`.

The methods give a cell the rain of the gauges around it, which stand at other heights. The slope is
fitted to the ratios of each gauge's total and the total that the other gauges predict for it. It is
shrunk by its standard error, and further if it would add to the error of single steps.
"""

from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.engine.indexes import positions_in
from radcop_dask.io.terrain import Terrain
from radcop_dask.methods.conditional.kriging import Candidates, Network
from radcop_dask.methods.conditional.leave_one_out import GaugeSums
from radcop_dask.numerics.arrays import Floats
from radcop_dask.preprocess.geometry import cell_points, crs_of

FACTOR = "elevation_factor"


_FEWEST_GAUGES = 8
# A slope is dropped within the first number of standard errors, and kept whole beyond the second.
_STANDARD_ERRORS = 1.0, 2.0
# Adding so many typical wet values to both totals keeps the ratio of a dry site from dominating.
_PRIOR_VALUES = 1.0
_MOST_ADDED_ERROR = 0.002  # As a fraction of the sum of squared errors.
_CELLS_AT_ONCE = 2**15


class ElevationEffect(NamedTuple):
    """The slope per km of height, and the gauges that it is relative to.

    `heights` are in km. Height differences count only within the `limits` that the gauges have
    shown, since rain does not go on rising up to the summits.
    """

    slope: float
    limits: tuple[float, float]
    network: Network
    heights: Floats
    terrain: Terrain

    @classmethod
    def fit(cls, terrain: Terrain, stations: pd.Index, network: Network, sums: GaugeSums) -> Self:
        """Fit to the leave-one-out sums of these gauges. Those without a height do not count."""
        heights = terrain.gauges.reindex(stations).to_numpy() / 1000
        rise = _rise(heights, network, heights, network.candidates())
        is_known = ~np.isnan(heights) & (sums.predicted > 0)
        slope = _shrunk_slope(rise[is_known], *(each[is_known] for each in sums[:2]))
        for share in np.linspace(1, 0, 11):
            if sums.error(np.exp(share * slope * rise)) <= (1 + _MOST_ADDED_ERROR) * sums.error(
                1.0
            ):
                break
        limits = float(rise.min(initial=0)), float(rise.max(initial=0))
        return cls(float(share * slope), limits, network, heights, terrain)

    def factor(self, grid: xr.DataArray, y: Floats, x: Floats) -> Floats:
        """Return the factor in the grid's cells with these centres; 1 where no height is known."""
        factors = np.ones(len(y), np.float32)
        cells = positions_in(grid["y"], y), positions_in(grid["x"], x)
        heights = self.terrain.cells[cells] / 1000
        for start in range(0, len(y) if self.slope else 0, _CELLS_AT_ONCE):
            some = slice(start, start + _CELLS_AT_ONCE)
            candidates = self.network.candidates(cell_points(crs_of(grid), x[some], y[some]))
            rise = _rise(heights[some], self.network, self.heights, candidates)
            factors[some] = np.exp(self.slope * np.clip(rise, *self.limits))
        return factors

    def variables(self, grid: xr.DataArray) -> dict[str, xr.Variable]:
        """Label the factor of every cell, the slope and the heights for the model."""
        x, y = np.meshgrid(grid["x"].values, grid["y"].values)
        factors = self.factor(grid, y.ravel(), x.ravel()).reshape(y.shape)
        on_grid: dict[str, Any] = {"encoding": {"grid_mapping": "spatial_ref"}, "dims": ("y", "x")}
        height = {"standard_name": "surface_altitude", "units": "m"}
        factor = {"long_name": "factor on the rain for the cell's height", "units": "1"}
        slope = {"long_name": "rise of the logarithm of rain with height", "units": "km-1"}
        return {
            FACTOR: xr.Variable(data=factors, attrs=factor, **on_grid),
            "elevation": xr.Variable(data=self.terrain.cells, attrs=height, **on_grid),
            "elevation_slope": xr.Variable((), self.slope, slope),
            "gauge_elevation": xr.Variable("station", 1000 * self.heights, height),
        }


def factors_of(cells: xr.Dataset, radar: xr.DataArray) -> da.Array | None:
    """Return the factors of a model's cells in the radar's chunks, unless height has no effect."""
    if FACTOR not in cells or not cells["elevation_slope"].values:
        return None
    return da.from_array(cells[FACTOR].values, radar.data.chunks[1:])


def terrain_of(model: xr.Dataset) -> Terrain | None:
    """Return the heights that a model was fitted with, if any."""
    if FACTOR not in model:
        return None
    gauges = pd.Series(model["gauge_elevation"].values, model.indexes["station"])
    return Terrain(model["elevation"].values, gauges, ())


def _rise(heights: Floats, network: Network, of_gauges: Floats, candidates: Candidates) -> Floats:
    """Return how far places lie above the gauges around them. It fades to 0 out of their reach."""
    heights_and_ones = np.stack([of_gauges, np.ones(len(of_gauges))], axis=1)
    kriged, taper = network.krige_constants(heights_and_ones, candidates).T
    return np.nan_to_num(taper * heights - kriged)


def _shrunk_slope(rise: Floats, measured: Floats, predicted: Floats) -> float:
    """Fit the log ratio of the totals by least squares, and shrink a slope that may be chance."""
    if len(rise) < _FEWEST_GAUGES or not np.ptp(rise):
        return 0.0
    ratio = np.log((measured + _PRIOR_VALUES) / (predicted + _PRIOR_VALUES))
    rise, ratio = rise - rise.mean(), ratio - ratio.mean()
    slope = rise @ ratio / (rise @ rise)
    variance = np.sum((ratio - slope * rise) ** 2) / (len(rise) - 2) / (rise @ rise)
    score = abs(slope) / np.sqrt(variance) if variance else np.inf
    return float(slope * np.interp(score, _STANDARD_ERRORS, (0, 1)))
