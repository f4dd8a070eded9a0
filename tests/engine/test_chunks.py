import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from radcop_dask.engine.chunks import regions, tile_shape


@given(st.tuples(st.integers(1, 200), st.integers(1, 200)), st.integers(1, 50_000))
def test_tiles_cover_the_grid_once_within_their_budget(shape, budget):
    tile = tile_shape(shape, budget)
    covered = np.zeros(shape, int)
    for region in regions(dict(zip("yx", shape, strict=True)), dict(zip("yx", tile, strict=True))):
        covered[region["y"], region["x"]] += 1
    assert tile[0] * tile[1] <= budget
    assert (covered == 1).all()
