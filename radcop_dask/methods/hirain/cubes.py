"""HIRAIN on Dask: a task is a few whole steps, and gives all their variables."""

from collections.abc import Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.budget import block_values
from radcop_dask.io.period import months_of
from radcop_dask.methods.hirain.covariates import Covariate
from radcop_dask.methods.hirain.lattice import Lattice, Plane
from radcop_dask.methods.hirain.layout import Variable, blank_block, one_step, variables
from radcop_dask.methods.hirain.sampling import at_places
from radcop_dask.methods.hirain.settings import Settings
from radcop_dask.methods.hirain.simulation import Simulation, Step
from radcop_dask.prepare.geometry import crs_of, with_crs_of
from radcop_dask.stats.arrays import Floats, Integers, Numbers

_MOST_STEPS_PER_TASK = 8


def lazy_cube(
    gauges: xr.DataArray,
    grid: xr.DataArray,
    plane: Plane,
    covariates: Sequence[Covariate],
    settings: Settings,
) -> xr.Dataset:
    """Return the labelled variables, all in the same chunks of time."""
    layout = variables(
        settings.thresholds,
        has_covariates=bool(covariates),
        has_member_probability=settings.member_probability,
    )
    coords: dict[str, Any] = {
        "member": ("member", np.arange(settings.members), {"standard_name": "realization"}),
        "threshold": ("threshold", list(settings.thresholds), {"units": "mm"}),
        "time": gauges["time"].variable,
        **{dim: grid[dim].variable for dim in "yx"},
        **({"covariate": [found.name for found in covariates]} if covariates else {}),
    }
    sizes = {str(dim): size for dim, size in xr.Dataset(coords=coords).sizes.items()}
    maps = max(settings.members, len(settings.thresholds))
    if settings.member_probability:
        maps = settings.members * len(settings.thresholds)
    steps = min(max(block_values() // (maps * grid.size), 1), _MOST_STEPS_PER_TASK)

    rain = da.from_array(gauges.values, (steps, -1))
    stamps = gauges["time"].values.astype("datetime64[s]").astype(np.int64)
    places = [grid["y"].values, grid["x"].values, gauges["lon"].values, gauges["lat"].values]
    lattice = dask.delayed(partial(Lattice.of, plane, crs_of(grid)), pure=True)(*places)
    fields = [at_places(found, grid, gauges, rain.chunks[0]) for found in covariates]
    blocks = da.blockwise(
        partial(_simulate_block, settings, layout, sizes | {"time": 0}),
        "t",
        *(lattice, None, rain, "tg"),
        *(da.from_array(np.column_stack([stamps, months_of(gauges)]), (steps, -1)), "tk"),
        *(part for field in fields for part in (field, "tp")),
        concatenate=True,
        meta=np.empty(0, object),
    )
    found = {name: _pick(blocks, name, variable, sizes) for name, variable in layout.items()}
    cube = with_crs_of(grid, xr.Dataset(found, coords))
    for name, variable in layout.items():
        if "x" not in variable.dims:
            cube.variables[name].encoding = {}
    return cube


def _pick(blocks: da.Array, name: str, variable: Variable, sizes: Mapping[str, int]) -> xr.Variable:
    values = da.blockwise(
        itemgetter(name),
        variable.dims,
        *(blocks, ("time",)),
        new_axes={dim: sizes[dim] for dim in variable.dims if dim != "time"},
        meta=np.empty((0,) * len(variable.dims), variable.blank.dtype),
        token=name,
    )
    return xr.Variable(variable.dims, values, variable.attrs)


def _simulate_block(
    settings: Settings,
    layout: Mapping[str, Variable],
    sizes: dict[str, int],
    lattice: Lattice,
    rain: Floats,
    clock: Integers,
    *covariates: Floats,
) -> dict[str, Numbers]:
    block = blank_block(layout, sizes | {"time": len(rain)})
    simulation, cells = Simulation(lattice, settings), len(lattice.cells)
    for index, (stamp, month) in enumerate(clock.tolist()):
        values = np.array([field[index] for field in covariates]).reshape(-1, cells + rain.shape[1])
        step = Step(stamp, month, rain[index], values[:, :cells], values[:, cells:])
        simulation.run(step, one_step(layout, block, index))
    return block
