"""Using pandas indexes from several threads.

An index builds its hash table at the first look-up, without a lock. A thread that finds the table
half built takes the index for one with duplicates, misses a label, or crashes.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray


def build_indexes(shared: object) -> None:
    """Build the tables of all indexes in labelled data, or in tuples and lists of such data.

    From then on, threads only read them.
    """
    if isinstance(shared, tuple | list):
        for part in shared:
            build_indexes(part)
    elif isinstance(shared, xr.DataArray | xr.Dataset):
        # A coordinate's variable may hold another index, which passes to arrays made from it.
        of_variables = [shared[name].variable.to_index() for name in shared.indexes]
        build_indexes([*shared.indexes.values(), *of_variables])
    elif isinstance(shared, pd.Series | pd.DataFrame):
        build_indexes(shared.axes)
    elif isinstance(shared, pd.Index) and shared.is_unique:
        # For a target that equals the index, pandas would need no table.
        shared.get_indexer(shared[:1].repeat(2))
        _ = shared.is_monotonic_increasing


def positions_in(axis: xr.DataArray, labels: NDArray[Any]) -> NDArray[np.intp]:
    """Find labels on an axis that Dask's tasks share, with an index of this call's own."""
    return pd.Index(axis.values).get_indexer(labels.ravel()).reshape(labels.shape)
