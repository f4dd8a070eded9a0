"""Theta corrections of a whole cube: curves tile by tile, then a look-up block by block."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.tiling import tile_shape
from radcop_dask.methods.flags import QualityFlag
from radcop_dask.methods.theta.combination import CellCorrection
from radcop_dask.methods.theta.layout import GRID_DIMS, read_links, read_marginals, read_pooled
from radcop_dask.methods.theta.parameters import Parameters
from radcop_dask.methods.theta.settings import CorrectionSettings
from radcop_dask.stats.lookup import apply_curves, curve_nodes, flag_values
from radcop_dask.stats.marginals.fitted import FittedMarginals

# Short tasks: while the curves are awaited, idle workers read radar ahead and hold it.
_TILE_CELLS = 2**14
_CURVE_DIMS = ("curve", "node", *GRID_DIMS)

_CorrectionOf = Callable[[xr.Dataset], CellCorrection]


class Cubes(NamedTuple):
    """Lazy results on `(time, y, x)`."""

    flags: da.Array
    rain: da.Array
    quantiles: list[da.Array]


def correct_cube(
    radar: xr.DataArray, model: xr.Dataset, settings: CorrectionSettings, threshold: float
) -> Cubes:
    """Correct with the model of one season, whose cells are the radar's."""
    gauges, pooled = read_marginals(model, "gauge_"), read_pooled(model)
    correction_of = partial(_correction_of, gauges, pooled, settings, threshold)
    maps = xr.Dataset({name: v.variable for name, v in model.data_vars.items() if "y" in v.dims})
    like_radar = dict(zip(GRID_DIMS, radar.data.chunks[1:], strict=True))
    shape = 1 + len(settings.quantiles), len(curve_nodes(threshold))
    tables = _tables(maps, correction_of, shape).chunk(like_radar)

    rain, *quantiles = (
        da.map_blocks(apply_curves, radar.data, curves, threshold, meta=radar.data._meta)
        for curves in tables["curves"].data
    )
    if settings.draws is not None:
        places = {dim: model[dim].variable for dim in GRID_DIMS}
        cube = xr.DataArray(radar.variable, {"time": radar["time"].variable, **places})
        blocks = [maps.chunk({"neighbour": -1, **like_radar}).assign_coords(places)]
        rain = xr.map_blocks(partial(_draw, correction_of), cube, blocks, template=cube).data
    has_own_fit = bool(model.get("season_has_own_fit", True))
    flags = da.map_blocks(
        flag_values,
        radar.data,
        tables["flags"].data | np.uint8(0 if has_own_fit else QualityFlag.ALL_SEASONS),
        tables["limit"].data,
        QualityFlag.BEYOND_CALIBRATION_RANGE.value,
        meta=np.empty((0, 0, 0), np.uint8),
    )
    return Cubes(flags, rain, quantiles)


def _correction_of(
    gauges: FittedMarginals,
    pooled: Parameters,
    settings: CorrectionSettings,
    threshold: float,
    tile: xr.Dataset,
) -> CellCorrection:
    own = Parameters(read_marginals(tile, "radar_"), gauges, read_links(tile))
    return CellCorrection(own, pooled, settings, threshold)


def _tables(maps: xr.Dataset, correction_of: _CorrectionOf, shape: tuple[int, int]) -> xr.Dataset:
    """Return every cell's lazy curves, limit and flags."""
    tile = tile_shape(maps["radar_maximum"].shape, _TILE_CELLS)
    maps = maps.chunk({"neighbour": -1, **dict(zip(GRID_DIMS, tile, strict=True))})
    cells = maps["radar_maximum"].data
    template = xr.Dataset(
        {
            "curves": (_CURVE_DIMS, da.broadcast_to(cells, (*shape, *cells.shape))),
            "limit": (GRID_DIMS, cells),
            "flags": (GRID_DIMS, da.empty_like(cells, dtype=np.uint8)),
        }
    )
    return xr.map_blocks(partial(_tables_of_tile, correction_of), maps, template=template)


def _tables_of_tile(correction_of: _CorrectionOf, tile: xr.Dataset) -> xr.Dataset:
    correction, shape = correction_of(tile), tile["radar_maximum"].shape
    curves = correction.curves()
    return xr.Dataset(
        {
            "curves": (_CURVE_DIMS, curves.reshape(*curves.shape[:2], *shape)),
            "limit": (GRID_DIMS, correction.limit.reshape(shape)),
            "flags": (GRID_DIMS, correction.flags.reshape(shape)),
        }
    )


def _draw(correction_of: _CorrectionOf, radar: xr.DataArray, tile: xr.Dataset) -> xr.DataArray:
    x, y = np.meshgrid(radar["x"].values, radar["y"].values)
    series, stamps = radar.values.reshape(len(radar), -1), radar["time"].values.view(np.int64)
    rain = correction_of(tile).apply(series, stamps, y.ravel(), x.ravel())
    return radar.copy(data=rain.reshape(radar.shape))
