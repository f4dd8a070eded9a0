"""Time and peak memory of reading 1,000 gauges over 1 year and over 10 years of hours.

    python -m benchmarks.gauge_loading [--years 1 10] [--layouts "wide CSV" ...]

Each read has a process of its own. Files go to a temporary folder, and take up to 2.6 GB.
"""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.measure import peak_mebibytes
from radcop_dask import open_gauges

IDS = [f"{number:05}" for number in range(1000)]
HOURS_A_YEAR = 8760
PLAIN = pyarrow.csv.WriteOptions(quoting_style="none")


def tenths(years: int) -> np.ndarray:
    """Return the rain in tenths of a mm on (station, time). One hour in ten is wet."""
    cells = np.zeros((len(IDS), years * HOURS_A_YEAR), np.uint16)
    rng = np.random.default_rng(0)
    for series in cells:
        wet = np.flatnonzero(rng.random(len(series)) < 0.1)
        series[wet] = rng.exponential(12, len(wet)).clip(1, 999)
    return cells


def gauge_tables(years: int, *, as_text: bool) -> Iterator[pa.Table]:
    """Yield each gauge's rows of the long table."""
    times = pa.array(pd.date_range("2010", periods=years * HOURS_A_YEAR, freq="h", unit="s"))
    amounts = pa.array(np.arange(1000) / 10)
    if as_text:
        times, amounts = times.cast(pa.string()), amounts.cast(pa.string())
    for station, series in zip(IDS, tenths(years), strict=True):
        ids = pa.repeat(station, len(times))
        yield pa.table({"time": times, "station": ids, "rain": amounts.take(series)})


def write_long_csv(folder: Path, years: int) -> None:
    """Write a row per station and time."""
    schema = pa.schema(dict.fromkeys(("time", "station", "rain"), pa.string()))
    with pyarrow.csv.CSVWriter(folder / "long.csv", schema, write_options=PLAIN) as writer:
        for table in gauge_tables(years, as_text=True):
            writer.write(table)


def write_parquet(folder: Path, years: int) -> None:
    """Write the long table with typed columns."""
    schema = pa.schema({"time": pa.timestamp("s"), "station": pa.string(), "rain": pa.float64()})
    with pyarrow.parquet.ParquetWriter(folder / "long.parquet", schema) as writer:
        for table in gauge_tables(years, as_text=False):
            writer.write(table)


def write_wide_csv(folder: Path, years: int) -> None:
    """Write a column per station."""
    columns = {}
    for table in gauge_tables(years, as_text=True):
        columns |= {"time": table["time"], table["station"][0].as_py(): table["rain"]}
    pyarrow.csv.write_csv(pa.table(columns), folder / "wide.csv", PLAIN)


def write_files(folder: Path, years: int) -> None:
    """Write a file per station."""
    for station, table in zip(IDS, gauge_tables(years, as_text=True), strict=True):
        pyarrow.csv.write_csv(table.drop_columns("station"), folder / f"{station}.csv", PLAIN)


LAYOUTS = {
    "long CSV": write_long_csv,
    "wide CSV": write_wide_csv,
    "long Parquet": write_parquet,
    "1,000 CSV files": write_files,
}


def read(folder: Path, years: int) -> tuple[float, float, float]:
    """Return the CPU seconds, the memory that reading added, and the result's, both in MiB."""
    stations = pd.DataFrame({"station": IDS, "lon": 9.0, "lat": 54.0})
    before, start = peak_mebibytes(), time.process_time()
    gauges = open_gauges(folder, stations=stations)
    seconds, added = time.process_time() - start, peak_mebibytes() - before
    for series, expected in zip(gauges.values.T[::50], tenths(years)[::50], strict=True):
        np.testing.assert_array_equal(series, np.float32(expected / 10))
    return seconds, added, gauges.nbytes / 2**20


def in_own_process(job: Callable, *arguments: object) -> tuple[float, float, float]:
    """Run a job where no earlier one has raised the peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def main() -> None:
    """Print a row for each layout and size."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    arguments = parser.parse_args()
    print("| layout | years | CPU s | ns a value | x first size | added MiB | x result |")
    for layout in arguments.layouts:
        first = None
        for years in arguments.years:
            with tempfile.TemporaryDirectory() as folder:
                in_own_process(LAYOUTS[layout], Path(folder), years)
                seconds, added, result = in_own_process(read, Path(folder), years)
            first = first or seconds
            each = 1e9 * seconds / (years * HOURS_A_YEAR * len(IDS))
            print(
                f"| {layout} | {years} | {seconds:.1f} | {each:.0f} | {seconds / first:.1f} "
                f"| {added:.0f} | {added / result:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
