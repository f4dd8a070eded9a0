"""Whether members are as uncertain of an area's mean as they should be.

Without an argument this is tried on known truth. With the folder of the real cases, it is tried on
the means of withheld gauges.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import radcop_dask as rc
from benchmarks.cases import ALL_CASES
from radcop_dask.methods.ensemble.validation import coverage, ensemble_crps
from radcop_dask.preprocess.collocation import on_one_step
from radcop_dask.preprocess.geometry import OUTSIDE, cell_edges, cells_of

_SIDES, _MEMBERS = (1, 4, 16), 30
# In cells, so that a square holds a few withheld gauges.
_REAL_SIDES = {"openmrg": 6, "germany-hour": 75, "amsterdam": 2, "valparaiso": 10, "lima": 5}
_REAL_MEMBERS, _MOST_STEPS, _WET = 99, 300, 0.1


def scores(members: xr.DataArray, truth: xr.DataArray, radar: xr.DataArray, side: int) -> str:
    """Score the means of squares in which the radar is wet."""
    members, truth, radar = (
        cube.coarsen(y=side, x=side).reduce(np.mean).values for cube in (members, truth, radar)
    )
    wet = (radar >= 0.1) & np.isfinite(members[0])
    crps = ensemble_crps(members[:, wet], truth[wet]).mean()
    return f"{side} km: covers {coverage(members[:, wet], truth[wet], 0.9):.0%}, CRPS {crps:.3f}"


def squares_of(radar: xr.DataArray, gauges: xr.DataArray, side: int) -> pd.DataFrame:
    """Return each gauge's cell as a polygon, with the name and the polygon of its square."""
    rows, columns = cells_of(radar, gauges["lon"].values, gauges["lat"].values)
    x, y = cell_edges(radar.x.values, radar.y.values), cell_edges(radar.y.values, radar.x.values)

    def boxes(size: int) -> np.ndarray:
        top, left = rows // size * size, columns // size * size
        right, bottom = x.take(left + size, mode="clip"), y.take(top + size, mode="clip")
        return shapely.box(x[left], y[top], right, bottom)

    names = [f"{row // side} {column // side}" for row, column in zip(rows, columns, strict=True)]
    places = {"name": names, "square": boxes(side), "cell": boxes(1)}
    return pd.DataFrame(places, gauges["station"].values)[rows != OUTSIDE]


def withheld_means(
    radar: xr.DataArray, members: xr.DataArray, withheld: xr.DataArray, side: int
) -> xr.Dataset:
    """Pair the mean of two or more gauges in a square with the members' means, and the radar's."""
    places = squares_of(radar, withheld, side)
    rain, names = withheld.sel(station=places.index), places["name"]

    def areal(cube: xr.DataArray, polygons: pd.Series) -> xr.DataArray:
        areas = gpd.GeoSeries(polygons, crs=radar.rio.crs)
        return rc.catchments(cube, areas)["precipitation"].drop_vars("area")

    at_cells = areal(members, places["cell"]).rename(catchment="station")
    at_gauges = xr.Dataset({"gauges": rain.reset_coords(drop=True), "cells": at_cells})
    at_gauges = at_gauges.where(rain.notnull() & at_cells.notnull().all("member"))
    groups = at_gauges.groupby(
        xr.DataArray(names.to_numpy(object), dims="station", name="catchment")
    )
    squares = places.groupby("name")["square"].first()
    pairs = groups.mean().assign(
        square=areal(members, squares), radar=areal(radar, squares), count=groups.count()["gauges"]
    )
    pairs = pairs.stack(pair=["time", "catchment"], create_index=False).reset_coords(drop=True)
    is_wet = (pairs["gauges"] >= _WET) | (pairs["radar"] >= _WET)
    return pairs.isel(pair=(is_wet & (pairs["count"] >= 2)).values)


def real_case(radar: xr.DataArray, gauges: xr.DataArray, side: int) -> dict[str, float]:
    """Withhold each random half of the gauges in turn, from the fit and from the members."""
    radar, gauges = on_one_step(radar, gauges)
    radar, random = radar.compute(), np.random.default_rng(0)
    checked = rc.check(radar, gauges).gauges
    steps = radar.indexes["time"].intersection(checked.indexes["time"])
    is_rainy = (checked.sel(time=steps) >= _WET).any("station").values
    is_rainy |= (radar.sel(time=steps) >= _WET).any(["y", "x"]).values
    steps = np.sort(random.permutation(steps[is_rainy])[:_MOST_STEPS])
    halves, found = np.array_split(random.permutation(gauges["station"].values), 2), []
    for kept, withheld in (halves, halves[::-1]):
        drawn = rc.ensemble(radar, gauges.sel(station=kept), members=_REAL_MEMBERS)
        members = drawn["precipitation"].sel(time=steps).compute()
        observed = checked.reindex(time=steps).sel(station=checked["station"].isin(withheld))
        found.append(withheld_means(radar, members, observed, side))
    pairs = xr.concat(found, "pair").transpose("member", "pair")
    covered = {
        f"covers, {name}": coverage(pairs[name].values, pairs["gauges"].values, 0.9)
        for name in ("square", "cells")
    }
    return {"means": pairs.sizes["pair"], "gauges in one": float(pairs["count"].mean())} | covered


def real_cases(folder: Path) -> None:
    """Print how often the 90 % interval covers, of the square's mean and of the gauges' cells'."""
    rows = {
        name: real_case(*ALL_CASES[name](folder / name), side) for name, side in _REAL_SIDES.items()
    }
    print(pd.DataFrame(rows).T.round(2).to_string())


def known_truth() -> None:
    """Print the default ensemble, the same with each cell's members shuffled, and the paper's."""
    archive = rc.synthetic_archive(shape=(64, 64), steps=1000, stations=20)
    radar, truth = rc.open_radar(archive.radar.compute()), archive.truth.compute()
    steps = np.flatnonzero(radar.mean(["y", "x"]) > 0.05)[::2][:50]
    drawn = {}
    for method in ("conditional", "gaussian", "student"):
        model = rc.fit(radar, archive.gauges) if method == "conditional" else None
        draw = partial(
            rc.ensemble, gauges=archive.gauges, members=_MEMBERS, method=method, model=model
        )
        drawn[method] = draw(radar[steps], parameters=draw(radar))["precipitation"].compute()
    shuffled = np.random.default_rng(0).permuted(drawn["conditional"].values, axis=0)
    drawn["conditional, cells independent"] = drawn["conditional"].copy(data=shuffled)
    for name, members in drawn.items():
        print(
            name, *(scores(members, truth[steps], radar[steps], side) for side in _SIDES), sep=" | "
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", rc.RadcopWarning)
    if len(sys.argv) > 1:
        real_cases(Path(sys.argv[1]))
    else:
        known_truth()
