"""Whether a validation speaks for the correction that the page shows."""

import json
from collections.abc import Iterator
from dataclasses import fields

import numpy as np
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.methods.settings import THETA_METHODS, FitSettings
from radcop_dask.prepare.alignment import on_one_step
from radcop_dask.prepare.geometry import OUTSIDE, cells_of
from radcop_dask.reporting.evidence import OF_THETA_METHODS, Evidence
from radcop_dask.reporting.records import spelled
from radcop_dask.verify.scoring import OBSERVED, RAW

_TOLERANCE_MM = 0.01


def require_same_rain(evidence: Evidence) -> None:
    """Refuse a validation that has other values than these gauges, or this radar at one step."""
    scored = evidence.validation.predictions
    gauges = on_one_step(evidence.raw, evidence.gauges)[1]
    for name, differs in (
        ("gauge", _differ(scored[OBSERVED], gauges)),
        ("radar", _radar_differs(scored[RAW], evidence.raw)),
    ):
        if differs:
            raise RadcopError(
                f"the validation has other {name} values than these; read the inputs with its "
                "options, or leave validation (--validation) out"
            )


def mismatches(evidence: Evidence) -> Iterator[str]:
    """Say how the fits that were scored differ from the one that was used."""
    model, predictions = evidence.model.dataset, evidence.validation.predictions
    scored, used = json.loads(predictions.attrs["radcop_settings"]), evidence.settings
    names = [field.name for field in fields(FitSettings)]
    names += OF_THETA_METHODS if evidence.method in THETA_METHODS else ()
    if others := [
        f"{name} {spelled(scored[name])} instead of {spelled(used[name])}"
        for name in names
        if scored[name] != used[name] and (name != "seed" or used["draws"])
    ]:
        yield f"The scores are for other options than were used: {'; '.join(others)}."
    period = [model.attrs[f"calibration_{end}"] for end in ("start", "end")]
    if scored["calibration"] != period:
        yield (
            "The scores are of fits on {:.16} to {:.16}, but the model was fitted on {:.16} to "
            "{:.16}.".format(*scored["calibration"], *period)
        )
    fitted, held_out = (set(data.indexes["station"]) for data in (model, predictions))
    if fitted != held_out:
        yield (
            f"The scores are of fits on other gauges: {len(fitted & held_out):,} of these "
            f"{len(held_out):,} are among the model's {len(fitted):,}."
        )


def _radar_differs(scored: xr.DataArray, radar: xr.DataArray) -> bool:
    rows, columns = cells_of(radar, scored["lon"].values, scored["lat"].values)
    inside = rows != OUTSIDE
    scored = scored[scored["time"].isin(radar["time"]).values, inside]
    if not scored.size:
        return False
    wettest = scored[scored.sum("station").values.argmax()]
    cells = radar.sel(time=wettest["time"].values).values[rows[inside], columns[inside]]
    return _differ(wettest, wettest.copy(data=cells))


def _differ(scored: xr.DataArray, given: xr.DataArray) -> bool:
    """Compare the values that both have."""
    return bool((np.abs(scored - given) > _TOLERANCE_MM).any())
