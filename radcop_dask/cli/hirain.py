"""The command for times without radar."""

from typing import TYPE_CHECKING

import radcop_dask as rc
from radcop_dask.cli.flags import command, output
from radcop_dask.methods.hirain.options import CELLS, COVARIATES, SIMULATION
from radcop_dask.options import APPEND, DRY_RUN, GAUGE_READING, GAUGES, SELECTION, STEP

if TYPE_CHECKING:
    import xarray as xr

    from radcop_dask.cli.job import Job


@command(
    *(GAUGES, CELLS),
    output("The fields' Zarr store.", "STORE"),
    *(APPEND, DRY_RUN, STEP, SELECTION, GAUGE_READING, COVARIATES, SIMULATION),
)
def hirain(job: "Job") -> None:
    """Simulate rain fields from gauges and covariates, without radar."""
    from radcop_dask.io.datasets import open_zarr
    from radcop_dask.io.times import select_period

    gauges = rc.open_gauges(job["gauges"], **job.pick([STEP], GAUGE_READING))
    keywords = job.pick(SELECTION, CELLS, COVARIATES, SIMULATION)
    cube = rc.hirain(gauges, append_to=job.output if job["append"] else None, **keywords)
    period = select_period(gauges, **job.pick(SELECTION))
    job.write(cube, {"Gauges": period}, values=job.SIMULATION)
    if not job.is_dry:
        stored = open_zarr(job.output)["fit_flag"]
        _print_fit_flags(stored.isel(time=stored.indexes["time"].isin(cube.indexes["time"])))


def _print_fit_flags(fit_flag: "xr.DataArray") -> None:
    import pandas as pd

    from radcop_dask.cli.display import say
    from radcop_dask.methods.hirain.settings import FitFlag

    found, bits = fit_flag.values, FitFlag.__members__
    counts = {name.lower(): (found & bit.value > 0).sum(1) for name, bit in bits.items()}
    table = pd.DataFrame(counts, [f"{limit:g}" for limit in fit_flag["threshold"].values]).T
    if len(table := table[table.any(axis=1)]):
        say(f"Flagged among these {found.shape[1]} steps, by threshold in mm:")
        say(table.to_string())
