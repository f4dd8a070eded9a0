"""Fitting and correcting."""

import warnings

import radcop_dask as rc
from radcop_dask.cli import options as flags
from radcop_dask.cli.declaring import Options, pick
from radcop_dask.cli.display import say
from radcop_dask.cli.jobs.reading import gauges_of, radar_for_model, read_both
from radcop_dask.cli.jobs.running import working, write_result
from radcop_dask.cli.plans import print_fitting
from radcop_dask.io.sources import origins
from radcop_dask.io.store.opening import MODEL, check_store_output
from radcop_dask.methods.settings import CONDITIONAL, CorrectionSettings, FitSettings
from radcop_dask.model import settings_of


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
    chosen = CorrectionSettings.from_options(
        settings_of(model), has_gauges=bool(options["gauges"]), **pick(options, *flags.CORRECTION)
    )
    _warn_of_idle_flags(chosen, options)
    gauges = gauges_of(options) if chosen.method == CONDITIONAL else None
    corrected = rc.correct(radar, model, gauges=gauges, **pick(options, *flags.CORRECTION))
    write_result(corrected, options, Radar=radar, **({} if gauges is None else {"Gauges": gauges}))


def _warn_of_idle_flags(chosen: CorrectionSettings, options: Options) -> None:
    """Warn, and do not refuse, since one settings file may serve several commands."""
    if chosen.method != CONDITIONAL and options["gauges"]:
        message = f"{chosen.method} does not use --gauges; for that, set --method conditional"
    elif chosen.method == CONDITIONAL and chosen.idw_power != CorrectionSettings.idw_power:
        message = "the conditional method does not use --idw-power; the theta methods do"
    else:
        return
    warnings.warn(message, rc.RadcopWarning, stacklevel=1)
