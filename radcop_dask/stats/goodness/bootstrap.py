"""What the parametric bootstraps share."""

import numpy as np

from radcop_dask.stats.arrays import Floats

# Bounds the memory, and keeps NumPy's temporaries in the processor's cache.
_VALUES_PER_BATCH = 2**16


def batch_sizes(replicates: int, n: int) -> list[int]:
    """Split the replicates of a sample of `n` values into batches."""
    most = max(1, _VALUES_PER_BATCH // n)
    return [min(most, replicates - done) for done in range(0, replicates, most)]


def p_value(observed: float, replicated: Floats) -> float:
    """Return the share of statistics at least as large, counting the observed one among them.

    A replicate that could not be fitted counts as larger, so it never speaks against the model.
    """
    return float(1 - np.sum(replicated < observed) / (len(replicated) + 1))
