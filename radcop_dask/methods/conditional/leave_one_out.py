"""Fitting the nuggets and the regression, by predicting each gauge from the others.

Amounts are scaled square roots, or the squares of those, unless they are said to be in mm.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from radcop_dask.methods.conditional.cells import LEAST_TAPER
from radcop_dask.methods.conditional.distribution import SquaredLogistic
from radcop_dask.methods.conditional.kriging import (
    NUGGET,
    RAIN,
    TAPER,
    THETA,
    Candidates,
    Network,
)
from radcop_dask.methods.conditional.matching import QuantileMap
from radcop_dask.methods.conditional.predict import AtGauges, screen
from radcop_dask.methods.conditional.predictors import WithRadarAndGauges
from radcop_dask.methods.conditional.regression import (
    CensoredRegression,
    design_matrix,
    distribution_of,
    fit_coefficients,
    fit_far_shape,
)
from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.numerics.random import subsample

# A nugget is estimated where gauge and prediction add up to this. Squared errors grow with the
# prediction, so they are divided by it plus the offset.
_LEAST_WET_SUM, _ERROR_OFFSET = 0.2, 0.3
_MOST_ROWS, _MOST_MATCHED_ROWS = 10_000, 200_000  # For the optimiser, and for the quantile map.
_VALUES_AT_ONCE = 100_000
_WINSORISED_AT = 0.98
# Adding so many typical wet values to both totals keeps their ratio near 1 on a short record.
_PRIOR_VALUES = 10
_NUGGET_PRIOR_PAIRS = 20.0
# Each factor on the nuggets, with a penalty on its squared error, so that chance does not pick it.
_NUGGET_FACTORS, _MOST_TRIED_BATCHES = {1.0: 1.0, 0.3: 1.03, 0.1: 1.06}, 4
# A gauge's total is an outlier if it exceeds the total of its capped values by this factor.
_OUTLIER_TOTAL = 2.0


class GaugeSums(NamedTuple):
    """Each gauge's sums of its values `o`, and of the means `m` that the others predict for it."""

    measured: Floats
    predicted: Floats
    measured_squares: Floats
    products: Floats
    predicted_squares: Floats

    def error(self, factor: Floats | float) -> float:
        """Return the sum of `(factor * m - o)²`, with a factor for each gauge."""
        squares = factor**2 * self.predicted_squares + self.measured_squares
        return float(np.sum(squares - 2 * factor * self.products))


class Fitted(NamedTuple):
    """A regression, its quantile map for "matched", and the sums that tell how well it does."""

    regression: CensoredRegression
    quantile_map: QuantileMap
    sums: GaugeSums


class _TrainingRows(NamedTuple):
    """The leave-one-out predictors and targets of a batch of steps.

    `design`, `target` and `gauge` cover the rows with another gauge in reach and any sign of rain,
    and `missed` has the rain of those without a sign. `theta` and `far_target` cover every row with
    both gauge and radar. `totals (1, 2, gauge)` sum the rain in reach, as measured and capped.
    """

    design: Floats
    target: Floats
    theta: Floats
    far_target: Floats
    missed: Floats
    gauge: Integers
    totals: Floats

    @classmethod
    def of(
        cls, batch: AtGauges, predictor: WithRadarAndGauges, ratios: Floats, is_sharp: Mask
    ) -> Self:
        """Take the bias `ratios` of the gauges' cells, and which gauges count for `missed`."""
        screened = predictor.screen(batch)
        sqrt_values, target = screened.sqrt_values, predictor.targets(batch, screened)
        kriged, paired = predictor.kriged_from_others(screened), ~np.isnan(target)
        in_reach = paired & (kriged[..., TAPER] > LEAST_TAPER)
        gauge, in_rows = np.nonzero(in_reach)[1], target[in_reach]
        design = design_matrix(kriged[in_reach], sqrt_values[in_reach], ratios[gauge])
        is_wet = design[:, 0] > 0  # The first term is the ramp.
        rain = batch.rain.astype(np.float64) / predictor.regression.gauge_scale
        totals = np.where(in_reach, [rain, target**2], 0).sum(axis=1)[None]
        missed = in_rows[~is_wet & (in_rows > 0) & is_sharp[gauge]]
        theta = sqrt_values[..., THETA]
        kept = design[is_wet], in_rows[is_wet], theta[paired], target[paired], missed
        return cls._make([*(array.astype(np.float32) for array in kept), gauge[is_wet], totals])


def fit_scales(rain: Floats, radar: Floats, lowest: float) -> tuple[float, float]:
    """Return the mean wet gauge value, and the radar value that corresponds to it, in mm."""
    paired = ~np.isnan(rain + radar)
    rain, radar = rain[paired], radar[paired]
    if not (rain >= lowest).any() or not (radar >= lowest).any():
        return 1.0, 1.0
    rain, radar = (
        np.minimum(series, np.quantile(series[series >= lowest], _WINSORISED_AT), dtype=np.float64)
        for series in (rain, radar)
    )
    scale = float(rain[rain >= lowest].mean())
    prior = _PRIOR_VALUES * scale
    return scale, scale * float((radar.sum() + prior) / (rain.sum() + prior))


def in_batches(at_gauges: AtGauges) -> list[AtGauges]:
    """Split the steps into batches, since a value takes over 200 bytes while it is worked on."""
    count = 1 + at_gauges.rain.size // _VALUES_AT_ONCE
    splits = (np.array_split(series, count) for series in at_gauges)
    return [AtGauges(*batch) for batch in zip(*splits, strict=True)]


def fit_nuggets(
    batches: Sequence[AtGauges], regression: CensoredRegression, network: Network, is_split: Mask
) -> Floats:
    """Give a gauge that the others predict badly a larger nugget.

    Split values agree with the others by construction, so they are compared among themselves.
    """
    others = network.candidates()
    errors, counts = np.sum(
        [_errors(each, regression, network, others) for each in batches], axis=0
    )
    nuggets: Floats = np.empty(len(errors))
    for group in (is_split, ~is_split):
        nuggets[group] = _nuggets(errors[group], counts[group])
    return nuggets


def fit_nugget_factor(batches: Sequence[AtGauges], predictor: WithRadarAndGauges) -> float:
    """Return the factor on all nuggets with which the kriged gauges predict each other best."""
    some = batches[:: 1 + len(batches) // _MOST_TRIED_BATCHES]
    screened = [predictor.screen(batch).sqrt_values for batch in some]

    def error(factor: float) -> float:
        network = predictor.network.with_nuggets_times(factor)
        kriged = (network.krige(values, predictor.others)[..., RAIN] for values in screened)
        pairs = zip(kriged, screened, strict=True)
        return sum(np.nansum((k**2 - z[..., RAIN] ** 2) ** 2, dtype=float) for k, z in pairs)

    return min(_NUGGET_FACTORS, key=lambda factor: _NUGGET_FACTORS[factor] * error(factor))


def fit_regression(
    batches: Sequence[AtGauges],
    predictor: WithRadarAndGauges,
    bias_ratios: Floats,
    is_split: Mask,
    lowest: float,
) -> Fitted:
    """Fit a predictor, whose coefficients are the prior. `lowest` is the least wet amount in mm.

    Split values are smoother than rain. Where some gauges are not split, the spread and the
    quantile map are fitted to those alone.
    """
    regression, is_sharp = predictor.regression, ~is_split | is_split.all()
    bias_ratios = predictor.adjusted(bias_ratios)
    rows_of = partial(_TrainingRows.of, predictor=predictor, ratios=bias_ratios, is_sharp=is_sharp)
    designs, *rest = zip(*map(rows_of, batches), strict=True)
    target, theta, far_target, missed, gauge, totals = map(np.concatenate, rest)
    prior, sharp_rows = regression.coefficients, np.flatnonzero(is_sharp[gauge])
    coefficients = fit_coefficients(*_sample(designs, target, np.arange(len(target))), prior)
    if not is_sharp.all():
        coefficients = fit_coefficients(*_sample(designs, target, sharp_rows), prior, coefficients)

    # The volume factor is the gauges' total over that of the predicted means.
    by_batch = [distribution_of(design, coefficients) for design in designs]
    predicted = SquaredLogistic(*map(np.concatenate, zip(*by_batch, strict=True)))
    mean, (measured, capped) = predicted.mean(), totals.sum(axis=0)
    measured = np.where(measured > _OUTLIER_TOTAL * capped, capped, measured)
    volume = float((measured.sum() + _PRIOR_VALUES) / (mean.sum() + _PRIOR_VALUES))
    rows = subsample(len(theta), _MOST_ROWS)
    far_shape = fit_far_shape(theta[rows].astype(np.float64), far_target[rows].astype(np.float64))
    regression = regression._replace(coefficients=coefficients, volume=volume, far_shape=far_shape)

    sharp = SquaredLogistic(*(np.pad(each[sharp_rows], (0, len(missed))) for each in predicted))
    quantile_map = _quantile_map(regression, sharp, np.append(target[sharp_rows], missed), lowest)
    mean, rain = volume * mean, target.astype(np.float64) ** 2
    terms = mean, rain**2, mean * rain, mean**2
    by_gauge = (np.bincount(gauge, term, len(measured)).astype(float) for term in terms)
    return Fitted(regression, quantile_map, GaugeSums(measured, *by_gauge))


def _sample(designs: Sequence[Floats], target: Floats, rows: Integers) -> tuple[Floats, Floats]:
    """Return the design and the targets of a bounded number of these rows."""
    rows = rows[subsample(len(rows), _MOST_ROWS)]
    return _rows_of(designs, rows), target[rows].astype(np.float64)


def _quantile_map(
    regression: CensoredRegression, predicted: SquaredLogistic, target: Floats, lowest: float
) -> QuantileMap:
    rows, scale = subsample(len(target), _MOST_MATCHED_ROWS), regression.gauge_scale
    some = SquaredLogistic(*(each[rows] for each in predicted))
    in_mm = some.times(np.array(scale * regression.volume))
    return QuantileMap.fit(in_mm, np.sqrt(scale) * target[rows].astype(np.float64), lowest)


def _errors(
    batch: AtGauges, regression: CensoredRegression, network: Network, others: Candidates
) -> tuple[Floats, Floats]:
    """Return each gauge's sum of scaled squared leave-one-out errors, and its wet steps' count."""
    sqrt_values, expected, *_ = screen(batch, regression, network, others)
    sqrt_rain = sqrt_values[..., RAIN].astype(np.float64)
    is_wet = ~np.isnan(batch.rain + batch.cell) & (sqrt_rain + expected > _LEAST_WET_SUM)
    errors = np.where(is_wet, (sqrt_rain - expected) ** 2 / (_ERROR_OFFSET + expected), 0)
    return errors.sum(axis=0), is_wet.sum(axis=0)


def _nuggets(errors: Floats, counts: Floats) -> Floats:
    """Scale the nugget by each gauge's errors, relative to the network's."""
    relative = errors * counts.sum() / errors.sum() if errors.any() else counts
    return NUGGET * (relative + _NUGGET_PRIOR_PAIRS) / (counts + _NUGGET_PRIOR_PAIRS)


def _rows_of(arrays: Sequence[Floats], rows: Integers) -> Floats:
    """Pick ascending rows as if the arrays were concatenated, without that copy."""
    starts = np.cumsum([0, *map(len, arrays[:-1])])
    picks = zip(arrays, starts, np.split(rows, np.searchsorted(rows, starts[1:])), strict=True)
    return np.concatenate(
        [array[picked - start] for array, start, picked in picks], dtype=np.float64
    )
