"""What the commands print: their inputs, their plans and their results."""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from radcop_dask.engine.budget import IDLE_BYTES, workers
from radcop_dask.errors import without_secrets
from radcop_dask.io.steps import Intervals, describe_extent
from radcop_dask.io.store.opening import CORRECTED_KIND, COUNTS, INPUTS, attributes_of
from radcop_dask.io.store.partial import plan_writing

if TYPE_CHECKING:  # The methods are slow to import, and `ingest` needs none.
    from radcop_dask.fitting import FitEstimate
    from radcop_dask.preprocess.collocation import Collocation


def say(text: str) -> None:
    """Print a line now, also when the output goes to a file."""
    print(without_secrets(text), flush=True)


def named_inputs(radar: xr.DataArray, networks: Sequence[xr.DataArray]) -> dict[str, xr.DataArray]:
    """Name the radar and each network, for `describe_inputs`."""
    if len(networks) == 1:
        return {"Radar": radar, "Gauges": networks[0]}
    return {"Radar": radar} | {f"Gauges, {Intervals.of(each)}": each for each in networks}


def inputs_of(collocation: "Collocation") -> dict[str, xr.DataArray]:
    """Name what a fit works on, for `describe_inputs`."""
    return named_inputs(collocation.radar, [network.record for network in collocation.each_network])


def describe_inputs(inputs: Mapping[str, xr.DataArray]) -> None:
    """Print the size and period of radar or gauges, each under its name."""
    for name, data in inputs.items():
        say(f"{name}: {describe_extent(data)}")


def print_adjusted(store: str) -> None:
    """Say how much of what was just written to a corrected cube was adjusted, and by what."""
    attrs = attributes_of(store)
    counts, inputs, settings = (
        json.loads(attrs.get(name, "{}")) for name in (COUNTS, INPUTS, "radcop_settings")
    )
    if not counts:
        return
    from radcop_dask.methods.settings import CONDITIONAL

    is_conditional = settings.get("method") == CONDITIONAL
    if attrs["radcop_kind"] != CORRECTED_KIND and not is_conditional:
        return
    shares = {name: count / counts["values"] for name, count in counts.items()}
    if is_conditional and "gauges" in inputs:
        parts = {
            "adjusted with gauges of the same step": shares["valid"] - shares["no_gauge_in_reach"],
            "by the model alone, with no gauge in reach": shares["no_gauge_in_reach"],
        }
    else:
        parts = {
            "adjusted by the model alone": shares["valid"] - shares["pooled_parameters"],
            "by its pooled parameters, since their cells have no fit of their own": shares[
                "pooled_parameters"
            ],
        }
    parts["missing"] = 1 - shares["valid"]
    told = [f"{share:.1%} {how}" for n, (how, share) in enumerate(parts.items()) if share or not n]
    say(f"Of the values written: {'; '.join(told)}")


def print_table(table: pd.DataFrame) -> None:
    """Print scores with three decimals."""
    say(table.to_string(float_format="{:.3f}".format, na_rep=""))


def print_writing(
    cube: xr.Dataset, inputs: Mapping[str, xr.DataArray], chunks: Mapping[str, int] | None = None
) -> None:
    """Print how a lazy cube would be written."""
    _print_setting(inputs)
    plan = plan_writing(cube, chunks)
    sizes = ", ".join(f"{dim} {length}" for dim, length in plan.chunks.items())
    say(f"Tiles: {plan.tiles:,} of {sizes}")
    say(f"Tasks: about {plan.tasks:,}, in {plan.batches:,} batches")
    say(f"Output: {format_bytes(cube.nbytes)} before compression")


def print_fitting(plan: "FitEstimate", inputs: Mapping[str, xr.DataArray]) -> None:
    """Print how a model would be fitted."""
    _print_setting(inputs)
    blocks, tile = (" x ".join(map(str, shape)) for shape in (plan.block, plan.tile))
    say(f"First pass: {plan.blocks:,} blocks of {blocks}, each read once")
    say(f"Tiles: {plan.tiles:,} of {tile} cells, {plan.cells_at_once:,} cells at a time")
    say(f"Tasks: about {plan.tasks:,}, in {plan.batches:,} batches")
    say(f"This process: about {format_bytes(plan.client_bytes)}")
    say(
        f"Staged within the store: about {format_bytes(plan.staged_bytes)} if a tenth of the "
        "radar's values are wet"
    )
    say(f"Output: {format_bytes(plan.model_bytes)} before compression")


def _print_setting(inputs: Mapping[str, xr.DataArray]) -> None:
    """Print the inputs, the workers, and the memory that the plan allows itself."""
    describe_inputs(inputs)
    each = workers()
    needed = IDLE_BYTES + each.threads_each * each.task_bytes
    say(f"Workers: {each.processes} with {each.threads_each} threads each")
    say(f"Memory: planned for {format_bytes(needed)} of a worker's {format_bytes(each.memory)}")
