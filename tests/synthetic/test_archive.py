"""The form of the archive: labels, laziness, reproducibility and refusals."""

import dask
import numpy as np
import pytest
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.synthetic.archive import synthetic_archive

SMALL = {"shape": (19, 37), "steps": 90, "stations": 5}


@pytest.fixture(scope="module")
def archive():
    return synthetic_archive(**SMALL)


def test_rain_is_labelled_in_the_normal_form(archive):
    assert archive.truth.dims == archive.radar.dims == ("time", "y", "x")
    assert archive.gauges.dims == ("time", "station")
    for rain in (archive.truth, archive.radar, archive.gauges):
        assert rain.name == "precipitation"
        assert rain.dtype == rain.values.dtype == np.float32
        assert (rain.attrs["units"], rain["time"].attrs["radcop_step"]) == ("mm", "1h")
        assert "synthetic" in rain.attrs["title"]
        assert rain.time.dtype == "datetime64[ns]"
        assert rain.time[0] == np.datetime64("2006-06-01T01:00")
        assert (rain.time.diff("time") == np.timedelta64(1, "h")).all()
    assert archive.gauges.station.dtype == object
    assert list(archive.gauges.station.values) == [f"synthetic-00{n}" for n in range(1, 6)]


def test_grid_is_georeferenced(archive):
    for field in (archive.truth, archive.radar, archive.blocked):
        assert field.rio.crs.to_epsg() == 3035
        assert field.rio.resolution() == (1000, -1000)


@pytest.mark.parametrize("chunks", [(7, 19, 37), (90, 4, 9), (1, 18, 37), (89, 18, 36)])
def test_values_do_not_depend_on_chunks(archive, chunks):
    chunked = synthetic_archive(**SMALL, chunks=chunks)
    assert chunked.radar.data.chunksize == chunks
    assert chunked.truth.values.tobytes() == archive.truth.values.tobytes()
    assert chunked.radar.values.tobytes() == archive.radar.values.tobytes()


def test_longer_archive_begins_with_the_shorter(archive):
    longer = synthetic_archive(**SMALL | {"steps": 1000})
    for name in ("truth", "radar", "gauges"):
        xr.testing.assert_identical(getattr(longer, name)[:90], getattr(archive, name))


def test_seeds_differ_also_within_one_graph(archive):
    other = synthetic_archive(**SMALL, seed=1)
    assert abs(archive.truth - other.truth).max() > 1


def test_national_archive_is_built_without_computing():
    def refuse(*args, **kwargs):
        pytest.fail("a cube was computed")

    with dask.config.set(scheduler=refuse):
        radar = synthetic_archive(shape=(900, 900), steps=175_000, stations=1).radar
    assert radar.shape == (175_000, 900, 900)
    assert radar.data.blocks[0, 0, 0].nbytes == pytest.approx(32 * 2**20, rel=0.05)


def test_large_network_has_sorted_ids_and_valid_places():
    gauges = synthetic_archive(shape=(3000, 3000), steps=2, stations=1000).gauges
    assert gauges.indexes["station"].is_monotonic_increasing
    assert ((gauges.lat > 30) & (gauges.lat < 65) & (abs(gauges.lon - 11) < 30)).all()


@pytest.mark.parametrize(
    "mistake",
    [
        {"shape": (0, 8)},
        {"shape": (8, 50_000)},
        {"shape": 8},
        {"steps": 0},
        {"steps": 2.5},
        {"steps": 10**7},
        {"stations": 0},
        {"stations": 10_001},
        {"seed": -1},
        {"chunks": (8, 8)},
        {"chunks": (8, 0, 8)},
    ],
)
def test_bad_sizes_are_refused_in_one_line(mistake):
    (name,) = mistake
    with pytest.raises(RadcopError, match=rf"^{name} .*; give .*$"):
        synthetic_archive(**mistake)
