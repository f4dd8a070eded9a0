"""Checking outputs, and working on a cluster."""

import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import xarray as xr

from radcop_dask.cli import options as flags
from radcop_dask.cli.declaring import Options, pick
from radcop_dask.cli.display import describe_input, say, showing_progress
from radcop_dask.cli.plans import print_writing
from radcop_dask.engine.budget import active_client
from radcop_dask.engine.cluster import connect
from radcop_dask.io.outputs import check_file_output
from radcop_dask.io.sources import origins
from radcop_dask.io.store.append import Appended
from radcop_dask.io.store.opening import MODEL, check_store_output
from radcop_dask.io.store.write import is_appended_to, write_cube


def write_result(cube: xr.Dataset, options: Options, **inputs: xr.DataArray) -> None:
    """Write a lazy cube to the output, or print the plan for that."""
    check_cube_output(options, origins(cube))
    if options.get("dry_run"):
        print_writing(cube, inputs)
        return
    with working(options, **inputs):
        written = write_cube(cube, options["output"], **ways_to_write(options))
    say_written(written, options)


def check_cube_output(options: Options, inputs: tuple[str, ...]) -> None:
    """Refuse an output that cannot be written, replaced or appended to."""
    store = options["output"]
    may_change = is_appended_to(store, **ways_to_write(options)) or options["overwrite"]
    check_store_output(store, overwrite=may_change, inputs=inputs)


def say_written(written: Appended, options: Options) -> None:
    """Say what became of the output."""
    added, renewed, kept = written
    counts = f": {added} steps added, {renewed} filled in, {kept} already there"
    say(f"Wrote {options['output']}{counts if options.get('append') else ''}")


def outputs_in_folder(options: Options, inputs: tuple[str, ...], *names: str) -> list[str]:
    """Return the places of these results in the output folder, having checked each."""
    targets = [posixpath.join(options["output"], name) for name in names]
    for name, target in zip(names, targets, strict=True):
        check_store = partial(check_store_output, kind=MODEL if name == "model.zarr" else None)
        check = check_store if name.endswith(".zarr") else check_file_output
        check(target, overwrite=options["overwrite"], inputs=inputs)
    return targets


@contextmanager
def working(options: Options, **inputs: xr.DataArray) -> Iterator[None]:
    """Start a cluster unless one is joined, say what is worked on, and show progress."""
    with ExitStack() as stack:
        is_joined = options["scheduler"] is not None
        client = (is_joined and active_client()) or stack.enter_context(
            connect(**pick(options, flags.CLUSTER))
        )
        for name, data in inputs.items():
            describe_input(name, data)
        say(f"Dask dashboard: {client.dashboard_link}")
        with showing_progress():
            yield


def ways_to_write(options: Options) -> dict[str, Any]:
    """Return whether to replace the output or append to it, as keywords."""
    return {"overwrite": options["overwrite"], "append": options.get("append", False)}
