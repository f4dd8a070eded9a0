import pytest
import xarray as xr

import radcop_dask as rc


def test_a_saved_model_opens_whole_and_corrects_alike(archive, model, tmp_path):
    model.save(tmp_path / "model.zarr")
    opened = rc.Model.open(tmp_path / "model.zarr")
    xr.testing.assert_identical(opened.dataset, model.dataset)
    xr.testing.assert_identical(opened.max_theta, model.max_theta)
    xr.testing.assert_identical(*(rc.correct(archive.radar, m).compute() for m in (opened, model)))


def test_plain_xarray_opens_the_store_with_its_crs(archive, model, tmp_path):
    model.save(tmp_path / "model.zarr")
    plain = xr.open_zarr(tmp_path / "model.zarr", decode_coords="all")
    assert plain["theta"].dims == ("neighbour", "y", "x")
    assert plain["theta"].rio.crs == archive.radar.rio.crs
    assert plain["station"].values.tolist() == archive.gauges["station"].values.tolist()
    assert plain.attrs["radcop_format_version"] == 1


def test_max_theta_is_the_largest_of_the_theta_maps(archive, model):
    maps = xr.concat([model.theta_map(s) for s in archive.gauges["station"].values], "station")
    xr.testing.assert_equal(model.max_theta, maps.max("station"))
    assert model.max_theta.rio.crs == archive.radar.rio.crs


def test_theta_falls_with_distance(model):
    theta = model.dataset["theta"].mean(["y", "x"])
    assert theta[0] > theta[5] > theta[-1] > 1


def test_an_unknown_station_gets_suggestions(model):
    with pytest.raises(rc.RadcopError, match=r"closest ids.*synthetic-007"):
        model.theta_map("Synthetic-007")


def test_what_is_no_model_is_refused(archive, tmp_path):
    rc.write(archive.radar[:2], tmp_path / "radar.zarr")
    (tmp_path / "notes.txt").write_text("rain")
    for name, problem in [
        ("radar.zarr", "not a model"),
        ("notes.txt", "not a model"),
        ("x", "not exist"),
    ]:
        with pytest.raises(rc.RadcopError, match=problem):
            rc.Model.open(tmp_path / name)


def test_the_representation_says_what_was_fitted(model):
    assert all(fact in repr(model) for fact in ("30 x 36 cells, 12 gauges", "weibull marginals"))


def test_a_model_whose_store_was_replaced_is_not_mixed_with_the_new_one(archive, tmp_path):
    first = rc.fit(archive.radar, archive.gauges, store=tmp_path / "m.zarr")
    rc.fit(archive.radar, archive.gauges, copula="frank", store=tmp_path / "m.zarr", overwrite=True)
    with pytest.raises(rc.RadcopError, match="replaced"):
        rc.correct(archive.radar, first)


def test_a_part_of_a_model_is_no_model(model, tmp_path):
    rc.write(model.dataset[["theta"]], tmp_path / "theta.zarr")
    with pytest.raises(rc.RadcopError, match="lacks radar_family"):
        rc.Model.open(tmp_path / "theta.zarr")
