import numpy as np
import pytest
import xarray as xr

import radcop_dask as rc
from radcop_dask.methods.kriging import krige
from tests.cells import align


@pytest.fixture(scope="module")
def radar(archive):
    return archive.radar[:200]


def test_the_field_equals_validate_in_the_cells_of_withheld_gauges(radar, archive):
    cells = align(radar, archive.gauges).radar_at_gauges[:, 1::4]
    rain = krige(radar, archive.gauges.drop_sel(station=cells["station"].values)).precipitation
    result = rc.validate(radar, archive.gauges, folds=4, method="ordinary-kriging", bootstrap=0)
    expected = result.predictions["ordinary-kriging"][:, 1::4]
    assert expected.max() > 1
    np.testing.assert_array_equal(rain.sel(y=cells["y"], x=cells["x"]), expected)


def test_the_field_depends_on_neither_chunks_nor_radar_values(radar, archive):
    def unreadable(block):
        raise AssertionError("the radar was read")

    cut = radar.chunk(time=70, y=13, x=20)
    cut = cut.copy(data=cut.data.map_blocks(unreadable, meta=cut.data))
    kriged = krige(cut, archive.gauges)
    assert kriged["precipitation"].chunks == cut.chunks
    xr.testing.assert_identical(kriged.compute(), krige(radar, archive.gauges).compute())


def test_the_field_is_written_and_missing_only_where_no_gauge_reports(radar, archive, tmp_path):
    gauges = archive.gauges.copy()
    gauges[5] = np.nan
    rc.write(krige(radar, gauges), tmp_path / "kriged.zarr")
    stored = (
        xr.open_zarr(tmp_path / "kriged.zarr", decode_coords="all").drop_dims("bounds").compute()
    )
    assert (stored.attrs["radcop_kind"], stored.rio.crs) == ("kriged", radar.rio.crs)
    assert stored.isel(time=5).to_dataarray().isnull().all()
    assert (stored.drop_isel(time=5).to_dataarray() >= 0).all()


def test_the_field_may_not_replace_its_radar(radar, archive, tmp_path):
    rc.write(radar, store := tmp_path / "radar.zarr")
    with pytest.raises(rc.RadcopError, match="input"):
        rc.write(krige(rc.open_radar(store), archive.gauges), store, overwrite=True)
