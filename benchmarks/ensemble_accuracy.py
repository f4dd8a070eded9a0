"""The ensembles at held-out gauges, beside the distributions of the conditional method."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import radcop_dask as rc
from benchmarks.cases import ALL_CASES


def main() -> None:
    """Print each case's scores, and its rank histograms in tenths."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the cases")
    parser.add_argument("cases", nargs="*", default=["openmrg", "germany-hour"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rc.RadcopWarning)
    for name in arguments.cases:
        radar, gauges = ALL_CASES[name](arguments.data / name)
        radar = radar.persist()
        exact = rc.validate(radar, gauges, method="conditional", bootstrap=0).scores
        exact = exact.set_index(["method", "station"]).loc["conditional", "all"]
        print(
            f"\n{name}: the conditional method has {exact[['n', 'crps', 'coverage_90']].to_dict()}"
        )
        result = rc.validate_ensemble(radar, gauges, members=99)  # Their 100 ranks make tenths.
        table = result.drop_dims("rank").to_dataframe()
        print(table.assign(crps_ratio=table["crps"] / exact["crps"]).round(3).to_string())
        tenths = result["rank_histogram"].sel(gauge_share=1).coarsen(rank=10).reduce(np.sum)
        print(
            (100 * tenths / tenths.sum("rank")).to_pandas().round().to_string(header=False),
            flush=True,
        )


if __name__ == "__main__":
    main()
