"""Theta maps of one patch of the grid: `fit_cells` applied tile by tile to its staged series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from pyproj import CRS

from radcop_dask.engine.tiling import Region, regions, tile_shape
from radcop_dask.methods.settings import MULTIPLE_THETA, FitSettings
from radcop_dask.methods.theta.calibration import Neighbours, fit_cells
from radcop_dask.methods.theta.combination import CellCorrection
from radcop_dask.methods.theta.layout import grid_variables, table_variables
from radcop_dask.methods.theta.parameters import Links, Parameters
from radcop_dask.prepare.geometry import nearest_gauges, to_lon_lat
from radcop_dask.prepare.slabs import PatchRecord, Shelf, read_pieces
from radcop_dask.stats.arrays import Floats, Integers, Mask

GAUGES_FILE = "gauges"


class Season(NamedTuple):
    """The steps that a season is fitted on, and its pooled pair."""

    steps: Mask
    pooled: Parameters


class Gauges(NamedTuple):
    """The usable gauges: their places, their numbers in the model, and their staged bytes."""

    lon: Floats
    lat: Floats
    index_in_model: Integers
    ranges: Integers


class PatchFitter(NamedTuple):
    """All that the patches of one fit share."""

    crs: CRS
    y: Floats
    x: Floats
    gauges: Gauges
    seasons: Sequence[Season]
    settings: FitSettings
    tile_cells: int

    def fit(self, record: PatchRecord, blind: Mask, shelf: Shelf) -> dict[str, xr.Variable]:
        """Return a patch's maps, with `season` first if there are seasons."""
        radar, corner = record.load(shelf), record.patch[1:, :1]
        neighbours = self._neighbours(record.patch)
        in_reach = np.unique(neighbours.station_index)
        pieces = read_pieces(shelf, [GAUGES_FILE] * len(in_reach), self.gauges.ranges[in_reach])
        series = {n: np.frombuffer(piece, "<f4") for n, piece in zip(in_reach, pieces, strict=True)}
        cells = np.arange(blind.size).reshape(blind.shape)
        maps: dict[str, xr.Variable] = {}
        for tile in self._tiles(blind.shape):
            area = tile["y"], tile["x"]
            within = np.array([[part.start, part.stop] for part in area])
            values = radar.tile(np.vstack([record.patch[:1], corner + within]))
            values[blind[area].ravel()] = np.nan
            used, own = neighbours.of_cells(cells[area].ravel())
            gauges = np.stack([series[number] for number in used])
            for index, season in enumerate(self.seasons):
                fitted = self._fit_tile(values, gauges, used, own, season, cells[area].shape)
                for name, variable in fitted.items():
                    if name not in maps:
                        maps[name] = self._blank(variable, blind.shape)
                    maps[name].data[index][..., *area] = variable.values
        return maps if self.settings.seasons else {name: maps[name][0] for name in maps}

    def _fit_tile(
        self,
        cells: Floats,
        gauges: Floats,
        used: Integers,
        neighbours: Neighbours,
        season: Season,
        shape: tuple[int, ...],
    ) -> dict[str, xr.Variable]:
        if not season.steps.all():
            cells, gauges = (np.compress(season.steps, side, axis=1) for side in (cells, gauges))
        fitted = fit_cells(cells, gauges, neighbours, self.settings)
        in_model = self.gauges.index_in_model[used[neighbours.station_index]].astype(np.int32)
        links = fitted.links._replace(station_index=in_model)
        return map_variables(fitted, links, season.pooled, self.settings, shape)

    def _neighbours(self, patch: Integers) -> Neighbours:
        x, y = np.meshgrid(self.x[slice(*patch[2])], self.y[slice(*patch[1])])
        cells, gauges = to_lon_lat(self.crs, x.ravel(), y.ravel()), self.gauges
        return Neighbours(*nearest_gauges(*cells, gauges.lon, gauges.lat, self.settings.neighbours))

    def _tiles(self, shape: tuple[int, ...]) -> list[Region]:
        tile = tile_shape((shape[0], shape[1]), self.tile_cells)
        return regions(dict(zip("yx", shape, strict=True)), dict(zip("yx", tile, strict=True)))

    def _blank(self, like: xr.Variable, shape: tuple[int, ...]) -> xr.Variable:
        values = np.empty((len(self.seasons), *like.shape[:-2], *shape), like.dtype)
        return xr.Variable(("season", *like.dims), values)


def map_variables(
    fitted: Parameters,
    links: Links,
    pooled: Parameters,
    settings: FitSettings,
    shape: tuple[int, ...],
) -> dict[str, xr.Variable]:
    """Label a tile. `links` are the fitted ones, with the gauges numbered as in the model."""
    correction = CellCorrection(fitted, pooled, MULTIPLE_THETA, settings.wet_threshold)
    return grid_variables(fitted.radar, links, shape) | table_variables(correction, shape)
