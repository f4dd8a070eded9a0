from unittest.mock import Mock

import numpy as np
import pytest
import xarray as xr
import zarr

import radcop_dask as rc
from radcop_dask.io.store.opening import describe


def assert_holds(store, cube):
    xr.testing.assert_equal(rc.open_radar(store).compute(), cube.compute())
    np.testing.assert_array_equal(xr.open_zarr(store)["precipitation"], cube)


def test_steps_are_added_in_any_portions_and_repeating_does_no_harm(cube, store):
    for steps in (cube[:4], cube[4:5], cube[4:5], cube[2:11], cube[:11], cube, cube[7:9] * 2):
        rc.write(steps, store, append=True)
    assert_holds(store, cube)


def test_only_the_new_steps_are_computed(cube, store, tap):
    rc.write(cube[:30], store)
    rc.write(tap(cube), store, append=True)
    assert sorted(tap.seen) == [30, 33, 36, 39]


def test_further_dimensions_and_loaded_variables_grow_too(cube, store):
    members = xr.concat([cube, cube + 1], xr.DataArray([0, 1], dims="member"))
    whole = members.to_dataset().assign(wettest=cube.max(["y", "x"]).compute())
    rc.write(whole.isel(time=slice(8)), store)
    rc.write(whole, store, append=True)
    xr.testing.assert_equal(xr.open_zarr(store, decode_coords="all").drop_dims("bounds"), whole)


def test_recent_missing_steps_are_filled_when_their_radar_comes(cube, store):
    is_late = xr.DataArray(np.isin(np.arange(40), [3, 5, 9]), dims="time")
    rc.write(cube.where(~is_late)[:11], store)
    rc.write(cube, store, append=True)
    assert_holds(store, cube)


def test_a_crash_leaves_whole_steps_and_the_same_call_goes_on(cube, store, tap):
    rc.write(cube[:4], store)
    tap.fails_from = 21
    with pytest.raises(tap.error):
        rc.write(tap(cube), store, append=True)
    assert_holds(store, cube[:15])
    tap.fails_from, tap.seen = None, []
    rc.write(tap(cube), store, append=True)
    assert_holds(store, cube)
    assert min(tap.seen) == 15


def test_a_crash_between_two_arrays_ends_leaves_the_earlier_steps(cube, store, tap, monkeypatch):
    rc.write(cube[:4], store)
    whole = zarr.Array.update_attributes

    def dying(array, attributes):
        if array.basename == "time":
            raise tap.error
        return whole(array, attributes)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "update_attributes", dying)
        with pytest.raises(tap.error):
            rc.write(cube[:9], store, append=True)
    assert_holds(store, cube[:4])
    rc.write(cube[:6], store, append=True)
    assert_holds(store, cube[:6])


def labelled(cube, model="a", **settings):
    return cube.to_dataset().assign_attrs(describe("corrected", settings, model=model))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda cube: labelled(cube[:, 1:]), "another grid"),
        (lambda cube: labelled(cube.rio.write_crs(4258)), "another grid"),
        (lambda cube: labelled(cube, model="b"), "another model"),
        (lambda cube: labelled(cube, method="conditional"), "--method"),
        (lambda cube: labelled(rc.open_radar(cube, step="2h")), "--step"),
        (lambda cube: labelled(cube).assign(more=cube), "differ from it in more"),
        (lambda cube: labelled(cube[:3]), "neither among its steps nor after"),
        (lambda cube: labelled(cube[::-1]), "not in order"),
        (lambda cube: cube, "of the kind corrected"),
    ],
)
def test_steps_that_do_not_belong_are_refused(cube, tmp_path, change, named):
    rc.write(labelled(cube[2:6]), tmp_path)
    with pytest.raises(rc.RadcopError, match=named):
        rc.write(change(cube), tmp_path, append=True)
    assert_holds(tmp_path, cube[2:6])


def test_append_excludes_overwrite_and_spares_a_foreign_store(cube, tmp_path):
    with pytest.raises(rc.RadcopError, match="exclude each other"):
        rc.write(cube, tmp_path, append=True, overwrite=True)
    cube[:3].to_zarr(tmp_path, consolidated=False, mode="w")
    with pytest.raises(rc.RadcopError, match="not a store that radcop_dask wrote"):
        rc.write(cube, tmp_path, append=True)


def test_other_reading_options_are_refused(cube, store):
    rc.write(rc.open_radar(cube[:3], radar_scale=0.1), store)
    with pytest.raises(rc.RadcopError, match="--radar-scale") as refusal:
        rc.write(cube, store, append=True)
    assert "radar_scale" in refusal.value.options


@pytest.mark.parametrize(
    "dying", ["partial.store_region", "job.consolidate", "job._Builder._remove_journal"]
)
def test_a_first_append_that_stopped_is_ended_by_the_next(cube, store, tap, monkeypatch, dying):
    with monkeypatch.context() as patch:
        patch.setattr(f"radcop_dask.io.store.{dying}", Mock(side_effect=tap.error))
        with pytest.raises(tap.error):
            rc.write(cube[:5], store, append=True)
    rc.write(cube[:9], store, append=True)
    assert_holds(store, cube[:9])


def test_a_gap_is_named_and_stays(cube, store):
    rc.write(cube[:3], store)
    with pytest.warns(rc.RadcopWarning, match="no later append fills that gap"):
        rc.write(cube[5:7], store, append=True)
    with pytest.warns(rc.RadcopWarning, match="2 steps from 2020-01-01 03:50"):
        rc.write(cube[:9], store, append=True)
    np.testing.assert_array_equal(xr.open_zarr(store)["precipitation"], cube[[0, 1, 2, 5, 6, 7, 8]])
