"""Time `diagnose` on one core, on a real case, and sum up what it finds."""

import argparse
import time
from pathlib import Path

import dask

import radcop_dask as rc
from benchmarks.cases import CASES


def main() -> None:
    """Print the time, how often each test rejects at 5 %, and the families' shares."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of one case, and named after it")
    folder = parser.parse_args().folder
    radar, gauges = CASES[folder.name](folder)
    start = time.process_time()
    with dask.config.set(scheduler="synchronous"):
        diagnosis = rc.diagnose(radar, gauges)
    print(f"{len(diagnosis.stations)} stations in {time.process_time() - start:.0f} s of one core")
    for table, column, keys in (
        (diagnosis.ljung_box.query("lag == 10"), "p_value", ["side", "series", "stage"]),
        (diagnosis.marginals, "ks_p_value", ["side", "family"]),
        (diagnosis.marginals, "chi_squared_p_value", ["side", "family"]),
        (diagnosis.copulas, "p_value", ["family"]),
    ):
        done = table.query("status == 'ok'")
        rejected = done.assign(rejected=done[column] < 0.05).groupby(keys)["rejected"]
        print(column, rejected.agg(rejected="sum", tested="size"), sep="\n", end="\n\n")
    print(diagnosis.filters["status"].value_counts(), end="\n\n")
    print(diagnosis.family_shares.to_string(index=False))


if __name__ == "__main__":
    main()
