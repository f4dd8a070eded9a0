"""The priors of the latent field's variance and range."""

from typing import NamedTuple

import numpy as np
from scipy import special

from radcop_dask.stats.arrays import Floats

_RANGE_COUNT = 32
# A dense network can outvote the prior at short ranges. Long ones all look alike to any network.
_CUT_TAILS = (1e-9, 1e-4)


class Priors(NamedTuple):
    """A scaled inverse chi-squared on the variance, and an inverse gamma on the range in km."""

    variance_freedom: float
    variance_scale: float
    range_shape: float
    range_scale: float

    def ranges(self) -> Floats:
        """Return the values that the range can take, evenly spaced in their logarithm."""
        shortest = self.range_scale / special.gammainccinv(self.range_shape, _CUT_TAILS[0])
        longest = self.range_scale / special.gammaincinv(self.range_shape, _CUT_TAILS[1])
        return np.geomspace(shortest, longest, _RANGE_COUNT)

    def log_masses(self) -> Floats:
        """Return the log probability of each of the `ranges`."""
        ranges = self.ranges()
        return special.log_softmax(-self.range_shape * np.log(ranges) - self.range_scale / ranges)

    def likeliest(self) -> int:
        """Return the position of the most probable of the `ranges`."""
        return int(self.log_masses().argmax())


def thesis_priors(month: int) -> Priors:
    """Return the priors for Germany (Pscheidt 2017, appendix A)."""
    return Priors(100.0, 10.0, 7.1, 2000.0 if 5 <= month <= 9 else 1000.0)
