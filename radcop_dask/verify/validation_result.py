"""The result of a validation, which follows from its predictions."""

import json
from dataclasses import dataclass

import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.io.access import Location, local_file, naming_faults, url_of
from radcop_dask.io.steps import describe_period
from radcop_dask.io.stores import check_store
from radcop_dask.summary import Summarised, Summary
from radcop_dask.verify.intervals import difference_table
from radcop_dask.verify.scoring import (
    ALL_STATIONS,
    Sample,
    common_sample,
    judged_names,
    score_table,
)

PREDICTIONS = "predictions"
# An attribute of the predictions: sentences on likely mistakes in how the data were opened.
ADVICE = "radcop_advice"


@dataclass(frozen=True, repr=False)
class Validation(Summarised):
    """What `validate` found.

    Attributes
    ----------
    scores
        One row per method and station, with the station "all" for the pooled row.
    predictions
        On ``(time, station)``: ``observed``, ``raw`` and one variable named after each method and
        reference, with ``<method>_crps`` and ``<method>_pit`` where it gives a distribution. The
        coordinate ``fold`` says which gauges were held out together.
    differences
        Each method's pooled scores less the raw radar's, with 95 % intervals: ``method``,
        ``score``, ``difference``, ``low`` and ``high``. Kendall's tau is left out.
    """

    scores: pd.DataFrame
    predictions: xr.Dataset
    differences: pd.DataFrame

    def _summary(self) -> Summary:
        fold = self.predictions["fold"].to_series()
        facts = {
            "Held out": f"{len(fold):,} gauges, in {fold.nunique()} folds",
            "Period": describe_period(self.predictions),
        }
        return Summary(facts, pooled_scores(self).rename_axis(None))


def judge(predictions: xr.Dataset) -> Validation:
    """Score the predictions at held-out gauges, with the options that they note."""
    rain, sample = _rain_of(predictions), sample_of(predictions)
    settings = json.loads(predictions.attrs["radcop_settings"])
    resampling = {name: settings[name] for name in ("bootstrap", "block_steps", "seed")}
    differences = difference_table(rain, sample, **resampling)
    return Validation(score_table(rain, predictions, sample), predictions, differences)


def open_predictions(location: Location) -> xr.Dataset:
    """Read the file that `radcop validate` wrote."""
    url = url_of(location)
    with (
        naming_faults(url),
        local_file(url) as path,
        xr.open_dataset(path, engine="netcdf4") as stored,
    ):
        check_store(stored.attrs, location)
        if stored.attrs.get("radcop_kind") == PREDICTIONS:
            return stored.load()
    raise RadcopError(f"{location} holds no predictions; name a predictions.nc of validate")


def pooled_scores(validation: Validation) -> pd.DataFrame:
    """Return the rows of all stations together, by method."""
    scores = validation.scores
    return scores[scores["station"] == ALL_STATIONS].drop(columns="station").set_index("method")


def sample_of(predictions: xr.Dataset) -> Sample:
    """Find the pairs that were scored."""
    settings = json.loads(predictions.attrs["radcop_settings"])
    return common_sample(_rain_of(predictions), settings["sample"], settings["wet_threshold"])


def _rain_of(predictions: xr.Dataset) -> xr.Dataset:
    judged = [name for method in predictions.data_vars for name in judged_names(str(method))]
    return predictions.drop_vars(judged, errors="ignore")
