"""Fitting and correcting."""

import radcop_dask as rc
from radcop_dask.cli import options as flags
from radcop_dask.cli.declaring import Options, pick
from radcop_dask.cli.display import say
from radcop_dask.cli.jobs.reading import gauges_of, radar_for_model, read_both
from radcop_dask.cli.jobs.running import working, write_result
from radcop_dask.cli.plans import print_fitting
from radcop_dask.io.sources import origins
from radcop_dask.io.stores import MODEL, check_store_output
from radcop_dask.methods.settings import FitSettings


def fit(options: Options) -> None:
    """Write a model."""
    settings = FitSettings.from_options(**pick(options, flags.FIT))
    radar, gauges = read_both(options)
    store, overwrite = options["output"], options["overwrite"]
    check_store_output(store, overwrite=overwrite, inputs=origins(radar, gauges), kind=MODEL)
    if options["dry_run"]:
        print_fitting(radar, gauges, settings)
        return
    with working(options, Radar=radar, Gauges=gauges):
        rc.fit(radar, gauges, store=store, overwrite=overwrite, **pick(options, flags.FIT))
    say(f"Wrote {store}")


def correct(options: Options) -> None:
    """Write a corrected cube."""
    model = rc.Model.open(options["model"])
    radar = radar_for_model(model, options)
    gauges = gauges_of(options) if options["gauges"] else None
    corrected = rc.correct(radar, model, gauges=gauges, **pick(options, *flags.CORRECTION))
    write_result(corrected, options, Radar=radar, **({} if gauges is None else {"Gauges": gauges}))
