"""The NetCDF files of predictions and of skill, with the labels that CF asks for."""

import pandas as pd
import xarray as xr

from radcop_dask.io.labels import RAIN_ATTRIBUTES, with_long_names
from radcop_dask.io.netcdf_output import with_time_bounds, write_netcdf
from radcop_dask.io.sources import Location
from radcop_dask.io.steps import step_of
from radcop_dask.preprocess.collocation import STEP_COORDINATE

_STATION_ATTRIBUTES = {
    "station": {"long_name": "id of the gauge", "cf_role": "timeseries_id"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "elevation": {"standard_name": "surface_altitude", "units": "m"},
    "fold": {"long_name": "fold in which the gauge was held out"},
    STEP_COORDINATE: {"long_name": "length of the gauge's own intervals"},
}
_OWN_STEP = f"time: sum (comment: over the {STEP_COORDINATE} of the gauge that ends at this time)"
# The other scores are ratios over the whole period, for which CF has no method.
_SKILL_METHODS = {
    **dict.fromkeys(("n", "pairs"), "sum"),
    **dict.fromkeys(
        ("base_rate", "brier_score", "ensemble_brier_score", "cut_brier_score"), "mean"
    ),
}


def write_predictions(predictions: xr.Dataset, target: Location) -> None:
    """Write the predictions at held-out gauges as a CF time series."""
    labelled = with_long_names(predictions).assign_attrs(featureType="timeSeries")
    rain = RAIN_ATTRIBUTES | ({"cell_methods": _OWN_STEP} if STEP_COORDINATE in labelled else {})
    for name, variable in labelled.variables.items():
        is_rain = name in labelled.data_vars and variable.attrs.get("units") == "mm"
        variable.attrs |= rain if is_rain else _STATION_ATTRIBUTES.get(str(name), {})
    write_netcdf(with_time_bounds(labelled, step_of(predictions)), target)


def write_skill(scores: xr.Dataset, target: Location) -> None:
    """Write the result of `skill`, with a scalar time whose bounds are the scored period."""
    start, end = (
        pd.Timestamp(scores.attrs[f"time_coverage_{side}"]).tz_convert(None)
        for side in ("start", "end")
    )
    labelled = with_long_names(scores)
    for name, method in _SKILL_METHODS.items():
        labelled.variables[name].attrs["cell_methods"] = f"time: {method}"
    write_netcdf(with_time_bounds(labelled.assign_coords(time=end), end - start), target)
