"""HIRAIN at the thesis's size, beside the same model in plain NumPy. Times are CPU seconds.

OMP_NUM_THREADS=1 python -m benchmarks.hirain_speed
"""

import tempfile
import time
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401, registers the .rio accessor
import xarray as xr
from pyproj import CRS
from scipy.special import logit

import radcop_dask as rc
from benchmarks.hirain_reference import REGIONS, DenseModel
from benchmarks.measure import peak_mebibytes
from radcop_dask.geostat.random_fields import GaussianFields
from radcop_dask.methods.hirain.options import PROBABILITY_CUT, THRESHOLDS
from radcop_dask.methods.hirain.priors import thesis_priors
from radcop_dask.methods.hirain.sampler import Schedule
from radcop_dask.methods.hirain.settings import FitFlag
from radcop_dask.preprocess.geometry import to_lon_lat

SHAPE, CELL_KM, STATIONS, MEMBERS, STEPS = (222, 168), 4.0, 121, 10, 16
HOURS_A_YEAR = 8760
GRID_CRS = CRS.from_epsg(3035)


def storms() -> tuple[xr.DataArray, xr.DataArray, np.ndarray]:
    """Return gauges, infrared and the gauges' km, for hours in which every threshold is fitted."""
    random = np.random.default_rng(0)
    fields = GaussianFields.of(lambda km: np.exp(-km / 150), SHAPE, (CELL_KM, CELL_KM), 600)
    weather, noise = np.array([fields.draw(random) for _ in range(2 * STEPS)]).reshape(
        2, -1, *SHAPE
    )
    nodes = np.column_stack(np.unravel_index(random.choice(np.prod(SHAPE), STATIONS, False), SHAPE))
    points = (nodes + random.uniform(-0.4, 0.4, nodes.shape)) * CELL_KM
    at_gauges = weather[:, nodes[:, 0], nodes[:, 1]] + random.normal(0, 0.2, (STEPS, STATIONS))
    dry, heavy = np.quantile(at_gauges, [0.55, 0.96], axis=1, keepdims=True)
    rain = 10.5 * (np.maximum(at_gauges - dry, 0) / (heavy - dry)) ** 2.5

    times, (south, west) = pd.date_range("2011-06-22", periods=STEPS, freq="h"), (2.68e6, 4.0e6)
    lon, lat = to_lon_lat(GRID_CRS, west + 1000 * points[:, 1], south + 1000 * points[:, 0])
    coords = {
        "time": times,
        "station": range(STATIONS),
        "lon": ("station", lon),
        "lat": ("station", lat),
    }
    gauges = xr.DataArray(
        rain.round(1), coords, ("time", "station"), "precipitation", {"units": "mm"}
    )
    y, x = (
        start + 1000 * CELL_KM * np.arange(n) for start, n in zip((south, west), SHAPE, strict=True)
    )
    infrared = xr.DataArray(
        255 - 12 * (weather + noise), {"time": times, "y": y, "x": x}, attrs={"units": "K"}
    )
    return gauges, infrared.rio.write_crs(GRID_CRS), points


def time_reference(
    rain: np.ndarray, infrared: np.ndarray, points: np.ndarray
) -> tuple[float, float]:
    """Return the seconds of one step's chains and fields, the fields scaled from one member.

    Members of one range could share their factors, so the scale is the number of distinct ranges.
    """
    random, standard = np.random.default_rng(0), (infrared - infrared.mean()) / infrared.std()
    nodes = np.indices(SHAPE).reshape(2, -1).T
    regions = np.ravel_multi_index(tuple((nodes * REGIONS // SHAPE).T), REGIONS)
    design = np.column_stack([np.ones(len(nodes)), standard.ravel()])
    at_gauges = np.ravel_multi_index(tuple(np.rint(points / CELL_KM).astype(int).T), SHAPE)

    start = time.process_time()
    model = DenseModel(points, design[at_gauges], thesis_priors(month=6))
    chains = [
        model.chain((rain >= limit) * 1.0, Schedule(), random) for limit in THRESHOLDS.default
    ]
    chain_seconds, field_seconds = time.process_time() - start, 0.0
    wet = np.arange(len(nodes))  # As in the thesis, only cells that reached the threshold before.
    for draws in chains:
        start = time.process_time()
        field = model.field(draws[0], nodes[wet] * CELL_KM, design[wet], regions[wet], random)
        wet = wet[field >= logit(PROBABILITY_CUT.default)]
        distinct = len({position for position, _ in draws[:MEMBERS]})
        field_seconds += distinct * (time.process_time() - start)
    return chain_seconds, field_seconds


def main() -> None:
    """Time whole steps from the inputs to the store, and then the reference."""
    gauges, infrared, points = storms()
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        rc.hirain(gauges[:2], infrared, members=1, thresholds=[0.1]).compute()  # Loads the kernels.
        start = time.process_time()
        rc.write(
            rc.hirain(gauges, infrared, covariate=infrared, qc=False),
            store := Path(folder, "out.zarr"),
        )
        ours, peak = (time.process_time() - start) / STEPS, peak_mebibytes()
        size = sum(path.stat().st_size for path in store.rglob("*")) / STEPS
        cube, places = xr.open_zarr(store), ["time", "y", "x"]
        fits = cube.drop_dims(["y", "x"]).compute()
        areas = (cube["precipitation"] >= cube["threshold"]).mean([*places, "member"])
        areas = (areas / cube["probability"].mean(places)).values
    failed = (fits["fit_flag"] & FitFlag.NOT_CONVERGED.value) > 0
    print(
        f"{np.prod(SHAPE)} cells; {int(fits['range'].count())} chains, {int(failed.sum())} failed"
    )
    for name in ("field_acceptance", "range_acceptance", "effective_sample_size"):
        print(f"{name}: {fits[name].quantile([0, 0.5, 1]).values.round(2)}")
    print(f"the members' areas over the probabilities', by threshold: {areas.round(2)}")
    print(f"radcop_dask: {ours:.2f} s a step, peak {peak:.0f} MiB, {size / 2**20:.2f} MiB stored")
    print(f"a year of such hours: {ours * HOURS_A_YEAR / 3600:.1f} core-hours")

    chains, fields = time_reference(gauges.values[0], infrared.values[0], points)
    print(f"NumPy: {chains:.1f} s for the chains, {fields:.0f} s for the fields")
    print(f"peak {peak_mebibytes():.0f} MiB; {(chains + fields) / ours:.0f} times as long")


if __name__ == "__main__":
    main()
