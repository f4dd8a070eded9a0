"""The conditional method beside wradlib, mergeplg and our baselines, on the same folds."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import radcop_dask as rc
from benchmarks import cases, peers
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.verification import scores
from radcop_dask.verification.baselines import BASELINES

WET = 0.1
RIVALS = {
    "unfitted peer": list(peers.UNFITTED),
    "fitted peer": list(peers.FITTED),
    "peer": list(peers.PEERS),
    "baseline": list(BASELINES),
    "of all": [*peers.PEERS, *BASELINES],
}


def compare(radar: xr.DataArray, gauges: xr.DataArray) -> tuple[pd.DataFrame, dict[str, float]]:
    """Return every method's errors, and the scores of the conditional method's distribution."""
    result = rc.validate(radar, gauges, method=["conditional", *BASELINES], bootstrap=0)
    found, ours = result.predictions, result.scores.query("station == 'all'").set_index("method")
    wet = scores.common_sample(found, "either-wet", WET).wet
    estimates = {name: found[name].values for name in ("raw", "conditional", *BASELINES)}
    estimates |= peers.held_out(radar, gauges, found["fold"].values, wet)
    observed = found["observed"].values[wet].astype(float)
    errors = {
        name: {"rmse": scores.rmse(rain[wet], observed), "mae": scores.mae(rain[wet], observed)}
        for name, rain in estimates.items()
    }
    pit = found["conditional_pit"].values[wet & (found["raw"].values >= lowest_wet(WET))]
    return pd.DataFrame(errors), {
        "pairs": wet.sum(),
        "volume bias": ours.loc["conditional", "volume_bias"],
        "coverage": ours.loc["conditional", "coverage_90"],
        "coverage, radar wet": np.mean(np.abs(pit - 0.5) <= 0.45),
        "crps": ours.loc["conditional", "crps"],
        "crps, best baseline": ours.loc[list(BASELINES), "crps"].min(),
    }


def show(inputs: dict[str, cases.Case]) -> None:
    """Print the errors, their ratios to each case's best rival, and the distribution's scores."""
    results = {name: compare(*case) for name, case in inputs.items()}
    errors = pd.concat({name: table for name, (table, _) in results.items()})
    print(errors.T.round(3).to_string())
    best = pd.DataFrame({f"best {kind}": errors[each].min(axis=1) for kind, each in RIVALS.items()})
    ratios = best.rdiv(errors["conditional"], axis=0)
    means = np.exp(np.log(ratios).groupby(level=1).mean())
    print("the conditional method's error over that of the")
    print(pd.concat([ratios, pd.concat({"geometric mean": means})]).round(3).to_string())
    print(pd.DataFrame({name: row for name, (_, row) in results.items()}).T.round(3).to_string())


def five_cases(data: Path) -> None:
    """Score the cases on which the method's constants were chosen."""
    show({name: read(data / name) for name, read in cases.ALL_CASES.items()})


def sixth_case(data: Path) -> None:
    """Score a case that had no part in choosing them."""
    show({"lima-hourly": cases.lima_hourly(data / "lima-hourly")})


if __name__ == "__main__":
    cases.run_parts(__doc__, five_cases, sixth_case)
