"""The radar's overall bias, and the distribution of its relative errors once that is removed."""

from typing import NamedTuple, Self

import numpy as np

from radcop_dask.stats.arrays import Floats

# A longer record is thinned to so many quantiles.
_MOST_ERRORS = 2000


class RelativeErrors(NamedTuple):
    """Rain is `bias * radar * (1 + e)`, where `e` is any of the sorted `errors`, each as likely.

    An error of -1 is a dry gauge. The radar is given as 0 wherever it is not wet.
    """

    bias: float
    errors: Floats

    @classmethod
    def of(cls, rain: Floats, radar: Floats) -> Self:
        """Fit to gauges and their cells, of which some are wet."""
        is_pair = np.isfinite(rain + radar)
        rain, radar = rain[is_pair].astype(np.float64), radar[is_pair].astype(np.float64)
        bias = float(rain.sum() / radar.sum())
        errors = np.sort(_errors(rain[radar > 0], radar[radar > 0], bias))
        count = min(len(errors), _MOST_ERRORS)
        return cls(bias, errors[((np.arange(count) + 0.5) * len(errors) / count).astype(int)])

    @property
    def dry_share(self) -> float:
        """The share of dry gauges under wet radar."""
        return float(np.mean(self.errors == -1))

    def levels(self, rain: Floats, radar: Floats) -> Floats:
        """Return each error's mean rank as a probability; NaN without a gauge or wet radar."""
        is_error = np.isfinite(rain) & (radar > 0)
        errors = _errors(rain[is_error], radar[is_error], self.bias)
        ranks = sum(np.searchsorted(self.errors, errors, side) for side in ("left", "right")) / 2
        levels = np.full(rain.shape, np.nan)
        levels[is_error] = np.clip(ranks, 0.5, len(self.errors) - 0.5) / len(self.errors)
        return levels


def _errors(rain: Floats, radar: Floats, bias: float) -> Floats:
    return (rain / (bias * radar.astype(np.float64)) - 1).astype(np.float32)
