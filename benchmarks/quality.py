"""What quality control does to held-out errors, and what it finds among planted faults."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import radcop_dask as rc
from benchmarks.cases import ALL_CASES, amsterdam
from radcop_dask.preprocess.spikes import without_spikes

METHODS = ["conditional", "multiple-theta", "maximum-theta"]
SEEDS = range(3)
STUCK_STEPS, CONSTANT_STEPS, HIGH_VALUES, SPIKES = 720, 48, 20, 200


def with_and_without(data: Path) -> pd.DataFrame:
    """Score each real case without and with quality control."""
    rows = {}
    for name, read in ALL_CASES.items():
        radar, gauges = read(data / name)
        methods = METHODS if len(radar) > 1 else METHODS[:1]
        cleaned = rc.check(radar, gauges).gauges
        for qc in (False, True):
            result = rc.validate(radar, gauges, method=methods, bootstrap=0, qc=qc)
            for method, row in result.scores.query("station == 'all'").groupby("method"):
                found = row[["n", "rmse", "mae", "volume_bias"]].iloc[0].to_dict()
                found["against cleaned"] = volume_bias(result, method, cleaned)
                rows.setdefault((name, method), {}).update({(qc, k): v for k, v in found.items()})
    return pd.DataFrame(rows).T.rename_axis(columns=["qc", ""])


def volume_bias(result: rc.Validation, method: str, gauges: xr.DataArray) -> float:
    """Return a method's held-out volume bias against other values than the observed ones."""
    error = result.predictions[method] - gauges
    return float(error.sum() / gauges.where(error.notnull()).sum())


def raw_against_filtered(folder: Path) -> pd.DataFrame:
    """Return the MAE of runs on both files, against the filtered values on one sample."""
    radar, filtered = amsterdam(folder)
    raw = rc.open_gauges(folder / "gauges_raw.csv.gz", stations=folder / "stations.csv")
    runs = {"filtered": (filtered, True), "raw": (raw, True), "raw, qc=False": (raw, False)}
    found = {
        name: rc.validate(radar, gauges, method=METHODS, bootstrap=0, qc=qc).predictions[METHODS]
        for name, (gauges, qc) in runs.items()
    }
    truth = rc.validate(radar, filtered, method="raw", bootstrap=0, qc=False).predictions
    scored = (truth["observed"] + truth["raw"]).notnull()
    scored &= np.fmax(truth["observed"], truth["raw"]) > 0.0999
    for estimates in found.values():
        scored &= estimates.reindex_like(truth).notnull().to_dataarray().all("variable")
    errors = {name: abs(rain - truth["observed"]).where(scored) for name, rain in found.items()}
    table = pd.DataFrame({n: e.mean().to_dataarray().to_series() for n, e in errors.items()})
    return table.assign(ratio=table["raw"] / table["filtered"], pairs=int(scored.sum()))


def plant(gauges: xr.DataArray, seed: int) -> tuple[xr.DataArray, dict[str, np.ndarray]]:
    """Spoil four gauges, and return where each fault changed a value."""
    random, values = np.random.default_rng(seed), gauges.values.copy()
    stations = random.choice(values.shape[1], 4, replace=False)
    start = random.integers(len(values) - STUCK_STEPS)
    single = random.choice(len(values), HIGH_VALUES, replace=False)
    faults = {
        "stuck at zero for 30 days": (slice(start, start + STUCK_STEPS), 0),
        "constant for 2 days": (slice(start, start + CONSTANT_STEPS), 2.4),
        "20 to 200 mm": (single, random.uniform(20, 200, HIGH_VALUES)),
        "9,999 mm": (single, 9999),
    }
    changed = {}
    for station, (name, (steps, amount)) in zip(stations, faults.items(), strict=True):
        before = values.copy()
        values[steps, station] = amount
        changed[name] = ~np.isnan(values) & (values != before) & ~np.isnan(before)
    return gauges.copy(data=values).where(gauges.notnull()), changed


def planted(seed: int) -> dict[str, tuple[int, int]]:
    """Count the values removed from one synthetic archive, and all values, of each kind."""
    archive = rc.synthetic_archive(seed=seed)
    radar, good = archive.radar.compute(), archive.gauges.notnull().values
    gauges, changed = plant(archive.gauges, seed)
    removed = rc.check(radar, gauges).gauges.isnull().values
    from_clean = rc.check(radar, archive.gauges).gauges.isnull().values
    untouched = good & ~np.any(list(changed.values()), axis=0)
    kinds = {name: removed[where] for name, where in changed.items()} | {
        "good wet gauge values": removed[untouched & (gauges.values > 0)],
        "good dry gauge values": removed[untouched & (gauges.values == 0)],
        "gauge values of the clean archive": from_clean[good],
    }

    random, valid = np.random.default_rng(seed), radar.notnull().values
    kinds["radar values of the clean archive"] = (
        without_spikes(rc.open_radar(radar)).isnull().values[valid]
    )
    at = np.unravel_index(random.choice(np.flatnonzero(valid), SPIKES, replace=False), radar.shape)
    radar.values[at] += random.uniform(30, 300, SPIKES)
    kinds["radar spikes of 30 to 300 mm"] = without_spikes(rc.open_radar(radar)).isnull().values[at]
    return {name: (int(found.sum()), found.size) for name, found in kinds.items()}


def main() -> None:
    """Print the three tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the cases")
    data = parser.parse_args().data
    warnings.simplefilter("ignore", rc.RadcopWarning)
    counts = sum(pd.DataFrame(planted(seed), ["removed", "of"]).T for seed in SEEDS)
    shares = (counts["removed"] / counts["of"]).map("{:.4%}".format)
    print(counts.assign(share=shares).to_string(), flush=True)
    print(raw_against_filtered(data / "amsterdam").round(4).to_string(), flush=True)
    print(with_and_without(data).round(3).to_string())


if __name__ == "__main__":
    main()
