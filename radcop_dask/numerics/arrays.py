"""Array types that the kernels share."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Numbers = NDArray[Any]
Mask = NDArray[np.bool_]


class Samples(NamedTuple):
    """Samples of unequal size, end to end: sample `i` is `values[offsets[i]:offsets[i + 1]]`."""

    values: Floats
    offsets: Integers
