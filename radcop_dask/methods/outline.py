"""What a fit would take, found without reading any rain."""

from typing import NamedTuple

import xarray as xr

from radcop_dask.engine.batches import plan_batches
from radcop_dask.engine.budget import IDLE_BYTES
from radcop_dask.methods.settings import FitSettings
from radcop_dask.methods.theta.parameters import Links
from radcop_dask.methods.theta.plan import BLOCKS_A_PATCH, tile_cells
from radcop_dask.prepare.alignment import meet
from radcop_dask.prepare.staging import Staging
from radcop_dask.prepare.surveying import in_survey_blocks, plan_survey
from radcop_dask.stats.lookup import curve_nodes

_TASKS_A_BLOCK, _TASKS_A_PATCH = 7, 3
# The client holds the gauges, their cells and boxes, and working copies of these.
_SERIES_HELD = 10
_STAGED_SHARE = 0.1


class FitOutline(NamedTuple):
    """Shapes and counts of the survey's blocks and the maps' patches, and sizes in bytes."""

    block: tuple[int, ...]
    blocks: int
    patch: tuple[int, int]
    patches: int
    tile_cells: int
    tasks: int
    batches: int
    client_bytes: int
    staged_bytes: int
    model_bytes: int


def outline_fit(radar: xr.DataArray, gauges: xr.DataArray, settings: FitSettings) -> FitOutline:
    """Plan both passes for the present workers."""
    met = meet(radar, gauges)
    cube, staging = in_survey_blocks(met.radar.data), Staging(met.radar, None)
    patches = len(staging.patches())
    neighbours = min(settings.neighbours, met.gauges.sizes["station"])
    values_a_cell = len(Links._fields) * neighbours + len(curve_nodes(settings.wet_threshold))
    return FitOutline(
        block=tuple(map(int, cube.chunksize)),
        blocks=cube.npartitions,
        patch=staging.patch,
        patches=patches,
        tile_cells=tile_cells(len(cube)),
        tasks=_TASKS_A_BLOCK * cube.npartitions + _TASKS_A_PATCH * patches,
        batches=len(plan_survey(cube)) + len(plan_batches(range(patches), BLOCKS_A_PATCH)),
        client_bytes=IDLE_BYTES + _SERIES_HELD * met.gauges.nbytes,
        staged_bytes=int(_STAGED_SHARE * cube.nbytes),
        model_bytes=4 * values_a_cell * cube[0].size * max(len(settings.seasons), 1),
    )
