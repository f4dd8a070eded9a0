"""The kernel that applies the regression to cells, from the fields at the nodes around them."""

from typing import NamedTuple

import numpy as np

from radcop_dask.methods.conditional.distribution import squared_logistic_mean
from radcop_dask.methods.conditional.kriging import FIELDS, LOCAL_SD, RAIN, TAPER
from radcop_dask.methods.conditional.regression import (
    LOCATION_TERMS,
    TERMS,
    CensoredRegression,
    terms_of,
)
from radcop_dask.numerics.arrays import Floats, Integers, kernel_input
from radcop_dask.numerics.compiled import borrowing_helper, kernel

# With a lower taper weight, a cell is out of the gauges' reach.
LEAST_TAPER = 0.5
# Cells go in runs of this length. A dry run is only filled, and the others use vector instructions.
_RUN = 32
# The states of a node. The first two are dry, and are the taper weight that a dry run gets.
_OUT_OF_REACH, _IN_REACH, _UNSETTLED = range(3)
# A cell's lane holds its kriged fields, then its radar, box and theta, and its two bias ratios.
_OWN, _RATIOS = FIELDS, FIELDS + 3


class _Scratch(NamedTuple):
    """Room for what tells a dry run at a glance.

    `nodes` is `(run, 4)`: the first and last node above each run, and those below it. `states` are
    those of the nodes at one step, and `changes` count how often the state changes up to each.
    """

    nodes: Integers
    states: Integers
    changes: Integers


def predict_cells(
    regression: CensoredRegression,
    fields: Floats,
    corners: Integers,
    weights: Floats,
    bias_ratio: Floats,
    radar: tuple[Floats, ...],
    first: int,
    out: tuple[Floats, Floats, Floats],
) -> None:
    """Write location and spread, in sqrt(mm), and the taper weight to `out`, each `(time, cell)`.

    `radar` is each cell, its box mean and its theta estimate in mm, also `(time, cell)`. The cells
    from `first` on are computed. Each interpolates `fields (time, node, field)` between its four
    `corners`, with bilinear `weights`. Where all is dry, the taper weight may be rounded to 0 or 1.
    """
    scratch = _Scratch(
        np.empty((-(-len(corners) // _RUN), 4), np.uint32),
        np.empty(fields.shape[1], np.int8),
        np.empty(fields.shape[1], np.int32),
    )
    radar = tuple(kernel_input(values, np.float32) for values in radar)
    _predict(regression, fields, corners, weights, bias_ratio, radar, first, scratch, out)


@kernel
def _predict(
    regression: CensoredRegression,
    fields: Floats,
    corners: Integers,
    weights: Floats,
    bias_ratio: Floats,
    radar: tuple[Floats, ...],
    first: int,
    scratch: _Scratch,
    out: tuple[Floats, Floats, Floats],
) -> None:
    (cells, boxes, thetas), (locations, spreads, tapers) = radar, out
    nodes, states, changes = scratch
    lanes = np.zeros((_RATIOS + 2, _RUN))  # The loop over it vectorises only if its size is known.
    _find_nodes(corners, nodes)
    for step in range(len(fields)):
        kriged = fields[step]
        _classify(kriged, states, changes)
        for run in range(len(nodes)):
            start, count = np.uint64(run * _RUN), np.uint64(min(_RUN, len(corners) - run * _RUN))
            at = np.uint64(first) + start
            has_radar = has_rain = False
            for lane in range(count):
                has_radar |= not np.isnan(cells[step, at + lane])
                has_rain |= (cells[step, at + lane] > 0) | (boxes[step, at + lane] > 0)
            state = _state_of(nodes[run], states, changes) if has_radar else _OUT_OF_REACH
            if not has_rain and state != _UNSETTLED:
                for lane in range(count):
                    nothing = cells[step, at + lane]  # 0, or NaN.
                    locations[step, at + lane] = spreads[step, at + lane] = nothing
                    tapers[step, at + lane] = nothing + np.float32(state)
                continue
            for lane in range(count):
                _interpolate(kriged, corners[start + lane], weights[start + lane], lanes[:, lane])
                lanes[_OWN, lane] = cells[step, at + lane]
                lanes[_OWN + 1, lane] = boxes[step, at + lane]
                lanes[_OWN + 2, lane] = thetas[step, at + lane]
                lanes[_RATIOS, lane] = bias_ratio[start + lane, 0]
                lanes[_RATIOS + 1, lane] = bias_ratio[start + lane, 1]
            _regress(regression, lanes)
            for lane in range(count):
                locations[step, at + lane] = lanes[_OWN, lane]
                spreads[step, at + lane] = lanes[_OWN + 1, lane]
                tapers[step, at + lane] = lanes[TAPER, lane]


@borrowing_helper
def _find_nodes(corners: Integers, nodes: Integers) -> None:
    for cell in range(len(corners)):
        run = cell // _RUN
        for corner in range(4):
            node = corners[cell, corner]
            if cell % _RUN == 0 or (node > nodes[run, corner]) == corner % 2:
                nodes[run, corner] = node


@borrowing_helper
def _classify(kriged: Floats, states: Integers, changes: Integers) -> None:
    count = 0
    for node in range(len(kriged)):
        is_dry = kriged[node, RAIN] + kriged[node, LOCAL_SD] == 0
        states[node] = int(kriged[node, TAPER] >= LEAST_TAPER) if is_dry else _UNSETTLED
        count += states[node] != states[max(node - 1, 0)]
        changes[node] = count


@borrowing_helper
def _state_of(nodes: Integers, states: Integers, changes: Integers) -> int:
    """Return the state that all nodes around a run have, if they have the same."""
    is_even = changes[nodes[0]] == changes[nodes[1]] and changes[nodes[2]] == changes[nodes[3]]
    return states[nodes[0]] if is_even and states[nodes[0]] == states[nodes[2]] else _UNSETTLED


@borrowing_helper
def _interpolate(kriged: Floats, corners: Integers, weights: Floats, out: Floats) -> None:
    a, b, c, d = corners[0], corners[1], corners[2], corners[3]
    wa, wb, wc, wd = weights[0], weights[1], weights[2], weights[3]
    for k in range(FIELDS):
        out[k] = wa * kriged[a, k] + wb * kriged[b, k] + wc * kriged[c, k] + wd * kriged[d, k]


@borrowing_helper
def _regress(regression: CensoredRegression, lanes: Floats) -> None:
    """Replace each lane's cell and box by its location and spread."""
    unit = np.sqrt(regression.gauge_scale * regression.volume)
    far_unit = np.sqrt(regression.gauge_scale / squared_logistic_mean(regression.far_shape, 1.0))
    per_radar, per_gauge = 1 / regression.radar_scale, 1 / regression.gauge_scale
    coefficients = regression.coefficients
    for lane in range(_RUN):
        cell = np.sqrt(lanes[_OWN, lane] * per_radar)
        box = np.sqrt(lanes[_OWN + 1, lane] * per_radar)
        theta = np.sqrt(lanes[_OWN + 2, lane] * per_gauge)
        theta = cell if np.isnan(theta) else theta
        terms = terms_of(lanes[:, lane], cell, box, theta, lanes[_RATIOS:, lane])
        location = spread = 0.0
        for k in range(LOCATION_TERMS):
            location += coefficients[k] * terms[k]
        for k in range(LOCATION_TERMS, TERMS):
            spread += coefficients[k] * terms[k]
        # Away from the gauges, fade into the distribution whose mean is the theta estimate.
        taper = cell if np.isnan(cell) else min(lanes[TAPER, lane], 1.0)
        far = (1 - taper) * far_unit * theta
        lanes[_OWN, lane] = taper * unit * location + far * regression.far_shape
        lanes[_OWN + 1, lane], lanes[TAPER, lane] = taper * unit * spread + far, taper
