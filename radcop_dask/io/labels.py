"""The attributes by which other programs understand our stores and NetCDF files."""

import xarray as xr

RAIN_ATTRIBUTES = {
    "standard_name": "lwe_thickness_of_precipitation_amount",
    "cell_methods": "time: sum",
}


def with_long_names(dataset: xr.Dataset) -> xr.Dataset:
    """Name each variable in words, as CF asks, where nothing else describes it."""
    copy = dataset.copy(deep=False)
    bounds = {v.attrs.get("bounds", v.encoding.get("bounds")) for v in copy.variables.values()}
    for name, variable in copy.variables.items():
        is_named = variable.attrs.keys() & {"long_name", "standard_name", "crs_wkt"}
        if not is_named and name not in bounds:
            variable.attrs["long_name"] = str(name).replace("_", " ")
    return copy
