"""Held-out scores of output steps, several networks, filled gaps, crops and elevation."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import radcop_dask as rc
from benchmarks import cases
from radcop_dask.preprocess.geometry import OUTSIDE, cells_of

FOLDS, WET = 10, 0.0999
Correct = Callable[[Sequence[xr.DataArray]], xr.DataArray]


def at_gauges(cube: xr.DataArray, gauges: xr.DataArray) -> xr.DataArray:
    """Return a cube in the cells of gauges that are on its grid, on the gauges' steps."""
    rows, columns = cells_of(cube, gauges["lon"].values, gauges["lat"].values)
    series = xr.DataArray(
        cube.values[:, rows, columns],
        {"time": cube["time"].values, "station": gauges["station"].values},
    )
    return series.reindex(time=gauges["time"].values)


def on_grid(radar: xr.DataArray, gauges: xr.DataArray) -> xr.DataArray:
    """Keep the gauges whose cells have radar."""
    gauges = gauges[:, cells_of(radar, gauges["lon"].values, gauges["lat"].values)[0] != OUTSIDE]
    return gauges[:, at_gauges(radar, gauges).notnull().any("time").values]


def held_out(
    correct: Correct, networks: Sequence[xr.DataArray], truth: xr.DataArray
) -> xr.DataArray:
    """Estimate each gauge of `truth` by a whole fit and correction without its fold."""
    stations, folds = truth.indexes["station"], []
    for fold in range(min(FOLDS, len(stations))):
        left_out = stations[fold::FOLDS]
        others = [each.drop_sel(station=left_out, errors="ignore") for each in networks]
        folds.append(at_gauges(correct(others), truth.sel(station=left_out)))
    return xr.concat(folds, "station").sel(station=stations)


def errors(truth: xr.DataArray, raw: xr.DataArray, **estimates: xr.DataArray) -> pd.DataFrame:
    """Score on one sample: where all have values, and the gauge or the raw radar is wet."""
    estimates = {"raw": raw, **estimates}
    is_scored = ((truth >= WET) | (raw >= WET)) & sum(estimates.values(), truth).notnull()
    misses = pd.DataFrame({n: (e - truth).values[is_scored.values] for n, e in estimates.items()})
    return pd.DataFrame({"rmse": np.sqrt((misses**2).mean()), "mae": misses.abs().mean()})


def summed(series: xr.DataArray, hour: int = 0) -> xr.DataArray:
    """Sum hours to days that end at this hour. Few of amsterdam's days have all, so 20 will do."""
    days = series.resample(time="24h", closed="right", label="right", offset=f"{hour}h")
    return (24 * days.mean()).where(days.count() >= 20)


def daily_errors(truth: xr.DataArray, raw: xr.DataArray, **estimates: xr.DataArray) -> pd.DataFrame:
    """Score the totals of calendar days, over the hours that all have."""
    is_known = sum(estimates.values(), truth + raw).notnull()
    days = {name: summed(each.where(is_known)) for name, each in estimates.items()}
    return errors(summed(truth.where(is_known)), summed(raw.where(is_known)), **days)


def corrected(radar: xr.DataArray, step: str, **options: object) -> Correct:
    """Return the way from networks to the corrected rain."""

    def correct(networks: Sequence[xr.DataArray]) -> xr.DataArray:
        model = rc.fit(radar, networks, output_step=step)
        return rc.correct(radar, model, gauges=networks, **options)["precipitation"].compute()

    return correct


def five_minutes(data: Path) -> None:
    """Correct openmrg's 5-minute radar with hourly gauges, and score 5-minute values."""
    radar = rc.open_radar(data / "openmrg" / "openmrg_rad_8d.nc").persist()
    hourly = cases.openmrg(data / "openmrg")[1]
    truth = rc.open_gauges(data / "openmrg" / "openmrg_municp_gauge_8d.nc", step="5min")
    estimate = held_out(corrected(radar, "5min"), [hourly], truth)
    table = errors(truth, at_gauges(radar, truth), corrected=estimate)
    print(f"openmrg, 5 minutes from hourly gauges; lead {rc.fit(radar, hourly).lead}")
    print(table.assign(rmse_over_raw=table["rmse"] / table.loc["raw", "rmse"]).round(3))


def networks(data: Path, names: Sequence[str] = ("amsterdam", "openmrg"), turns: int = 3) -> None:
    """Make thirds of the gauges hourly, read at 06:00 and read at 09:00. Each takes its turn."""
    for name in names:
        radar, gauges = cases.CASES[name](data / name)
        radar = radar.persist()
        gauges, correct, rows = on_grid(radar, gauges), corrected(radar, "1h"), []
        truth = rc.validate(radar, gauges, method="raw", bootstrap=0).predictions["observed"]
        raw = at_gauges(radar, truth)
        for turn in range(turns):
            hourly, early, late = (gauges[:, (turn + third) % 3 :: 3] for third in range(3))
            daily = [summed(early, 6), summed(late, 9)]
            given = {"hourly": [hourly], "mixed": [hourly, *daily], "daily": daily}
            found = {kind: held_out(correct, each, truth) for kind, each in given.items()}
            hours = errors(truth, raw, **found)["rmse"]
            days = daily_errors(truth, raw, **found)
            rows.append(
                {
                    "hourly RMSE, mixed over hourly": hours["mixed"] / hours["hourly"],
                    "daily MAE, mixed over hourly": days["mae"]["mixed"] / days["mae"]["hourly"],
                    "hourly RMSE, daily over raw": hours["daily"] / hours["raw"],
                }
            )
        table = pd.DataFrame(rows).T
        print(
            f"{name}, by the third that is hourly\n{table.assign(mean=table.mean(axis=1)).round(4)}"
        )


def gaps(data: Path) -> None:
    """Remove the radar for six hours in every eighteen, and compare the filling with kriging."""
    for name in ("openmrg", "amsterdam"):
        radar, gauges = cases.CASES[name](data / name)
        gauges, is_out = on_grid(radar, gauges), np.arange(len(radar)) % 18 < 6
        broken = radar.where(~xr.DataArray(is_out, dims="time")).persist()
        truth = rc.validate(radar, gauges, method="raw", bootstrap=0).predictions["observed"]
        truth = truth.where(truth["time"].isin(radar["time"][is_out]))
        filled = held_out(corrected(broken, "1h", fill_gaps=True), [gauges], truth)
        kriged = held_out(
            lambda each, grid=broken: rc.krige(grid, each[0])["precipitation"], [gauges], truth
        )
        table = errors(truth, at_gauges(radar, truth), filled=filled, kriged=kriged)
        share = filled.notnull().values[truth.notnull().values].mean()
        print(f"{name}, gaps: {share:.1%} filled\n{table.round(3)}")


def crops(data: Path) -> None:
    """Compare the middle of the gauges' area with the same cells of the whole."""
    for name, read in cases.ALL_CASES.items():
        radar, gauges = read(data / name)
        model = rc.fit(radar, gauges)
        lon, lat = (np.quantile(gauges[axis], [0.2, 0.8]) for axis in ("lon", "lat"))
        box = lon[0], lat[0], lon[1], lat[1]
        crop = rc.open_radar(radar, bbox=box)
        inside = gauges[:, cells_of(crop, gauges["lon"].values, gauges["lat"].values)[0] != OUTSIDE]
        whole = rc.correct(radar, model, gauges=gauges)["precipitation"].sel(y=crop.y, x=crop.x)
        ways = {
            "bbox": rc.correct(radar, model, gauges=gauges, bbox=box),
            "cropped cube": rc.correct(crop, model, gauges=gauges),
        }
        if inside.size:
            ways["its own gauges"] = rc.correct(crop, model, gauges=inside)
        whole = whole.compute()
        misses = {way: abs(cube["precipitation"] - whole).compute() for way, cube in ways.items()}
        texts = [f"{way} {m.max():.3f} / {np.sqrt((m**2).mean()):.4f}" for way, m in misses.items()]
        print(f"{name}, largest / rms difference from the whole in mm: {'; '.join(texts)}")


def elevation(data: Path) -> None:
    """Score totals and steps with and without the terrain, and with one that is turned round."""
    radar, gauges = cases.valparaiso(data / "valparaiso")
    terrain = data / "valparaiso" / "ValparaisoDEM5km.tif"
    with xr.open_dataarray(terrain, engine="rasterio") as raster:
        turned = raster.copy(data=np.nan_to_num(raster.values[..., ::-1, ::-1]))
    trials = [("valparaiso", radar, gauges, terrain), ("valparaiso, turned", radar, gauges, turned)]
    folder = data / "lima-hourly"
    for name, (radar, gauges) in (
        ("lima", cases.lima(data / "lima")),
        ("lima-hourly", cases.lima_hourly(folder)),
    ):
        trials.append((name, radar, gauges, terrain_from_gauges(radar, gauges)))
    for name, radar, gauges, raster in trials:
        figures = []
        for given in (None, raster):
            found = rc.validate(radar, gauges, method="conditional", elevation=given, bootstrap=0)
            pairs = found.predictions[["observed", "conditional"]]
            totals = pairs.where(pairs.to_dataarray().notnull().all("variable")).sum("time")
            log_error = abs(
                np.log(totals["conditional"] / totals["observed"].where(totals["observed"] > 0))
            ).mean()
            scores = found.scores.query("method == 'conditional' and station == 'all'")
            figures.append((float(log_error), scores["rmse"].item()))
        (totals, rmse), (with_totals, with_rmse) = figures
        print(
            f"{name}: log error of totals {totals:.3f} to {with_totals:.3f} "
            f"({with_totals / totals - 1:+.1%}), RMSE {with_rmse / rmse - 1:+.2%}"
        )


def terrain_from_gauges(radar: xr.DataArray, gauges: xr.DataArray) -> xr.DataArray:
    """Stand in for a raster that the case lacks: each gauge's height in its cell."""
    rows, columns = cells_of(radar, gauges["lon"].values, gauges["lat"].values)
    raster = xr.full_like(radar[0], np.nan).compute().drop_vars("time").rename("elevation")
    inside = rows != OUTSIDE
    raster.values[rows[inside], columns[inside]] = gauges["elevation"].values[inside]
    return raster.assign_attrs(units="m")


if __name__ == "__main__":
    cases.run_parts(__doc__, five_minutes, networks, gaps, crops, elevation)
