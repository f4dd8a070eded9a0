"""Downscaling."""

import pandas as pd
import xarray as xr

import radcop_dask as rc
from radcop_dask.cli import options as flags
from radcop_dask.cli.commands.downscaling import FIELDS
from radcop_dask.cli.display import say
from radcop_dask.cli.jobs.running import check_cube_output, say_written, working
from radcop_dask.cli.options import Options, pick
from radcop_dask.cli.plans import print_writing
from radcop_dask.io.files import check_file_output, write_csv
from radcop_dask.io.outputs import check_output
from radcop_dask.io.sources import origins
from radcop_dask.io.steps import step_of
from radcop_dask.io.stores import DOWNSCALING, check_store_output
from radcop_dask.io.write import write_cube
from radcop_dask.methods.downscaling.grids import EvenGrid, whole_cells
from radcop_dask.methods.downscaling.options import (
    check_draws,
    check_fit,
    sorted_lags,
    sorted_quantiles,
)
from radcop_dask.methods.downscaling.state import Parts

# The flags that say how to read the fine fields, by the keywords of `open_radar`.
_FINE_FLAGS = {"variable": "fine_variable", "crs": "fine_crs", "radar_units": "fine_units"}


def downscale(options: Options) -> None:
    """Write a fine cube, and if asked the fitted state and its evaluation."""
    _check_flags(options)
    saved = rc.Downscaling.open(options["model"]) if options["model"] else None
    cubes = _read(options, saved)
    _check_outputs(options, origins(*cubes.values(), *([saved.dataset] if saved else [])))
    if options["dry_run"]:
        print_writing(_fields(cubes, saved, options)[1], cubes)
        return
    with working(options, **cubes):
        state, fine = _fields(cubes, saved, options)
        if options["validate"]:
            lags, seed = options["lags"], options["seed"]
            scores = rc.validate_downscaling(cubes["Validation"], state, lags=lags, seed=seed)
            _print_distances(scores)
        overwrite = options["overwrite"]
        written = write_cube(fine, options["output"], overwrite=overwrite, append=options["append"])
        say_written(written, options)
        # These come last, so that nothing stands in the way of repeating an interrupted command.
        if options["save_model"]:
            state.save(options["save_model"], overwrite=overwrite)
            say(f"Wrote {options['save_model']}")
    if options["scores"]:
        write_csv(scores, options["scores"])
        say(f"Wrote {options['scores']}")


def _check_flags(options: Options) -> None:
    if bool(options["train"]) == bool(options["model"]):
        raise rc.RadcopError("give either --train FINE with --factor, or --model STORE")
    if options["train"]:
        if options["factor"] is None:
            raise rc.RadcopError(
                "--train needs --factor, the fine cells along a coarse cell's side"
            )
        check_fit(options["factor"], options["copula"])
    if options["scores"] and not options["validate"]:
        raise rc.RadcopError("--scores needs fine fields to compare with; add --validate FINE")
    check_draws(options["members"], options["seed"])
    sorted_quantiles(options["quantiles"])
    sorted_lags(options["lags"])


def _read(options: Options, saved: rc.Downscaling | None) -> dict[str, xr.DataArray]:
    """Open the inputs, and refuse those that do not suit each other before any long work."""
    coarse = rc.open_radar(options["radar"], **pick(options, flags.PERIOD, flags.RADAR))
    cubes = {"Coarse": coarse}
    if saved:
        parts = Parts.of(saved)
        parts.check_cube(coarse, "coarse")
        factor, fine_km = parts.factor, parts.cell_km
        if options["factor"] not in (None, factor):
            raise rc.RadcopError(
                f"{options['model']} has the factor {factor}; leave out --factor, or use --train"
            )
    else:
        period = {"start": options["train_start"], "end": options["train_end"]}
        cubes["Training"] = training = _fine(options, "train", coarse, period)
        factor = options["factor"]
        fine_km = EvenGrid.of(whole_cells(training, factor)).cell_km
        EvenGrid.of(coarse).check_size("coarse", fine_km, factor)
    if options["validate"]:
        period = {key: options[key] for key in ("start", "end", "months")}
        cubes["Validation"] = _fine(options, "validate", coarse, period)
        EvenGrid.of(cubes["Validation"]).check_size("fine", fine_km, factor)
    return cubes


def _fine(options: Options, flag: str, coarse: xr.DataArray, period: Options) -> xr.DataArray:
    """Open fine fields on the coarse cube's step. A message names their own flags."""
    reading = {keyword: options[own] for keyword, own in _FINE_FLAGS.items()}
    step, coverage = step_of(coarse), options["min_coverage"]
    try:
        return rc.open_radar(options[flag], step=step, min_coverage=coverage, **reading, **period)
    except rc.RadcopError as error:
        message = str(error)
        for keyword, own in _FINE_FLAGS.items():
            message = message.replace(f"{keyword} ({_flag(keyword)})", _flag(own))
        raise rc.RadcopError(f"--{flag}: {message}") from error


def _flag(keyword: str) -> str:
    return f"--{keyword.replace('_', '-')}"


def _check_outputs(options: Options, inputs: tuple[str, ...]) -> None:
    check_cube_output(options, inputs)
    output, store, overwrite = options["output"], options["save_model"], options["overwrite"]
    if store:
        check_store_output(store, overwrite=overwrite, inputs=inputs, kind=DOWNSCALING)
    if options["scores"]:
        check_file_output(options["scores"], overwrite=overwrite, inputs=inputs)
    targets = [target for target in (output, store, options["scores"]) if target]
    for index, target in enumerate(targets):
        try:
            check_output(target, overwrite=True, inputs=targets[:index])
        except rc.RadcopError as error:
            raise rc.RadcopError(f"{target} overlaps another output; keep them apart") from error


def _fields(
    cubes: dict[str, xr.DataArray], saved: rc.Downscaling | None, options: Options
) -> tuple[rc.Downscaling, xr.Dataset]:
    factor, copula = options["factor"], options["copula"]
    state = saved or rc.fit_downscaling(cubes["Training"], factor=factor, copula=copula)
    say(repr(state))
    return state, rc.downscale(cubes["Coarse"], state, **pick(options, FIELDS))


def _print_distances(scores: pd.DataFrame) -> None:
    margins = scores.query("lag == 'all' or decile == 'all'")
    say("\nMean earth mover's distance within wet coarse cells, in mm:")
    say(margins.to_string(index=False, float_format="{:.4f}".format, na_rep="") + "\n")
