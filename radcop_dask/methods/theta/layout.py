"""The model's variables: their stored names and meanings, to and from plain arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from radcop_dask.methods.results import flag_attributes
from radcop_dask.methods.theta.copulas import COPULAS
from radcop_dask.methods.theta.curves import CellCorrection, PairParameters, Parameters
from radcop_dask.methods.theta.likelihood import NO_FAMILY
from radcop_dask.methods.theta.marginals import MARGINALS, FittedMarginals

GRID_DIMS = ("y", "x")
_PAIR_DIMS = ("neighbour", *GRID_DIMS)
CELL_VARIABLES = (*(f"radar_{name}" for name in FittedMarginals._fields), *PairParameters._fields)
VARIABLES = (
    *CELL_VARIABLES,
    *(f"gauge_{name}" for name in FittedMarginals._fields),
    *("pooled", "curve", "curve_limit", "curve_flags", "gauge_curve"),
)


def _family_attributes(long_name: str, families: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "long_name": long_name,
        "flag_values": [NO_FAMILY, *(family.code for family in families.values())],
        "flag_meanings": " ".join(["none", *families]),
    }


_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "family": _family_attributes("family of the marginal", MARGINALS),
    "shape": {"long_name": "shape of the marginal", "units": "1"},
    "location": {"long_name": "location of the marginal", "units": "mm"},
    "scale": {"long_name": "scale of the marginal", "units": "mm"},
    "maximum": {"long_name": "largest amount in the calibration", "units": "mm"},
    "wet_count": {"long_name": "number of wet steps", "units": "1"},
    "prefilter_failed": {"long_name": "1 where the series had to be ranked unfiltered"},
    "station_index": {"long_name": "position of the gauge along the station dimension"},
    "distance": {"long_name": "distance from the cell's centre to the gauge", "units": "km"},
    "copula_family": _family_attributes("family of the copula", COPULAS),
    "theta": {"long_name": "copula parameter", "units": "1"},
    "degrees_of_freedom": {"long_name": "of a Student-t copula", "units": "1"},
    "tau": {"long_name": "Kendall's tau-b at common wet steps", "units": "1"},
    "pair_count": {"long_name": "number of common wet steps", "units": "1"},
    "wet_intercept": {"long_name": "log odds of a wet gauge at 1 mm of radar", "units": "1"},
    "wet_slope": {"long_name": "growth of those log odds with log radar", "units": "1"},
    "volume_scale": {"long_name": "factor that matches calibration totals", "units": "1"},
    "total": {"long_name": "the cell's calibration total by this gauge's curve", "units": "mm"},
}


def grid_variables(
    radar: FittedMarginals, pairs: PairParameters, shape: tuple[int, ...]
) -> dict[str, xr.Variable]:
    """Label the parameters of a tile's cells, which are in row order."""
    by_neighbour = pairs.transformed(lambda field: np.ascontiguousarray(field.T))
    return {
        **_label("radar_", radar, GRID_DIMS, shape),
        **_label("", by_neighbour, _PAIR_DIMS, (-1, *shape)),
    }


def table_variables(correction: CellCorrection, shape: tuple[int, ...]) -> dict[str, xr.Variable]:
    """Label a tile's Multiple Theta look-up, which is stored to spare making it at every use."""
    (curve,) = correction.curves()
    described = {"long_name": "Multiple Theta with the mean estimator", "units": "mm"}
    limit = {"long_name": "largest radar amount that the curve was fitted on", "units": "mm"}
    return {
        "curve": xr.Variable(("radar_amount", *GRID_DIMS), curve.reshape(-1, *shape), described),
        "curve_limit": xr.Variable(GRID_DIMS, correction.limit.reshape(shape), limit),
        "curve_flags": xr.Variable(
            GRID_DIMS, correction.flags.reshape(shape), flag_attributes(np.uint8)
        ),
    }


def gauge_variables(gauges: FittedMarginals) -> dict[str, xr.Variable]:
    """Label the gauges' marginals."""
    return _label("gauge_", gauges, ("station",), (-1,))


def pooled_variables(pooled: Parameters) -> dict[str, xr.Variable]:
    """Label the one pooled pair: a single vector, indexed by the names of the other variables."""
    named = grid_variables(pooled.radar, pooled.pairs, (1, 1)) | gauge_variables(pooled.gauges)
    values = np.array([variable.values.item() for variable in named.values()], np.float64)
    description = {"long_name": "parameters of all gauges and their cells taken as one pair"}
    return {
        "pooled": xr.Variable("parameter", values, description),
        "parameter": xr.Variable("parameter", np.array(list(named), object)),
    }


def read_marginals(model: Mapping[Any, Any], prefix: str) -> FittedMarginals:
    """Return the marginals whose variables have this prefix, with cells in row order."""
    return FittedMarginals(*(np.ravel(model[prefix + name]) for name in FittedMarginals._fields))


def read_pairs(model: Mapping[Any, Any]) -> PairParameters:
    """Return the pairs' parameters, with cells in row order."""
    fields = (np.atleast_1d(model[name]) for name in PairParameters._fields)
    return PairParameters(*(field.reshape(len(field), -1).T for field in fields))


def read_pooled(model: xr.Dataset) -> Parameters:
    """Return the one pooled pair."""
    named = model["pooled"].to_series().to_dict()
    radar, gauge = read_marginals(named, "radar_"), read_marginals(named, "gauge_")
    return Parameters(radar, gauge, read_pairs(named))


def _label(
    prefix: str,
    fields: FittedMarginals | PairParameters,
    dims: tuple[str, ...],
    shape: tuple[int, ...],
) -> dict[str, xr.Variable]:
    return {
        prefix + name: xr.Variable(dims, values.reshape(shape), _ATTRIBUTES[name])
        for name, values in fields._asdict().items()
    }
