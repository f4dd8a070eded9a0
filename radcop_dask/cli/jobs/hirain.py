"""Simulating rain without radar, and scoring a cube at thresholds."""

import json

import pandas as pd
import xarray as xr

import radcop_dask as rc
from radcop_dask.cli.commands import hirain as flags
from radcop_dask.cli.declaring import Options, pick
from radcop_dask.cli.display import say
from radcop_dask.cli.jobs.reading import gauges_of, in_period
from radcop_dask.cli.jobs.running import outputs_in_folder, ways_to_write, working, write_result
from radcop_dask.cli.options import SELECTION
from radcop_dask.io.datasets import open_zarr
from radcop_dask.io.outputs import write_csv, write_netcdf
from radcop_dask.io.sources import expand, origins
from radcop_dask.io.steps import step_of, to_step
from radcop_dask.io.store.opening import attributes_of
from radcop_dask.io.store.write import is_appended_to
from radcop_dask.methods.hirain.settings import FitFlag

_BITS = {name: flag.value for name, flag in FitFlag.__members__.items()}
_PRIORS = ("variance_prior", "range_prior")
_PRINTED = ["n", "brier_skill", "ensemble_brier_skill", "frequency_bias", "pod", "far", "ets"]


def hirain(options: Options) -> None:
    """Write the ensemble, and say how its fits went."""
    gauges, store = _summed_gauges(options), options["output"]
    keywords = pick(options, SELECTION, flags.GRID, flags.COVARIATES, flags.SIMULATION)
    ways = ways_to_write(options)
    if options["priors"] == "lorelogram" and is_appended_to(store, **ways):
        # The store goes on with the priors that were estimated when it began.
        earlier = json.loads(attributes_of(store).get("radcop_settings", "{}"))
        keywords |= {name: keywords[name] or earlier.get(name) for name in _PRIORS}
    cube = rc.hirain(gauges, **keywords)
    write_result(cube, options, Gauges=in_period(gauges, options))
    if not options["dry_run"]:
        stored = open_zarr(store)["fit_flag"]
        _say_flags(stored.isel(time=stored.indexes["time"].isin(cube.indexes["time"])))


def skill(options: Options) -> None:
    """Write the scores by threshold as a table, and all of them as NetCDF."""
    settings, truth = pick(options, flags.SCORING), {}
    if options["gauges"]:
        settings["gauges"] = truth["Gauges"] = in_period(_summed_gauges(options), options)
    if options["truth"]:
        grid = rc.open_radar(options["truth"], **pick(options, flags.PERIOD))
        settings["truth"] = truth["Truth"] = grid
    inputs = origins(*expand(options["cube"]), *truth.values())
    table, everything = outputs_in_folder(options, inputs, "skill.csv", "skill.nc")
    with working(options, **truth):
        scores = rc.skill(options["cube"], **settings)
    by_threshold = scores.drop_dims(set(scores.dims) - {"threshold"}).to_dataframe()
    write_csv(by_threshold.reset_index(), table)
    write_netcdf(scores, everything)
    say(by_threshold[[*_PRINTED, "best_cut"]].to_string(float_format="{:.3f}".format, na_rep=""))
    say(f"Wrote {table} and {everything}")


def _say_flags(fit_flag: xr.DataArray) -> None:
    found = fit_flag.values
    counts = {name.lower(): (found & bit > 0).sum(1) for name, bit in _BITS.items()}
    table = pd.DataFrame(counts, [f"{limit:g}" for limit in fit_flag["threshold"].values]).T
    if len(table := table[table.any(axis=1)]):
        say(f"Flagged among these {found.shape[1]} steps, by threshold in mm:")
        say(table.to_string())


def _summed_gauges(options: Options) -> xr.DataArray:
    gauges = gauges_of(options)
    return to_step(gauges, options["step"] or step_of(gauges))
