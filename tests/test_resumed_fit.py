import dask
import pytest
import xarray as xr

import radcop_dask as rc
from radcop_dask.engine.budget import Workers
from radcop_dask.io.store.partial import PartialStore
from radcop_dask.methods.theta.maps import TileFitter
from radcop_dask.preprocess import rechunking


@pytest.fixture
def radar(archive, monkeypatch):
    """A cube that takes several batches and tiles, and that notes the blocks which are read."""
    monkeypatch.setattr(Workers, "task_bytes", 2**23)
    monkeypatch.setattr(rechunking, "_MOST_TILE_CELLS", 300)
    read = []

    def note(block, block_id=None):
        read.append(block_id[0])
        return block

    cube = archive.radar.chunk(time=60)
    with dask.config.set(scheduler="synchronous", num_workers=1):
        yield cube.copy(data=cube.data.map_blocks(note, meta=cube.data._meta)), read


def crash_at(monkeypatch, stage, record, *arguments, **options):
    """Fit until so many records of a stage are written."""
    whole, left = PartialStore.record, iter(range(record))

    def dying(self, name, *rest, **keys):
        if name.startswith(stage) and next(left, None) is None:
            raise KeyboardInterrupt
        whole(self, name, *rest, **keys)

    with monkeypatch.context() as patch:
        patch.setattr(PartialStore, "record", dying)
        with pytest.raises(KeyboardInterrupt):
            rc.fit(*arguments, **options)


def test_a_fit_goes_on_after_crashes_in_both_passes(archive, model, radar, tmp_path, monkeypatch):
    (cube, read), store = radar, tmp_path / "model.zarr"
    crash_at(monkeypatch, "survey", 2, cube, archive.gauges, store=store)
    with pytest.raises(rc.RadcopError, match="unfinished"):
        rc.Model.open(store)

    read.clear()
    crash_at(monkeypatch, "Fitting", 3, cube, archive.gauges, store=store)
    # One block is the sample that shows the radar to be the same.
    assert sorted(read[1:]) == list(range(16, 25))

    read.clear()
    tiles, fit = [], TileFitter.fit
    monkeypatch.setattr(TileFitter, "fit", lambda *given: tiles.append(1) or fit(*given))
    monkeypatch.setattr(Workers, "task_bytes", 2**30)
    resumed = rc.fit(cube, archive.gauges, store=store)
    assert (len(read), len(tiles)) == (1, 1)
    xr.testing.assert_identical(resumed.dataset, model.dataset)
    assert not (store / ".radcop").exists()


def test_other_inputs_or_settings_are_refused_by_name(archive, radar, tmp_path, monkeypatch):
    (cube, _), store = radar, tmp_path / "model.zarr"
    crash_at(monkeypatch, "survey", 1, cube, archive.gauges, store=store)
    for inputs, options, named in [
        ((cube, archive.gauges), {"copula": "frank"}, "--copula. was 'gumbel' and is 'frank'"),
        ((cube, archive.gauges * 2), {}, "the gauges changed"),
        ((cube * 2, archive.gauges), {}, "the radar changed"),
        ((cube[5:], archive.gauges), {}, "the time steps"),
    ]:
        with pytest.raises(rc.RadcopError, match=named):
            rc.fit(*inputs, store=store, **options)
