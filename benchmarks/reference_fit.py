"""The work of `fit` for a few cells, as one would write it with scipy and pyvinecopulib."""

import numpy as np
import pyvinecopulib as pv
from numpy.typing import NDArray
from scipy import stats

WET = 0.0999


def pseudo_observations(
    cell: NDArray[np.float32], gauge: NDArray[np.float32]
) -> NDArray[np.float64]:
    """Rank two series at their common wet steps."""
    wet = (cell >= WET) & (gauge >= WET)
    ranks = np.column_stack([stats.rankdata(cell[wet]), stats.rankdata(gauge[wet])])
    return np.asfortranarray(ranks / (len(ranks) + 1))


def fit_cells(cells: NDArray[np.float32], gauges: NDArray[np.float32]) -> NDArray[np.float64]:
    """Fit each cell's marginal, and theta and tau with each gauge; return theta `(cell, gauge)`.

    Wet probabilities, volume scales, reading and writing are left out, in the reference's favour.
    """
    thetas = np.empty((len(cells), len(gauges)))
    copula = pv.Bicop(family=pv.families.gumbel)
    for row, cell in enumerate(cells):
        stats.weibull_min.fit(cell[cell >= WET].astype(float), floc=0)
        for column, gauge in enumerate(gauges):
            points = pseudo_observations(cell, gauge)
            stats.kendalltau(*points.T)
            copula.fit(points)
            thetas[row, column] = copula.parameters.item()
    return thetas
