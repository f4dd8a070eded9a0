import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from radcop_dask.errors import RadcopError
from radcop_dask.preprocess.rechunking import (
    Packed,
    TileIndex,
    chunk_name,
    pack_chunk,
    read_byte_ranges,
)
from radcop_dask.preprocess.run_lengths import encode

SHAPE = 23, 7, 9
sides = st.tuples(st.integers(1, 9), st.integers(1, 9))


def cuts(size, length):
    return list(itertools.pairwise([*range(0, size, length), size]))


@given(st.integers(1, 12), sides, sides, st.sampled_from([0, 0.1, 0.6, 1]), st.floats(0, 1))
def test_every_series_comes_back_whatever_the_blocks_and_tiles(steps, block, tile, wet, lost):
    random = np.random.default_rng(steps)
    cube = np.where(random.random(SHAPE) < wet, random.gamma(1, 1, SHAPE), 0).astype(np.float32)
    cube[random.random(SHAPE) < lost * (np.arange(9) % 3) / 2] = np.nan
    files, boxes, offsets = {}, [], []
    for box in map(np.array, itertools.product(*map(cuts, SHAPE, (3 * steps, *block)))):
        maps = cube[tuple(slice(*axis) for axis in box)]
        periods = [encode(maps[first:end], 0.1) for first, end in cuts(len(maps), steps)]
        files[chunk_name(box)], ends = pack_chunk(periods, box, tile)
        boxes.append(box)
        offsets.append(np.array(ends))

    expected = np.where(cube < np.float64(0.1), 0, cube)
    for rows, columns in itertools.product(*map(cuts, SHAPE[1:], tile)):
        whole = np.array([(0, len(cube)), rows, columns])
        series = TileIndex.find(whole, tile, np.array(boxes), offsets).load(files)
        for subtile in (whole, np.array([whole[0], (rows[1] - 1, rows[1]), columns])):
            values = expected[tuple(slice(*axis) for axis in subtile)]
            np.testing.assert_array_equal(series.decode(subtile), values.reshape(len(cube), -1).T)


def test_a_run_is_one_number():
    series = np.float32([0, 0.01, 0, 2.5, np.nan, np.nan, 0, 0])
    assert encode(series[:, None, None], 0.1).codes.tolist() == [-3, 2.5, -2.5, -2]


def test_a_damaged_or_missing_file_is_named(tmp_path):
    content, offsets = Packed.of(iter([b"rain" * 50]))
    (tmp_path / "damaged").write_bytes(content[:-6] + b"x" + content[-5:])
    for name in ("damaged", "absent"):
        with pytest.raises(RadcopError, match=f"{name} is missing or damaged"):
            list(read_byte_ranges(str(tmp_path), [name], np.array([offsets])))
