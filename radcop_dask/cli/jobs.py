"""What each command does with its flags. All that can be checked is, before a cluster starts."""

import posixpath
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import partial

import xarray as xr

import radcop_dask as rc
from radcop_dask.cli import options as flags
from radcop_dask.cli.display import (
    describe_input,
    print_scores,
    print_shares,
    say,
    showing_progress,
)
from radcop_dask.cli.options import Options, pick
from radcop_dask.engine.cluster import connect
from radcop_dask.io.files import check_file_output, write_csv, write_netcdf
from radcop_dask.io.gauges.opening import read_gauges
from radcop_dask.io.period import select_period
from radcop_dask.io.radar.opening import read_radar
from radcop_dask.io.sources import expand, origins
from radcop_dask.io.steps import describe_step, parse_step
from radcop_dask.io.stores import MODEL, check_store_output
from radcop_dask.methods.correction import on_model_step
from radcop_dask.methods.model import step_of_model
from radcop_dask.methods.seasons import season_of_steps
from radcop_dask.methods.theta.settings import CONDITIONAL, CorrectionSettings, FitSettings
from radcop_dask.prepare.alignment import on_one_step, overlap
from radcop_dask.synthetic.demo import compare_with_truth, gauge_table
from radcop_dask.verify.scoring import RAW
from radcop_dask.verify.validation import possible_methods

_CORRECT = (flags.METHOD, flags.ESTIMATE, flags.DISTRIBUTION)
_FIT_AND_SCORE = (flags.FIT, flags.ESTIMATE, flags.VALIDATION)


def fit(options: Options) -> None:
    """Write a model."""
    FitSettings.from_options(**pick(options, flags.FIT))
    radar, gauges = _read_both(options)
    store, overwrite = options["output"], options["overwrite"]
    check_store_output(store, overwrite=overwrite, inputs=origins(radar, gauges), kind=MODEL)
    with _working(options, Radar=radar, Gauges=gauges):
        rc.fit(radar, gauges, store=store, overwrite=overwrite, **pick(options, flags.FIT))
    say(f"Wrote {store}")


def correct(options: Options) -> None:
    """Write a corrected cube."""
    model = rc.Model.open(options["model"])
    if options["step"] and parse_step(options["step"]) != step_of_model(model):
        raise rc.RadcopError(
            f"the model was fitted on steps of {describe_step(step_of_model(model))}; "
            "leave out --step, or fit a model at that step"
        )
    radar = _in_period(on_model_step(_read_radar(options), model, options["min_coverage"]), options)
    gauges = _read_gauges(options) if options["gauges"] else None
    corrected = rc.correct(radar, model, gauges=gauges, **pick(options, *_CORRECT))
    _write_cube(corrected, options, Radar=radar, **({} if gauges is None else {"Gauges": gauges}))


def validate(options: Options) -> None:
    """Write scores and predictions at held-out gauges."""
    FitSettings.from_options(**pick(options, flags.FIT))
    radar, gauges = _read_both(options)
    names = "scores.csv", "differences.csv", "predictions.nc"
    scores, differences, predictions = _outputs(options, _inputs(radar, gauges, options), *names)
    groups = flags.METHOD, flags.SPLIT, flags.INTERVALS, *_FIT_AND_SCORE
    with _working(options, Radar=radar, Gauges=gauges):
        result = rc.validate(radar, gauges, **pick(options, *groups))
    write_csv(result.scores, scores)
    write_csv(result.differences, differences)
    write_netcdf(result.predictions, predictions)
    print_scores(result)
    say(f"Wrote {scores}, {differences} and {predictions}")


def diagnose(options: Options) -> None:
    """Write the goodness-of-fit tables."""
    radar, gauges = _read_both(options)
    names = [f"{table.name}.csv" for table in fields(rc.Diagnosis)]
    targets = _outputs(options, origins(radar, gauges), *names)
    with _working(options, Radar=radar, Gauges=gauges):
        diagnosis = rc.diagnose(radar, gauges, **pick(options, flags.DIAGNOSIS))
    for table, target in zip(diagnosis.tables.values(), targets, strict=True):
        write_csv(table, target)
    print_shares(diagnosis.family_shares)
    say(f"Wrote {len(targets)} tables to {options['output']}")


def krige(options: Options) -> None:
    """Write fields from the gauges alone."""
    radar, gauges = _read_both(options)
    kriged = rc.krige(radar, gauges, **pick(options, flags.KRIGING))
    _write_cube(kriged, options, Grid=radar, Gauges=gauges)


def run(options: Options) -> None:
    """Write a model, a corrected cube and scores."""
    settings = FitSettings.from_options(**pick(options, flags.FIT))
    CorrectionSettings.from_options(settings, has_gauges=True, **pick(options, *_CORRECT))
    radar, gauges = _read_both(options)
    season_of_steps(radar, settings.seasons)
    _run_outputs(options, _inputs(radar, gauges, options))
    with _working(options, Radar=radar, Gauges=gauges):
        _run(radar, gauges, options)


def demo(options: Options) -> None:
    """Write a synthetic archive, run on its files, and compare the result with the truth."""
    archive = rc.synthetic_archive(**{key: options[key] for key in ("shape", "steps", "seed")})
    options = {**options, "output": options["directory"]}
    radar, gauges = _outputs(options, (), "synthetic_radar.zarr", "synthetic_gauges.csv")
    _, corrected, _ = _run_outputs(options, ())
    with _working(
        options, **{"Synthetic radar": archive.radar, "Synthetic gauges": archive.gauges}
    ):
        rc.write(archive.radar, radar, overwrite=options["overwrite"])
        write_csv(gauge_table(archive), gauges)
        _run(*_read_both({**options, "radar": radar, "gauges": gauges}), options)
        totals = compare_with_truth(archive, rc.open_radar(corrected))
    say("\nTotals as a share of the synthetic truth:")
    say(totals.to_string(float_format="{:.0%}".format))


def _write_cube(cube: xr.Dataset, options: Options, **inputs: xr.DataArray) -> None:
    store, overwrite = options["output"], options["overwrite"]
    check_store_output(store, overwrite=overwrite, inputs=origins(cube))
    with _working(options, **inputs):
        rc.write(cube, store, overwrite=overwrite)
    say(f"Wrote {store}")


def _run(radar: xr.DataArray, gauges: xr.DataArray, options: Options) -> None:
    model_store, corrected_store, scores = _run_outputs(options, _inputs(radar, gauges, options))
    overwrite = options["overwrite"]
    # Validation meets most faults of the data, so it goes before anything is replaced.
    settings = FitSettings.from_options(**pick(options, flags.FIT))
    chosen = CorrectionSettings.from_options(settings, has_gauges=True, **pick(options, *_CORRECT))
    # Named theta methods are refused on too short a record, and unnamed ones left out.
    method = None if chosen.method == CONDITIONAL else possible_methods(settings)
    if overlap(radar, gauges)[1].sizes["station"] == 1:
        method = [RAW]
        message = "a single gauge cannot be held out, so only the raw radar is scored"
        warnings.warn(message, rc.RadcopWarning, stacklevel=1)
    result = rc.validate(
        radar, gauges, method=method, bootstrap=0, **pick(options, *_FIT_AND_SCORE)
    )
    print_scores(result)
    model = rc.fit(
        radar, gauges, store=model_store, overwrite=overwrite, **pick(options, flags.FIT)
    )
    corrected = rc.correct(radar, model, gauges=gauges, **pick(options, *_CORRECT))
    rc.write(corrected, corrected_store, overwrite=overwrite)
    write_csv(result.scores, scores)
    say(f"Wrote {model_store}, {corrected_store} ({chosen.method}) and {scores}")


def _read_both(options: Options) -> tuple[xr.DataArray, xr.DataArray]:
    gauges = _read_gauges(options)
    radar, gauges = on_one_step(
        _read_radar(options), gauges, options["step"], options["min_coverage"]
    )
    radar = _in_period(radar, options)
    overlap(radar, gauges)
    return radar, gauges


def _read_radar(options: Options) -> xr.DataArray:
    """Open the radar unsummed, since it may have to follow the gauges' clock, or the model's."""
    return read_radar(options["radar"], step=options["step"], **pick(options, flags.RADAR))


def _read_gauges(options: Options) -> xr.DataArray:
    return read_gauges(options["gauges"], step=options["step"], **pick(options, flags.GAUGES))


def _in_period(radar: xr.DataArray, options: Options) -> xr.DataArray:
    return select_period(radar, options["start"], options["end"], options["months"])


def _inputs(radar: xr.DataArray, gauges: xr.DataArray, options: Options) -> tuple[str, ...]:
    references = (options["reference"] or {}).values()
    return origins(radar, gauges, *(path for grid in references for path in expand(grid)))


def _run_outputs(options: Options, inputs: tuple[str, ...]) -> list[str]:
    return _outputs(options, inputs, "model.zarr", "corrected.zarr", "scores.csv")


def _outputs(options: Options, inputs: tuple[str, ...], *names: str) -> list[str]:
    """Return the places of these results in the output folder, having checked each."""
    targets = [posixpath.join(options["output"], name) for name in names]
    for name, target in zip(names, targets, strict=True):
        check_store = partial(check_store_output, kind=MODEL if name == "model.zarr" else None)
        check = check_store if name.endswith(".zarr") else check_file_output
        check(target, overwrite=options["overwrite"], inputs=inputs)
    return targets


@contextmanager
def _working(options: Options, **inputs: xr.DataArray) -> Iterator[None]:
    """Start or join a cluster, say what is worked on, and show progress."""
    with connect(**pick(options, flags.CLUSTER)) as client:
        for name, data in inputs.items():
            describe_input(name, data)
        say(f"Dask dashboard: {client.dashboard_link}")
        with showing_progress():
            yield
