"""Downscaling, and scoring it."""

import xarray as xr

import radcop_dask as rc
from radcop_dask.cli import options as flags
from radcop_dask.cli.commands.downscaling import FIELDS, SCORING
from radcop_dask.cli.declaring import Options, is_given, pick
from radcop_dask.cli.display import say
from radcop_dask.cli.jobs.running import (
    check_cube_output,
    outputs_in_folder,
    say_written,
    ways_to_write,
    working,
)
from radcop_dask.cli.plans import print_writing
from radcop_dask.io.outputs import check_output, write_csv
from radcop_dask.io.sources import origins
from radcop_dask.io.steps import step_of
from radcop_dask.io.store.opening import DOWNSCALING, check_store_output
from radcop_dask.io.store.write import write_cube
from radcop_dask.methods.downscaling.fit import check_fit, unfitted
from radcop_dask.methods.downscaling.model import ModelParameters, settings_of

# The flags that say how to read the training, by the keywords of `open_radar`.
_TRAINING_FLAGS = {
    **{keyword: f"train_{keyword}" for keyword in ("start", "end", "months", "variable", "crs")},
    "radar_units": "train_units",
}


def downscale(options: Options) -> None:
    """Write a fine cube."""
    coarse, source = _read(options, "coarse")
    check_cube_output(options, origins(coarse, source.model.dataset))
    source.check_output(coarse, options["output"])
    if options["dry_run"]:
        plan = rc.downscale(coarse, source.model, **pick(options, FIELDS))
        print_writing(plan, {"Coarse": coarse, **source.inputs})
        return
    with working(options, Coarse=coarse, **source.inputs):
        source.fit()
        fine = rc.downscale(coarse, source.model, **pick(options, FIELDS))
        ways = ways_to_write(options)
        say_written(write_cube(fine, options["output"], **ways), options)
        source.save()  # Last, or it would stand in the way of repeating an interrupted command.


def validate_downscaling(options: Options) -> None:
    """Write the earth mover's distances of fine fields that are coarsened and restored."""
    fine, source = _read(options, "fine")
    inputs = origins(fine, source.model.dataset)
    [target] = outputs_in_folder(options, inputs, "downscaling_scores.csv")
    source.check_output(fine, target)
    with working(options, Fine=fine, **source.inputs):
        source.fit()
        scores = rc.validate_downscaling(fine, source.model, **pick(options, SCORING))
        source.save()
    write_csv(scores, target)
    margins = scores.query("lag == 'all' or decile == 'all'")
    say("\nMean earth mover's distance within wet coarse cells, in mm:")
    say(margins.to_string(index=False, float_format="{:.4f}".format, na_rep=""))
    say(f"Wrote {target}")


class _ModelSource:
    """The model that the flags name. One from --train has its geometry alone until `fit`."""

    def __init__(self, options: Options, cube: xr.DataArray) -> None:
        self._options = options
        self.inputs: dict[str, xr.DataArray] = {}
        if options["model"]:
            self.model = _saved(options)
        else:
            self.inputs["Training"] = training = _training(options, cube)
            self.model = unfitted(training, options["factor"])

    def check_output(self, cube: xr.DataArray, other_output: str) -> None:
        if not (store := self._options["save_model"]):
            return
        inputs, overwrite = origins(cube, self.model.dataset), self._options["overwrite"]
        check_store_output(store, overwrite=overwrite, inputs=inputs, kind=DOWNSCALING)
        try:
            check_output(store, overwrite=True, inputs=[other_output])
        except rc.RadcopError as error:
            raise rc.RadcopError(f"{store} overlaps {other_output}; keep them apart") from error

    def fit(self) -> None:
        if self.inputs:
            settings = {name: self._options[name] for name in ("factor", "copula")}
            self.model = rc.fit_downscaling(self.inputs["Training"], **settings)
        say(repr(self.model))

    def save(self) -> None:
        if store := self._options["save_model"]:
            self.model.save(store, overwrite=self._options["overwrite"])
            say(f"Wrote {store}")


def _read(options: Options, scale: str) -> tuple[xr.DataArray, _ModelSource]:
    """Open the inputs, and refuse those that do not suit each other before any long work."""
    if bool(options["train"]) == bool(options["model"]):
        raise rc.RadcopError("give either --train FINE with --factor, or --model STORE")
    if options["train"]:
        if options["factor"] is None:
            raise rc.RadcopError(
                "--train needs --factor, the fine cells along a coarse cell's side"
            )
        check_fit(options["factor"], options["copula"])
    cube = rc.open_radar(options["radar"], **pick(options, flags.PERIOD, flags.RADAR))
    source = _ModelSource(options, cube)
    ModelParameters.of(source.model).check_cube(cube, scale)
    return cube, source


def _saved(options: Options) -> rc.Downscaling:
    """Open --model, and refuse flags of the fit that it would silently overrule."""
    store = options["model"]
    if idle := [name for name in _TRAINING_FLAGS.values() if options[name] is not None]:
        raise rc.RadcopError(
            f"{store} is fitted already; leave out {_flag(idle[0])}, or use --train"
        )
    model = rc.Downscaling.open(store)
    for name, fitted in settings_of(model).items():
        if is_given(name) and options[name] != fitted:
            raise rc.RadcopError(
                f"{store} has the {name} {fitted}; leave out --{name}, or use --train"
            )
    return model


def _training(options: Options, cube: xr.DataArray) -> xr.DataArray:
    """Open --train on the cube's step. A message names the training's own flags."""
    reading = {keyword: options[own] for keyword, own in _TRAINING_FLAGS.items()}
    step, coverage = step_of(cube), options["min_coverage"]
    try:
        return rc.open_radar(options["train"], step=step, min_coverage=coverage, **reading)
    except rc.RadcopError as error:
        message = str(error)
        for keyword, own in _TRAINING_FLAGS.items():
            for usual in (f"{keyword} ({_flag(keyword)})", _flag(keyword)):
                message = message.replace(usual, _flag(own))
        if any(f"({flag.opts[0]})" in message for flag in flags.RADAR):
            message += ", in radcop ingest, and train on its store"
        raise rc.RadcopError(f"--train: {message}") from error


def _flag(keyword: str) -> str:
    return f"--{keyword.replace('_', '-')}"
