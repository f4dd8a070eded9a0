"""The attributes by which other programs understand our stores and NetCDF files."""

import xarray as xr

RAIN_ATTRIBUTES = {
    "standard_name": "lwe_thickness_of_precipitation_amount",
    "cell_methods": "time: sum",
}
# GDAL takes a Zarr store's CRS from this attribute, and not from its grid mapping.
GDAL_CRS = "proj:wkt2"


def with_cf_basics(dataset: xr.Dataset) -> xr.Dataset:
    """Give every variable a name in words, and take the fill value from the axes."""
    copy = dataset.copy(deep=False)
    bounds = {v.attrs.get("bounds", v.encoding.get("bounds")) for v in copy.variables.values()}
    for name, variable in copy.variables.items():
        is_named = variable.attrs.keys() & {"long_name", "standard_name", "crs_wkt"}
        if not is_named and name not in bounds:
            variable.attrs["long_name"] = str(name).replace("_", " ")
        if name in copy.dims:
            variable.encoding["_FillValue"] = None
    return copy


def with_gdal_crs(dataset: xr.Dataset) -> xr.Dataset:
    """Repeat the CRS of a store's grid, if it has one, where GDAL looks for it."""
    wkt = "spatial_ref" in dataset.variables and dataset["spatial_ref"].attrs.get("crs_wkt")
    return dataset.assign_attrs({GDAL_CRS: wkt}) if wkt else dataset
