"""The lazy cubes that a correction gives, their quality flags, and their labels."""

from collections.abc import Sequence
from enum import IntFlag
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.methods.settings import CorrectionSettings
from radcop_dask.preprocess.geometry import with_crs_of

_RAIN = {
    "standard_name": "lwe_thickness_of_precipitation_amount",
    "long_name": "radar rainfall corrected with gauges",
    "units": "mm",
    "cell_methods": "time: sum",
    "ancillary_variables": "quality_flag",
}
_QUANTILE = _RAIN | {"long_name": "conditional quantile of the rainfall"}
_EXCEEDANCE = {"long_name": "probability of more rain than the threshold", "units": "1"}
_LEVEL = {"long_name": "quantile", "units": "1"}
_THRESHOLD = {"long_name": "threshold of the rainfall in a step", "units": "mm"}


class QualityFlag(IntFlag):
    """The bits of `quality_flag`, one for each fallback. They are stored, so they never change."""

    POOLED_PARAMETERS = 1
    BEYOND_CALIBRATION_RANGE = 2
    VOLUME_SCALE_LIMITED = 4
    PREFILTER_FAILED = 8
    ALL_SEASONS = 16
    NO_GAUGE_IN_REACH = 32
    NO_THETA_MAPS = 64
    RADAR_SPIKE = 128
    BLIND_CELL = 256
    FILLED_FROM_GAUGES = 512
    NOT_SEEN_BY_RADAR = 1024
    RADAR_MISSING = 2048
    INCOMPLETE_INTERVAL = 4096


class Cubes(NamedTuple):
    """The results of a correction, each on `(time, y, x)`."""

    flags: da.Array
    rain: da.Array
    quantiles: Sequence[da.Array] = ()
    exceedances: Sequence[da.Array] = ()


def label(cubes: Cubes, radar: xr.DataArray, settings: CorrectionSettings) -> xr.Dataset:
    """Name the cubes, and give them the radar's coordinates."""
    variables: dict[str, object] = {
        "precipitation": (radar.dims, cubes.rain, _RAIN),
        "quality_flag": (radar.dims, cubes.flags, flag_attributes()),
    }
    coords: dict[object, object] = {dim: radar[dim].variable for dim in radar.dims}
    if cubes.quantiles:
        coords["quantile"] = ("quantile", list(settings.quantiles), _LEVEL)
        dims = ("quantile", *radar.dims)
        variables["precipitation_quantile"] = (dims, da.stack(cubes.quantiles), _QUANTILE)
    if cubes.exceedances:
        coords["threshold"] = ("threshold", list(settings.thresholds), _THRESHOLD)
        dims = ("threshold", *radar.dims)
        variables["exceedance_probability"] = (dims, da.stack(cubes.exceedances), _EXCEEDANCE)
    return with_crs_of(radar, xr.Dataset(variables, coords))


def flag_attributes(dtype: type[np.integer] = np.uint16) -> dict[str, Any]:
    """Return the CF attributes of `quality_flag`, with the bits that this type has room for."""
    flags = {n.lower(): f for n, f in QualityFlag.__members__.items() if f <= np.iinfo(dtype).max}
    return {
        "standard_name": "quality_flag",
        "long_name": "fallbacks used in the correction",
        "flag_masks": [flag.value for flag in flags.values()],
        "flag_meanings": " ".join(flags),
    }
