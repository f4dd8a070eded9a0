"""Whether new steps go with a stored cube, and where."""

import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from radcop_dask.errors import RadcopError, RadcopWarning, listed, without_secrets
from radcop_dask.io.access import Location
from radcop_dask.io.sources import READING
from radcop_dask.io.steps import STEP_ATTRIBUTE
from radcop_dask.io.stores import INPUTS
from radcop_dask.io.writing.fingerprint import changed_settings
from radcop_dask.stats.arrays import Integers

_SAME_PLACE = 1e-3  # Of a cell.


def positions_in(
    stored: xr.Dataset, dataset: xr.Dataset, store: Location
) -> tuple[xr.Dataset, Integers]:
    """Return the steps that have a place in the store, and their places, or refuse a misfit."""
    if problem := _mismatch(dataset, stored):
        raise RadcopError(f"cannot append to {store}: {problem}; write another store")
    old, new = stored.indexes["time"], dataset.indexes["time"]
    if new[0] < old[0]:
        raise RadcopError(
            f"cannot append to {store}, which runs from {old[0]} to {old[-1]}: {new[0]} is "
            "neither among its steps nor after them; set start (--start), or write it anew"
        )
    position, is_later = old.get_indexer(new), np.asarray(new > old[-1])
    position[is_later] = len(old) + np.arange(is_later.sum())
    step = stored["time"].attrs.get(STEP_ATTRIBUTE)
    if step and is_later.any() and (first := new[is_later][0]) - old[-1] > pd.Timedelta(step):
        _warn(f"{store} goes from {old[-1]} straight to {first}; no later append fills that gap")
    if len(strays := new[position < 0]):
        _warn(f"{len(strays)} steps from {strays[0]} on fall in a gap of {store}, and are left out")
        return dataset.isel(time=position >= 0), position[position >= 0]
    return dataset, position


def _warn(message: str) -> None:
    warnings.warn(without_secrets(message), RadcopWarning, stacklevel=6)


def _mismatch(new: xr.Dataset, old: xr.Dataset) -> str:
    if any(
        data.dtype.kind in "mM" and name != "time" and "time" in data.dims
        for name, data in new.variables.items()
    ):
        return "times other than the axis itself, such as its bounds, cannot be added"
    if "time" not in new.indexes or "time" not in old.indexes:
        return "only cubes with a time axis have steps to add"
    if not (new.indexes["time"].is_monotonic_increasing and new.indexes["time"].is_unique):
        return "the new steps are not in order"
    if (kinds := [data.attrs.get("radcop_kind") for data in (old, new)])[0] != kinds[1]:
        return f"it is of the kind {kinds[0]}, and the new steps of {kinds[1]}"
    if changes := changed_settings(*(_noted(data, "radcop_settings") for data in (old, new))):
        return changes
    before, now = _noted(old, READING), _noted(new, READING)
    # Only radar that is summed has a least coverage.
    both = (
        {"min_coverage": now.get("min_coverage")}
        if "min_coverage" not in before.keys() & now
        else {}
    )
    if changes := changed_settings(before | both, now | both):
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
    if name in ("x", "y") and old[name].shape == new[name].shape and old[name].size > 1:
        before, now = old[name].values, new[name].values
        return bool(np.abs(before - now).max() <= _SAME_PLACE * np.abs(np.diff(before)).min())
    if name == "spatial_ref":
        return bool(pyproj.CRS(old[name].attrs["crs_wkt"]) == new[name].attrs["crs_wkt"])
    return (
        old[name].dtype == new[name].dtype
        if "time" in new[name].dims
        else old[name].equals(new[name])
    )


def _noted(dataset: xr.Dataset, attribute: str) -> dict[str, Any]:
    return json.loads(dataset.attrs.get(attribute, "{}"))
