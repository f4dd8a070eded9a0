"""Write the reference's tables from the code: `python -m docs.tables`.

The tables are committed, so that the pages can be read in the repository, and a test holds that
they are current. Each follows a comment with its name. The code gives the rows. A last column
named "Meaning" is written by hand in the page. It is kept, and so is the order of its rows.
"""

import re
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from enum import IntFlag
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

import radcop_dask as rc
from radcop_dask.io.gauges import formats as gauge_formats
from radcop_dask.io.gauges import producers as gauge_producers
from radcop_dask.io.radar import formats as radar_formats
from radcop_dask.io.radar import producers as radar_producers
from radcop_dask.io.steps import describe_step
from radcop_dask.methods.hirain.settings import FitFlag
from radcop_dask.methods.results import QualityFlag
from radcop_dask.verification.files import write_predictions

PAGES = sorted((Path(__file__).parent / "reference").glob("*.md"))
TABLE = re.compile(r"(<!-- docs/tables\.py: (.+) -->\n\n)((?:\|.*\n)*)")
MEANING = "Meaning"
# The page describes these once, for all stores.
_COMMON = {"time", "time_bounds", "x", "y", "spatial_ref"}


class Table(NamedTuple):
    """Headings and rows. The cells under `MEANING` serve until the page has its own."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]

    def written_over(self, old: str) -> str:
        """Return the table in Markdown, with the meanings and the order of its old text."""
        rows = self.rows
        if self.headings[-1] == MEANING:
            cells = (line.strip("|").split("|") for line in old.splitlines())
            meanings = {first.strip(): last.strip() for first, *_, last in cells}
            places = {first: place for place, first in enumerate(meanings)}
            rows = [(*row[:-1], meanings.get(row[0]) or row[-1]) for row in rows]
            rows.sort(key=lambda row: places.get(row[0], len(places)))
        head, *body = (f"| {' | '.join(row)} |\n" for row in (self.headings, *rows))
        return "".join([head, "|---" * len(self.headings) + "|\n", *body])


def updated(page: str, tables: dict[str, Table]) -> str:
    """Return a page's text with current tables."""
    return TABLE.sub(lambda found: found[1] + tables[found[2]].written_over(found[3]), page)


def all_tables() -> dict[str, Table]:
    """Return the tables by their names."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", rc.RadcopWarning)
        stores = _small_stores(Path(folder))
    attributes = {name: [data.attrs for data in each] for name, each in stores.items()}
    return {
        "radar formats": _formats(radar_formats.FORMATS),
        "gauge formats": _formats(gauge_formats.FORMATS),
        "radar producers": _radar_producers(),
        "gauge producers": _gauge_producers(),
        "quality flags": _flags(QualityFlag),
        "HIRAIN's flags": _flags(FitFlag),
        "attributes": _attributes(attributes),
        **{f"variables of {name}": _variables(each) for name, each in stores.items()},
    }


def _formats(names: Iterable[str]) -> Table:
    return Table(("Format", MEANING), [(name, "") for name in names])


def _flags(flags: type[IntFlag]) -> Table:
    rows = [(f"`{name.lower()}`", str(flag.value), "") for name, flag in flags.__members__.items()]
    return Table(("Flag", "Value", MEANING), rows)


def _radar_producers() -> Table:
    rows = [
        (
            each.name,
            f"{each.gain:g} {each.units}".removeprefix("1 ") if each.units else "",
            describe_step(timedelta(seconds=each.step)) if each.step else "",
            "" if each.day_ends is None else _day_end(each.day_ends // 3600, "UTC"),
            "",
        )
        for each in radar_producers.PRODUCERS
    ]
    return Table(("Product", "Units", "Step", "The rain day ends at", MEANING), rows)


def _gauge_producers() -> Table:
    rows = [
        (
            each.name,
            " or ".join(dict.fromkeys(each.units if each.doubtful_decimals else each.units[:1])),
            _rain_day(each),
            "; ".join(_conventions(each)),
            each.source + ("" if each.is_checked else " (not checked)"),
        )
        for each in {each.name: each for each in gauge_producers.PRODUCERS}.values()
    ]
    return Table(("Producer", "Units", "The rain day ends at", "Other conventions", "Source"), rows)


def _rain_day(producer: gauge_producers.Producer) -> str:
    zone = "local time" if producer.zone == "local" else producer.zone or "UTC"
    if "reading_time" in producer.columns:
        return f"the hour that a column gives, in {zone}"
    return "" if producer.day_ends is None else _day_end(producer.day_ends, zone)


def _day_end(hours: int, zone: str) -> str:
    days, hour = divmod(hours, 24)
    return f"{hour:02}:00 {zone} on the {'next day' if days else 'date itself'}"


def _conventions(producer: gauge_producers.Producer) -> Iterator[str]:
    yield from (f"`{code}` is read as 0" for code in producer.traces)
    yield from (f"`{code}` is missing" for code in producer.missing[:1])
    if producer.label == "start":
        yield "stamps mark the start of their interval"
    if producer.rejected:
        yield "flagged values are missing"
    if producer.rows:
        yield f'`gauge_rows="{producer.rows}"`'


def _variables(datasets: Sequence[xr.Dataset]) -> Table:
    """List what any of these stores of one kind holds."""
    rows: dict[str, Sequence[str]] = {}
    for dataset in datasets:
        for name in (*dataset.data_vars, *sorted(map(str, set(dataset.coords) - _COMMON))):
            rows.setdefault(str(name), _variable(dataset[name]))
    return Table(("Variable", "Dimensions", "Type", "Units", MEANING), list(rows.values()))


def _variable(data: xr.DataArray) -> Sequence[str]:
    kinds = {"M": "date and time", "m": "duration", **dict.fromkeys("OSTU", "text")}
    units = str(data.attrs.get("units", "1"))
    return (
        f"`{data.name}`",
        ", ".join(map(str, data.dims)),
        kinds.get(data.dtype.kind, data.dtype.name),
        "" if units == "1" else units,
        data.attrs.get("long_name", ""),
    )


def _attributes(stores: dict[str, list[dict[str, object]]]) -> Table:
    holders: dict[str, dict[str, None]] = {}
    for kind, each in stores.items():
        for name in sorted({name for attrs in each for name in attrs}):
            holders.setdefault(name, {})[kind] = None
    rows = [(f"`{name}`", _some_of(kinds, stores), "") for name, kinds in sorted(holders.items())]
    return Table(("Attribute", "Kinds that have it", MEANING), rows)


def _some_of(some: Iterable[str], kinds: Iterable[str]) -> str:
    some = list(some)
    others = [kind for kind in kinds if kind not in some]
    if len(others) < len(some):
        return f"all except {', '.join(others)}" if others else "all"
    return ", ".join(some)


def _small_stores(folder: Path) -> dict[str, list[xr.Dataset]]:
    """Write each kind of store with the options that add to it, and open it as a user would."""
    archive = rc.synthetic_archive(shape=(16, 16), steps=480, stations=10, seed=1)
    radar, gauges = archive.radar.compute(), archive.gauges
    rc.ingest(radar[:2], folder / "radar.zarr")
    model = rc.fit(radar, gauges, store=folder / "model.zarr")
    downscaling = rc.fit_downscaling(radar, factor=4)
    downscaling.save(folder / "downscaling.zarr")
    split_model = _model_with_all_options(radar, gauges, folder / "other_model.zarr")
    wettest = int(gauges.sum("station").argmax("time"))
    step, day = radar[wettest : wettest + 1], radar[:24]
    coarse = step.coarsen(y=4, x=4).reduce(np.mean)
    chain = {"iterations": 300, "burn_in": 100, "thinning": 10, "thresholds": [0.1], "members": 1}
    cubes = [
        rc.correct(step, model, gauges=gauges, quantiles=[0.5], thresholds=[1]),
        rc.correct(day, split_model, gauges=gauges),
        rc.krige(step, gauges),
        rc.ensemble(day, gauges, members=1, model=model),
        rc.ensemble(day, gauges, members=1, method="student"),
        rc.downscale(coarse, downscaling, members=2, quantiles=[0.5]),
        rc.hirain(
            gauges.sel(time=step.time), step, covariate=step, member_probability=True, **chain
        ),
    ]
    for number, cube in enumerate(cubes):
        rc.write(cube, folder / f"cube_{number}.zarr")
    validation = rc.validate(radar, gauges, folds=2, method="conditional", bootstrap=0)
    write_predictions(validation.predictions, folder / "predictions.nc")
    stores: dict[str, list[xr.Dataset]] = {}
    for path in sorted(folder.iterdir()):
        engine = "zarr" if path.is_dir() else None
        dataset = xr.load_dataset(path, engine=engine, decode_coords="all")
        stores.setdefault(dataset.attrs["radcop_kind"], []).append(dataset)
    return stores


def _model_with_all_options(radar: xr.DataArray, gauges: xr.DataArray, store: Path) -> rc.Model:
    """Fit with a terrain, networks of two steps, and a value that quality control removes."""
    terrain = radar.mean("time").rename("height").drop_attrs(deep=False) * 1000
    hourly = gauges[:, :7].copy()
    hourly[100, 0] = 900
    networks = [hourly, rc.open_gauges(gauges[:, 7:], step="3h")]
    return rc.fit(radar, networks, output_step="1h", elevation=terrain, store=store)


if __name__ == "__main__":
    current = all_tables()
    for path in PAGES:
        path.write_text(updated(path.read_text("utf-8"), current), "utf-8")
