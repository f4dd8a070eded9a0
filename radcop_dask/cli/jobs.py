"""What each command does with its flags. All that can be checked is, before a cluster starts."""

import posixpath
from collections.abc import Iterator
from contextlib import contextmanager

import xarray as xr

import radcop_dask as rc
from radcop_dask.cli import options as flags
from radcop_dask.cli.display import describe_input, print_scores, say, showing_progress
from radcop_dask.cli.options import Options, pick
from radcop_dask.engine.cluster import connect
from radcop_dask.io.files import check_file_output, write_csv, write_netcdf
from radcop_dask.io.period import select_period
from radcop_dask.io.sources import origins
from radcop_dask.io.steps import offset_of
from radcop_dask.io.stores import check_store_output
from radcop_dask.methods.correction import on_model_step
from radcop_dask.methods.theta.settings import CorrectionSettings, FitSettings
from radcop_dask.prepare.alignment import on_one_step, overlap
from radcop_dask.synthetic.demo import compare_with_truth, gauge_table

_FIT_AND_SCORE = (flags.FIT, flags.ESTIMATE, flags.VALIDATION)


def fit(options: Options) -> None:
    """Write a model."""
    radar, gauges = _read_both(options)
    store, overwrite = options["output"], options["overwrite"]
    check_store_output(store, overwrite=overwrite, inputs=origins(radar, gauges))
    with _working(options, Radar=radar, Gauges=gauges):
        rc.fit(radar, gauges, store=store, overwrite=overwrite, **pick(options, flags.FIT))
    say(f"Wrote {store}")


def correct(options: Options) -> None:
    """Write a corrected cube."""
    model = rc.Model.open(options["model"])
    radar = rc.open_radar(options["radar"], step=options["step"], **pick(options, flags.RADAR))
    radar = _in_period(on_model_step(radar, model, options["min_coverage"]), options)
    corrected = rc.correct(radar, model, **pick(options, flags.METHOD, flags.ESTIMATE))
    store, overwrite = options["output"], options["overwrite"]
    check_store_output(store, overwrite=overwrite, inputs=origins(corrected))
    with _working(options, Radar=corrected["precipitation"]):
        rc.write(corrected, store, overwrite=overwrite)
    say(f"Wrote {store}")


def validate(options: Options) -> None:
    """Write scores and predictions at held-out gauges."""
    radar, gauges = _read_both(options)
    scores, predictions = _outputs(options, origins(radar, gauges), "scores.csv", "predictions.nc")
    with _working(options, Radar=radar, Gauges=gauges):
        result = rc.validate(radar, gauges, **pick(options, flags.METHOD, *_FIT_AND_SCORE))
    write_csv(result.scores, scores)
    write_netcdf(result.predictions, predictions)
    print_scores(result.scores, options["estimator"])
    say(f"Wrote {scores} and {predictions}")


def run(options: Options) -> None:
    """Write a model, a corrected cube and scores."""
    CorrectionSettings(**pick(options, flags.METHOD, flags.ESTIMATE))
    radar, gauges = _read_both(options)
    _run_outputs(options, origins(radar, gauges))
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


def _run(radar: xr.DataArray, gauges: xr.DataArray, options: Options) -> None:
    model_store, corrected_store, scores = _run_outputs(options, origins(radar, gauges))
    overwrite = options["overwrite"]
    # Validation meets most faults of the data, so it goes before anything is replaced.
    result = rc.validate(radar, gauges, **pick(options, *_FIT_AND_SCORE))
    print_scores(result.scores, options["estimator"])
    model = rc.fit(
        radar, gauges, store=model_store, overwrite=overwrite, **pick(options, flags.FIT)
    )
    corrected = rc.correct(radar, model, **pick(options, flags.METHOD, flags.ESTIMATE))
    rc.write(corrected, corrected_store, overwrite=overwrite)
    write_csv(result.scores, scores)
    say(f"Wrote {model_store}, {corrected_store} and {scores}")


def _read_both(options: Options) -> tuple[xr.DataArray, xr.DataArray]:
    FitSettings(**pick(options, flags.FIT))

    def read(step: str | None) -> tuple[xr.DataArray, xr.DataArray]:
        return (
            rc.open_radar(options["radar"], step=step, **pick(options, flags.RADAR)),
            rc.open_gauges(options["gauges"], step=step, **pick(options, flags.GAUGES)),
        )

    radar, gauges = read(options["step"])
    if options["step"] and offset_of(radar) != offset_of(gauges):
        # One is tied to a clock of its own, such as RADOLAN's minute 50; the other must follow.
        radar, gauges = read(None)
    radar, gauges = on_one_step(radar, gauges, options["step"], options["min_coverage"])
    radar = _in_period(radar, options)
    overlap(radar, gauges)
    return radar, gauges


def _in_period(radar: xr.DataArray, options: Options) -> xr.DataArray:
    return select_period(radar, options["start"], options["end"], options["months"])


def _run_outputs(options: Options, inputs: tuple[str, ...]) -> list[str]:
    return _outputs(options, inputs, "model.zarr", "corrected.zarr", "scores.csv")


def _outputs(options: Options, inputs: tuple[str, ...], *names: str) -> list[str]:
    """Return the places of these results in the output folder, having checked each."""
    targets = [posixpath.join(options["output"], name) for name in names]
    for target in targets:
        check = check_store_output if target.endswith(".zarr") else check_file_output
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
