"""The examples in the README and the manual run, on a small archive under the names they use."""

import ast
import inspect
import re
import shlex
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import radcop_dask as rc
from docs.pictures import all_pictures, guides
from radcop_dask.cli.main import radcop as commands
from radcop_dask.demo import gauge_table

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
# An example with one of these needs an agency's files, a service, or a real case. Its names and
# options are checked, and other tests read such inputs.
NOT_AT_HAND = re.compile(
    r"s3://|dwd|\.tar\.gz|comephore|Pegel|meteosat|openmrg|radolan_ry|gauges_raw|PERSIANN|lima_"
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


def commands_in(script):
    lines = script.replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("radcop ")]


def command_lines(page):
    return commands_in("".join(blocks(page, "sh")))


def statements(page):
    return [statement for block in blocks(page, "python") for statement in ast.parse(block).body]


def pages_with(examples):
    pages = [page for page in PAGES if page != TUTORIAL and examples(page)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


def links(page):
    return re.findall(r"\]\((?!http)([^)]+)\)", page.read_text("utf-8"))


def write_for_daily_gauges(radar, table, folder):
    """Write radar at five minutes, and days that end at 06:00 under their bare dates."""
    times = pd.date_range(end=radar.indexes["time"][-1], periods=12 * len(radar), freq="5min")
    fine = (radar / 12).isel(time=np.arange(len(times)) // 12).drop_vars("time")
    fine.attrs = {"units": "mm"}
    rc.export(fine.assign_coords(time=times), folder / "radar_5min.nc")
    dates = (table["time"] - pd.Timedelta("6h")).dt.ceil("D").dt.date.rename("date")
    days = table.groupby([dates, "station", "lon", "lat"])["precipitation"].sum(min_count=24)
    days.to_csv(folder / "daily.csv")


@pytest.fixture(scope="module")
def samples(archive, tmp_path_factory):
    """A folder of inputs, and the names that a reader has from the pages before."""
    folder, steps = tmp_path_factory.mktemp("samples"), slice(600, 744)
    times = pd.date_range("2021-06-28", periods=144, freq="h")
    radar = rc.open_radar(archive.radar[steps, :24, :32].assign_coords(time=times))
    gauges = rc.check(radar, archive.gauges[steps].assign_coords(time=times)).gauges
    table = gauge_table(replace(archive, gauges=gauges))
    table.drop_duplicates("station")[["station", "lon", "lat"]].to_csv(folder / "stations.csv")
    for name in ("rain.csv", "gauges.csv", "latest.csv", "other_gauges.csv"):
        table.to_csv(folder / name, index=False)
    table.drop(columns=["lon", "lat"]).to_excel(folder / "rain.xlsx", index=False)
    for name in ("radar.nc", "radar/all.nc", "radar_files/all.nc"):
        (folder / name).parent.mkdir(exist_ok=True)
        rc.export(radar, folder / name)
    write_for_daily_gauges(radar, table, folder)
    rc.export(radar[:1].rename("rain"), folder / "daily.tif")
    rc.export(radar.mean("time").rename("height").drop_attrs(deep=False), folder / "dem.tif")
    basin = gpd.GeoSeries(
        {"Ammer": shapely.box(*radar[:, 4:20, 4:20].rio.bounds())}, crs=radar.rio.crs
    )
    basin.rename_axis("name").to_file(folder / "basins.geojson")
    coarse = radar[:24].coarsen(y=8, x=8).reduce(np.mean)
    with warnings.catch_warnings(action="ignore", category=rc.RadcopWarning):
        model = rc.fit(radar, gauges, store=folder / "model.zarr")
    for name, cube in (
        ("radar", radar),
        ("rw", radar),
        ("other_radar", radar[:48]),
        ("coarse", coarse),
    ):
        rc.write(cube, folder / f"{name}.zarr")
    names = {
        "radar": radar,
        "other_gauges": gauges,
        "gauges": gauges,
        "model": model,
        "coarse": coarse,
    }
    return folder, names | {
        "fine": radar,
        "other_fine": radar[:48],
        "rc": rc,
        "np": np,
        "corrected": rc.correct(radar, model, gauges=gauges),
    }


@pages_with(command_lines)
def test_commands(page, samples, radcop, tmp_path):
    shutil.copytree(samples[0], tmp_path, dirs_exist_ok=True)
    for name, *arguments in command_lines(page):
        commands.commands[name].make_context(name, list(arguments))
        if not NOT_AT_HAND.search(line := shlex.join([name, *arguments])):
            status, _, errors = radcop(line)
            assert status == 0, (line, errors)


@pages_with(statements)
@pytest.mark.filterwarnings("ignore::radcop_dask.RadcopWarning")
def test_python(page, samples, tmp_path, monkeypatch):
    shutil.copytree(samples[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = dict(samples[1])
    for statement in statements(page):
        for call in ast.walk(statement):
            if isinstance(call, ast.Call) and (name := ast.unparse(call.func)).startswith("rc."):
                keywords = dict.fromkeys(keyword.arg for keyword in call.keywords)
                if "(" not in name:
                    assert inspect.signature(eval(name)).bind(*call.args, **keywords)
        if not NOT_AT_HAND.search(source := ast.unparse(statement)):
            exec(source, names)


@pytest.mark.filterwarnings("ignore::radcop_dask.RadcopWarning")
def test_the_tutorial_leads_from_an_empty_folder_to_the_pictured_catchments(radcop, monkeypatch):
    make = rc.synthetic_archive
    monkeypatch.setattr(rc, "synthetic_archive", lambda **given: make(**given | {"steps": 240}))
    names = {}
    text = TUTORIAL.read_text("utf-8")
    for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", text, re.DOTALL | re.M):
        if language == "python":
            exec(code, names)
        for line in map(shlex.join, commands_in(code)):
            status, _, errors = radcop(line)
            assert status == 0, (line, errors)
    assert names["basins"].equals(guides.BASINS)
    truth, raw = (
        rc.catchments(rain, guides.BASINS)["precipitation"].sum("time").to_series()
        for rain in (names["archive"].truth, names["archive"].radar)
    )
    corrected = names["series"].groupby("catchment")["precipitation"].sum()
    assert abs(corrected - truth)["East"] < abs(raw - truth)["East"] / 2


def test_the_pictures_that_are_shown_are_those_that_the_build_draws():
    shown = {Path(link).stem for page in PAGES for link in links(page) if "_pictures/" in link}
    assert sorted(shown) == sorted(name for name, _ in all_pictures())


def test_every_link_leads_to_a_file_and_heading():
    for page in PAGES:
        for target in links(page):
            name, _, anchor = target.partition("#")
            file = page.parent / name if name else page
            is_drawn = file.resolve().parent == ROOT / "docs/_pictures"
            assert is_drawn or file.exists(), (page.name, target)
            if anchor:
                headings = re.findall("^#+ (.*)", file.read_text("utf-8").lower(), re.M)
                anchors = [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
                assert anchor in anchors, (page.name, target)
