"""Several networks, output steps and boxes on the command line."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import radcop_dask as rc
from radcop_dask.demo import gauge_table
from tests.cells import thirds

pytestmark = pytest.mark.filterwarnings("ignore::radcop_dask.errors.SmallSampleWarning")

CONFIG = """
output-step = "1h"

[[gauges]]
files = "hourly.csv"

[[gauges]]
files = ["early.csv"]
gauge-shift = "6h"

[[gauges]]
files = "late.csv"
gauge_units = "0.1 mm"
gauge_columns = { rain = "RR" }
"""


@pytest.fixture
def networks(command, archive):
    """Three networks, whose files each need other options."""
    networks = thirds(archive.gauges)
    hourly, early, late = (gauge_table(replace(archive, gauges=each)) for each in networks)
    hourly.to_csv("hourly.csv", index=False)
    early.assign(time=early["time"].dt.floor("D")).to_csv("early.csv", index=False)
    late.assign(RR=10 * late.pop("precipitation")).to_csv("late.csv", index=False)
    Path("job.toml").write_text(CONFIG)
    return networks


@pytest.mark.with_report
def test_a_run_on_networks_and_a_later_box_equal_python(command, archive, networks):
    status, out, _ = command("run radar.zarr --config job.toml --fill-gaps --folds 2 -o out")
    assert status == 0
    assert "Gauges, 1D ending at 09:00" in out
    assert "at the gauges with steps of 1D" in Path("out/report.html").read_text()
    assert set(pd.read_csv("out/scores.csv")["step"]) == {"1h", "1D"}
    model = rc.fit(archive.radar, networks, output_step="1h")
    expected = rc.correct(archive.radar, model, gauges=networks, fill_gaps=True)["precipitation"]
    stored = xr.open_zarr("out/corrected.zarr")["precipitation"]
    np.testing.assert_allclose(stored, expected, atol=0.02)

    # The period cuts through days, and the box has no gauge of its own.
    line = "correct radar.zarr --config job.toml --fill-gaps --model out/model.zarr -o part.zarr"
    lon, lat = (float(archive.gauges[axis].mean()) for axis in ("lon", "lat"))
    box = f"--bbox {lon - 0.02},{lat - 0.01},{lon + 0.02},{lat + 0.01}"
    assert command(f"{line} {box} --start 2006-06-26T02:00 --end 2006-06-28T15:00")[0] == 0
    part = xr.open_zarr("part.zarr")["precipitation"]
    assert part.sizes["time"] == 62
    assert float(part.max()) > 0
    np.testing.assert_array_equal(part, stored.sel(time=part["time"], y=part["y"], x=part["x"]))


def test_check_takes_the_same_file(command, networks):
    status, out, _ = command("check radar.zarr --config job.toml")
    assert (status, out.count("the median gauge measures")) == (0, 3)


@pytest.mark.parametrize(
    ("table", "cause"), [("gauge-shift = '6h'", "lacks files"), ("files = 'a'\nzr = 1", "'zr'")]
)
def test_a_wrong_table_of_gauges_is_named(command, table, cause):
    Path("job.toml").write_text(f"[[gauges]]\n{table}")
    status, _, errors = command("check radar.zarr --config job.toml")
    assert status == 2
    assert cause in errors
