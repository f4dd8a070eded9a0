"""No two folds or tasks may share a pandas index whose hash table is yet to be built.

The race itself is rare, so this runs them in turn and notes who builds and who uses each table.
"""

import traceback
from collections import defaultdict

import dask
import pandas as pd
import pytest
from dask.callbacks import Callback

import radcop_dask as rc
from radcop_dask.verification import folds


class Watch:
    def __init__(self):
        self.worker, self.builders, self.users = None, {}, defaultdict(set)

    def around(self, look_up):
        def watched(index, *arguments, **options):
            engine = index._engine
            was_built = getattr(engine, "is_mapping_populated", True)
            found = look_up(index, *arguments, **options)
            if self.worker is not None:
                self.users[engine].add(self.worker)
                if not was_built and engine.is_mapping_populated:
                    stack = [f for f in traceback.extract_stack() if "radcop_dask/" in f.filename]
                    self.builders[engine] = stack[-1].name if stack else "a library"
            return found

        return watched

    def in_turn(self, stage, work, items, bytes_each):
        for number, item in enumerate(items):
            self.worker = number
            result = work(item)
            self.worker = None
            yield result

    def races(self):
        assert self.users
        return {place for engine, place in self.builders.items() if len(self.users[engine]) > 1}


@pytest.fixture
def watch(monkeypatch):
    watch = Watch()
    for name in ("get_indexer", "get_loc"):
        monkeypatch.setattr(pd.Index, name, watch.around(getattr(pd.Index, name)))
    monkeypatch.setattr(folds, "map_large_work", watch.in_turn)
    return watch


@pytest.mark.filterwarnings("ignore::radcop_dask.RadcopWarning")
@pytest.mark.parametrize("job", ["validate", "with terrain and a period", "ensemble"])
def test_folds_build_no_index_that_they_share(archive, watch, job):
    radar, gauges = (each[:400].copy() for each in (archive.radar, archive.gauges))
    if job == "ensemble":
        rc.validate_ensemble(radar, gauges, folds=2, members=2)
    elif job == "validate":
        rc.validate(radar, gauges, folds=2, bootstrap=0)
    else:
        heights = (1000 * radar.mean("time")).rename("height").drop_attrs(deep=False)
        end = str(radar["time"].values[250])
        rc.validate(radar, gauges, folds=2, bootstrap=0, elevation=heights, calibration_end=end)
    assert watch.races() == set()


def test_the_tasks_of_a_correction_build_no_index_that_they_share(archive, model, watch, tmp_path):
    model.save(tmp_path / "model.zarr")
    radar = archive.radar[:48].chunk(time=24, y=15)
    lazy = rc.correct(radar, rc.Model.open(tmp_path / "model.zarr"), gauges=archive.gauges)
    with Callback(pretask=lambda key, *_: setattr(watch, "worker", key)):
        dask.compute(lazy, scheduler="synchronous")
    assert watch.races() == set()
