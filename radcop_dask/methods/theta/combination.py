"""Maximum Theta and Multiple Theta: from the pairs of a set of cells to their corrections."""

from collections.abc import Callable
from functools import partial

import numpy as np

from radcop_dask.methods.flags import QualityFlag
from radcop_dask.methods.settings import CorrectionSettings
from radcop_dask.methods.theta.curves import PairCurves
from radcop_dask.methods.theta.parameters import VOLUME_SCALE_LIMITS, Links, Parameters
from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.conditional_draws import add_means_of_draws
from radcop_dask.stats.lookup import apply_curves, rounded
from radcop_dask.stats.noise import keys_at, noise_key
from radcop_dask.stats.wet import lowest_wet

_NEAREST_KM = 1e-3


class CellCorrection:
    """Corrects a set of cells: each by its own links, or by the pooled one where it has none."""

    def __init__(
        self, own: Parameters, pooled: Parameters, settings: CorrectionSettings, threshold: float
    ) -> None:
        self._settings, self._threshold = settings, threshold
        parameters = own.with_pooled(pooled)
        nearness = _inverse_distance_weights(parameters.links, settings.idw_power)
        links, self._weights = _weighted_links(parameters.links, nearness, settings)
        self._pairs = PairCurves(parameters._replace(links=links), settings.estimator, threshold)
        self.limit = parameters.radar.maximum
        at_limit = np.isin(parameters.links.volume_scale, np.array(VOLUME_SCALE_LIMITS, np.float32))
        is_limited = (settings.estimator == "mean") & ((nearness * at_limit).sum(axis=1) > 0.5)
        self.flags: Integers = (
            own.is_thin * QualityFlag.POOLED_PARAMETERS.value
            + is_limited * QualityFlag.VOLUME_SCALE_LIMITED.value
            + parameters.radar.prefilter_failed * QualityFlag.PREFILTER_FAILED.value
        ).astype(np.uint8)

    def curves(self) -> Floats:
        """Return `(curve, node, cell)`: first the estimator's curve, then each quantile's."""
        quantiles = (partial(self._pairs.quantiles, level=q) for q in self._settings.quantiles)
        return np.stack([self._combined(self._pairs.expectations), *map(self._combined, quantiles)])

    def apply(self, radar: Floats, stamps: Integers, y: Floats, x: Floats) -> Floats:
        """Correct `radar (time, cell)`. Any random draws follow from its stamps and places."""
        if self._settings.draws is None:
            return apply_curves(radar, self._combined(self._pairs.expectations), self._threshold)
        series = np.ascontiguousarray(radar.T, np.float32)
        rain = np.where(np.isnan(series), np.nan, 0.0)
        key = noise_key(self._settings.seed, "theta draws")
        for group in self._pairs.groups():
            keys = keys_at(key, y[group], x[group], stamps)
            factors = self._pairs.wet_probability(group) * self._pairs.growth(group)[:, None]
            factors *= self._weights[group, :, None]
            for copula, points in self._pairs.points(group):
                add_means_of_draws(
                    *(
                        copula,
                        self._pairs.amounts,
                        points,
                        factors,
                        series[group],
                        keys,
                        rain[group],
                    ),
                    lowest=lowest_wet(self._threshold),
                    draws=self._settings.draws,
                    in_rank_space=self._settings.estimator == "rank-mean",
                )
        return rounded(rain.T)

    def _combined(self, curves_of: Callable[[slice], Floats]) -> Floats:
        pairs = self._pairs
        combined = [
            np.einsum("ck,ckn->cn", self._weights[group], curves_of(group)) * pairs.growth(group)
            for group in pairs.groups()
        ]
        return np.ascontiguousarray(np.concatenate(combined).T, np.float32)


def _inverse_distance_weights(links: Links, power: float) -> Floats:
    weights = np.maximum(links.distance.astype(np.float64), _NEAREST_KM) ** -power
    weights[np.isnan(links.theta)] = 0
    return weights / weights.sum(axis=1, keepdims=True)


def _weighted_links(
    links: Links, weights: Floats, settings: CorrectionSettings
) -> tuple[Links, Floats]:
    """Return the links that the method uses, and the factor on each one's curve."""
    if settings.method == "maximum-theta":
        total = np.nansum(weights * links.total, axis=1, keepdims=True)
        links = links.strongest()
        # The most dependent gauge may stand in another climate. It gives the curve its shape,
        # and the near gauges give the total.
        weights = total / links.total if settings.estimator == "mean" else np.ones_like(total)
    if settings.estimator == "mean":
        weights = np.nan_to_num(weights * links.volume_scale)
    return links, weights
