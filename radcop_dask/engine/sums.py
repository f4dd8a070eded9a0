"""Summing a long lazy array in batches."""

from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from radcop_dask.engine.batches import plan_batches, run_batches


def sum_and_count(stage: str, values: Any, axis: int = 0) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the sum along an axis, and the number of values in it that are not missing."""
    array = da.moveaxis(da.asarray(values), axis, 0)

    def build(batch: range) -> list[da.Array]:
        part = array.blocks[batch.start : batch.stop]
        return [da.nansum(part, 0, np.float64), (~da.isnan(part)).sum(0, np.int32)]

    sums, counts = np.zeros(array.shape[1:]), np.zeros(array.shape[1:], np.int64)
    batches = plan_batches(range(array.numblocks[0]), array.npartitions // array.numblocks[0])
    for _, (added, counted) in run_batches(stage, batches, build):
        sums += added
        counts += counted
    return sums, counts
