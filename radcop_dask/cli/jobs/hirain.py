"""Simulating rain without radar, and scoring a cube at thresholds."""

import xarray as xr

import radcop_dask as rc
from radcop_dask.cli.commands import hirain as flags
from radcop_dask.cli.display import say
from radcop_dask.cli.jobs.reading import gauges_of, in_period
from radcop_dask.cli.jobs.running import outputs_in_folder, working, write_result
from radcop_dask.cli.options import Options, pick
from radcop_dask.io.datasets import open_zarr
from radcop_dask.io.files import write_csv, write_netcdf
from radcop_dask.io.sources import expand, origins
from radcop_dask.io.steps import step_of, to_step
from radcop_dask.methods.hirain.layout import FitFlag

_PRINTED = ["n", "brier_skill", "ensemble_brier_skill", "frequency_bias", "pod", "far", "ets"]


def hirain(options: Options) -> None:
    """Write the ensemble, and say how its fits went."""
    gauges, period = _summed_gauges(options), {k: options[k] for k in ("start", "end", "months")}
    groups = flags.GRID, flags.COVARIATES, flags.SIMULATION
    cube = rc.hirain(gauges, **period, **pick(options, *groups))
    write_result(cube, options, Gauges=in_period(gauges, options))
    if not options["dry_run"]:
        found = open_zarr(options["output"])["fit_flag"].values
        for name, flag in FitFlag.__members__.items():
            if (counts := (found & flag.value > 0).sum(1)).any():
                say(f"Steps with {name.lower()}, by threshold: {', '.join(map(str, counts))}")


def skill(options: Options) -> None:
    """Write the scores by threshold as a table, and all of them as NetCDF."""
    settings, truth = pick(options, flags.SCORING), {}
    if options["gauges"]:
        settings["gauges"] = truth["Gauges"] = in_period(_summed_gauges(options), options)
    if options["reference"]:
        grid = rc.open_radar(options["reference"], **pick(options, flags.PERIOD))
        settings["reference"] = truth["Reference"] = grid
    inputs = origins(*expand(options["cube"]), *truth.values())
    table, everything = outputs_in_folder(options, inputs, "skill.csv", "skill.nc")
    with working(options, **truth):
        scores = rc.skill(options["cube"], **settings)
    by_threshold = scores.drop_dims(set(scores.dims) - {"threshold"}).to_dataframe()
    write_csv(by_threshold.reset_index(), table)
    write_netcdf(scores, everything)
    say(by_threshold[[*_PRINTED, "best_cut"]].to_string(float_format="{:.3f}".format, na_rep=""))
    say(f"Wrote {table} and {everything}")


def _summed_gauges(options: Options) -> xr.DataArray:
    gauges = gauges_of(options)
    return to_step(gauges, options["step"] or step_of(gauges))
