"""Coarse cells as squares of fine ones."""

import numpy as np

from radcop_dask.stats.arrays import Floats

TRACE = 0.0005  # In mm. Less rounds to 0 at a store's precision, and is dry in training.


def without_traces(fine: Floats) -> Floats:
    """Make dry what is not measurably wet, such as a weather model's numerical drizzle."""
    return np.where(fine < TRACE, np.float32(0), fine)


def coarsen(fine: Floats, factor: int) -> Floats:
    """Average the last two axes, which the factor divides. One missing value spoils its cell."""
    *others, rows, columns = fine.shape
    lines = fine.reshape(*others, rows // factor, factor, columns).sum(axis=-2, dtype=np.float64)
    return sum((lines[..., k::factor] for k in range(1, factor)), lines[..., ::factor]) / factor**2


def as_cells(fine: Floats, factor: int) -> Floats:
    """View `(..., y, x)` as `(..., coarse row, coarse column, row, column)`."""
    *others, rows, columns = fine.shape
    return fine.reshape(*others, rows // factor, factor, columns // factor, factor).swapaxes(-3, -2)
