"""Theta corrections of a whole cube: curves tile by tile, then a look-up block by block."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.tiling import tile_shape
from radcop_dask.methods.flags import QualityFlag
from radcop_dask.methods.theta.curves import cell_curves
from radcop_dask.methods.theta.layout import GRID_DIMS, read_links, read_marginals, read_pooled
from radcop_dask.methods.theta.parameters import Parameters
from radcop_dask.methods.theta.settings import CorrectionSettings
from radcop_dask.stats.lookup import apply_curves, curve_nodes, flag_values
from radcop_dask.stats.marginals.fitted import FittedMarginals

_TILE_CELLS = 2**14


def correct_cube(
    radar: da.Array, model: xr.Dataset, settings: CorrectionSettings, threshold: float
) -> tuple[da.Array, da.Array]:
    """Return lazy rain and quality flags. The model's cells are the radar's."""
    curves = _curves(model, settings, threshold)
    curves = curves.chunk(dict(zip(GRID_DIMS, radar.chunks[1:], strict=True)))
    rain = da.map_blocks(
        apply_curves, radar, curves["curve"].data, threshold, meta=np.empty((0, 0, 0), np.float32)
    )
    flags = da.map_blocks(
        flag_values,
        radar,
        curves["flags"].data,
        curves["limit"].data,
        QualityFlag.BEYOND_CALIBRATION_RANGE.value,
        meta=np.empty((0, 0, 0), np.uint8),
    )
    return rain, flags


def _curves(model: xr.Dataset, settings: CorrectionSettings, threshold: float) -> xr.Dataset:
    maps = xr.Dataset({name: v.variable for name, v in model.data_vars.items() if "y" in v.dims})
    # Short tasks: while the curves are awaited, idle workers read radar ahead and hold it.
    tile = tile_shape(maps["radar_maximum"].shape, _TILE_CELLS)
    maps = maps.chunk({"neighbour": -1, **dict(zip(GRID_DIMS, tile, strict=True))})
    cells = maps["radar_maximum"].data
    nodes = len(curve_nodes(threshold))
    template = xr.Dataset(
        {
            "curve": (("node", *GRID_DIMS), da.broadcast_to(cells, (nodes, *cells.shape))),
            "limit": (GRID_DIMS, cells),
            "flags": (GRID_DIMS, da.empty_like(cells, dtype=np.uint8)),
        }
    )
    of_tile = partial(
        _curves_of_tile,
        gauges=read_marginals(model, "gauge_"),
        pooled=read_pooled(model),
        settings=settings,
        threshold=threshold,
    )
    return xr.map_blocks(of_tile, maps, template=template)


def _curves_of_tile(
    tile: xr.Dataset,
    gauges: FittedMarginals,
    pooled: Parameters,
    settings: CorrectionSettings,
    threshold: float,
) -> xr.Dataset:
    own = Parameters(read_marginals(tile, "radar_"), gauges, read_links(tile))
    curves = cell_curves(own, pooled, settings, threshold)
    shape = tile["radar_maximum"].shape
    return xr.Dataset(
        {
            "curve": (("node", *GRID_DIMS), curves.values.reshape(-1, *shape)),
            "limit": (GRID_DIMS, curves.limit.reshape(shape)),
            "flags": (GRID_DIMS, curves.flags.reshape(shape)),
        }
    )
