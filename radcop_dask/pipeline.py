"""The whole way from the files to the report: `run`."""

import posixpath
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from radcop_dask.correction import check_correctable, corrected_cube
from radcop_dask.errors import (
    FindingsWarning,
    NoIntervalsWarning,
    SmallSampleWarning,
)
from radcop_dask.inputs import Gauges, Radar, read_inputs
from radcop_dask.io.outputs import check_output, check_outside, write_csv
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import Location, expand, locate, put, repeatable
from radcop_dask.io.store.opening import (
    CORRECTED_KIND,
    has_journal,
    open_cube,
)
from radcop_dask.io.store.write import (
    outputs_in_folder,
    write_cube,
)
from radcop_dask.methods.settings import (
    CONDITIONAL,
    CorrectionSettings,
    FitSettings,
)
from radcop_dask.model import Model
from radcop_dask.options import (
    CORRECTION,
    FIT,
    FIT_INPUTS,
    OVERWRITE,
    RUN,
    SCORING,
    THETA_ESTIMATE,
    Values,
    pick,
    with_keywords,
)
from radcop_dask.preprocess.networks import collocate_for_fit
from radcop_dask.verification.validation import CrossValidation, Validation


class RunResult(NamedTuple):
    """What `run` has written.

    Attributes
    ----------
    model
        The model, opened from its store.
    corrected
        The corrected cube, opened lazily from its store.
    validation
        The scores and predictions at held-out gauges.
    report
        The path or URL of the HTML report.
    """

    model: Model
    corrected: xr.Dataset
    validation: Validation
    report: str


@with_storage_options
@with_keywords(RUN)
def run(radar: Radar, gauges: Gauges, output: Location, **options: Any) -> RunResult:
    """Validate, fit, correct and report, as `radcop run` does.

    After a crash, the same call keeps what is finished and goes on with the rest.

    Parameters
    ----------
    radar, gauges
        Anything that `open_radar` and `open_gauges` read, or what they return. `gauges` may be a
        list of opened networks.
    output
        A folder, as a path or URL, for model.zarr, corrected.zarr, scores.csv and report.html.
    overwrite
        Replace earlier results. Each is kept until the new one is complete.
    **options
        The options of `open_inputs`, `fit` and `correct`, and the options `folds`, `sample` and
        `reference` of `validate`.

    Returns
    -------
    RunResult
        The ``model``, the ``corrected`` cube, the ``validation`` and the path of the ``report``.

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> result = rc.run(archive.radar, archive.gauges, "results", folds=3)
    >>> result.corrected["precipitation"].shape
    (1000, 20, 20)
    >>> import os
    >>> sorted(os.listdir("results"))
    ['corrected.zarr', 'model.zarr', 'report.html', 'scores.csv']
    """
    return Run(radar, gauges, output, options).execute()


class Run:
    """The work of `run`, with its inputs open and all checked that needs no cluster."""

    def __init__(self, radar: Radar, gauges: Gauges, output: Location, options: Values) -> None:
        OVERWRITE.check(options["overwrite"])
        check_outside(output, radar, gauges)
        self.fit = FitSettings.from_options(**pick(options, FIT))
        self.correction = CorrectionSettings.from_options(
            self.fit, has_gauges=True, **pick(options, CORRECTION)
        )
        radar = repeatable(radar)
        self.inputs = read_inputs(radar, gauges, options)
        self.collocation = collocate_for_fit(self.inputs, **pick(options, FIT_INPUTS))
        check_correctable(self.inputs, self.collocation, self.fit, self.correction)
        self._validation = CrossValidation.for_report(
            self.correction.method,
            self.collocation,
            self.fit,
            **pick(options, THETA_ESTIMATE, SCORING),
        )
        overwrite = options["overwrite"]
        self.outputs = RunOutputs.checked(output, self._validation.sources, overwrite)
        # Only files prove that finished stores are from the same radar, and need no replacing.
        are_trusted = not overwrite or all(isinstance(item, str) for item in expand(radar))
        reuse = self.outputs.are_unfinished and are_trusted
        self._write_modes = {"overwrite": overwrite, "reuse": reuse}

    def execute(self, on_scored: Callable[[Validation], object] = lambda _: None) -> RunResult:
        """Write the results. `on_scored` gets the validation as soon as there is one."""
        # The other commands need this module for their inputs, and matplotlib is slow to import.
        from radcop_dask.reporting.evidence import gather
        from radcop_dask.reporting.page import render

        inputs, outputs = self.inputs, self.outputs
        with warnings.catch_warnings(action="ignore", category=NoIntervalsWarning):
            if self.correction.method == CONDITIONAL:  # It does not rest on the theta maps.
                warnings.simplefilter("ignore", SmallSampleWarning)
            model, validation = self._validation.run_with_fit(
                on_scored, store=outputs.model, **self._write_modes
            )
            warnings.simplefilter("ignore", FindingsWarning)  # The fit has said it.
            corrected = corrected_cube(inputs, model, self.correction, None, self.collocation)
        write_cube(corrected, outputs.corrected, **self._write_modes)
        stored = open_cube(outputs.corrected, CORRECTED_KIND)
        page = render(gather(inputs, model, stored, validation))
        write_csv(validation.scores, outputs.scores)
        put(*locate(outputs.report), page)
        return RunResult(model, stored, validation, outputs.report)


class RunOutputs(NamedTuple):
    """Where `run` writes, and whether an earlier run may have stopped there before its end."""

    model: str
    corrected: str
    scores: str
    report: str
    are_unfinished: bool

    @classmethod
    def checked(cls, folder: Location, inputs: Sequence[str], overwrite: bool) -> "RunOutputs":
        """Refuse a folder whose results may not be written or replaced."""
        place = partial(outputs_in_folder, folder, inputs=inputs)
        scores, report = place("scores.csv", "report.html", overwrite=overwrite)
        # The scores follow the stores. A run that goes on keeps those, if they prove to be its own.
        has_scores = check_output(scores, overwrite=True)
        resumes = not has_scores or has_journal(posixpath.join(folder, "corrected.zarr"))
        model, corrected = place("model.zarr", "corrected.zarr", overwrite=overwrite or resumes)
        return cls(model, corrected, scores, report, resumes)
