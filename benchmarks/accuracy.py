"""Held-out scores of the theta methods on the real cases and the synthetic archive."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import radcop_dask as rc
from benchmarks.cases import CASES


def pooled_scores(radar: xr.DataArray, gauges: xr.DataArray) -> pd.DataFrame:
    """Score both methods with both estimators, the baselines and the raw radar."""
    tables = []
    for estimator in ("mean", "rank-mean"):
        scores = rc.validate(radar, gauges, estimator=estimator, bootstrap=0).scores
        pooled = scores[scores["station"] == "all"].drop(columns="station")
        pooled.insert(
            1, "estimator", np.where(pooled["method"].str.endswith("theta"), estimator, "")
        )
        tables.append(pooled)
    return pd.concat(tables).drop_duplicates().set_index(["method", "estimator"])


def main() -> None:
    """Print one table for all cases."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the cases")
    data = parser.parse_args().data
    warnings.simplefilter("ignore", rc.RadcopWarning)
    archive = rc.synthetic_archive()
    cases = {"synthetic": (archive.radar, archive.gauges)}
    cases |= {name: read(data / name) for name, read in CASES.items()}
    table = pd.concat({name: pooled_scores(*case) for name, case in cases.items()})
    formats = {"volume_bias": "{:+.1%}".format}
    print(table.to_string(float_format="{:.3f}".format, formatters=formats))


if __name__ == "__main__":
    main()
