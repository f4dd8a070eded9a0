"""The sites that report, and what depends on their places alone."""

from typing import NamedTuple, Self

import numpy as np

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.hirain.priors import Priors
from radcop_dask.stats.hirain.triangular import invert


class Network(NamedTuple):
    """Distinct `points` in km, and at each range the packed inverse of their correlations."""

    points: Floats
    priors: Priors
    ranges: Floats
    inverses: Floats
    log_determinants: Floats

    @classmethod
    def of(cls, points: Floats, priors: Priors) -> Self:
        """Invert the correlation matrix at every range that the prior allows."""
        rows, columns = np.tril_indices(len(points))
        distances = np.linalg.norm(points[rows] - points[columns], axis=1)
        ranges = priors.ranges()
        inverses = distances / -ranges[:, None]
        np.exp(inverses, out=inverses)
        log_determinants = np.array([invert(matrix, len(points)) for matrix in inverses])
        return cls(points, priors, ranges, inverses, log_determinants)
