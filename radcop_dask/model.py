"""A fitted model: a labelled dataset that can be looked at, saved and opened."""

import json
from dataclasses import fields
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError, listed, unknown_station
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import Location
from radcop_dask.io.steps import STEP_ATTRIBUTE, Intervals, describe_step, parse_step
from radcop_dask.io.store.fingerprint import digest_of_loaded
from radcop_dask.io.store.opening import MODEL_KIND, check_unchanged, open_store
from radcop_dask.io.store.write import write
from radcop_dask.methods.conditional.elevation import FACTOR
from radcop_dask.methods.conditional.fit import VARIABLES as CONDITIONAL_VARIABLES
from radcop_dask.methods.settings import FitSettings
from radcop_dask.methods.theta.layout import VARIABLES
from radcop_dask.options import GAUGES
from radcop_dask.qc.findings import as_table, by_test, read_findings
from radcop_dask.summary import Summarised, Summary

# Attributes that a model has only where they apply. The reading offset is how long after a round
# step the least frequent gauges are read. It and the lead are in seconds.
OUTPUT_STEP_ATTRIBUTE, LEAD_ATTRIBUTE = "radcop_output_step", "radcop_lead_seconds"
READING_OFFSET_ATTRIBUTE = "radcop_reading_offset_seconds"


class Model(Summarised):
    """The theta maps and the conditional method of one grid, from `fit` or `Model.open`.

    With seasons, the theta maps have `season` as their first dimension.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @classmethod
    @with_storage_options
    def open(cls, store: Location) -> Self:
        """Open a saved model. Its maps are read when they are needed.

        Parameters
        ----------
        store
            The path or URL that `fit` or `Model.save` wrote to.

        Examples
        --------
        >>> import radcop_dask as rc
        >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
        >>> rc.fit(archive.radar, archive.gauges).save("model.zarr")
        >>> rc.Model.open("model.zarr").max_theta.shape
        (20, 20)
        """
        return cls(_require_complete(open_store(store, MODEL_KIND, CONDITIONAL_VARIABLES), store))

    @with_storage_options
    def save(self, store: Location, *, overwrite: bool = False) -> None:
        """Write the model as a Zarr store.

        Parameters
        ----------
        store
            A path or URL.
        overwrite
            Replace a store that this package wrote, once the new one is complete.

        Examples
        --------
        >>> import radcop_dask as rc
        >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
        >>> model = rc.fit(archive.radar, archive.gauges)
        >>> model.save("model.zarr")
        >>> rc.verify_store("model.zarr").is_whole
        True
        """
        write(self.dataset, store, overwrite=overwrite)

    @property
    def dataset(self) -> xr.Dataset:
        """All parameters, laid out as in the store."""
        check_unchanged(self._dataset)
        return self._dataset

    @property
    def findings(self) -> pd.DataFrame:
        """What quality control left out of the fit, as in `Check.findings`."""
        return as_table(read_findings(self._dataset))

    @property
    def lead(self) -> pd.Timedelta | None:
        """How long the radar sees rain before it lands; None if its steps were too long to tell."""
        seconds = self._dataset.attrs.get(LEAD_ATTRIBUTE)
        return None if seconds is None else pd.Timedelta(seconds=seconds)

    @property
    def max_theta(self) -> xr.DataArray:
        """The largest theta of each cell, `(y, x)`; NaN where the cell has no copula."""
        settings_of(self).require_one_theta()
        return self._largest(
            require_theta_maps(self.dataset)["theta"], "max_theta", "largest theta of any gauge"
        )

    def theta_map(self, station: str) -> xr.DataArray:
        """Return the copula parameter theta between one gauge and every cell, on ``(y, x)``.

        Theta grows with the dependence between the gauge and the cell. It is NaN where the gauge is
        not among a cell's neighbours, or where the two are too seldom wet together.

        Parameters
        ----------
        station
            The id of the gauge.

        References
        ----------
        Vogl, S., Laux, P., Qiu, W., Mao, G. and Kunstmann, H. (2012). Copula-based assimilation of
        radar and gauge information to derive bias-corrected precipitation fields. Hydrology and
        Earth System Sciences, 16, 2311-2328. https://doi.org/10.5194/hess-16-2311-2012

        Examples
        --------
        >>> import radcop_dask as rc
        >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
        >>> model = rc.fit(archive.radar, archive.gauges)
        >>> theta = model.theta_map("synthetic-001")
        >>> print(f"theta runs from {theta.min():.1f} to {theta.max():.1f}")
        theta runs from 1.1 to 2.4
        """
        stations = list(self._dataset.indexes["station"])
        if (station := str(station)) not in stations:
            raise unknown_station(station, stations, "the model")
        is_station = require_theta_maps(self.dataset)["station_index"] == stations.index(station)
        theta = self._dataset["theta"].where(is_station)
        return self._largest(theta, "theta", f"theta with gauge {station}")

    def _summary(self) -> Summary:
        sizes, attrs, settings = self._dataset.sizes, self._dataset.attrs, settings_of(self)
        maps = f"{settings.marginal} marginals, {settings.copula} copulas"
        maps += f", {sizes.get('neighbour')} gauges for each cell"
        maps += f", {settings.prefilter} prefilter" if settings.prefilter != "none" else ""
        maps += f", seasons {' '.join(settings.seasons)}" if settings.seasons else ""
        findings = ", ".join(f"{count:,} {test}" for test, count, *_ in by_test(self.findings))
        period = "{calibration_start:.16} to {calibration_end:.16} UTC, in steps of {radcop_step}"
        return Summary(
            {
                "Grid": f"{sizes['y']} x {sizes['x']} cells, {sizes['station']:,} gauges",
                "Fitted on": period.format(**attrs),
                "Theta maps": maps if "theta" in self._dataset else "none, for lack of wet pairs",
                "Findings": findings or ("none" if settings.qc else "quality control was off"),
            }
            | {name.capitalize(): fact for name, fact in optional_facts(self).items()}
        )

    @staticmethod
    def _largest(theta: xr.DataArray, name: str, long_name: str) -> xr.DataArray:
        largest = xr.apply_ufunc(
            np.fmax.reduce,
            theta,
            input_core_dims=[["neighbour"]],
            kwargs={"axis": -1},
            dask="parallelized",
            dask_gufunc_kwargs={"allow_rechunk": True},
        )
        return largest.compute().rename(name).assign_attrs(long_name=long_name, units="1")


def require_model(model: object) -> Model:
    """Refuse anything but a model."""
    if not isinstance(model, Model):
        raise RadcopError(f"model is a {type(model).__name__}; pass what fit or Model.open returns")
    return model


def settings_of(model: Model) -> FitSettings:
    """Return the options that a model was fitted with."""
    stored = json.loads(model._dataset.attrs["radcop_settings"])
    if unknown := sorted(stored.keys() - {field.name for field in fields(FitSettings)}):
        raise RadcopError(f"the model has the newer options {listed(unknown)}; upgrade radcop_dask")
    return FitSettings.from_options(**stored)


def step_of_model(model: Model) -> pd.Timedelta:
    """Return the time step that a model was fitted on."""
    return parse_step(model._dataset.attrs[STEP_ATTRIBUTE])


def intervals_of_model(model: Model) -> Intervals:
    """Return the steps that a model was fitted on, and when they end."""
    return Intervals.ending(
        pd.Timestamp(model._dataset.attrs["calibration_end"]), step_of_model(model)
    )


def output_step_of(model: Model) -> str | None:
    """Return the output step that a model was fitted for, if any."""
    return model._dataset.attrs.get(OUTPUT_STEP_ATTRIBUTE)


def optional_facts(model: Model) -> dict[str, str]:
    """Describe what only some models have."""
    facts = {}
    if output_step := output_step_of(model):
        facts["fitted for"] = f"output at steps of {output_step}"
    if model.lead is not None:
        facts["radar's lead"] = describe_step(model.lead) if model.lead else "none"
    if FACTOR in model._dataset:
        change = np.expm1(float(model._dataset["elevation_slope"]) / 10)
        facts["elevation"] = f"{change:+.1%} of rain for 100 m" if change else "no effect"
    return facts


def digest_of_model(model: Model) -> str:
    """Return the digest by which a corrected cube identifies its model."""
    optional = [FACTOR] if FACTOR in model.dataset else []
    return digest_of_loaded(model.dataset, [*CONDITIONAL_VARIABLES, *optional])


def require_theta_maps(dataset: xr.Dataset) -> xr.Dataset:
    """Refuse a model that holds the conditional method alone."""
    if "theta" not in dataset:
        raise RadcopError(
            "the model has no theta maps, since its record had too few wet pairs; correct with ",
            GAUGES,
            " and the conditional method, or fit on a longer record",
        )
    return dataset


def strongest_gauge(model: Model) -> xr.DataArray:
    """Return the position of the station with each cell's largest theta, or -1 without a copula."""
    settings_of(model).require_one_theta()
    maps = require_theta_maps(model.dataset)[["theta", "station_index"]].compute()
    best = maps["theta"].fillna(-np.inf).argmax(["neighbour"])
    return maps["station_index"].isel(best).where(maps["theta"].isel(best).notnull(), -1)


def _require_complete(dataset: xr.Dataset, store: Location) -> xr.Dataset:
    needed = (*(VARIABLES if "theta" in dataset else ()), *CONDITIONAL_VARIABLES)
    if lacking := [name for name in needed if name not in dataset]:
        raise RadcopError(f"{store} lacks {listed(lacking)}; save a model whole, with Model.save")
    return dataset
