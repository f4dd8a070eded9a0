import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import radcop_dask as rc
from radcop_dask.io.steps import STEP_ATTRIBUTE
from radcop_dask.methods.downscaling import cubes

FACTOR = 3


def coarsened(fine, factor=FACTOR):
    return fine.coarsen(y=factor, x=factor, boundary="trim").reduce(np.mean)


def rain(*arguments, **options):
    return rc.downscale(*arguments, **options)["precipitation"]


@pytest.fixture(scope="module")
def model(archive):
    return rc.fit_downscaling(archive.truth[:300], factor=FACTOR)


@pytest.fixture(scope="module")
def fine(archive):
    later = archive.truth[300:]
    start = int(later.mean(["y", "x"]).rolling(time=12).mean().argmax("time")) - 11
    return later[start : start + 12]


@pytest.fixture(scope="module")
def coarse(fine):
    cube = coarsened(fine)
    cube[2], cube[:, 3:5, 4] = np.nan, np.nan
    return cube


@pytest.fixture(scope="module")
def wide(archive):
    """A coarse grid that is wider than a halo, with gaps."""
    truth = rc.synthetic_archive(shape=(120, 135), steps=3, seed=2).truth.compute()
    cube = coarsened(truth)
    random = np.random.default_rng(0)
    depths = random.gamma(0.5, 2, cube.shape) * (random.random(cube.shape) > 0.2)
    depths[:, 12:22, 10:18] = depths[random.random(cube.shape) < 0.1] = np.nan
    return cube.copy(data=depths.astype(np.float32))


def test_members_differ_and_average_back(coarse, model):
    members = rain(coarse, model, members=2).compute()
    assert members.dims == ("member", "time", "y", "x")
    for member in members:
        np.testing.assert_allclose(coarsened(member), coarse, rtol=1e-4)
    assert int(members[0].isnull().sum()) == int(coarse.isnull().sum()) * FACTOR**2
    assert abs(members[0] - members[1]).max() > 0.1
    assert abs(members[0] - rain(coarse, model, seed=1)).max() > 0.1


@pytest.mark.parametrize("direction", [1, -1])
def test_the_fine_grid_is_the_one_that_was_coarsened(fine, model, direction):
    fine = fine[:, ::direction]
    made = rain(coarsened(fine).rio.write_transform(), model)
    for dim in "yx":
        np.testing.assert_allclose(made[dim], fine[dim], rtol=0, atol=1e-6)
    assert made.rio.crs == fine.rio.crs
    assert abs(made.rio.transform().a) == pytest.approx(1000)


def test_a_single_row_is_downscaled(coarse, model):
    np.testing.assert_allclose(coarsened(rain(coarse[:, :1], model)), coarse[:, :1], rtol=1e-4)


def test_a_member_ignores_chunks_period_and_member_count(coarse, model):
    expected = rain(coarse, model, members=3).compute()
    chunked = coarse.chunk(time=5, y=3, x=7)
    np.testing.assert_array_equal(rain(chunked, model, members=2), expected[:2])
    np.testing.assert_array_equal(rain(coarse[7:], model), expected[0, 7:])


def test_tiles_leave_no_trace(wide, model, monkeypatch):
    whole = rain(wide, model).values
    monkeypatch.setattr(cubes, "BLOCK_VALUES", 27**2)
    tiled = rain(wide, model)
    assert tiled.data.numblocks == (3, 5, 5)
    np.testing.assert_array_equal(tiled, whole)


def test_a_cut_out_differs_only_near_its_edge(wide, model):
    subset, halo = rain(wide[:, 5:, 8:], model), 10 * FACTOR
    expected = rain(wide, model)[:, 5 * FACTOR :, 8 * FACTOR :]
    np.testing.assert_array_equal(subset[:, halo:, halo:], expected[:, halo:, halo:])


def test_coarse_borders_do_not_show(archive, model):
    made = rain(coarsened(archive.truth[300:900]), model).values
    steps = np.abs(np.diff(made[..., FACTOR:-FACTOR], axis=2)).mean(axis=(0, 1))
    by_position = [steps[place::FACTOR].mean() for place in range(FACTOR)]
    assert max(by_position) / min(by_position) < 1.1


def test_blocks_stay_small_and_nothing_is_computed(coarse, model):
    def refuse(*_, **__):
        raise AssertionError("computed")

    axes = {dim: coarse[dim].values[0] + 3000.0 * np.arange(3000) for dim in "yx"}
    huge = xr.DataArray(da.ones((12, 3000, 3000)), {"time": coarse["time"], **axes})
    huge = rc.open_radar(huge, crs=coarse.rio.crs, radar_units="mm")
    with dask.config.set(scheduler=refuse):
        made = rain(huge, model, members=1000)
    assert made.shape == (1000, 12, 9000, 9000)
    assert np.prod(made.data.chunksize) <= cubes.BLOCK_VALUES


def test_quantiles_describe_the_real_cells(archive, model):
    fine = archive.truth[300:]
    made = rc.downscale(coarsened(fine), model, quantiles=[0.75, 0.25]).drop_vars("precipitation")
    cells = fine.values.reshape(-1, 10, FACTOR, 12, FACTOR).swapaxes(2, 3)
    depths = cells.mean(axis=(3, 4))
    for level, quantile in zip([0.25, 0.75], made["subpixel_quantile"].values, strict=True):
        below = (cells <= quantile[..., None, None])[depths > 1]
        assert below.mean() == pytest.approx(level, abs=0.04)
    dry = made["dry_fraction"].values
    assert (dry[depths == 0] == 1).all()
    assert dry[depths > 0].mean() == pytest.approx((cells[depths > 0] == 0).mean(), abs=0.04)


def test_the_fit_ignores_chunks_and_cells_that_are_left_over(wide, model):
    fine = rain(wide, model).compute()
    expected = rc.fit_downscaling(fine[:, :119, :133], factor=7).dataset
    found = rc.fit_downscaling(fine.chunk(time=2, y=50, x=40), factor=7).dataset
    xr.testing.assert_identical(found, expected)


def test_a_saved_model_gives_the_same_store(coarse, model, tmp_path):
    model.save(tmp_path / "model.zarr")
    opened = rc.Downscaling.open(tmp_path / "model.zarr")
    assert repr(opened) == repr(model)
    assert "3 km to 1 km (factor 3)" in repr(opened)
    options = {"members": 2, "quantiles": [0.9]}
    rc.write(rc.downscale(coarse[:7], model, **options), tmp_path / "fine.zarr")
    rc.write(rc.downscale(coarse, opened, **options), tmp_path / "fine.zarr", append=True)
    stored = xr.open_zarr(tmp_path / "fine.zarr", decode_coords="all").drop_dims("bounds")
    xr.testing.assert_equal(stored, rc.downscale(coarse, model, **options))
    assert stored["dry_fraction"][2].isnull().all()
    assert stored["subpixel_quantile"][:, 2].isnull().all()
    with pytest.raises(rc.RadcopError, match="not a downscaling store"):
        rc.Downscaling.open(tmp_path / "fine.zarr")
    with pytest.raises(rc.RadcopError, match="input"):
        rc.write(rc.downscale(coarse, opened), tmp_path / "model.zarr", overwrite=True)


def test_only_a_downscaling_replaces_a_downscaling(coarse, model, tmp_path):
    kept, cube, correction = (tmp_path / f"{name}.zarr" for name in ("kept", "cube", "correction"))
    correction_model = rc.Model(model.dataset.assign_attrs(radcop_kind="model"))
    model.save(kept)
    rc.write(coarse, cube)
    correction_model.save(correction)
    for store, kind in ((cube, "cube"), (correction, "model")):
        with pytest.raises(rc.RadcopError, match=f"holds a {kind}, not a downscaling model"):
            model.save(store, overwrite=True)
    with pytest.raises(rc.RadcopError, match="holds a downscaling model, not a model"):
        correction_model.save(kept, overwrite=True)
    for way in ("overwrite", "append"):
        with pytest.raises(rc.RadcopError, match="holds a downscaling model, not a cube"):
            rc.write(coarse, kept, **{way: True})
    rc.Downscaling(model.dataset.assign(dry_rate=-1.0)).save(kept, overwrite=True)
    assert rc.Downscaling.open(kept).dataset["dry_rate"] == -1


def test_a_crashed_job_is_resumed_but_not_with_changes(coarse, model, tmp_path, monkeypatch):
    store, make, made = tmp_path / "fine.zarr", cubes._fine_block, []
    other = rc.Downscaling(model.dataset.assign(dry_rate=-1.0))

    def crashing(*arguments, **options):
        made.append(None)
        if len(made) == 9:
            raise KeyboardInterrupt
        return make(*arguments, **options)

    monkeypatch.setattr(cubes, "BLOCK_VALUES", 2 * 30 * 36)
    expected = rain(coarse, model, members=2).values
    monkeypatch.setattr(cubes, "_fine_block", crashing)
    with dask.config.set(scheduler="synchronous", num_workers=1):
        with pytest.raises(KeyboardInterrupt):
            rc.write(rc.downscale(coarse, model, members=2), store)
        for changed, named in (
            (rc.downscale(coarse, model, members=2, seed=1), "--seed"),
            (rc.downscale(coarse, model, members=3), "--members"),
            (rc.downscale(coarse, other, members=2), "the model changed"),
        ):
            with pytest.raises(rc.RadcopError, match=named):
                rc.write(changed, store)
        rc.write(rc.downscale(coarse, model, members=2), store)
    assert len(made) == 9 + 1 + 4  # One written block is checked, and four were missing.
    np.testing.assert_array_equal(xr.open_zarr(store)["precipitation"], expected)
    with pytest.raises(rc.RadcopError, match="another model"):
        rc.write(rc.downscale(coarse, other, members=2), store, append=True)


def test_steps_that_are_dry_missing_or_alone_are_downscaled(coarse, model):
    for depth in (0, np.nan):
        even = coarse.copy(data=np.full(coarse.shape, depth, np.float32))
        made = rc.downscale(even, model, quantiles=0.5)
        np.testing.assert_array_equal(made["precipitation"], depth)
        np.testing.assert_array_equal(made["subpixel_quantile"], depth)
    whole = rain(coarse, model).values
    for steps in ([5], [0, 1, 9]):
        np.testing.assert_array_equal(rain(coarse[steps], model), whole[steps])


def test_a_damaged_model_is_refused(model, tmp_path):
    rc.write(model.dataset.drop_vars("copula").assign(dry_rate=np.nan), tmp_path / "model.zarr")
    with pytest.raises(rc.RadcopError, match="lacks values of dry_rate, copula"):
        rc.Downscaling.open(tmp_path / "model.zarr")


def test_rain_without_detail_is_learnt_as_such(fine):
    even = fine.copy(data=np.full(fine.shape, 2, np.float32))
    made = rain(coarsened(even), rc.fit_downscaling(even, factor=FACTOR))
    np.testing.assert_allclose(made, 2, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factor": 1}, "factor .* from 2 to 128"),
        ({"factor": 2.5}, "factor .* whole number"),
        ({"factor": 129}, "factor .* from 2 to 128"),
        ({"factor": 31}, "31 x 31 does not fit into the 30 x 36"),
        ({"factor": 30}, "a fit needs 30; train on more rain"),
        ({"factor": 2, "copula": "joe"}, "one of empirical, gumbel"),
    ],
)
def test_impossible_fits_are_refused(fine, options, message):
    with pytest.raises(rc.RadcopError, match=message):
        rc.fit_downscaling(fine, **options)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("members", count) for count in (0, -1, 1.5, True, 10**6)),
        ("quantiles", [1.0]),
        ("seed", -1),
    ],
)
def test_impossible_options_are_refused(coarse, model, name, value):
    with pytest.raises(rc.RadcopError, match=f"--{name}"):
        rc.downscale(coarse, model, **{name: value})


def test_cubes_that_do_not_suit_the_model_are_refused(fine, coarse, model):
    for cube, message in (
        (coarsened(fine, 2), "cells of 2 km, and the downscaling goes from 3 km to 1 km"),
        (rc.open_radar(coarse, step="3h"), "steps of 3h and the downscaling was fitted on 1h"),
        (coarse[:, :, [0, 1, 3]], "needs an even grid"),
        (coarse[:, :1, :1], "single cell"),
    ):
        with pytest.raises(rc.RadcopError, match=message):
            rc.downscale(cube, model)
    with pytest.raises(rc.RadcopError, match=r"Downscaling\.open"):
        rc.downscale(coarse, "model.zarr")


def test_a_cube_that_does_not_suit_names_the_option_that_cures_it(fine, coarse, model):
    with pytest.raises(rc.RadcopError, match=r"whose factor \(--factor\) times") as refusal:
        rc.downscale(coarsened(fine, 2), model)
    assert refusal.value.options == ("factor",)
    longer = rc.Downscaling(model.dataset.assign_attrs({STEP_ATTRIBUTE: "3h"}))
    with pytest.raises(rc.RadcopError, match=r"sum it with step \(--step 3h\), or fit") as refusal:
        rc.downscale(coarse, longer)
    assert refusal.value.options == ("step",)


def test_a_model_serves_a_grid_in_degrees_elsewhere(coarse, model):
    axes = {"lat": 60 - 0.027 * np.arange(10), "lon": 0.027 * np.arange(12)}
    cube = xr.DataArray(coarse.values, {"time": coarse["time"], **axes}, attrs={"units": "mm"})
    made = rain(cube, model)
    assert made.rio.crs.is_geographic
    np.testing.assert_allclose(made["y"][:2], [60.009, 60])
    np.testing.assert_allclose(coarsened(made), coarse, rtol=1e-4)
