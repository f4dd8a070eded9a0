"""The commands that fit and correct, one step at a time or all in one go."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import click

import radcop_dask as rc
from radcop_dask import options
from radcop_dask.cli.flags import BOTH_INPUTS, RADAR, command, output

if TYPE_CHECKING:
    from radcop_dask.cli.job import Job
    from radcop_dask.methods.settings import CorrectionSettings
    from radcop_dask.pipeline import Run


@command(click.Argument(["directory"], default="demo"), options.DEMO, options.OVERWRITE)
def demo(job: "Job") -> None:
    """Make a synthetic archive with known truth, and run on it."""
    from radcop_dask.cli.display import say
    from radcop_dask.demo import Demo

    shown = Demo(job["directory"], overwrite=job["overwrite"], **job.pick(options.DEMO))
    archive = shown.archive
    with job.working(**{"Synthetic radar": archive.radar, "Synthetic gauges": archive.gauges}):
        _execute(shown.write_inputs())
        shares = shown.compare_with_truth()
    say(f"\nTotals as a share of the synthetic truth, which {shown.picture} shows:")
    say(shares.to_string(float_format="{:.0%}".format))


@command(
    BOTH_INPUTS,
    output("A folder for model.zarr, corrected.zarr, scores.csv and report.html.", "DIR"),
    *(options.DRY_RUN, options.CORRECTION, options.FIT_INPUTS, options.FIT, options.SCORING),
)
def run(job: "Job") -> None:
    """Validate, fit, correct and report in one go."""
    from radcop_dask.cli.display import inputs_of, print_fitting, say
    from radcop_dask.fitting import estimate_collocated
    from radcop_dask.pipeline import Run

    work = Run(job["radar"], job["gauges"], job.output, job.values)
    inputs = inputs_of(work.collocation)
    if job.is_dry:
        print_fitting(estimate_collocated(work.collocation, work.fit), inputs)
        say("Correction and the report each read the radar once more.")
        return
    with job.working(**inputs):
        _execute(work)


@command(
    BOTH_INPUTS,
    output("The model's Zarr store.", "STORE"),
    *(options.DRY_RUN, options.FIT_INPUTS, options.FIT),
)
def fit(job: "Job") -> None:
    """Fit theta maps and the conditional method."""
    from radcop_dask.cli.display import inputs_of, print_fitting, say
    from radcop_dask.fitting import estimate_collocated, fit_model
    from radcop_dask.io.store.opening import MODEL_KIND, check_store_output
    from radcop_dask.methods.settings import FitSettings

    settings, overwrite = FitSettings.from_options(**job.pick(options.FIT)), job["overwrite"]
    collocation = job.collocate_for_fit()
    check_store_output(job.output, overwrite=overwrite, inputs=collocation.sources, kind=MODEL_KIND)
    inputs = inputs_of(collocation)
    if job.is_dry:
        print_fitting(estimate_collocated(collocation, settings), inputs)
        return
    with job.working(**inputs):
        fit_model(collocation, settings, store=job.output, overwrite=overwrite)
    say(f"Wrote {job.output}")


@command(
    RADAR,
    replace(options.MODEL, help="What fit wrote.", required=True),
    replace(
        options.GAUGES,
        help="The period's gauges, for the conditional method and for gaps. Repeatable.",
        required=False,
    ),
    output("The corrected cube's Zarr store.", "STORE"),
    *(options.APPEND, options.UPDATE, options.DRY_RUN, options.CORRECTION, options.READING),
)
def correct(job: "Job") -> None:
    """Correct radar of any period with a model."""
    from radcop_dask.cli.display import named_inputs
    from radcop_dask.correction import advise_on_defaults, corrected_cube
    from radcop_dask.inputs import check_step_of, read_inputs
    from radcop_dask.methods.settings import CorrectionSettings
    from radcop_dask.model import settings_of

    model, has_gauges = rc.Model.open(job["model"]), bool(job["gauges"])
    check_step_of(model, job.values)
    settings = CorrectionSettings.from_options(
        settings_of(model), has_gauges=has_gauges, **job.pick(options.CORRECTION)
    )
    # The box is cut out last, since the gauges around it need their radar.
    gauges = job["gauges"] if settings.uses_gauges else None
    inputs = read_inputs(job["radar"], gauges, {**job.values, "bbox": None})
    _warn_of_unused_flags(settings, has_gauges)
    corrected = corrected_cube(inputs, model, settings, job["bbox"])
    advise_on_defaults(inputs, model, settings, job["method"])
    job.write(corrected, named_inputs(corrected["precipitation"], inputs.networks))


def _execute(work: "Run") -> None:
    from radcop_dask.cli.display import print_adjusted, say
    from radcop_dask.cli.scores import print_scores

    work.execute(on_scored=print_scores)
    model, corrected, scores, report, _ = work.outputs
    say(f"Wrote {model}, {corrected} ({work.correction.method}), {scores} and {report}")
    print_adjusted(corrected)


def _warn_of_unused_flags(chosen: "CorrectionSettings", has_gauges: bool) -> None:
    """Warn, and do not refuse, since one settings file may serve several commands."""
    if has_gauges and not chosen.uses_gauges:
        message = f"{chosen.method} does not use --gauges; for that, set --method conditional"
    elif chosen.method == "conditional" and chosen.idw_power != options.IDW_POWER.default:
        message = "the conditional method does not use --idw-power; the theta methods do"
    else:
        return
    warnings.warn(message, rc.RadcopWarning, stacklevel=1)
