import numpy as np
import pytest
import xarray as xr
import zarr

import radcop_dask as rc
from radcop_dask.engine import writer


@pytest.fixture
def cube(archive):
    return archive.radar[100:130].chunk(time=7)


@pytest.fixture
def store(cube, tmp_path):
    rc.write(cube, tmp_path / "cube.zarr")
    return tmp_path / "cube.zarr"


def assert_holds(store, cube):
    np.testing.assert_array_equal(rc.open_radar(store), cube)


def test_irregular_chunks_are_written_in_batches(cube, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "MOST_BLOCKS", 2)
    rc.write(cube[3:].chunk(x=(5, 20, 11)), tmp_path / "new" / "cube.zarr")
    assert_holds(tmp_path / "new" / "cube.zarr", cube[3:])


def test_a_url_is_written_and_replaced(cube):
    rc.write(cube, "memory://bucket/cube.zarr")
    rc.write(cube[:5], "memory://bucket/cube.zarr", overwrite=True)
    assert_holds("memory://bucket/cube.zarr", cube[:5])


def test_an_existing_store_is_replaced_only_on_request(cube, store):
    with pytest.raises(rc.RadcopError, match="--overwrite"):
        rc.write(cube[:5], store)
    assert_holds(store, cube)
    rc.write(cube[:5], store, overwrite=True)
    assert_holds(store, cube[:5])
    assert list(store.parent.iterdir()) == [store]


def test_an_input_is_never_replaced_by_any_name(cube, store, model, tmp_path):
    (tmp_path / "link").symlink_to(store)
    corrected = (
        rc.correct(rc.open_radar(store).clip(max=50).astype(float), model)["precipitation"] * 2
    )
    for target in (store, tmp_path / "link", f"file://{store}/", store / "inner", tmp_path):
        with pytest.raises(rc.RadcopError, match="would change the input"):
            rc.write(corrected, target, overwrite=True)
    assert_holds(store, cube)


def test_a_cube_that_forgot_its_source_is_still_read_whole_before_it_is_replaced(cube, store):
    rc.write(xr.open_zarr(store)["precipitation"] * 2, store, overwrite=True)
    np.testing.assert_array_equal(xr.open_zarr(store)["precipitation"], cube * 2)


def test_only_our_own_stores_are_replaced(cube, tmp_path):
    cube.to_zarr(tmp_path / "foreign.zarr", consolidated=False)
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "draft.txt").write_text("rain")
    for name in ("foreign.zarr", "thesis", "thesis/draft.txt"):
        with pytest.raises(rc.RadcopError, match="not a store that radcop_dask wrote"):
            rc.write(cube, tmp_path / name, overwrite=True)
    assert (tmp_path / "thesis" / "draft.txt").read_text() == "rain"


def test_a_model_and_a_cube_never_replace_each_other(cube, store, model, tmp_path):
    model.save(tmp_path / "model.zarr")
    with pytest.raises(rc.RadcopError, match="holds a cube"):
        model.save(store, overwrite=True)
    with pytest.raises(rc.RadcopError, match="holds a model"):
        rc.write(cube, tmp_path / "model.zarr", overwrite=True)


def test_what_cannot_be_a_store_is_refused(cube, model, tmp_path):
    for data, name, cause in [
        (cube, "a.nc", "not a .nc"),
        (cube[:0], "a", "nothing"),
        (model, "a", "save"),
    ]:
        with pytest.raises(rc.RadcopError, match=cause):
            rc.write(data, tmp_path / name)


def test_a_failed_write_leaves_an_earlier_store_whole_and_a_new_one_unfinished(cube, store):
    failing = cube.copy(data=cube.data.map_blocks(lambda block: 1 / 0, dtype=np.float32))
    new, before = store.with_name("new.zarr"), set(store.rglob("*"))
    for target in (store, new):
        with pytest.raises(ZeroDivisionError):
            rc.write(failing, target, overwrite=True)
    assert_holds(store, cube)
    assert set(store.rglob("*")) == before
    with pytest.raises(rc.RadcopError, match="unfinished"):
        rc.open_radar(new)
    rc.write(cube, new, append=True)
    assert_holds(new, cube)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [({"radcop_complete": False}, "unfinished"), ({"radcop_format_version": 2}, "version 2")],
)
@pytest.mark.parametrize("reader", [rc.open_radar, rc.Model.open])
def test_unfinished_and_newer_stores_are_refused(store, attributes, message, reader):
    zarr.open_group(store, mode="r+", use_consolidated=False).attrs.update(attributes)
    with pytest.raises(rc.RadcopError, match=message):
        reader(store)
