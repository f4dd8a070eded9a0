"""What an ensemble fits, and how its result holds that."""

import json
import os
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import Location
from radcop_dask.io.steps import STEP_ATTRIBUTE, describe_step, step_of
from radcop_dask.io.stores import open_store
from radcop_dask.io.writing.fingerprint import changed_settings
from radcop_dask.methods.ensembles.settings import EnsembleSettings
from radcop_dask.stats.ensembles.correlation import Correlation
from radcop_dask.stats.ensembles.degrees import Degrees
from radcop_dask.stats.ensembles.persistence import RUNS, temporal_correlation
from radcop_dask.stats.ensembles.relative_errors import RelativeErrors

ENSEMBLE = "ensemble"

_DESCRIPTIONS = {
    "nugget": "share of the noise that a cell has alone",
    "sill": "share of the noise in a spherical term",
    "range": "range of a spherical term",
    "far_nugget": "nugget away from the gauges",
    "far_sill": "sill away from the gauges",
    "far_range": "range away from the gauges",
    "persistence": "share of the noise that is held for a run of steps",
    "temporal_correlation": "correlation of a cell's noise with itself, a lag of steps later",
    "bias": "gauges' total over the radar's",
    "relative_error": "sorted relative errors of the radar without its bias",
    "degrees_of_freedom": "degrees of freedom of the t copula",
    "degrees_of_freedom_interval": "subsampling interval of the degrees of freedom",
}


class NoiseFit(NamedTuple):
    """The conditional method's noise: among the gauges, away from them, and in time."""

    near: Correlation
    far: Correlation
    persistence: tuple[float, ...]

    def labelled(self) -> xr.Dataset:
        """Return the parameters as small variables."""
        lags = np.arange(1, RUNS[-1] + 1)
        in_time = {
            "persistence": ("run", list(self.persistence)),
            "temporal_correlation": ("lag", temporal_correlation(self.persistence, lags)),
        }
        found = _described(_terms(self.near) | _terms(self.far, "far_") | in_time)
        return found.assign_coords(run=RUNS, lag=lags)

    @classmethod
    def read(cls, found: xr.Dataset) -> Self:
        """Undo `labelled`."""
        persistence = tuple(found["persistence"].values.tolist())
        return cls(_correlation(found), _correlation(found, "far_"), persistence)


class ErrorFit(NamedTuple):
    """The paper's generator. Without `degrees`, its copula is the Gaussian one."""

    correlation: Correlation
    errors: RelativeErrors
    degrees: Degrees | None = None

    @property
    def degrees_of_freedom(self) -> float:
        """The estimate, which is infinite for the Gaussian copula."""
        return self.degrees.estimate if self.degrees else np.inf

    def labelled(self) -> xr.Dataset:
        """Return the parameters as small variables."""
        found = _terms(self.correlation)
        found |= {"bias": self.errors.bias, "relative_error": ("error_rank", self.errors.errors)}
        if self.degrees:
            found["degrees_of_freedom"] = self.degrees.estimate
            found["degrees_of_freedom_interval"] = "end", list(self.degrees[1:])
        return _described(found)

    @classmethod
    def read(cls, found: xr.Dataset) -> Self:
        """Undo `labelled`."""
        errors = RelativeErrors(float(found["bias"]), found["relative_error"].values)
        if "degrees_of_freedom" not in found:
            return cls(_correlation(found), errors)
        interval = found["degrees_of_freedom_interval"].values.tolist()
        degrees = Degrees(float(found["degrees_of_freedom"]), *interval)
        return cls(_correlation(found), errors, degrees)


def open_parameters(
    source: xr.Dataset | Location, settings: EnsembleSettings, radar: xr.DataArray
) -> xr.Dataset:
    """Return an earlier ensemble, which must be of this method, wet threshold and step."""
    found = open_store(source, ENSEMBLE) if isinstance(source, str | os.PathLike) else source
    if not (isinstance(found, xr.Dataset) and "nugget" in found and STEP_ATTRIBUTE in found.attrs):
        raise RadcopError(
            "parameters (--parameters) must be an earlier ensemble: the whole dataset, or its store"
        )
    stated = json.loads(found.attrs["radcop_settings"]) | {"step": found.attrs[STEP_ATTRIBUTE]}
    wanted = {
        "method": settings.method,
        "wet_threshold": settings.wet_threshold,
        "step": describe_step(step_of(radar)),
    }
    if changes := changed_settings({name: stated[name] for name in wanted}, wanted):
        raise RadcopError(
            f"the parameters of the earlier ensemble do not serve: {changes}; match it, or fit anew"
        )
    return found


def _terms(correlation: Correlation, prefix: str = "") -> dict[str, Any]:
    nugget, *terms = correlation
    named = {"nugget": nugget, "sill": ("term", terms[::2]), "range": ("term", terms[1::2])}
    return {prefix + name: value for name, value in named.items()}


def _correlation(found: xr.Dataset, prefix: str = "") -> Correlation:
    terms = np.stack([found[f"{prefix}sill"], found[f"{prefix}range"]], axis=1)
    return Correlation(float(found[f"{prefix}nugget"]), *terms.ravel().tolist())


def _described(variables: Mapping[str, Any]) -> xr.Dataset:
    found = xr.Dataset(variables)
    for name in variables:
        units = "km" if name.endswith("range") else "1"
        found[name].attrs.update(long_name=_DESCRIPTIONS[name], units=units)
    return found
