"""The censored regression: a location and a spread, each linear in radar and kriged gauges.

The package's docstring has the formulas. Amounts are scaled square roots unless they are said to be
in mm, and `kriged` or `fields` hold what `Network.krige` returns.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from radcop_dask.methods.conditional.distribution import (
    SquaredLogistic,
    quantile_levels,
    squared_logistic_mean,
)
from radcop_dask.methods.conditional.kriging import (
    BOX,
    CELL,
    LOCAL_SD,
    RAIN,
    THETA,
    WET,
    WET_SD,
)
from radcop_dask.numerics.arrays import Floats, kernel_input
from radcop_dask.numerics.compiled import borrowing_helper, borrowing_kernel, kernel

# Each term's name, and the coefficient that the fit on a short record is shrunk towards.
LOCATION_PRIOR = {
    "location_constant": -0.1,
    "location_gauges": 1.0,
    "location_cell_anomaly": 0.25,
    "location_box_anomaly": 0.45,
    "location_theta_anomaly": 0.0,
    "location_radar_at_gauges": 0.0,
    "location_wet_share": 0.1,
}
SPREAD_PRIOR = {
    "spread_constant": 0.07,
    "spread_scatter": 0.25,
    "spread_wet_scatter": 0.06,
    "spread_radar_anomaly": 0.06,
}
PRIOR = np.array([*LOCATION_PRIOR.values(), *SPREAD_PRIOR.values()])
# Without gauges, the radar's anomalies are its whole values, and far more is unknown.
_WITHOUT_GAUGES = {
    "location_box_anomaly": 0.65,
    "spread_constant": 0.12,
    "spread_radar_anomaly": 0.15,
}
PRIOR_WITHOUT_GAUGES = np.array([*(LOCATION_PRIOR | SPREAD_PRIOR | _WITHOUT_GAUGES).values()])

LOCATION_TERMS, TERMS = len(LOCATION_PRIOR), len(PRIOR)
_PRIOR_ROWS = 30.0  # The prior weighs as much as this many observations.
_LIKELIHOOD_WEIGHT = 0.03
_WIDENING = 1.1  # A fit to the CRPS leaves the tails a little narrow.
_RAMP_END = 0.05  # The sum of gauge and radar signals from which the terms count in full.
_MOST_GAIN = 2.0
_FAR_SHAPES = (4.0, 6.0, 3.0, 2.0, 1.0, 0.0, -1.0)  # The first wins a tie.
_LEVELS, _LEVEL_WEIGHTS = quantile_levels(24)
_LOGISTIC_QUANTILES = logit(_LEVELS)


class CensoredRegression(NamedTuple):
    """The fitted numbers.

    Attributes
    ----------
    coefficients
        Those of the location and then of the spread, in the order of `PRIOR`.
    gauge_scale, radar_scale
        The amounts in mm by which gauges and radar are divided before the square root.
    volume
        The factor on rain that makes the leave-one-out total match the gauges'.
    far_shape
        Location over spread where no gauge is in reach.
    bias_tolerance
        The log bias ratio up to which a cell's radar is not adjusted.
    """

    coefficients: Floats
    gauge_scale: float
    radar_scale: float
    volume: float
    far_shape: float
    bias_tolerance: float


@borrowing_helper
def terms_of(
    kriged: Floats, cell: float, box: float, theta: float, bias_ratio: Floats
) -> tuple[float, ...]:
    """Return the terms, in the order of `PRIOR`. All fade to 0 where radar and gauges are dry."""
    cell, cell_at_gauges = _bias_adjusted(cell, kriged[CELL], bias_ratio[0])
    box, box_at_gauges = _bias_adjusted(box, kriged[BOX], bias_ratio[1])
    ramp = min((kriged[RAIN] + kriged[LOCAL_SD] + (cell + box) / 2) / _RAMP_END, 1.0)
    return (
        ramp,
        ramp * kriged[RAIN],
        ramp * (cell - cell_at_gauges),
        ramp * (box - box_at_gauges),
        ramp * (theta - kriged[THETA]),
        ramp * (kriged[CELL] + kriged[BOX]) / 2,
        ramp * kriged[WET],
        ramp,
        ramp * kriged[LOCAL_SD],
        ramp * kriged[WET_SD],
        ramp * abs(cell + box - cell_at_gauges - box_at_gauges) / 2,
    )


@borrowing_helper
def _bias_adjusted(own: float, kriged: float, bias_ratio: float) -> tuple[float, float]:
    """Return a cell's radar and that kriged from the gauges' cells, adjusted for their bias ratio.

    The cell is multiplied by the ratio, but by no more than `_MOST_GAIN`. Beyond that, the kriged
    value is multiplied by `_MOST_GAIN / ratio`.
    """
    gain = min(bias_ratio, _MOST_GAIN)
    return gain * own, gain / bias_ratio * kriged


def design_matrix(kriged: Floats, sqrt_values: Floats, bias_ratio: Floats) -> Floats:
    """Return `(row, term)`, from each row's kriged fields, own values and bias ratios."""
    design = np.empty((len(kriged), TERMS))
    kriged, own, ratio = (kernel_input(a, np.float64) for a in (kriged, sqrt_values, bias_ratio))
    _fill(kriged, own, ratio, design)
    return design


@borrowing_kernel
def _fill(kriged: Floats, sqrt_values: Floats, bias_ratio: Floats, design: Floats) -> None:
    for row in range(len(kriged)):
        own = sqrt_values[row]
        terms = terms_of(kriged[row], own[CELL], own[BOX], own[THETA], bias_ratio[row])
        for term in range(TERMS):  # Assigning the whole row would take seconds to compile.
            design[row, term] = terms[term]


def distribution_of(design: Floats, coefficients: Floats) -> SquaredLogistic:
    """Return each row's distribution, in scaled rain."""
    terms = design * coefficients
    return SquaredLogistic(
        terms[:, :LOCATION_TERMS].sum(axis=1), terms[:, LOCATION_TERMS:].sum(axis=1)
    )


def fit_coefficients(
    design: Floats, target: Floats, prior: Floats = PRIOR, location_of: Floats | None = None
) -> Floats:
    """Minimise `_loss` on the targets, plus the squared distance from the prior.

    With `location_of`, the location is that of those coefficients, and only the spread is fitted.
    """
    from scipy.optimize import minimize  # Slow to import, and workers never need it.

    def objective(coefficients: Floats) -> tuple[float, Floats]:
        shift = coefficients - prior
        distribution = distribution_of(design, coefficients)
        loss, gradients = _loss(*distribution, target, _LIKELIHOOD_WEIGHT)
        by_term = np.repeat(gradients, [LOCATION_TERMS, TERMS - LOCATION_TERMS], axis=1)
        gradient = (by_term * design).sum(axis=0) + 2 * _PRIOR_ROWS * shift
        rows = len(target) + _PRIOR_ROWS
        return (loss + _PRIOR_ROWS * (shift**2).sum()) / rows, gradient / rows

    lowest = [-np.inf] * LOCATION_TERMS + [0.01] + [0.0] * (TERMS - LOCATION_TERMS - 1)
    bounds = [(low, np.inf) for low in lowest]
    if location_of is not None:
        bounds[:LOCATION_TERMS] = [(fixed, fixed) for fixed in location_of[:LOCATION_TERMS]]
    coefficients = minimize(objective, prior, jac=True, bounds=bounds, options={"ftol": 1e-7}).x
    coefficients[LOCATION_TERMS:] *= _WIDENING
    return coefficients


def fit_far_shape(theta: Floats, target: Floats) -> float:
    """Choose location over spread for a distribution whose mean is `theta` squared."""

    def loss(shape: float) -> float:
        spread = theta / np.sqrt(squared_logistic_mean(shape, 1.0))
        return _loss(shape * spread, spread, target, 0.0)[0]

    return min(_FAR_SHAPES, key=loss)


@kernel
def _loss(
    location: Floats, spread: Floats, target: Floats, likelihood_weight: float
) -> tuple[float, Floats]:
    """Return the smoothed CRPS of the rain, plus the weighted censored negative log-likelihood.

    The CRPS is integrated as a quantile loss over levels. The second result is `(row, 2)`, the
    derivatives by location and by spread.
    """
    total, gradients = 0.0, np.empty((len(target), 2))
    for row in range(len(target)):
        rain, by_location, by_spread = target[row] ** 2, 0.0, 0.0
        for k in range(len(_LEVELS)):
            sqrt_rain = max(location[row] + spread[row] * _LOGISTIC_QUANTILES[k], 0.0)
            error, asymmetry = rain - sqrt_rain**2, 2 * _LEVELS[k] - 1
            smooth_abs = np.sqrt(error**2 + (0.02 + 0.03 * rain) ** 2)  # |error|, without its kink.
            total += _LEVEL_WEIGHTS[k] * (smooth_abs + asymmetry * error)
            derivative = -2 * sqrt_rain * _LEVEL_WEIGHTS[k] * (error / smooth_abs + asymmetry)
            by_location += derivative
            by_spread += derivative * _LOGISTIC_QUANTILES[k]
        # The CRPS hardly tells light rain from none, and the likelihood does.
        width, is_wet = spread[row] + 0.005, target[row] > 0
        residual = (target[row] - location[row]) / width
        softplus = np.log1p(np.exp(-abs(residual)))
        cost = (
            abs(residual) + 2 * softplus + np.log(width)
            if is_wet
            else max(-residual, 0.0) + softplus
        )
        derivative = np.tanh(residual / 2) if is_wet else (np.tanh(residual / 2) - 1) / 2
        total += likelihood_weight * cost
        gradients[row, 0] = by_location - likelihood_weight * derivative / width
        gradients[row, 1] = by_spread + likelihood_weight * (is_wet - derivative * residual) / width
    return total, gradients
