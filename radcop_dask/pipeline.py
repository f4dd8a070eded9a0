"""The whole way from the files to the report: opening both inputs together, and `run`."""

import posixpath
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from radcop_dask.correction import corrected_cube, on_model_step
from radcop_dask.errors import (
    FindingsWarning,
    NoIntervalsWarning,
    RadcopError,
    SmallSampleWarning,
)
from radcop_dask.io.gauges.opening import GaugeSource, read_gauges
from radcop_dask.io.outputs import check_output, check_outside, write_csv
from radcop_dask.io.radar.opening import RadarSource, read_radar
from radcop_dask.io.sources import Location, expand, locate, put, repeatable
from radcop_dask.io.steps import CLEAN_NAME, describe_step, parse_step
from radcop_dask.io.store.opening import (
    CORRECTED_KIND,
    has_journal,
    open_cube,
)
from radcop_dask.io.store.write import (
    outputs_in_folder,
    write_cube,
)
from radcop_dask.io.times import select_period
from radcop_dask.methods.settings import (
    CONDITIONAL,
    CorrectionSettings,
    FitSettings,
    season_of_steps,
)
from radcop_dask.model import Model, require_model, step_of_model
from radcop_dask.options import (
    CORRECTION,
    FIT,
    GAUGE_READING,
    MIN_COVERAGE,
    OVERWRITE,
    RADAR_READING,
    READING,
    RUN,
    SCORING,
    SELECTION,
    STEP,
    THETA_ESTIMATE,
    Values,
    pick,
    with_keywords,
)
from radcop_dask.preprocess.collocation import collocate, on_one_step
from radcop_dask.verification.validation import CrossValidation, Validation

Radar = RadarSource | Sequence[RadarSource]
Gauges = GaugeSource | Sequence[GaugeSource]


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


@with_keywords(RUN)
def run(radar: Radar, gauges: Gauges, output: Location, **options: Any) -> RunResult:
    """Validate, fit, correct and report, as `radcop run` does.

    After a crash, the same call keeps what is finished and goes on with the rest.

    Parameters
    ----------
    radar, gauges
        Anything that `open_radar` and `open_gauges` read, or what they return.
    output
        A folder, as a path or URL, for model.zarr, corrected.zarr, scores.csv and report.html.
    overwrite
        Replace earlier results, each once its successor is complete.
    **options
        Those of `open_inputs`, `fit` and `correct`, and `folds`, `sample` and `reference` of
        `validate`.

    Returns
    -------
    RunResult
        The ``model``, the ``corrected`` cube, the ``validation`` and the path of the ``report``.
    """
    return Run(radar, gauges, output, options).execute()


@with_keywords(READING)
def open_inputs(
    radar: Radar, gauges: Gauges, *, model: Model | None = None, **options: Any
) -> tuple[xr.DataArray, xr.DataArray]:
    """Open radar and gauges together, as the commands do.

    Both are summed to `step`, or else to the coarser of their steps, and take the coarser one's
    interval ends. So 5-minute radar follows daily gauges that are read at 06:00.

    Parameters
    ----------
    radar, gauges
        Anything that `open_radar` and `open_gauges` read.
    model
        Sum the radar to this model's step and interval ends instead. The gauges keep their step.
    **options
        Those of `open_radar` and `open_gauges`. `start`, `end` and `months` select the radar's
        steps alone, since quality control makes use of the gauges' whole record.

    Returns
    -------
    radar, gauges : xarray.DataArray
        As `open_radar` and `open_gauges` return them.
    """
    if model is not None:
        return open_radar_for(require_model(model), radar, options), read_gauges_of(gauges, options)
    own_gauges = read_gauges_of(gauges, options)
    summed, summed_gauges = on_one_step(
        _read_radar(radar, options), own_gauges, options["step"], options["min_coverage"]
    )
    return _in_period(summed, options), summed_gauges


def open_radar_for(model: Model, radar: Radar, options: Values) -> xr.DataArray:
    """Open the radar on a model's step."""
    step = step_of_model(model)
    if options["step"] and parse_step(options["step"]) != step:
        raise RadcopError(
            f"the model was fitted on steps of {describe_step(step)}; leave out ",
            STEP,
            ", or fit a model at that step",
        )
    summed = on_model_step(_read_radar(radar, options), model, options["min_coverage"])
    return _in_period(summed, options)


def open_for_check(radar: Radar, gauges: Gauges, options: Values) -> tuple[xr.DataArray, ...]:
    """Open both unsummed unless sums are asked for, so that lags are found at the finer step."""
    if options["step"] or options["min_coverage"] != MIN_COVERAGE.default:
        return open_inputs(radar, gauges, **pick(options, READING))
    return _in_period(_read_radar(radar, options), options), read_gauges_of(gauges, options)


def read_gauges_of(gauges: Gauges, options: Values) -> xr.DataArray:
    """Read the gauges unsummed."""
    return read_gauges(gauges, step=options["step"], **pick(options, GAUGE_READING))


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
        self.radar, self.gauges = open_inputs(radar, gauges, **pick(options, READING))
        self.collocation = collocate(self.radar, self.gauges).warn_of_outside()
        season_of_steps(self.radar, self.fit.seasons)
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

        radar, gauges, outputs = self.radar, self.gauges, self.outputs
        with warnings.catch_warnings(action="ignore", category=NoIntervalsWarning):
            if self.correction.method == CONDITIONAL:  # It does not rest on the theta maps.
                warnings.simplefilter("ignore", SmallSampleWarning)
            model, validation = self._validation.run_with_fit(
                on_scored, store=outputs.model, **self._write_modes
            )
            warnings.simplefilter("ignore", FindingsWarning)  # The fit has said it.
            corrected = corrected_cube(radar, model, gauges, self.correction, self.collocation)
        write_cube(corrected, outputs.corrected, **self._write_modes)
        stored = open_cube(outputs.corrected, CORRECTED_KIND)
        page = render(gather(radar, gauges, model, stored, validation))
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


def _read_radar(radar: Radar, options: Values) -> xr.DataArray:
    """Open the radar unsummed, since it may have to follow the gauges' clock, or the model's."""
    return read_radar(radar, step=options["step"], **pick(options, RADAR_READING))


def _in_period(radar: xr.DataArray, options: Values) -> xr.DataArray:
    """Keep the selected steps, and mark the values as read, so that they are not cleaned again."""
    radar = select_period(radar, **pick(options, SELECTION))
    radar.encoding[CLEAN_NAME] = radar.data.name
    return radar
