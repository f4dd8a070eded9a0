"""The lazy cubes that a correction gives, and their labels."""

from collections.abc import Sequence
from typing import NamedTuple

import dask.array as da
import xarray as xr

from radcop_dask.methods.flags import flag_attributes
from radcop_dask.methods.settings import CorrectionSettings
from radcop_dask.prepare.geometry import with_crs_of

_RAIN = {
    "standard_name": "lwe_thickness_of_precipitation_amount",
    "long_name": "radar rainfall corrected with gauges",
    "units": "mm",
    "cell_methods": "time: sum",
    "ancillary_variables": "quality_flag",
}
_QUANTILE = _RAIN | {"long_name": "conditional quantile of the rainfall"}
_EXCEEDANCE = {"long_name": "probability of more rain than the threshold", "units": "1"}


class Cubes(NamedTuple):
    """Each on `(time, y, x)`."""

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
        coords["quantile"] = ("quantile", list(settings.quantiles), {"units": "1"})
        dims = ("quantile", *radar.dims)
        variables["precipitation_quantile"] = (dims, da.stack(cubes.quantiles), _QUANTILE)
    if cubes.exceedances:
        coords["threshold"] = ("threshold", list(settings.thresholds), {"units": "mm"})
        dims = ("threshold", *radar.dims)
        variables["exceedance_probability"] = (dims, da.stack(cubes.exceedances), _EXCEEDANCE)
    return with_crs_of(radar, xr.Dataset(variables, coords))
