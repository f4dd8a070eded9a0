import inspect
import json

import pandas as pd
import pytest
import xarray as xr

import radcop_dask as rc
from radcop_dask.cli.main import radcop as group
from radcop_dask.demo import gauge_table
from radcop_dask.io.outputs import write_csv

CHAINS = {"iterations": 1500, "burn_in": 500, "thinning": 50, "members": 2, "thresholds": 0.1}


def test_hirain_writes_what_the_library_gives_and_skill_scores_it(archive, radcop):
    is_mixed = (archive.gauges >= 0.1).sum("station").isin(range(3, 10))
    last = int(is_mixed.rolling(time=6).sum().argmax("time"))
    hours = slice(last - 5, last + 1)
    write_csv(gauge_table(archive), "gauges.csv")
    archive.radar[hours].to_netcdf("satellite.nc")
    archive.blocked.astype("f4").rio.write_crs(3035).rio.to_raster("grid.tif")
    start, middle, end = (f"{t:%FT%R}" for t in archive.radar.indexes["time"][hours][[0, 2, 5]])

    simulate = "hirain --gauges gauges.csv --grid grid.tif --covariate satellite.nc -o out.zarr "
    simulate += " ".join(f"--{key.replace('_', '-')} {value}" for key, value in CHAINS.items())
    simulate += " --priors lorelogram"
    status, output, errors = radcop(f"{simulate} --start {start} --end {middle}")
    assert (status, errors) == (0, "")
    assert "Gauges: 12 stations, 3 steps" in output
    assert "3 steps added" in radcop(f"{simulate} --start {start} --end {end} --append")[1]
    stored = xr.open_zarr("out.zarr", decode_coords="all").drop_dims("bounds")
    settings = json.loads(stored.attrs["radcop_settings"])
    options = CHAINS | {name: settings[name] for name in ("variance_prior", "range_prior")}
    expected = rc.hirain(
        "gauges.csv", "grid.tif", covariate="satellite.nc", start=start, end=end, **options
    )
    xr.testing.assert_equal(stored, expected.compute())

    status, output, errors = radcop("skill out.zarr --truth satellite.nc -o grid")
    assert (status, errors) == (0, "")
    scores = rc.skill("out.zarr", truth="satellite.nc")
    xr.testing.assert_allclose(
        xr.load_dataset("grid/skill.nc").drop_vars(["time", "time_bounds"]), scores
    )
    assert radcop("skill satellite.nc --gauges gauges.csv --thresholds 0.1,1 -o points")[0] == 0
    assert pd.read_csv("points/skill.csv")["threshold"].tolist() == [0.1, 1]
    status, _, errors = radcop(f"{simulate} --range-prior 250")
    assert (status, errors.count("\n")) == (2, 1)


@pytest.mark.parametrize("name", ["hirain", "skill"])
def test_flags_have_the_keywords_defaults(name):
    flags = group.commands[name].make_context(name, [], resilient_parsing=True).params
    keywords = inspect.signature(getattr(rc, name)).parameters.values()
    defaults = {k.name: k.default or None for k in keywords if k.kind is k.KEYWORD_ONLY}
    defaults.pop("append_to", None)  # That is --append with --output.
    assert {key: flags[key] or None for key in defaults} == defaults
