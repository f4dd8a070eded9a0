"""Judging a correction."""

from dataclasses import fields

import radcop_dask as rc
from radcop_dask.cli import options as flags
from radcop_dask.cli.commands.verification import REPORT
from radcop_dask.cli.declaring import Options, pick
from radcop_dask.cli.display import print_scores, say
from radcop_dask.cli.jobs.reading import read_both, read_for_model, with_references
from radcop_dask.cli.jobs.running import outputs_in_folder, working, write_result
from radcop_dask.io.outputs import check_file_output, write_csv, write_netcdf
from radcop_dask.io.sources import origins
from radcop_dask.methods.settings import FitSettings


def validate(options: Options) -> None:
    """Write scores and predictions at held-out gauges."""
    FitSettings.from_options(**pick(options, flags.FIT))
    radar, gauges = read_both(options)
    names = "scores.csv", "differences.csv", "predictions.nc"
    scores, differences, predictions = outputs_in_folder(
        options, with_references(radar, gauges, options), *names
    )
    groups = flags.METHOD, flags.SPLIT, flags.INTERVALS, *flags.FIT_AND_SCORE
    with working(options, Radar=radar, Gauges=gauges):
        result = rc.validate(radar, gauges, **pick(options, *groups))
    write_csv(result.scores, scores)
    write_csv(result.differences, differences)
    write_netcdf(result.predictions, predictions)
    print_scores(result)
    say(f"Wrote {scores}, {differences} and {predictions}")


def diagnose(options: Options) -> None:
    """Write the goodness-of-fit tables."""
    radar, gauges = read_both(options)
    names = [f"{table.name}.csv" for table in fields(rc.Diagnosis)]
    targets = outputs_in_folder(options, origins(radar, gauges), *names)
    with working(options, Radar=radar, Gauges=gauges):
        diagnosis = rc.diagnose(radar, gauges, **pick(options, flags.DIAGNOSIS))
    for table, target in zip(diagnosis.tables.values(), targets, strict=True):
        write_csv(table, target)
    say(f"\n{diagnosis}\n")
    say(f"Wrote {len(targets)} tables to {options['output']}")


def report(options: Options) -> None:
    """Write the page on a correction."""
    model = rc.Model.open(options["model"]) if options["model"] else None
    radar, gauges = read_for_model(model, options)
    check_file_output(
        options["output"], overwrite=options["overwrite"], inputs=origins(radar, gauges)
    )
    given = pick(options, REPORT, flags.OVERWRITE)
    with working(options, Radar=radar, Gauges=gauges):
        rc.report(radar, gauges, options["output"], model=model, **given)
    say(f"Wrote {options['output']}")


def krige(options: Options) -> None:
    """Write fields from the gauges alone."""
    radar, gauges = read_both(options)
    kriged = rc.krige(radar, gauges, **pick(options, flags.KRIGING))
    write_result(kriged, options, Grid=radar, Gauges=gauges)
