import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import radcop_dask as rc
from radcop_dask.methods.ensemble.fit import open_parameters

CHUNK = "precipitation/c/1/0/0"
NAMED = f"{CHUNK}, with the steps ending 2020-01-01 03:50:00 to 2020-01-01 05:50:00, is"


def remove(file):
    file.unlink()


def truncate(file):
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


def alter(file, bit=None):
    content = bytearray(file.read_bytes())
    byte, within = divmod(4 * len(content) if bit is None else bit, 8)
    content[byte] ^= 1 << within
    file.write_bytes(content)


HARMS = [remove, truncate, alter]


@pytest.fixture
def store(cube, tmp_path):
    rc.write(cube[:8], tmp_path / "cube.zarr")
    return tmp_path / "cube.zarr"


@pytest.fixture
def older(tmp_path):
    """A folder of stores without checksums."""
    shutil.unpack_archive(Path(__file__).parents[2] / "compatibility" / "format-1.zip", tmp_path)
    return tmp_path


@pytest.mark.parametrize("harm", HARMS)
def test_harm_to_any_file_gives_the_right_values_or_names_the_file(cube, store, harm):
    for file in [file for file in store.rglob("*") if file.is_file()]:
        content, name = file.read_bytes(), file.relative_to(store).as_posix()
        harm(file)
        try:
            found = rc.open_radar(store).compute()
        except rc.RadcopError as error:
            refusal = str(error)
        else:
            refusal = None
            xr.testing.assert_equal(found, cube[:8])
        assert refusal is None or f"cube.zarr/{name}" in refusal
        file.write_bytes(content)


def test_no_flipped_bit_changes_a_value_unnoticed(cube, store):
    radar, content, refusals = rc.open_radar(store), (store / CHUNK).read_bytes(), 0
    for bit in [*range(32, 64, 3), *np.random.default_rng(0).choice(8 * len(content), 20)]:
        alter(store / CHUNK, bit)
        try:
            np.testing.assert_array_equal(radar, cube[:8])
        except rc.RadcopError:
            refusals += 1
        (store / CHUNK).write_bytes(content)
    assert refusals > 20


@pytest.mark.parametrize(
    "read",
    [
        lambda store: rc.open_radar(store).compute(),
        lambda store: rc.export(store, store.with_name("a.nc")),
        lambda store: rc.export(store, store.with_name("a.tif"), total=True),
        lambda store: rc.catchments(store, _square(store.with_name("a.geojson"))),
    ],
)
@pytest.mark.parametrize("harm", [remove, alter])
def test_each_reader_names_a_chunk_and_its_times(store, read, harm):
    harm(store / CHUNK)
    with pytest.raises(rc.RadcopError, match=NAMED):
        read(store)


def _square(path):
    ring = [[1, 1], [3, 1], [3, 2], [1, 2], [1, 1]]
    path.write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    return path


def test_skip_bad_loses_only_the_damaged_chunk(cube, store):
    remove(store / CHUNK)
    found = rc.open_radar(store, skip_bad=True).compute()
    assert np.flatnonzero(found.isnull().all(["y", "x"])).tolist() == [3, 4, 5]


def test_gauges_in_a_store_are_checked(archive, tmp_path):
    gauges = rc.open_gauges(archive.gauges[:30])
    rc.write(gauges, store := tmp_path / "gauges.zarr")
    xr.testing.assert_equal(rc.open_gauges(store), gauges)
    remove(store / "precipitation/c/0/0")
    with pytest.raises(rc.RadcopError, match="precipitation/c/0/0, with the steps ending 2006"):
        rc.open_gauges(store)


@pytest.mark.parametrize(
    ("kind", "read"),
    [
        ("downscaling", rc.Downscaling.open),
        ("ensemble", lambda store: open_parameters(store, None, None)),
    ],
)
def test_parameters_in_a_store_are_checked(tmp_path, kind, read):
    rc.write(xr.Dataset({"nugget": 0}, attrs={"radcop_kind": kind}), tmp_path)
    remove(tmp_path / "nugget/c")
    with pytest.raises(rc.RadcopError, match="nugget/c is missing"):
        read(tmp_path)


@pytest.mark.parametrize("file", ["precipitation/c/2/0/0", "time_bounds/c/0/0", "x/zarr.json"])
@pytest.mark.parametrize("harm", [remove, truncate])
def test_an_append_does_not_hide_damage(cube, store, file, harm):
    harm(store / file)
    with pytest.raises(rc.RadcopError, match=file):
        rc.write(cube[8:10], store, append=True)


def test_an_update_repairs_the_chunks_that_it_covers(cube, store):
    remove(store / CHUNK)
    rc.write(cube[3:6], store, update=True)
    np.testing.assert_array_equal(rc.open_radar(store), cube[:8])


def test_altered_metadata_are_refused(cube, store):
    root = store / "zarr.json"
    root.write_text(root.read_text().replace('"units": "mm"', '"units": "cm"'))
    for read in (rc.open_radar, rc.verify_store, lambda s: rc.write(cube, s, append=True)):
        with pytest.raises(rc.RadcopError, match=r"cube.zarr/zarr.json is cut short or altered"):
            read(store)


def test_verify_lists_all_damage(cube, store):
    rc.write(cube[:11], store, append=True)
    found = rc.verify_store(store)
    assert (found.is_whole, found.has_checksums) == (True, True)
    assert found.files == sum(file.is_file() for file in store.rglob("*"))
    remove(store / CHUNK), alter(store / "precipitation/c/3/0/0"), truncate(store / "x/zarr.json")
    damage = rc.verify_store(store).damage.set_index("file")
    assert set(damage.index) == {CHUNK, "precipitation/c/3/0/0", "x/zarr.json"}
    ends = pd.to_datetime(["2020-01-01 09:50", "2020-01-01 10:50"])
    assert list(damage.loc["precipitation/c/3/0/0"]) == ["is cut short or altered", *ends]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_copy_by_xarray_may_lack_its_empty_chunks(cube, store, tmp_path):
    blank = xr.open_zarr(store)
    blank["precipitation"][3:6] = np.nan
    blank.to_zarr(copy := tmp_path / "copy.zarr")
    assert not (copy / CHUNK).exists()
    np.testing.assert_array_equal(rc.open_radar(copy), blank["precipitation"])
    with pytest.raises(rc.RadcopError, match="no other program"):
        rc.verify_store(copy)
    rc.write(cube[8:10], copy, append=True)
    np.testing.assert_array_equal(rc.open_radar(copy)[6:], cube[6:10])


def test_a_new_model_has_a_file_for_each_chunk(older):
    rc.Model.open(older / "model.zarr").save(store := older / "new.zarr")
    assert rc.verify_store(store).is_whole
    remove(store / "gauge_prefilter_failed/c/0")
    with pytest.raises(rc.RadcopError, match="gauge_prefilter_failed/c/0 is missing"):
        rc.Model.open(store)


@pytest.mark.parametrize("name", ["curve", "radar_sight", "gauge_family", "conditional"])
def test_an_older_model_that_lacks_a_chunk_is_refused(older, name):
    remove(next(f for f in (older / "model.zarr" / name / "c").rglob("*") if f.is_file()))
    with pytest.raises(rc.RadcopError, match=f"{name}/c/.* is missing"):
        rc.Model.open(older / "model.zarr").dataset.compute()


def test_an_older_cube_gets_the_checks_that_it_allows(older):
    found = rc.verify_store(store := older / "conditional.zarr")
    assert (found.is_whole, found.has_checksums) == (True, False)
    remove(store / "quality_flag/c/0/0/0"), truncate(store / "precipitation/c/0/0/0")
    zarr.open_array(store / "x").attrs["units"] = "km"
    expected = {"quality_flag/c/0/0/0", "precipitation/c/0/0/0", "x/zarr.json"}
    assert set(rc.verify_store(store).damage["file"]) == expected


def test_a_root_from_before_an_append_is_refused(cube, store):
    earlier = (store / "zarr.json").read_bytes()
    rc.write(cube[:11], store, append=True)
    (store / "zarr.json").write_bytes(earlier)
    with pytest.raises(rc.RadcopError, match=r"time/zarr\.json differs from its copy"):
        rc.open_radar(store)
