"""Drawing and scoring ensembles."""

import radcop_dask as rc
from radcop_dask.cli.commands.ensembles import DRAWING, SCORING
from radcop_dask.cli.declaring import Options, pick
from radcop_dask.cli.display import say
from radcop_dask.cli.jobs.reading import read_both, read_for_model
from radcop_dask.cli.jobs.running import (
    check_cube_output,
    outputs_in_folder,
    say_written,
    ways_to_write,
    working,
    write_result,
)
from radcop_dask.io.outputs import write_csv
from radcop_dask.io.sources import origins
from radcop_dask.io.store.write import is_appended_to, write_cube
from radcop_dask.methods.ensemble.fit import EnsembleSettings
from radcop_dask.methods.ensemble.members import dry_run_ensemble
from radcop_dask.methods.settings import CONDITIONAL


def ensemble(options: Options) -> None:
    """Write an ensemble."""
    keywords = pick(options, DRAWING)
    parameters, settings = keywords.pop("parameters"), EnsembleSettings(**keywords)
    fits_model = settings.method == CONDITIONAL and not options["model"]
    if fits_model and options["append"]:
        raise rc.RadcopError(
            "--append needs the same model every time; write one with radcop fit, and set --model"
        )
    model = rc.Model.open(options["model"]) if options["model"] else None
    radar, gauges = read_for_model(model, options)
    store, ways = options["output"], ways_to_write(options)
    if is_appended_to(store, **ways):  # The members go on as they began.
        parameters = parameters or store
    outline = dry_run_ensemble(radar, gauges, model, parameters, settings)
    if options["dry_run"]:
        write_result(outline, options, Radar=radar, Gauges=gauges)
        if fits_model:
            say("A model is fitted first, in memory; see radcop fit --dry-run.")
        return
    check_cube_output(options, origins(outline))
    with working(options, Radar=radar, Gauges=gauges):  # The fit needs the cluster too.
        drawn = rc.ensemble(radar, gauges, model=model, parameters=parameters, **keywords)
        written = write_cube(drawn, store, **ways)
    say_written(written, options)


def validate_ensemble(options: Options) -> None:
    """Write the scores of ensembles at held-out gauges, and their rank histograms."""
    radar, gauges = read_both(options)
    names = "ensemble_scores.csv", "rank_histograms.csv"
    scores, histograms = outputs_in_folder(options, origins(radar, gauges), *names)
    with working(options, Radar=radar, Gauges=gauges):
        result = rc.validate_ensemble(radar, gauges, **pick(options, SCORING))
    table = result.drop_dims("rank").to_dataframe()
    write_csv(table.reset_index(), scores)
    write_csv(result["rank_histogram"].to_dataframe("count").reset_index(), histograms)
    say("\nAt held-out gauges:")
    say(table.to_string(float_format="{:.3f}".format, na_rep=""))
    say(f"Wrote {scores} and {histograms}")
