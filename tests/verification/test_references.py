import numpy as np
import pandas as pd
import pytest
import xarray as xr

import radcop_dask as rc


def validate(archive, reference):
    return rc.validate(
        archive.radar, archive.gauges, method="raw", reference=reference, bootstrap=0
    )


def test_a_path_a_list_and_a_mapping_name_their_grids(archive, model, tmp_path):
    rc.write(archive.truth, path := tmp_path / "truth.zarr")
    corrected = rc.correct(archive.radar, model)
    for reference, names in [
        (path, ["reference"]),
        (corrected, ["reference"]),
        ([path, archive.radar], ["reference-1", "reference-2"]),
        ({"truth": str(path)}, ["truth"]),
    ]:
        result = validate(archive, reference)
        assert result.scores["method"].unique().tolist() == ["raw", *names]
    assert result.differences.set_index("score").loc["rmse", "difference"] < 0


def test_a_grid_of_another_crs_and_step_is_summed_and_read_at_the_gauges(archive):
    lon, lat = archive.gauges["lon"].values, archive.gauges["lat"].values
    x, y = (np.arange(axis.min() - 0.1, axis.max() + 0.1, 0.02) for axis in (lon, lat))
    first = archive.radar.indexes["time"][0] - pd.Timedelta("30min")
    ends = pd.date_range(first, periods=3000, freq="30min")
    rain = np.broadcast_to(x + 2 * y[:, None], (3000, len(y), len(x))) / 100
    grid = xr.DataArray(rain, {"time": ends, "y": y, "x": x}, attrs={"units": "mm"})
    read = validate(archive, grid.rio.write_crs(4326)).predictions["reference"]
    np.testing.assert_allclose(read, np.tile((lon + 2 * lat) / 50, (1500, 1)), atol=7e-4)


def test_all_methods_are_scored_where_a_smaller_reference_has_values(archive):
    with pytest.warns(rc.RadcopWarning, match="of the radar and gauge pairs have a value in ref"):
        scores = validate(archive, archive.radar[:700, :15]).scores.set_index(["method", "station"])
    pd.testing.assert_frame_equal(scores.loc["raw"], scores.loc["reference"])
    assert 0 < (scores.loc["raw", "n"] == 0).sum() < 12


def test_a_useless_reference_is_refused_by_name(archive):
    radar = archive.radar
    for reference, message in [
        (radar.assign_coords(x=radar["x"] + 5e5), "has no value"),
        (radar.assign_coords(time=radar["time"] + pd.Timedelta(days=900)), "has no value"),
        (rc.open_radar(radar, step="1D"), "cannot be summed"),
        ({"raw": radar}, "cannot be named 'raw'"),
        ("absent.nc", "no file matches"),
    ]:
        with pytest.raises(rc.RadcopError, match=f"--reference.*{message}"):
            validate(archive, reference)
