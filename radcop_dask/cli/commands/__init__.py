"""The commands and their flags. Each module's work is in the one of its name under `jobs`."""

import importlib
from pathlib import Path

from radcop_dask.cli.declaring import Options, pick
from radcop_dask.cli.options import CLUSTER
from radcop_dask.errors import RadcopError

# The result that each input takes from the folder of `run` or `validate`.
_IN_FOLDER = {
    **dict.fromkeys(("store", "cube", "corrected"), "corrected.zarr"),
    "model": "model.zarr",
    "validation": "predictions.nc",
}


def run_job(module: str, name: str, options: Options) -> None:
    """Import a command's work only now, so that `--help` answers at once, and do it."""
    from radcop_dask.engine.cluster import planning_for
    from radcop_dask.io.outputs import check_outside

    _refuse_folders_of_results(options)
    if options.get("output"):
        check_outside(options["output"], [*options.get("radar", ()), *options.get("gauges", ())])
    job = getattr(importlib.import_module(f"radcop_dask.cli.jobs.{module}"), name)
    with planning_for(**pick(options, CLUSTER)):
        job(options)


def _refuse_folders_of_results(options: Options) -> None:
    for name, result in _IN_FOLDER.items():
        given = options.get(name) or ()
        for folder in [given] if isinstance(given, str) else given:
            if "://" not in folder and (meant := Path(folder, result)).exists():
                raise RadcopError(f"{folder} is a folder of results; name one, such as {meant}")
