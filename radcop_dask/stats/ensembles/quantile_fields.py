"""Rain from the conditional method's distributions, at the levels that a Gaussian field sets."""

import numpy as np
from scipy.special import log_ndtr

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.compiled import kernel

# Levels end at 1 in 30,000. Gauges say nothing of the tail beyond, and a large ensemble reaches it.
_MOST_SCORE, _ENTRIES_PER_UNIT = 4, 128
_SCORES = np.arange(2 * _MOST_SCORE * _ENTRIES_PER_UNIT + 2) / _ENTRIES_PER_UNIT - _MOST_SCORE
# The standard logistic value at each normal score's level.
_LOGISTIC = log_ndtr(_SCORES) - log_ndtr(-_SCORES)


def rain_at_scores(location: Floats, spread: Floats, scores: Floats) -> Floats:
    """Return the quantiles of `SquaredLogistic(location, spread)` at these normal scores."""
    parts = (
        np.require(part, np.float32, ["C", "W"]).ravel() for part in (location, spread, scores)
    )
    return _rain_at_scores(*parts).reshape(scores.shape)


@kernel
def _rain_at_scores(location: Floats, spread: Floats, scores: Floats) -> Floats:
    rain = np.empty_like(location)
    for i in range(len(rain)):
        place = (min(max(scores[i], -_MOST_SCORE), _MOST_SCORE) + _MOST_SCORE) * _ENTRIES_PER_UNIT
        entry = int(place)
        noise = _LOGISTIC[entry] + (place - entry) * (_LOGISTIC[entry + 1] - _LOGISTIC[entry])
        root = location[i] + spread[i] * noise
        rain[i] = 0 if root < 0 else root * root  # Keeps NaN.
    return rain
