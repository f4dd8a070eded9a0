"""Time and memory of a validation's tables on extremes, beside those of its other scores.

python -m benchmarks.extremes_speed [GAUGES] [YEARS]
"""

import json
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.verification.validation import score_predictions


def hourly_predictions(gauges: int, years: int) -> xr.Dataset:
    """Make gauges, raw radar and one method, each wet a tenth of the time."""
    rng, shape = np.random.default_rng(0), (8760 * years, gauges)
    is_wet = rng.random(shape, np.float32) < 0.1
    rain = {
        name: (("time", "station"), rng.standard_exponential(shape, np.float32) * is_wet)
        for name in ("observed", "raw", "conditional")
    }
    times = pd.date_range("2010-01-01", periods=shape[0], freq="h")
    settings = {"sample": "either-wet", "wet_threshold": 0.1, "bootstrap": 0}
    attrs = {"radcop_settings": json.dumps(settings | {"block_steps": None, "seed": 0})}
    return xr.Dataset(rain, {"time": times, "station": list(map(str, range(gauges)))}, attrs)


def measured(job: Callable[[], Any]) -> tuple[Any, float, int]:
    """Return a job's result, its seconds, and the most bytes that it held."""
    tracemalloc.start()
    start, result = time.perf_counter(), job()
    seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, seconds, peak


def main(gauges: int = 1000, years: int = 5) -> None:
    """Print each table's time over that of the scores, and its memory over one variable's."""
    predictions = hourly_predictions(gauges, years)
    validation, base, peak = measured(partial(score_predictions, predictions))
    variable = predictions["observed"].nbytes
    print(f"scores: {base:.1f} s, memory {peak / variable:.2f} variables")
    for table in ("detection", "quantiles", "maxima", "events"):
        _, seconds, peak = measured(partial(getattr, validation, table))
        print(f"{table}: {seconds / base:.2f} of that time, memory {peak / variable:.2f} variables")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
