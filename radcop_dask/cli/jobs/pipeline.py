"""Validating, fitting, correcting and reporting in one go."""

import posixpath
import warnings

import xarray as xr

import radcop_dask as rc
from radcop_dask.cli import options as flags
from radcop_dask.cli.declaring import Options, pick
from radcop_dask.cli.display import print_scores, say
from radcop_dask.cli.jobs.reading import read_both, with_references
from radcop_dask.cli.jobs.running import outputs_in_folder, working
from radcop_dask.cli.plans import print_fitting
from radcop_dask.demo import gauge_table, picture_of, shares_of_truth, totals_of
from radcop_dask.errors import FindingsWarning, SmallSampleWarning
from radcop_dask.fitting import fit_model
from radcop_dask.io.outputs import check_output, write_csv
from radcop_dask.io.sources import locate, put
from radcop_dask.io.store.opening import is_claimed
from radcop_dask.io.store.write import write_cube
from radcop_dask.methods.settings import (
    CONDITIONAL,
    CorrectionSettings,
    FitSettings,
    season_of_steps,
)
from radcop_dask.reporting.evidence import gather
from radcop_dask.reporting.page import render
from radcop_dask.verification.validation import validate_with_baselines


def run(options: Options) -> None:
    """Write a model, a corrected cube, scores and the report."""
    settings = FitSettings.from_options(**pick(options, flags.FIT))
    CorrectionSettings.from_options(settings, has_gauges=True, **pick(options, *flags.CORRECTION))
    radar, gauges = read_both(options)
    season_of_steps(radar, settings.seasons)
    _run_outputs(options, with_references(radar, gauges, options))
    if options["dry_run"]:
        print_fitting(radar, gauges, settings)
        say("Validation, correction and the report each read the radar once more.")
        return
    with working(options, Radar=radar, Gauges=gauges):
        _run(radar, gauges, options)


def demo(options: Options) -> None:
    """Write a synthetic archive, run on its files, and compare the result with the truth."""
    archive = rc.synthetic_archive(**{key: options[key] for key in ("shape", "steps", "seed")})
    options = {**options, "output": options["directory"]}
    names = "synthetic_radar.zarr", "synthetic_gauges.csv", "totals.png"
    radar, gauges, picture = outputs_in_folder(options, (), *names)
    corrected = _run_outputs(options, ())[1]
    with working(options, **{"Synthetic radar": archive.radar, "Synthetic gauges": archive.gauges}):
        rc.write(archive.radar, radar, overwrite=options["overwrite"])
        write_csv(gauge_table(archive), gauges)
        _run(*read_both({**options, "radar": radar, "gauges": gauges}), options)
        totals = totals_of(archive, rc.open_radar(radar), rc.open_radar(corrected))
    put(*locate(picture), picture_of(totals))
    say(f"\nTotals as a share of the synthetic truth, which {picture} shows:")
    say(shares_of_truth(totals, archive.blocked).to_string(float_format="{:.0%}".format))


def _run(radar: xr.DataArray, gauges: xr.DataArray, options: Options) -> None:
    outputs = _run_outputs(options, with_references(radar, gauges, options))
    model_store, corrected_store, scores, report = outputs
    settings = FitSettings.from_options(**pick(options, flags.FIT))
    chosen = CorrectionSettings.from_options(
        settings, has_gauges=True, **pick(options, *flags.CORRECTION)
    )
    ways = {"overwrite": options["overwrite"], "reuse": _is_resumed(options)}
    with warnings.catch_warnings():
        if chosen.method == CONDITIONAL:  # It does not rest on the theta maps.
            warnings.simplefilter("ignore", SmallSampleWarning)
        # Validation meets most faults of the data, so it goes before anything is replaced.
        scoring = pick(options, *flags.FIT_AND_SCORE)
        validation = validate_with_baselines(chosen.method, radar, gauges, **scoring)
        print_scores(validation)
        model = fit_model(radar, gauges, settings, store=model_store, **ways)
        warnings.simplefilter("ignore", FindingsWarning)  # The fit has said it.
        corrected = rc.correct(radar, model, gauges=gauges, **pick(options, *flags.CORRECTION))
    write_cube(corrected, corrected_store, **ways)
    page = render(gather(radar, gauges, model, corrected_store, validation))
    write_csv(validation.scores, scores)
    put(*locate(report), page)
    say(f"Wrote {model_store}, {corrected_store} ({chosen.method}), {scores} and {report}")


def _run_outputs(options: Options, inputs: tuple[str, ...]) -> list[str]:
    files = outputs_in_folder(options, inputs, "scores.csv", "report.html")
    # A run that goes on keeps its finished stores, if they prove to be its own.
    checked = {**options, "overwrite": options["overwrite"] or _is_resumed(options)}
    return outputs_in_folder(checked, inputs, "model.zarr", "corrected.zarr") + files


def _is_resumed(options: Options) -> bool:
    """Tell whether an earlier run may have stopped short of the scores, which follow its stores."""
    scores, corrected = (
        posixpath.join(options["output"], n) for n in ("scores.csv", "corrected.zarr")
    )
    return not check_output(scores, overwrite=True) or is_claimed(corrected)
