"""The commands and their flags. Each module's work is in the one of its name under `jobs`."""

import importlib

from radcop_dask.cli.options import CLUSTER, Options, pick


def run_job(module: str, name: str, options: Options) -> None:
    """Import a command's work only now, so that `--help` answers at once, and do it."""
    from radcop_dask.engine.cluster import planning_for
    from radcop_dask.io.outputs import check_outside

    if options.get("output"):
        check_outside(options["output"], [*options.get("radar", ()), *options.get("gauges", ())])
    job = getattr(importlib.import_module(f"radcop_dask.cli.jobs.{module}"), name)
    with planning_for(**pick(options, CLUSTER)):
        job(options)
