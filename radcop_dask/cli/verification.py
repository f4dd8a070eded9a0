"""The commands that score a correction, test its model, and report on it."""

from dataclasses import fields, replace
from typing import TYPE_CHECKING

import radcop_dask as rc
from radcop_dask import options
from radcop_dask.cli.flags import BOTH_INPUTS, command, files, output

if TYPE_CHECKING:
    from radcop_dask.cli.job import Job

_VALIDATION_TABLES = ("scores", "differences", "detection", "quantiles", "maxima", "events")
_PRINTED_SKILL = [
    *("n", "brier_skill", "ensemble_brier_skill"),
    *("frequency_bias", "pod", "far", "ets", "best_cut"),
]


@command(
    BOTH_INPUTS,
    output("A folder for scores.csv, five more tables and predictions.nc.", "DIR"),
    *(options.VALIDATION, options.FIT_INPUTS, options.FIT),
)
def validate(job: "Job") -> None:
    """Score the methods at held-out gauges."""
    from radcop_dask.cli.display import inputs_of, say
    from radcop_dask.cli.scores import print_scores
    from radcop_dask.io.outputs import write_csv
    from radcop_dask.methods.settings import FitSettings
    from radcop_dask.verification.files import write_predictions
    from radcop_dask.verification.validation import CrossValidation, ValidationSettings

    fit = FitSettings.from_options(**job.pick(options.FIT))
    settings = ValidationSettings.from_options(fit, **job.pick(options.VALIDATION))
    collocation = job.collocate_for_fit()
    validation = CrossValidation(collocation, settings)
    names = [*(f"{table}.csv" for table in _VALIDATION_TABLES), "predictions.nc"]
    *targets, predictions = job.in_folder(names, *validation.sources)
    with job.working(**inputs_of(collocation)):
        result = validation.run()
    for table, target in zip(_VALIDATION_TABLES, targets, strict=True):
        write_csv(getattr(result, table), target)
    write_predictions(result.predictions, predictions)
    print_scores(result)
    say(f"Wrote {', '.join(targets)} and {predictions}")


@command(BOTH_INPUTS, output("The fields' Zarr store.", "STORE"), options.DRY_RUN, options.KRIGING)
def krige(job: "Job") -> None:
    """Interpolate the gauges alone to the grid of RADAR, by ordinary kriging."""
    from radcop_dask.methods.kriging import krige_collocated

    options.check_all(job.values, options.KRIGING)
    radar, gauges, collocation = job.open_collocated()
    kriged = krige_collocated(collocation, **job.pick(options.KRIGING))
    job.write(kriged, {"Grid": radar, "Gauges": gauges})


@command(BOTH_INPUTS, output("A folder for the tables.", "DIR"), options.DIAGNOSIS)
def diagnose(job: "Job") -> None:
    """Test the prefilter, marginals and copulas at each gauge and its cell."""
    from radcop_dask.cli.display import say
    from radcop_dask.io.outputs import write_csv

    radar, gauges, _ = job.open_collocated()
    targets = job.in_folder([f"{table.name}.csv" for table in fields(rc.Diagnosis)], radar, gauges)
    with job.working(Radar=radar, Gauges=gauges):
        diagnosis = rc.diagnose(radar, gauges, **job.pick(options.DIAGNOSIS))
    for table, target in zip(diagnosis.tables.values(), targets, strict=True):
        write_csv(table, target)
    say(f"\n{diagnosis}\n")
    say(f"Wrote {len(targets)} tables to {job.output}")


@command(BOTH_INPUTS, output("The HTML file.", "FILE"), options.MODEL, options.REPORT)
def report(job: "Job") -> None:
    """Write one HTML page on a correction: its skill, maps and fits."""
    from radcop_dask.cli.display import named_inputs, say
    from radcop_dask.inputs import check_step_of, read_inputs
    from radcop_dask.reporting.page import write_report

    inputs = read_inputs(job["radar"], job["gauges"], job.values)
    if model := job.open_model():
        check_step_of(model, job.values)
    job.check_file(inputs.radar, *inputs.networks)
    given = job.pick(options.REPORT, [options.OVERWRITE])
    with job.working(**named_inputs(inputs.in_period(inputs.radar), inputs.networks)):
        write_report(inputs, job.output, model=model, **given)
    say(f"Wrote {job.output}")


@command(
    files("cube", "CUBE..."),
    replace(
        options.GAUGES,
        help="Gauges to score against, which were not used to make the cube. Repeatable.",
        required=False,
    ),
    output("A folder for skill.csv and skill.nc.", "DIR"),
    *(options.SKILL, options.STEP, options.SELECTION, options.GAUGE_READING),
)
def skill(job: "Job") -> None:
    """Score where a cube's rain reaches thresholds, against gauges or a grid."""
    from radcop_dask.cli.display import print_table, say
    from radcop_dask.io.outputs import write_csv
    from radcop_dask.io.sources import expand
    from radcop_dask.verification.files import write_skill

    keywords, period = job.pick(options.SKILL), job.pick([options.STEP], options.SELECTION)
    observed = {}
    if job["gauges"]:
        gauges = rc.open_gauges(job["gauges"], **period, **job.pick(options.GAUGE_READING))
        keywords["gauges"] = observed["Gauges"] = gauges
    if job["truth"]:
        keywords["truth"] = observed["Truth"] = rc.open_radar(job["truth"], **period)
    inputs = *expand(job["cube"]), *observed.values()
    table, everything = job.in_folder(["skill.csv", "skill.nc"], *inputs)
    with job.working(**observed):
        scores = rc.skill(job["cube"], **keywords)
    by_threshold = scores.drop_dims(set(scores.dims) - {"threshold"}).to_dataframe()
    write_csv(by_threshold.reset_index(), table)
    write_skill(scores, everything)
    print_table(by_threshold[_PRINTED_SKILL])
    say(f"Wrote {table} and {everything}")
