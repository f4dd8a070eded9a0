"""The link: a location and a spread, each linear in a cell's radar and its kriged surroundings."""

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
    FIELDS,
    RAIN,
    SCATTER,
    TAPER,
    THETA,
    WET,
    WET_SCATTER,
)
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import helper, kernel

# Each term's name, and the coefficient that a short record is drawn towards.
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

_SPLIT, _TERMS = len(LOCATION_PRIOR), len(PRIOR)
_PRIOR_ROWS = 30.0
_LIKELIHOOD_WEIGHT = 0.03
_WIDENING = 1.1  # A fit to the CRPS leaves the tails a little narrow.
_GATE = 0.05
_MOST_GAIN = 2.0
_FAR_SHAPES = (4.0, 6.0, 3.0, 2.0, 1.0, 0.0, -1.0)
_LEVELS, _LEVEL_WEIGHTS = quantile_levels(24)
_NOISE = logit(_LEVELS)


class CensoredRegression(NamedTuple):
    """The fitted numbers. The scales are the amounts in mm whose roots are 1."""

    coefficients: Floats
    gauge_scale: float
    radar_scale: float
    volume: float
    far_shape: float  # Location over spread, with no gauge in reach.
    sight_tolerance: float


@helper
def _bias_adjusted(own: float, kriged: float, shortfall: float) -> tuple[float, float]:
    """Put a cell's root and the gauges' on one level. A blind cell then differs by nothing."""
    gain = min(shortfall, _MOST_GAIN)
    return gain * own, gain / shortfall * kriged


@helper
def _terms(
    kriged: Floats, cell: float, box: float, theta: float, shortfall: Floats
) -> tuple[float, ...]:
    """Return the terms, in the order of `PRIOR`. All fade to 0 where radar and gauges are dry."""
    cell, cell_at_gauges = _bias_adjusted(cell, kriged[CELL], shortfall[0])
    box, box_at_gauges = _bias_adjusted(box, kriged[BOX], shortfall[1])
    gate = min((kriged[RAIN] + kriged[SCATTER] + (cell + box) / 2) / _GATE, 1.0)
    return (
        gate,
        gate * kriged[RAIN],
        gate * (cell - cell_at_gauges),
        gate * (box - box_at_gauges),
        gate * (theta - kriged[THETA]),
        gate * (kriged[CELL] + kriged[BOX]) / 2,
        gate * kriged[WET],
        gate,
        gate * kriged[SCATTER],
        gate * kriged[WET_SCATTER],
        gate * abs(cell + box - cell_at_gauges - box_at_gauges) / 2,
    )


@kernel
def design_matrix(kriged: Floats, roots: Floats, shortfall: Floats) -> Floats:
    """Return `(row, term)`, from kriged fields and each row's own roots and shortfall."""
    design = np.empty((len(kriged), _TERMS))
    for row in range(len(kriged)):
        own = roots[row].astype(np.float64)
        terms = _terms(
            kriged[row].astype(np.float64), own[CELL], own[BOX], own[THETA], shortfall[row]
        )
        for term in range(_TERMS):  # Assigning the whole row would take seconds to compile.
            design[row, term] = terms[term]
    return design


def distribution_of(design: Floats, coefficients: Floats) -> SquaredLogistic:
    """Return each row's distribution, in scaled rain."""
    terms = design * coefficients
    return SquaredLogistic(terms[:, :_SPLIT].sum(axis=1), terms[:, _SPLIT:].sum(axis=1))


def fit_coefficients(design: Floats, target: Floats) -> Floats:
    """Minimise the loss on the target roots, plus the squared distance from the prior."""
    from scipy.optimize import minimize  # Slow to import, and workers never need it.

    def objective(coefficients: Floats) -> tuple[float, Floats]:
        shift = coefficients - PRIOR
        distribution = distribution_of(design, coefficients)
        loss, slopes = _loss(*distribution, target, _LIKELIHOOD_WEIGHT)
        by_term = np.repeat(slopes, [_SPLIT, _TERMS - _SPLIT], axis=1)
        slope = (by_term * design).sum(axis=0) + 2 * _PRIOR_ROWS * shift
        rows = len(target) + _PRIOR_ROWS
        return (loss + _PRIOR_ROWS * (shift**2).sum()) / rows, slope / rows

    lowest = [-np.inf] * _SPLIT + [0.01] + [0.0] * (_TERMS - _SPLIT - 1)
    bounds = [(low, np.inf) for low in lowest]
    coefficients = minimize(objective, PRIOR, jac=True, bounds=bounds, options={"ftol": 1e-7}).x
    coefficients[_SPLIT:] *= _WIDENING
    return coefficients


def fit_far_shape(theta: Floats, target: Floats) -> float:
    """Choose the shape of the distribution whose mean is the squared `theta` root."""

    def loss(shape: float) -> float:
        spread = theta / np.sqrt(squared_logistic_mean(shape, 1.0))
        return _loss(shape * spread, spread, target, 0.0)[0]

    return min(_FAR_SHAPES, key=loss)


@kernel
def condition_cells(
    regression: CensoredRegression,
    fields: Floats,
    corners: Integers,
    shares: Floats,
    shortfall: Floats,
    radar: tuple[Floats, Floats, Floats],
    first: int,
    out: tuple[Floats, Floats, Floats],
) -> None:
    """Write location and spread, in roots of mm, and trust to `out`, each `(time, cell)`.

    The cells from `first` on hang between four `corners` among the places of `fields`. `radar` is
    each cell, its box mean and its theta estimate in mm, as `(time, cell)`.
    """
    unit = np.sqrt(regression.gauge_scale * regression.volume)
    far_unit = np.sqrt(regression.gauge_scale / squared_logistic_mean(regression.far_shape, 1.0))
    per_radar, per_gauge = 1 / regression.radar_scale, 1 / regression.gauge_scale
    (cells, boxes, thetas), (locations, spreads, trusts) = radar, out
    kriged = np.empty(FIELDS)
    for step in range(len(fields)):
        for index in range(len(corners)):
            at = first + index
            if np.isnan(cells[step, at]):
                locations[step, at] = spreads[step, at] = trusts[step, at] = np.nan
                continue
            a, b, c, d = corners[index]
            for k in range(FIELDS):
                kriged[k] = (
                    shares[index, 0] * fields[step, a, k]
                    + shares[index, 1] * fields[step, b, k]
                    + shares[index, 2] * fields[step, c, k]
                    + shares[index, 3] * fields[step, d, k]
                )
            cell, box = np.sqrt(cells[step, at] * per_radar), np.sqrt(boxes[step, at] * per_radar)
            theta = cell if np.isnan(thetas[step, at]) else np.sqrt(thetas[step, at] * per_gauge)
            terms = _terms(kriged, cell, box, theta, shortfall[index])
            location = spread = 0.0
            for k in range(_SPLIT):
                location += regression.coefficients[k] * terms[k]
            for k in range(_SPLIT, _TERMS):
                spread += regression.coefficients[k] * terms[k]
            trust = min(kriged[TAPER], 1.0)
            far = (1 - trust) * far_unit * theta
            locations[step, at] = trust * unit * location + far * regression.far_shape
            spreads[step, at], trusts[step, at] = trust * unit * spread + far, trust


@kernel
def _loss(
    location: Floats, spread: Floats, target: Floats, likelihood_weight: float
) -> tuple[float, Floats]:
    """Return the smoothed CRPS in rain plus a little censored likelihood, and `(row, 2)` slopes."""
    total, slopes = 0.0, np.empty((len(target), 2))
    for row in range(len(target)):
        rain, by_location, by_spread = target[row] ** 2, 0.0, 0.0
        for k in range(len(_LEVELS)):
            root = max(location[row] + spread[row] * _NOISE[k], 0.0)
            error, tilt = rain - root**2, 2 * _LEVELS[k] - 1
            size = np.sqrt(error**2 + (0.02 + 0.03 * rain) ** 2)  # |error|, without its kink.
            total += _LEVEL_WEIGHTS[k] * (size + tilt * error)
            slope = -2 * root * _LEVEL_WEIGHTS[k] * (error / size + tilt)
            by_location += slope
            by_spread += slope * _NOISE[k]
        # The CRPS hardly sees whether light rain is rain at all, and the likelihood does.
        width, is_wet = spread[row] + 0.005, target[row] > 0
        score = (target[row] - location[row]) / width
        soft = np.log1p(np.exp(-abs(score)))
        cost = abs(score) + 2 * soft + np.log(width) if is_wet else max(-score, 0.0) + soft
        slope = np.tanh(score / 2) if is_wet else (np.tanh(score / 2) - 1) / 2
        total += likelihood_weight * cost
        slopes[row, 0] = by_location - likelihood_weight * slope / width
        slopes[row, 1] = by_spread + likelihood_weight * (is_wet - slope * score) / width
    return total, slopes
