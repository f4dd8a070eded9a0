"""Covariates as the user names them: which variable, of what kind, and for which intervals."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io import times
from radcop_dask.io.fields.opening import Field, FieldSource, open_field
from radcop_dask.io.units import find_units
from radcop_dask.methods.options import check_choice

Covariates = FieldSource | Sequence[FieldSource] | Mapping[str, FieldSource]
PerCovariate = str | Sequence[str | None] | None

INFRARED, RAIN, OTHER, STATIC = "infrared", "rain", "other", "static"

_KELVIN = re.compile(r"k|kelvins?|deg(rees?)?[ _]?k", re.IGNORECASE)
_CELSIUS = re.compile(r"(°|deg(rees?)?[ _]?)c(elsius)?|celsius", re.IGNORECASE)
_COLDEST_KELVIN = 100.0
_FREEZING_KELVIN = 273.15


class Covariate(NamedTuple):
    """A field whose stamps, if it has any, were moved to the ends of intervals of its `length`."""

    name: str
    kind: str
    field: Field

    @property
    def lowest(self) -> float:
        """The least value that is not a mark for a missing one."""
        if self.kind == INFRARED:
            is_kelvin = _KELVIN.fullmatch(self.field.units)
            return _COLDEST_KELVIN if is_kelvin else _COLDEST_KELVIN - _FREEZING_KELVIN
        return 0.0 if self.kind == RAIN else -np.inf


def open_covariates(
    sources: Covariates | None, step: pd.Timedelta, **options: PerCovariate
) -> list[Covariate]:
    """Open each covariate, given the gauges' step and the options of `hirain`."""
    named: list[tuple[str | None, Any]] = [] if sources is None else [(None, sources)]
    if isinstance(sources, Mapping) and not isinstance(sources, xr.Dataset):
        named = [(str(name), source) for name, source in sources.items()]
    elif isinstance(sources, list | tuple):
        named = [(None, source) for source in sources]
    columns = [_for_each(key, value, len(named)) for key, value in options.items()]
    covariates: list[Covariate] = []
    for number, ((name, source), *values) in enumerate(zip(named, *columns, strict=True), start=1):
        own = {key.removeprefix("covariate_"): v for key, v in zip(options, values, strict=True)}
        found = _open(source, step, **own)
        is_taken = found.name in [covariate.name for covariate in covariates]
        covariates.append(found._replace(name=name or found.name + f"-{number}" * is_taken))
    return covariates


def _for_each(name: str, value: PerCovariate, count: int) -> list[str | None]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if any(values) and (not count or len(values) not in (1, count)):
        raise RadcopError(
            f"{name} (--{name.replace('_', '-')}) is given {len(values)} times for {count} "
            "covariates; give it once for all, or once for each with 'auto' for the default"
        )
    values = values if len(values) == count else [values[0] if values else None] * count
    return [None if entry in (None, "auto") else str(entry) for entry in values]


def _open(
    source: FieldSource,
    step: pd.Timedelta,
    *,
    kind: str | None,
    variable: str | None,
    label: str | None,
    first_time: str | None,
) -> Covariate:
    times.check_label(label, "covariate")
    if kind is not None:
        check_choice("covariate_kind", kind, (INFRARED, RAIN, OTHER))
    field = open_field(source, variable, label)
    stamps, maps = field.stamps, field.parts[0].maps
    if stamps is None and maps == 1:
        return Covariate(field.name, STATIC, field._replace(label=None))
    if stamps is None:
        stamps = pd.date_range(_read_time(first_time, field.name, maps), periods=maps, freq=step)
    if stamps.has_duplicates:
        twice = stamps[stamps.duplicated()][0]
        raise RadcopError(f"the covariate {field.name} holds the time {twice} twice; remove one")
    # Scans come at slightly uneven times, so no spacing need be the commonest.
    spacings = np.sort(np.diff(stamps.sort_values()))
    length = field.length or (
        pd.Timedelta(spacings[(len(spacings) - 1) // 2]) if spacings.size else step
    )
    if field.label == "start":
        stamps += length
    field = field._replace(stamps=stamps.as_unit("ns"), length=length)
    return Covariate(field.name, kind or _kind_by_units(field), field)


def _read_time(text: str | None, name: str, maps: int) -> pd.Timestamp:
    try:
        return pd.to_datetime(text or "none", format="ISO8601", utc=True).tz_convert(None)
    except ValueError:
        raise RadcopError(
            f"the covariate {name} has {maps} bands without times; if they follow at the gauges' "
            "step, set covariate_first_time (--covariate-first-time) like 1983-01-01T06:00"
        ) from None


def _kind_by_units(field: Field) -> str:
    if _KELVIN.fullmatch(field.units) or _CELSIUS.fullmatch(field.units):
        return INFRARED
    # Metres are more often a height, and m/s a wind.
    if (units := find_units(field.units)) and units.millimetres != 1000:
        return RAIN
    raise RadcopError(
        f"the units {field.units!r} do not tell what the covariate {field.name} is; set "
        f"covariate_kind (--covariate-kind) to {INFRARED}, {RAIN} or {OTHER}"
    )
