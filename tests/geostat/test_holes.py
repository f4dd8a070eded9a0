import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from radcop_dask.geostat.holes import BLEND_CELLS, fill_holes


def test_the_edge_of_a_hole_is_a_straight_ramp():
    maps = np.full((1, 15, 12), np.nan, np.float32)
    maps[..., :3] = 12
    filled = fill_holes(maps, np.zeros_like(maps))
    np.testing.assert_allclose(filled[0, 7], [12, 12, 12, 10, 8, 6, 4, 2, 0, 0, 0, 0], atol=1e-5)


@given(st.integers(0, 1000), st.sampled_from([0.005, 0.03, 0.5]))
def test_any_holes_are_filled_as_the_formula_says(seed, valid_share):
    random = np.random.default_rng(seed)
    maps, filling = random.random((2, 1, 14, 30), np.float32)
    maps[random.random(maps.shape) > valid_share] = np.nan
    filling[random.random(maps.shape) < 0.3] = np.nan
    expected, reach = np.where(np.isnan(maps), filling, maps)[0], BLEND_CELLS + 1
    rows, columns = np.nonzero(~np.isnan(maps[0]))
    for row, column in np.argwhere(np.isnan(maps[0])):
        distance = np.hypot(rows - row, columns - column)
        if (distance < reach).any():
            weights = (np.maximum(reach - distance, 0) / distance) ** 2
            edge, share = np.average(maps[0, rows, columns], None, weights), distance.min() / reach
            expected[row, column] = share * expected[row, column] + (1 - share) * edge
    np.testing.assert_allclose(fill_holes(maps, filling)[0], expected, atol=1e-5)
