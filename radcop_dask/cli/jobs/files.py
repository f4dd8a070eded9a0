"""Taking files in, looking at them, and handing results out."""

import radcop_dask as rc
from radcop_dask.cli import options as flags
from radcop_dask.cli.declaring import Options, pick
from radcop_dask.cli.display import describe_input, say
from radcop_dask.cli.jobs.reading import gauges_of, in_period, radar_of
from radcop_dask.cli.jobs.running import check_cube_output, say_written, ways_to_write, working
from radcop_dask.cli.plans import print_writing
from radcop_dask.errors import listed
from radcop_dask.io.ingest import SKIPPED, Ingest, plan_ingest
from radcop_dask.io.outputs import check_file_output, write_csv
from radcop_dask.io.sources import expand, origins
from radcop_dask.io.store.opening import MODEL, attributes_of
from radcop_dask.preprocess.collocation import on_one_step

_LISTED_FILES = 10


def ingest(options: Options) -> None:
    """Write radar files as one cube."""
    check_cube_output(options, origins(*expand(options["radar"])))
    ways = ways_to_write(options)

    def plan() -> Ingest:
        reading = pick(options, flags.PERIOD, flags.RADAR)
        return plan_ingest(options["radar"], options["output"], **ways, **reading)

    if options["dry_run"]:
        cube, chunks, *_ = plan()
        print_writing(cube, {"Radar": cube["precipitation"]}, chunks)
        return
    with working(options):  # The workers read the headers too.
        planned = plan()
        describe_input("Radar", planned.cube["precipitation"])
        written = planned.write(options["output"], **ways)
    if missing := int((planned.cube["time_coverage"] < 1).sum()):
        say(f"{missing} steps lack files; the variable time_coverage tells which")
    if reasons := list(dict.fromkeys(entry["reason"] for entry in planned.skipped.entries)):
        say(f"Skipped, and listed in the store's attribute {SKIPPED}: {len(reasons)}")
        say("\n".join(f"  {reason}" for reason in reasons[-_LISTED_FILES:]))
    say_written(written, options)


def check(options: Options) -> None:
    """Print what quality control finds."""
    radar, gauges = radar_of(options), gauges_of(options)
    # Otherwise `check` sums them itself, having looked for lags at the finer step.
    if options["step"] or options["min_coverage"] != 0.8:
        radar, gauges = on_one_step(radar, gauges, options["step"], options["min_coverage"])
    radar, table = in_period(radar, options), options["output"]
    if table:
        check_file_output(table, overwrite=options["overwrite"], inputs=origins(radar, gauges))
    with working(options):
        found = rc.check(radar, gauges, **pick(options, flags.WET_THRESHOLD))
    say(f"\n{found}")
    if table:
        write_csv(found.findings, table)
        say(f"\nWrote {table}")


def export(options: Options) -> None:
    """Write a cube, or a model's map, for other programs."""
    data, station = options["store"], options["station"]
    is_model = attributes_of(data).get("radcop_kind") == MODEL
    if station is not None and (options["variable"] or not is_model):
        raise rc.RadcopError("--station picks a model's theta map; name a model, and no --variable")
    names = "variable", "total", "min_coverage", "overwrite"
    keywords = {name: options[name] for name in names} | pick(options, flags.SELECTION, flags.BBOX)
    with working(options):
        if is_model and not options["variable"]:
            model = rc.Model.open(data)
            data = model.max_theta if station is None else model.theta_map(station)
        files = rc.export(data, options["output"], **keywords)
    say(f"Wrote {listed(files)}")
