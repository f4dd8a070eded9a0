"""The gauges of a corrected period, and the radar in their cells, as Dask arrays."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.chunks import as_slice
from radcop_dask.methods.conditional.fit import ConditionalParameters, theta_at_gauges
from radcop_dask.methods.conditional.kriging import NUGGET
from radcop_dask.methods.conditional.networks import Series, network_of, with_totals
from radcop_dask.methods.conditional.predict import AtGauges
from radcop_dask.methods.results import Cubes
from radcop_dask.methods.settings import MULTIPLE_THETA, FitSettings, season_of_steps
from radcop_dask.methods.theta.cubes import theta_cubes
from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.preprocess.collocation import BEYOND_COORDINATE
from radcop_dask.preprocess.geometry import centres_of, gauge_points, select_cells_of
from radcop_dask.preprocess.halos import cells_and_boxes
from radcop_dask.preprocess.spikes import Limits
from radcop_dask.qc.buddies import Buddies
from radcop_dask.qc.control import masked
from radcop_dask.qc.gauges import without_unconfirmed

_SAME_PLACE_KM = 0.05
# Over this distance, the edge of a cropped radar loses its say on the radar at a gauge beyond it.
_EDGE_RANGE_KM = 10.0


class GaugeInputs(NamedTuple):
    """The gauges, and the despiked radar in which their `row` and `column` count.

    `measured` has all stations on the steps of that radar. `totals` are the networks that are read
    less often.
    """

    radar: xr.DataArray
    measured: xr.DataArray
    totals: Sequence[xr.DataArray] = ()


class GaugeSeries:
    """The gauges on the steps and time chunks of `radar`, which may be a part of that of `inputs`.

    `centres` are the `y` and `x` of their cells, exactly as the model has them. `nuggets` are those
    of the fit, before `network` gives split values less weight.
    """

    def __init__(
        self,
        radar: xr.DataArray,
        inputs: GaugeInputs,
        model: xr.Dataset,
        fitted_with: FitSettings,
        *,
        qc: bool,
    ) -> None:
        self._radar, self._inputs, self._qc = radar, inputs, qc
        self._model, self._fitted_with = model, fitted_with
        self._steps = as_slice(inputs.radar.indexes["time"].get_indexer(radar.indexes["time"]))
        self.measured = inputs.measured.isel(time=self._steps)
        self.centres = centres_of(model["radar_sight"], self.measured)
        self._regression, spacing, nuggets = ConditionalParameters.read(model)
        self._positions = _positions_in_model(self.measured, model)
        self.nuggets = np.where(self._positions < 0, NUGGET, nuggets[self._positions])
        self.network = network_of(self.measured, self.nuggets, spacing)

    def map(
        self, function: Callable[[AtGauges], Floats], fields: int, blind: Mask, theta: Cubes | None
    ) -> da.Array:
        """Return what a function makes of each chunk of time, as `(time, gauge, field)`.

        It gets the values less the unconfirmed high ones. `theta` is Multiple Theta on the radar.
        """
        test = (Buddies.of(self.network.points), Limits.of(self._radar)) if self._qc else None
        cell = self._series.cell
        estimate = da.full_like(cell, np.nan) if theta is None else self._theta_at_gauges(theta)
        return da.blockwise(
            partial(_on_confirmed, function, blind, test),
            "tgv",
            *(argument for each in (*self._series, estimate) for argument in (each, "tg")),
            new_axes={"v": fields},
            meta=np.empty((0, 0, 0), np.float32),
        )

    @cached_property
    def _series(self) -> Series:
        radar, gauges, totals = self._inputs
        cell, box = cells_and_boxes(radar.data, gauges["row"].values, gauges["column"].values)
        rain, regression = da.from_array(gauges.values, cell.chunks), self._regression
        if totals:
            scales = regression.gauge_scale, regression.radar_scale
            rain = with_totals(Series(rain, cell, box), gauges, totals, scales, qc=self._qc)
        if BEYOND_COORDINATE in gauges.coords:
            ratio, km = regression.radar_scale / regression.gauge_scale, gauges[BEYOND_COORDINATE]
            estimate = partial(_radar_beyond_the_edge, km.values, ratio)
            cell, box = (da.map_blocks(estimate, s, rain, meta=rain._meta) for s in (cell, box))
        chunks = self._radar.data.chunks[0], -1
        return Series(*(series[self._steps].rechunk(chunks) for series in (rain, cell, box)))

    def _theta_at_gauges(self, theta: Cubes) -> da.Array:
        cell, positions, model = self._series.cell, self._positions, self._model
        stored = model["gauge_curve"].transpose(..., "radar_amount", "station").values
        look_up = partial(
            theta_at_gauges,
            curves=stored[..., positions].reshape(-1, stored.shape[-2], len(positions)),
            threshold=self._fitted_with.wet_threshold,
        )
        seasons = season_of_steps(self._radar, self._fitted_with.seasons)
        season = da.from_array(seasons, cell.chunks[:1])
        estimate = da.blockwise(look_up, "tg", cell, "tg", season, "t", meta=cell._meta)
        if not (positions < 0).any():
            return estimate
        # A new gauge was not in the fit, so the theta maps in its cell already leave it out.
        around, gauges = self._inputs.radar.isel(time=self._steps), self.measured
        if around.shape != self._radar.shape:
            cells = select_cells_of(around, model)
            theta = theta_cubes(around, cells, MULTIPLE_THETA, self._fitted_with)
        from_maps = theta.rain.vindex[:, gauges["row"].values, gauges["column"].values]
        from_maps = from_maps.T.rechunk(cell.chunks)
        if BEYOND_COORDINATE in gauges.coords:
            from_maps = da.where(gauges[BEYOND_COORDINATE].values > 0, np.nan, from_maps)
        return da.where(positions < 0, from_maps, estimate)


def _positions_in_model(gauges: xr.DataArray, model: xr.Dataset) -> Integers:
    """Return each gauge's position in the model, or -1 for one that is new or has moved."""
    positions = model.indexes["station"].get_indexer(gauges.indexes["station"])
    moved = np.linalg.norm(gauge_points(gauges) - gauge_points(model["station"])[positions], axis=1)
    return np.where(moved < _SAME_PLACE_KM, positions, -1)


def _radar_beyond_the_edge(km: Floats, ratio: float, edge: Floats, rain: Floats) -> Floats:
    """Estimate the radar at gauges around a cropped cube, from its edge and their own rain."""
    own, share = np.sqrt(ratio * rain), np.exp(-km / _EDGE_RANGE_KM)
    estimate = (own + share * np.nan_to_num(np.sqrt(edge) - own)) ** 2
    return np.where(km > 0, estimate, edge).astype(np.float32)


def _on_confirmed(
    function: Callable[[AtGauges], Floats],
    blind: Mask,
    outlier_test: tuple[Buddies, Limits] | None,
    *series: Floats,
) -> Floats:
    rain, cell, box, theta = series
    if outlier_test is not None:
        rain = without_unconfirmed(rain, masked(cell, blind), box, *outlier_test)
    return function(AtGauges(rain, cell, box, theta))
