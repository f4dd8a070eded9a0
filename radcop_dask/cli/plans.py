"""What `--dry-run` prints."""

from collections.abc import Mapping

import xarray as xr
from dask.utils import format_bytes

from radcop_dask.cli.display import describe_input, say
from radcop_dask.engine.budget import IDLE_BYTES, workers
from radcop_dask.fitting import estimate_fit
from radcop_dask.io.store.partial import plan_writing
from radcop_dask.methods.settings import FitSettings


def print_writing(
    cube: xr.Dataset, inputs: Mapping[str, xr.DataArray], chunks: Mapping[str, int] | None = None
) -> None:
    """Print how a lazy cube would be written."""
    print_setting(inputs)
    plan = plan_writing(cube, chunks)
    sizes = ", ".join(f"{dim} {length}" for dim, length in plan.chunks.items())
    say(f"Tiles: {plan.tiles:,} of {sizes}")
    say(f"Tasks: about {plan.tasks:,}, in {plan.batches:,} batches")
    say(f"Output: {format_bytes(cube.nbytes)} before compression")


def print_fitting(radar: xr.DataArray, gauges: xr.DataArray, settings: FitSettings) -> None:
    """Print how a model would be fitted."""
    print_setting({"Radar": radar, "Gauges": gauges})
    plan = estimate_fit(radar, gauges, settings)
    blocks, patch = (" x ".join(map(str, shape)) for shape in (plan.block, plan.patch))
    say(f"Survey: {plan.blocks:,} blocks of {blocks}, each read once")
    say(f"Tiles: {plan.patches:,} patches of {patch} cells, {plan.tile_cells:,} cells at a time")
    say(f"Tasks: about {plan.tasks:,}, in {plan.batches:,} batches")
    say(f"This process: about {format_bytes(plan.client_bytes)}")
    say(f"Staged within the store: about {format_bytes(plan.staged_bytes)} if a tenth is wet")
    say(f"Output: {format_bytes(plan.model_bytes)} before compression")


def print_setting(inputs: Mapping[str, xr.DataArray]) -> None:
    """Print the inputs, the workers, and the memory that the plan allows itself."""
    for name, data in inputs.items():
        describe_input(name, data)
    each = workers()
    needed = IDLE_BYTES + each.threads_each * each.task_bytes
    say(f"Workers: {each.processes} with {each.threads_each} threads each")
    say(f"Memory: planned for {format_bytes(needed)} of a worker's {format_bytes(each.memory)}")
