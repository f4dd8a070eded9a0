import dask.array as da
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from radcop_dask.engine.series import gather_series
from radcop_dask.engine.tiling import regions, tile_shape

sides = st.integers(2, 9)


@given(st.tuples(st.integers(3, 20), sides, sides), st.tuples(sides, sides))
def test_gathering_changes_the_chunks_and_no_value(chunks, tile):
    values = np.random.default_rng(0).choice(np.float32([0, 0, 0, np.nan, 1.5, -2]), (17, 7, 9))
    gathered = gather_series(da.from_array(values, chunks), tile)
    assert gathered.chunksize == (17, min(tile[0], 7), tile[1])
    np.testing.assert_array_equal(gathered.compute(), values)


@given(st.tuples(st.integers(1, 200), st.integers(1, 200)), st.integers(1, 50_000))
def test_tiles_cover_the_grid_once_within_their_budget(shape, budget):
    tile = tile_shape(shape, budget)
    covered = np.zeros(shape, int)
    for region in regions(dict(zip("yx", shape, strict=True)), dict(zip("yx", tile, strict=True))):
        covered[region["y"], region["x"]] += 1
    assert tile[0] * tile[1] <= budget
    assert (covered == 1).all()
