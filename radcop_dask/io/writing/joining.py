"""Whether new steps go with a stored cube, and where."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from radcop_dask.errors import RadcopError, listed
from radcop_dask.io.access import Location
from radcop_dask.io.steps import STEP_ATTRIBUTE
from radcop_dask.io.stores import INPUTS
from radcop_dask.io.writing.fingerprint import changed_settings
from radcop_dask.stats.arrays import Integers


def positions_in(stored: xr.Dataset, dataset: xr.Dataset, store: Location) -> Integers:
    """Return where each step belongs in the store, having checked that the two go together."""
    if problem := _mismatch(dataset, stored):
        raise RadcopError(f"cannot append to {store}: {problem}; write another store")
    old, new = stored.indexes["time"], dataset.indexes["time"]
    position = old.get_indexer(new)
    is_later = np.asarray(new > old[-1])
    if len(strays := new[(position < 0) & ~is_later]):
        raise RadcopError(
            f"cannot append to {store}, which runs from {old[0]} to {old[-1]}: {strays[0]} is "
            "neither among its steps nor after them; set start (--start), or write it anew"
        )
    position[is_later] = len(old) + np.arange(is_later.sum())
    return position


def _mismatch(new: xr.Dataset, old: xr.Dataset) -> str:
    if "time" not in new.indexes or "time" not in old.indexes:
        return "only cubes with a time axis have steps to add"
    if not (new.indexes["time"].is_monotonic_increasing and new.indexes["time"].is_unique):
        return "the new steps are not in order"
    if (kinds := [data.attrs.get("radcop_kind") for data in (old, new)])[0] != kinds[1]:
        return f"it is of the kind {kinds[0]}, and the new steps of {kinds[1]}"
    if changes := changed_settings(*(_noted(data, "radcop_settings") for data in (old, new))):
        return changes
    if _noted(old, INPUTS).get("model") != _noted(new, INPUTS).get("model"):
        return "it was made with another model"
    steps = [data["time"].attrs.get(STEP_ATTRIBUTE) for data in (old, new)]
    if steps[0] != steps[1]:
        return f"its steps are of {steps[0]}, and the new ones of {steps[1]} (--step)"
    first, last = new.indexes["time"][0], old.indexes["time"][-1]
    if steps[0] and (first - last) % pd.Timedelta(steps[0]):
        return f"its steps end at times like {last}, and the new ones at {first}"
    names = sorted(map(str, {*old.variables, *new.variables} - {"time"}))
    differing = [name for name in names if not _is_alike(old.variables, new.variables, name)]
    if {"x", "y", "spatial_ref"} & set(differing):
        return "the new steps have another grid"
    return f"the new steps differ from it in {listed(differing)}" if differing else ""


def _is_alike(old: Mapping[Any, xr.Variable], new: Mapping[Any, xr.Variable], name: str) -> bool:
    if name not in old or name not in new or old[name].dims != new[name].dims:
        return False
    if name == "spatial_ref":
        return bool(pyproj.CRS(old[name].attrs["crs_wkt"]) == new[name].attrs["crs_wkt"])
    return (
        old[name].dtype == new[name].dtype
        if "time" in new[name].dims
        else old[name].equals(new[name])
    )


def _noted(dataset: xr.Dataset, attribute: str) -> dict[str, Any]:
    return json.loads(dataset.attrs.get(attribute, "{}"))
