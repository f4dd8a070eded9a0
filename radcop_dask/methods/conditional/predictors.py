"""The method's three regressions behind one interface, on NumPy arrays.

Rain can be conditioned on radar and gauges, on the gauges alone where the radar is missing, or on
the radar alone. `correct` maps these classes over blocks, and validation calls them on some cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from radcop_dask.methods.conditional.cells import LEAST_TAPER, predict_cells
from radcop_dask.methods.conditional.distribution import SquaredLogistic
from radcop_dask.methods.conditional.kriging import FIELDS, RAIN, TAPER, WET, Candidates, Network
from radcop_dask.methods.conditional.matching import QuantileMap
from radcop_dask.methods.conditional.predict import (
    AtGauges,
    BilinearWeights,
    Screened,
    in_batches_of_steps,
    predict,
    screen,
)
from radcop_dask.methods.conditional.regression import CensoredRegression
from radcop_dask.numerics.arrays import Floats, Mask

# Each cell, its box mean and its theta estimate, in mm on `(time, cell)`.
Radar = tuple[Floats, Floats, Floats]

# The targets of a fit, and the values that "matched" meets, may be this many times the cap.
_TARGET_CAP_FACTOR = 2.0
# Without the radar, nothing confirms a shower that hits one gauge alone.
_CAP_FACTOR_WITHOUT_RADAR = 3.0


@dataclass(frozen=True)
class WithRadarAndGauges:
    """The regression on both. `blind` tells which gauges stand in blind cells."""

    regression: CensoredRegression
    network: Network
    blind: Mask | None = None

    @cached_property
    def others(self) -> Candidates:
        """The other gauges around each gauge."""
        return self.network.candidates()

    def screen(self, at_gauges: AtGauges) -> Screened:
        """Prepare the gauges for the kriging."""
        return screen(at_gauges, self.regression, self.network, self.others, self.blind)

    def kriged_from_others(self, screened: Screened) -> Floats:
        """Return the kriged fields at each gauge, without that gauge."""
        return self.network.krige(screened.sqrt_values, self.others)

    def adjusted(self, bias_ratios: Floats) -> Floats:
        """Return the factors on the radar in the gauges' cells, given their bias ratios."""
        return bias_ratios

    def predict(
        self, radar: Radar, sqrt_values: Floats, cells: Sequence[BilinearWeights]
    ) -> Floats:
        """Return location, spread and taper weight as `(3, time, cell)`; NaN where unknown."""
        return predict(radar, sqrt_values, cells, self.regression, self.network)

    def targets(self, at_gauges: AtGauges, screened: Screened) -> Floats:
        """Return the gauges' scaled square roots with a wider cap; NaN where they do not count."""
        sqrt_rain = np.sqrt(at_gauges.rain.astype(np.float64) / self.regression.gauge_scale)
        sqrt_rain[np.isnan(screened.sqrt_values[..., RAIN])] = np.nan
        return np.minimum(sqrt_rain, _TARGET_CAP_FACTOR * screened.cap)

    def anchors(
        self,
        at_gauges: AtGauges,
        cells: Sequence[BilinearWeights],
        factors: Floats,
        by: QuantileMap,
    ) -> Floats:
        """Return the gauges, and the matched rain in their `cells`, as `Influence` takes them.

        `factors` are those of the cells' heights.
        """
        screened = self.screen(at_gauges)
        location, spread, _ = self.predict(self._radar_of(at_gauges), screened.sqrt_values, cells)
        measured = np.sqrt(self.regression.gauge_scale) * self.targets(at_gauges, screened)
        matched = by.apply(SquaredLogistic(location, spread).times(factors))
        return np.stack([measured, matched], -1, dtype=np.float32)

    def _radar_of(self, at_gauges: AtGauges) -> Radar:
        return at_gauges.cell, at_gauges.box, at_gauges.theta


class WithoutRadar(WithRadarAndGauges):
    """The regression with the radar's terms at 0. It predicts the cells whose radar is missing."""

    def screen(self, at_gauges: AtGauges) -> Screened:
        zeros = np.zeros_like(at_gauges.rain)
        return screen(
            AtGauges(at_gauges.rain, zeros, zeros, zeros),
            *(self.regression, self.network, self.others),
            cap_factor=_CAP_FACTOR_WITHOUT_RADAR,
        )

    def predict(
        self, radar: Radar, sqrt_values: Floats, cells: Sequence[BilinearWeights]
    ) -> Floats:
        is_gap = np.isnan(radar[0])
        result = np.full((3, *is_gap.shape), np.nan, np.float32)
        if len(steps := np.flatnonzero(is_gap.any(axis=1))):
            zeros = np.where(is_gap[steps], np.float32(0), np.float32(np.nan))
            found = super().predict((zeros, zeros, zeros), sqrt_values[steps], cells)
            # There is no radar to fade into, and fading into 0 would pass for dry weather.
            taper = np.where(found[2] >= LEAST_TAPER, found[2], np.nan)
            result[:, steps] = found[0] / taper, found[1] / taper, taper
        return result

    def _radar_of(self, at_gauges: AtGauges) -> Radar:
        missing = np.full_like(at_gauges.rain, np.nan)
        return missing, missing, missing


@dataclass(frozen=True)
class WithoutGauges(WithRadarAndGauges):
    """The regression on the radar alone, with the gauges' `climate` in place of their rain.

    How wet the gauges around a cell usually are takes the place of w. How much they usually catch
    of the radar's rain joins the bias ratio. All other kriged terms are 0.
    """

    climate: Floats = field(kw_only=True)

    def kriged_from_others(self, screened: Screened) -> Floats:
        return self._fields(self._climate_at(self.others), len(screened.sqrt_values))

    def adjusted(self, bias_ratios: Floats) -> Floats:
        return bias_ratios * np.exp(self._climate_at(self.others)[:, 1:])

    def predict(
        self, radar: Radar, sqrt_values: Floats, cells: Sequence[BilinearWeights]
    ) -> Floats:
        cell, box, theta = (np.ascontiguousarray(values, np.float32) for values in radar)
        result, first = np.empty((3, *cell.shape), np.float32), 0
        for corners, weights, ratios, candidates, blind in cells:
            climate = self._climate_at(candidates)
            ratios = ratios * np.exp((climate[corners, 1] * weights).sum(axis=1, keepdims=True))
            for steps in in_batches_of_steps(len(cell), candidates):
                own = cell[steps], box[steps], theta[steps]
                fields = self._fields(climate, len(own[0]))
                out = result[0, steps], result[1, steps], result[2, steps]
                predict_cells(self.regression, fields, corners, weights, ratios, own, first, out)
            result[:, :, first + blind] = np.nan
            first += len(corners)
        return result

    def _climate_at(self, places: Candidates) -> Floats:
        return self.network.krige_constants(self.climate, places)

    @staticmethod
    def _fields(climate: Floats, steps: int) -> Floats:
        fields = np.zeros((steps, len(climate), FIELDS), np.float32)
        fields[..., WET], fields[..., TAPER] = climate[:, 0], 1
        return fields
