"""CF time bounds and cell methods, which tell other programs what a store's stamps mean.

They are added on writing. Results in memory go without, since their stamps are always ends.
"""

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.io.steps import STEP_ATTRIBUTE, parse_step

BOUNDS = "time_bounds"

_RAIN = "lwe_thickness_of_precipitation_amount"


def stated_step(dataset: xr.Dataset) -> pd.Timedelta | None:
    """Return the length of the intervals that end at the stamps, if that is known."""
    ends = dataset.indexes.get("time")
    if not isinstance(ends, pd.DatetimeIndex) or STEP_ATTRIBUTE not in dataset["time"].attrs:
        return None
    step, spacings = parse_step(dataset["time"].attrs[STEP_ATTRIBUTE]), abs(ends[1:] - ends[:-1])
    # The attribute outlives a user's sums over longer steps.
    return step if spacings.empty or spacings.min() == step else None


def with_bounds(dataset: xr.Dataset, step: pd.Timedelta) -> xr.Dataset:
    """Add the bounds of steps of this length, as a coordinate."""
    time = dataset["time"].variable.copy(deep=False)
    # In the encoding, this name would make xarray read the bounds as a data variable.
    time.attrs["bounds"] = BOUNDS
    edges = np.column_stack([time.values - step.to_timedelta64(), time.values])
    return dataset.assign_coords({"time": time, BOUNDS: (("time", "bounds"), edges)})


def without_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """Undo `with_bounds`. Bounds of another length than the stated step stay."""
    if "time" not in dataset.indexes:
        return dataset
    time = dataset["time"].variable.copy(deep=False)
    # Arithmetic on the stamps may lose the name, and keep the bounds.
    unnamed = BOUNDS if BOUNDS in dataset.variables else None
    if time.attrs.get("bounds", time.encoding.get("bounds", unnamed)) != BOUNDS:
        return dataset
    if BOUNDS in dataset.variables:
        step, bounds = time.attrs.get(STEP_ATTRIBUTE, ""), dataset[BOUNDS]
        is_ours = step and bounds.dtype.kind == "M" and bounds.dims == ("time", "bounds")
        if not (is_ours and (np.diff(bounds.values) == parse_step(step).to_timedelta64()).all()):
            return dataset
    time.attrs.pop("bounds", None)
    time.encoding.pop("bounds", None)
    return dataset.drop_vars(BOUNDS, errors="ignore").assign_coords(time=time)


def described_in_time(dataset: xr.Dataset) -> xr.Dataset:
    """Give a new store its bounds, and say that its amounts of rain are sums."""
    step = stated_step(dataset)
    if step is None or {BOUNDS, "bounds"} & {*dataset.variables, *dataset.dims}:
        return dataset
    if "bounds" in dataset["time"].attrs | dataset["time"].encoding:
        return dataset
    sums = {
        name: data.assign_attrs({"cell_methods": "time: sum"} | data.attrs).variable
        for name, data in dataset.data_vars.items()
        if "time" in data.dims
        and data.attrs.get("units") == "mm"
        and (name == "precipitation" or data.attrs.get("standard_name", "").startswith(_RAIN))
    }
    return with_bounds(dataset.assign(sums), step)
