"""One step of HIRAIN on a national grid of 1 km, with all its gauges.

python -m benchmarks.hirain_dense ../shared/data
"""

import sys
import time
from pathlib import Path

import radcop_dask as rc
from benchmarks.cases import germany_hour
from benchmarks.measure import peak_mebibytes

if __name__ == "__main__":
    radar, gauges = germany_hour(Path(sys.argv[1]) / "germany-hour")
    rc.hirain(gauges[:, ::20], radar[:, ::30, ::30], thresholds=[0.1]).compute()  # Loads kernels.
    start = time.process_time()
    cube = rc.hirain(gauges, radar, qc=False).compute(scheduler="synchronous")
    print(f"{time.process_time() - start:.0f} CPU seconds, peak {peak_mebibytes():.0f} MiB")
    fits = cube[["wet_gauges", "fit_flag", "range", "field_acceptance", "effective_sample_size"]]
    print(fits.isel(time=0).reset_coords(drop=True).to_dataframe().round(2).to_string())
