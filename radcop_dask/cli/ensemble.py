"""The commands that draw and score ensembles."""

from typing import TYPE_CHECKING

import radcop_dask as rc
from radcop_dask.cli.flags import BOTH_INPUTS, command, output
from radcop_dask.methods.ensemble.options import DRAWING, SCORING
from radcop_dask.options import APPEND, DRY_RUN, MODEL

if TYPE_CHECKING:
    from radcop_dask.cli.job import Job


@command(
    BOTH_INPUTS, output("The ensemble's Zarr store.", "STORE"), MODEL, DRAWING, APPEND, DRY_RUN
)
def ensemble(job: "Job") -> None:
    """Draw many plausible rain fields for each step."""
    from radcop_dask.cli.display import say
    from radcop_dask.methods.ensemble.fit import EnsembleSettings
    from radcop_dask.methods.ensemble.members import check_appendable, dry_run_ensemble
    from radcop_dask.methods.settings import CONDITIONAL

    keywords, append_to = job.pick(DRAWING), job.output if job["append"] else None
    parameters = keywords.pop("parameters")
    settings = EnsembleSettings(**keywords)
    if append_to:
        check_appendable(settings, has_model=bool(job["model"]))
    model = job.open_model()
    radar, gauges = job.open_inputs(model)
    keywords |= {"model": model, "parameters": parameters, "append_to": append_to}
    job.write(
        dry_run_ensemble(radar, gauges, model, parameters, append_to, settings),
        {"Radar": radar, "Gauges": gauges},
        fitted=lambda: rc.ensemble(radar, gauges, **keywords),
        values=job.SIMULATION,
    )
    if job.is_dry and settings.method == CONDITIONAL and model is None:
        say("A model is fitted first, in memory; see radcop fit --dry-run.")


@command(
    BOTH_INPUTS, output("A folder for ensemble_scores.csv and rank_histograms.csv.", "DIR"), SCORING
)
def validate_ensemble(job: "Job") -> None:
    """Score ensembles at held-out gauges."""
    from radcop_dask.cli.display import print_table, say
    from radcop_dask.io.outputs import write_csv

    radar, gauges, _ = job.open_collocated()
    names = "ensemble_scores.csv", "rank_histograms.csv"
    scores, histograms = job.in_folder(names, radar, gauges)
    with job.working(job.SIMULATION, Radar=radar, Gauges=gauges):
        result = rc.validate_ensemble(radar, gauges, **job.pick(SCORING))
    table = result.drop_dims("rank").to_dataframe()
    write_csv(table.reset_index(), scores)
    write_csv(result["rank_histogram"].to_dataframe("count").reset_index(), histograms)
    say("\nAt held-out gauges:")
    print_table(table)
    say(f"Wrote {scores} and {histograms}")
