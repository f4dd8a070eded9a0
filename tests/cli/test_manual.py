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
from radcop_dask.cli.main import radcop as commands
from radcop_dask.demo import gauge_table

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# An example with one of these needs an agency's files, a service, or a real case. Its names and
# options are checked, and other tests read such inputs.
NOT_AT_HAND = re.compile(
    r"s3://|dwd|\.tar\.gz|comephore|Pegel|meteosat|openmrg|radolan_ry|gauges_raw|PERSIANN|lima_"
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


def command_lines(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("radcop ")]


def statements(page):
    return [statement for block in blocks(page, "python") for statement in ast.parse(block).body]


def pages_with(examples):
    return pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda p: p.stem)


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


def test_every_link_leads_to_a_file_and_heading():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text("utf-8")):
            name, _, anchor = target.partition("#")
            file = page.parent / name if name else page
            assert file.exists(), (page.name, target)
            if anchor:
                headings = re.findall("^#+ (.*)", file.read_text("utf-8").lower(), re.M)
                anchors = [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
                assert anchor in anchors, (page.name, target)


def test_usage_names_every_command_and_public_name():
    usage = (ROOT / "docs/reference/usage.md").read_text("utf-8")
    assert [name for name in commands.commands if f"`radcop {name} " not in usage] == []
    assert [name for name in rc.__all__ if not re.search(rf"`{name}\b", usage)] == []
