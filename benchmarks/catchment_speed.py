"""The series of 1,000 catchments on a national grid, beside a plain copy of the cube."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask.array as da
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from exactextract import exact_extract

import radcop_dask as rc
from benchmarks.measure import median_seconds

_SIDE, _STEPS, _AREAS, _DRAWN_STEPS = 900, 720, 1000, 24


def write_cube(store: Path) -> xr.DataArray:
    """Repeat a day of synthetic radar, in the chunks of `ingest`. Return its wettest map."""
    day = rc.synthetic_archive(shape=(_SIDE, _SIDE), steps=_DRAWN_STEPS).radar.compute()
    values = da.tile(da.from_array(day.values, (-1, 450, 450)), (_STEPS // _DRAWN_STEPS, 1, 1))
    time = pd.date_range("2021-06-01", periods=_STEPS, freq="h")
    coords = {**day.isel(time=0, drop=True).coords, "time": time}
    cube = xr.DataArray(values.rechunk({0: 10}), coords, day.dims, day.name, day.attrs)
    rc.write(cube, store)
    return day[int(day.sum(["y", "x"]).values.argmax())]


def basins(grid: xr.DataArray) -> gpd.GeoDataFrame:
    """Cover the whole grid with polygons that have a point every 100 m, in degrees."""
    frame = shapely.box(*grid.rio.bounds())
    points = np.random.default_rng(0).uniform(frame.bounds[:2], frame.bounds[2:], (_AREAS, 2))
    cells = shapely.get_parts(
        shapely.voronoi_polygons(shapely.multipoints(points), extend_to=frame)
    )
    outlines = shapely.segmentize(cells & frame.buffer(-1), 100)
    return gpd.GeoDataFrame(geometry=outlines, crs=grid.rio.crs).to_crs(4326)


def main() -> None:
    """Print the time for each format relative to the copy's, and the distance from exactextract."""
    warnings.filterwarnings("ignore", "Consolidated metadata")
    with tempfile.TemporaryDirectory() as name:
        store, areas = Path(name, "a.zarr"), Path(name, "basins.gpkg")
        wettest = write_cube(store)
        (polygons := basins(wettest)).to_file(areas)
        ours = rc.catchments(wettest, areas)["precipitation"][0].values  # This also compiles.
        theirs = exact_extract(wettest, polygons.to_crs(wettest.rio.crs), "mean", output="pandas")
        error = np.abs(ours - theirs["mean"]).max()
        print(
            f"Means of up to {np.nanmax(ours):.1f} mm are within {error:.5f} mm of exactextract's"
        )
        jobs = {"copy": lambda: xr.open_zarr(store).to_zarr(Path(name, "b.zarr"), mode="w")} | {
            suffix: partial(rc.catchments, store, areas, Path(name, f"a.{suffix}"), overwrite=True)
            for suffix in ("csv", "parquet", "nc")
        }
        seconds = median_seconds(jobs, repeats=3)
    for job, time in seconds.items():
        print(f"{job}: {time:.1f} s, {time / seconds['copy']:.2f} copies")


if __name__ == "__main__":
    main()
