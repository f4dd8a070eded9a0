"""The commands that downscale, and that score a downscaling."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import radcop_dask as rc
from radcop_dask import options
from radcop_dask.cli.flags import command, files, is_given, output
from radcop_dask.errors import Hint, RadcopError
from radcop_dask.methods.downscaling.options import FACTOR, FIELDS, FITTING, SCORING
from radcop_dask.options import PERIOD, RADAR_READING, Group, Option

if TYPE_CHECKING:
    import xarray as xr

    from radcop_dask.cli.job import Job

_TRAIN = Option(
    "train", None, "Fine fields to fit a model on. Repeatable.", repeatable=True, metavar="FINE"
)
_SAVE_MODEL = Option("save_model", None, "Keep the model in this store.", metavar="STORE")
_MODEL = replace(
    options.MODEL, help="Use a model that --save-model wrote, instead of fitting one with --train."
)
_MODEL_SOURCE: Group = (_TRAIN, *FITTING, _SAVE_MODEL, _MODEL)
# The flags that say how to read the training, by the keywords of `open_radar` that they set.
_TRAINING: dict[str, Option[Any]] = {
    option.name: replace(option, name=name, help=text)
    for option, name, text in (
        (
            options.START,
            "train_start",
            "The first step to fit on, given by the time at which it ends.",
        ),
        (options.END, "train_end", "The last one."),
        (options.MONTHS, "train_months", "The months to fit on."),
        (options.VARIABLE, "train_variable", "As --variable, for --train."),
        (options.CRS, "train_crs", "As --crs, for --train."),
        (options.RADAR_UNITS, "train_units", "As --radar-units, for --train."),
    )
}


@command(
    files("radar", "COARSE..."),
    output("The fine cube's Zarr store.", "STORE"),
    *(options.APPEND, options.DRY_RUN, _MODEL_SOURCE, FIELDS),
    *(_TRAINING.values(), PERIOD, RADAR_READING),
)
def downscale(job: "Job") -> None:
    """Make fine rain fields that average back to COARSE."""
    options.check_all(job.values, FIELDS)
    source = _ModelSource(job, "coarse")
    coarse, keywords = source.cube, job.pick(FIELDS)
    job.check_cube(coarse, source.model.dataset)
    source.check_saving(job.output)
    job.write(
        rc.downscale(coarse, source.model, **keywords),
        {"Coarse": coarse, **source.inputs},
        fitted=lambda: rc.downscale(coarse, source.fit(), **keywords),
        values=job.SIMULATION,
    )
    if not job.is_dry:
        source.save()  # Last, or it would stand in the way of repeating an interrupted command.


@command(
    files("radar", "FINE..."),
    output("A folder for downscaling_scores.csv.", "DIR"),
    *(_MODEL_SOURCE, SCORING, _TRAINING.values(), PERIOD, RADAR_READING),
)
def validate_downscaling(job: "Job") -> None:
    """Coarsen FINE, and score how well a model restores it."""
    from radcop_dask.cli.display import say
    from radcop_dask.io.outputs import write_csv

    options.check_all(job.values, SCORING)
    source = _ModelSource(job, "fine")
    [target] = job.in_folder(["downscaling_scores.csv"], source.cube, source.model.dataset)
    source.check_saving(target)
    with job.working(job.SIMULATION, Fine=source.cube, **source.inputs):
        scores = rc.validate_downscaling(source.cube, source.fit(), **job.pick(SCORING))
        source.save()
    write_csv(scores, target)
    margins = scores.query("lag == 'all' or decile == 'all'")
    say("\nMean earth mover's distance within wet coarse cells, in mm:")
    say(margins.to_string(index=False, float_format="{:.4f}".format, na_rep=""))
    say(f"Wrote {target}")


class _ModelSource:
    """The cube and the model that the flags name. One from --train is unfitted until `fit`."""

    def __init__(self, job: "Job", scale: str) -> None:
        """Open the inputs, and refuse those that do not suit each other before any long work."""
        from radcop_dask.methods.downscaling.fit import check_fit, unfitted
        from radcop_dask.methods.downscaling.model import ModelParameters

        if bool(job["train"]) == bool(job["model"]):
            train = _TRAIN.as_flag, " FINE with ", FACTOR.as_flag
            raise RadcopError("give either ", *train, ", or ", _MODEL.as_flag, " STORE")
        if job["train"]:
            if job["factor"] is None:
                meaning = ", the fine cells along a coarse cell's side"
                raise RadcopError(_TRAIN.as_flag, " needs ", FACTOR.as_flag, meaning)
            check_fit(**job.pick(FITTING))
        self._job = job
        self.cube = rc.open_radar(job["radar"], **job.pick(PERIOD, RADAR_READING))
        self.inputs: dict[str, xr.DataArray] = {}
        if job["train"]:
            self.inputs["Training"] = training = self._open_training()
            self.model = unfitted(training, job["factor"])
        else:
            self.model = self._open()
        ModelParameters.of(self.model).check_cube(self.cube, scale)

    def check_saving(self, other_output: str) -> None:
        """Refuse a place for the model that may not be written, or overlaps the other output."""
        from radcop_dask.io.outputs import check_output
        from radcop_dask.io.sources import origins
        from radcop_dask.io.store.opening import DOWNSCALING_KIND, check_store_output

        if not (store := self._job["save_model"]):
            return
        inputs, overwrite = origins(self.cube, self.model.dataset), self._job["overwrite"]
        check_store_output(store, overwrite=overwrite, inputs=inputs, kind=DOWNSCALING_KIND)
        try:
            check_output(store, overwrite=True, inputs=[other_output])
        except RadcopError as error:
            raise RadcopError(f"{store} overlaps {other_output}; keep them apart") from error

    def fit(self) -> "rc.Downscaling":
        """Return the model, fitted now if it is from --train, and print it."""
        from radcop_dask.cli.display import say

        if self.inputs:
            self.model = rc.fit_downscaling(self.inputs["Training"], **self._job.pick(FITTING))
        say(repr(self.model))
        return self.model

    def save(self) -> None:
        """Write the model, if that is asked for."""
        from radcop_dask.cli.display import say

        if store := self._job["save_model"]:
            self.model.save(store, overwrite=self._job["overwrite"])
            say(f"Wrote {store}")

    def _open(self) -> "rc.Downscaling":
        """Open --model, and refuse flags of the fit that it would silently overrule."""
        from radcop_dask.methods.downscaling.model import settings_of

        def refusal(cause: str, name: str) -> RadcopError:
            cure = "; leave out ", Hint(name).as_flag, ", or use ", _TRAIN.as_flag
            return RadcopError(f"{self._job['model']} {cause}", *cure)

        for option in _TRAINING.values():
            if self._job[option.name] is not None:
                raise refusal("is fitted already", option.name)
        model = rc.Downscaling.open(self._job["model"])
        for name, fitted in settings_of(model).items():
            if is_given(name) and self._job[name] != fitted:
                raise refusal(f"has the {name} {fitted}", name)
        return model

    def _open_training(self) -> "xr.DataArray":
        """Open --train on the cube's step. An error names the training's own flags."""
        from radcop_dask.io.steps import step_of

        reading = {keyword: self._job[option.name] for keyword, option in _TRAINING.items()}
        reading |= {"step": step_of(self.cube), "min_coverage": self._job["min_coverage"]}
        try:
            return rc.open_radar(self._job["train"], **reading)
        except RadcopError as error:
            reworded = error.with_hints(_for_training)
            lacks_flag = any(option.name in reworded.options for option in RADAR_READING)
            detour = ", in radcop ingest, and train on its store" if lacks_flag else ""
            raise RadcopError(_TRAIN.as_flag, ": ", reworded, detour) from error


def _for_training(hint: Hint) -> Hint:
    if (own := _TRAINING.get(hint.name)) is None:
        return hint
    return own.in_brackets if hint.has_brackets and not hint.has_keyword else own.as_flag
