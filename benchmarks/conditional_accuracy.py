"""The conditional method beside wradlib and mergeplg, on the same folds and sample."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import radcop_dask as rc
from benchmarks import peers
from benchmarks.cases import ALL_CASES
from radcop_dask.verification import scores
from radcop_dask.verification.scores import common_sample

DRIFT = "external-drift-kriging"


def compare(radar: xr.DataArray, gauges: xr.DataArray) -> tuple[pd.DataFrame, dict[str, float]]:
    """Return every method's errors, and how the conditional method stands."""
    result = rc.validate(radar, gauges, method=["conditional", DRIFT], bootstrap=0)
    found, ours = result.predictions, result.scores.query("station == 'all'").set_index("method")
    wet = common_sample(found, "either-wet", 0.1).wet
    estimates = peers.held_out(radar, gauges, found["fold"].values, wet)
    estimates = {
        "raw": found["raw"].values,
        **estimates,
        "conditional": found["conditional"].values,
    }
    observed = found["observed"].values[wet].astype(float)
    errors = pd.DataFrame(
        {
            name: {"rmse": scores.rmse(rain[wet], observed), "mae": scores.mae(rain[wet], observed)}
            for name, rain in estimates.items()
        }
    )
    ratios = errors["conditional"] / errors[list(peers.PEERS)].min(axis=1)
    pit = found["conditional_pit"].values[wet & (found["raw"].values > 0.0999)]
    return errors, {
        "pairs": wet.sum(),
        "rmse / best peer": ratios["rmse"],
        "mae / best peer": ratios["mae"],
        "volume bias": ours.loc["conditional", "volume_bias"],
        "coverage": ours.loc["conditional", "coverage_90"],
        "coverage, radar wet": np.mean(np.abs(pit - 0.5) <= 0.45),
        "crps": ours.loc["conditional", "crps"],
        "crps of external drift": ours.loc[DRIFT, "crps"],
    }


def main() -> None:
    """Print the errors, the standing on each case, and its geometric mean."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the cases")
    data = parser.parse_args().data
    warnings.simplefilter("ignore", rc.RadcopWarning)
    results = {name: compare(*read(data / name)) for name, read in ALL_CASES.items()}
    print(pd.concat({name: errors for name, (errors, _) in results.items()}).round(3).to_string())
    standing = pd.DataFrame({name: row for name, (_, row) in results.items()}).T
    print(standing.round(3).to_string())
    for ratio in ("rmse / best peer", "mae / best peer"):
        print(f"geometric mean of {ratio}: {np.exp(np.log(standing[ratio]).mean()):.3f}")


if __name__ == "__main__":
    main()
