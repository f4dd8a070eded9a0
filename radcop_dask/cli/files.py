"""The commands that take files in, look at them, and hand results out."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import click

import radcop_dask as rc
from radcop_dask import options
from radcop_dask.cli.flags import BOTH_INPUTS, RADAR, command, files, output
from radcop_dask.errors import RadcopError, listed
from radcop_dask.options import Option

if TYPE_CHECKING:
    from radcop_dask.cli.job import Job

_LISTED_FILES = 10
_VALUES_PER_HEADER = 2**18  # Reading a file's header takes about as long as so many values.
_THETA_STATION = Option("station", None, "Write a model's theta map with this gauge.")
_TOTAL = replace(
    options.TOTAL,
    help=f"{options.TOTAL.help} A year, month or date as --start or --end then stands for the rain "
    "that fell in it.",
)


@command(
    RADAR,
    output("The cube's Zarr store.", "STORE"),
    *(options.DRY_RUN, options.INGEST),
)
def ingest(job: "Job") -> None:
    """Turn radar files, folders or tars into one cube."""
    from radcop_dask.cli.display import print_writing, say
    from radcop_dask.io.ingest import SKIPPED, check_ingest_output, plan_ingest
    from radcop_dask.io.sources import expand
    from radcop_dask.io.store.coverage import COVERAGE

    check_ingest_output(job["radar"], job.output, **job.write_modes)
    if job.is_dry:
        plan = plan_ingest(job["radar"], job.output, **job.pick(options.INGEST))
        print_writing(plan.cube, {"Radar": plan.cube["precipitation"]}, plan.chunks)
        return
    with job.working(_VALUES_PER_HEADER * len(expand(job["radar"]))):
        plan = plan_ingest(job["radar"], job.output, **job.pick(options.INGEST))
    with job.working(Radar=plan.cube["precipitation"]):
        written = plan.write(job.output, **job.write_modes)
    if missing := int((plan.cube[COVERAGE] < 1).sum()):
        say(f"{missing} steps lack files; the variable {COVERAGE} tells which")
    if reasons := list(dict.fromkeys(entry["reason"] for entry in plan.skipped.entries)):
        say(f"Skipped, and listed in the store's attribute {SKIPPED}: {len(reasons)}")
        say("\n".join(f"  {reason}" for reason in reasons[-_LISTED_FILES:]))
    job.say_written(written)


@command(click.Argument(["store"]))
def verify(job: "Job") -> None:
    """Check that no file of a store is missing or damaged."""
    from radcop_dask.cli.display import say
    from radcop_dask.io.store.metadata import Damage

    with job.working(_values_in(job["store"])):
        found = rc.verify_store(store := job["store"])
    for row in found.damage.astype(object).where(found.damage.notna(), None).to_numpy():
        say(str(Damage(*row)))
    if not found.has_checksums:
        say(f"{store} has no checksums, so a chunk that was altered may pass.")
    if not found.is_whole:
        raise RadcopError(
            f"{store} has damage in {len(found.damage):,} of its {found.files:,} files; "
            "restore them from a copy, or write the store again"
        )
    say(f"No damage in the {found.files:,} files of {store}")


@command(
    BOTH_INPUTS,
    output("A CSV file for all findings.", "FILE", required=False),
    *(options.OUTPUT_STEP, options.WET_THRESHOLD),
)
def check(job: "Job") -> None:
    """Show what was read, bad values, and any time lag or wrong unit."""
    from radcop_dask.cli.display import say
    from radcop_dask.inputs import open_for_check
    from radcop_dask.io.outputs import write_csv

    radar, gauges = open_for_check(job["radar"], job["gauges"], job.values)
    if job.output:
        job.check_file(radar, *gauges)
    with job.working(radar.size):
        found = rc.check(radar, gauges, **job.pick([options.OUTPUT_STEP, options.WET_THRESHOLD]))
    say(f"\n{found}")
    if job.output:
        write_csv(found.findings, job.output)
        say(f"\nWrote {job.output}")


@command(
    click.Argument(["store"]),
    output("A .tif or .nc file. With fields like %Y%m%d%H%M, one for each step.", "FILE"),
    _THETA_STATION,
    [_TOTAL if option is options.TOTAL else option for option in options.EXPORT],
)
def export(job: "Job") -> None:
    """Write fields, totals or theta maps as GeoTIFF or NetCDF."""
    from radcop_dask.cli.display import say
    from radcop_dask.io.store.opening import MODEL_KIND, attributes_of

    data, station = job["store"], job["station"]
    shows_theta = attributes_of(data).get("radcop_kind") == MODEL_KIND and not job["variable"]
    if station is not None and not shows_theta:
        raise RadcopError(
            _THETA_STATION.as_flag,
            " picks a model's theta map; name a model, and no ",
            options.EXPORT_VARIABLE.as_flag,
        )
    with job.working(_values_in(data)):
        if shows_theta:
            model = rc.Model.open(data)
            data = model.max_theta if station is None else model.theta_map(station)
        names = rc.export(data, job.output, overwrite=job["overwrite"], **job.pick(options.EXPORT))
    say(f"Wrote {listed(names)}")


@command(
    files("cube", "CUBE..."),
    options.AREAS,
    output("A .csv, .parquet or .nc file.", "FILE"),
    options.CATCHMENTS,
)
def catchments(job: "Job") -> None:
    """Write each catchment's series of areal rain."""
    from radcop_dask.areal.series import plan_series
    from radcop_dask.cli.display import say

    keywords, overwrite = job.pick(options.CATCHMENTS), job["overwrite"]
    series = plan_series(job["cube"], job["areas"], job.output, keywords, overwrite=overwrite)
    named = f"the column {series.name_column!r}" if series.name_column else "their numbers"
    say(f"Areas: {series.averaging.areas:,}, named by {named}")
    with job.working(Cube=series.rain):
        series.write(job.output)
    say(f"Wrote {job.output}")


def _values_in(store: str) -> int:
    """Return the size of a store's largest array, or 0 if its metadata do not tell."""
    from radcop_dask.io.store.metadata import arrays_of, read_root

    try:
        return max(math.prod(array["shape"]) for array in arrays_of(read_root(store)).values())
    except (RadcopError, LookupError, ValueError):  # The work itself names the fault.
        return 0
