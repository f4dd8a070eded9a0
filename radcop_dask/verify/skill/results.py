"""From the tallies to labelled scores."""

from typing import Any

import numpy as np
import xarray as xr

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.categorical import Contingency, best_cut, brier_skill, ratio
from radcop_dask.stats.fractions import fractions_skill
from radcop_dask.stats.lorelogram import lorelogram
from radcop_dask.verify.skill.tallies import CUTS, Scoring, Tallies

_CATEGORICAL = {
    "frequency_bias": Contingency.frequency_bias,
    "pod": Contingency.probability_of_detection,
    "far": Contingency.false_alarm_ratio,
    "log_odds_ratio": Contingency.log_odds_ratio,
    "ets": Contingency.equitable_threat_score,
    "hanssen_kuipers": Contingency.hanssen_kuipers,
}


def scores_of(tallies: Tallies, scoring: Scoring, climatology: Floats | None) -> xr.Dataset:
    """Return every score. The Brier skill is against `climatology`, or else the base rate."""
    cases = tallies.totals[:, 0]
    base_rate, brier, ensemble_brier = ratio(tallies.totals[:, 1:].T, cases)
    climatology = base_rate if climatology is None else climatology
    table, by_cut = (
        Contingency(*np.moveaxis(t, -1, 0)) for t in (tallies.table, tallies.cut_tables)
    )
    cut_brier = ratio(tallies.cut_errors, cases[:, None])
    by_threshold = {
        "n": cases.astype(np.int64),
        "base_rate": base_rate,
        "brier_score": brier,
        "brier_skill": brier_skill(brier, base_rate, climatology),
        "ensemble_brier_score": ensemble_brier,
        "ensemble_brier_skill": brier_skill(ensemble_brier, base_rate, climatology),
        **{name: score(table) for name, score in _CATEGORICAL.items()},
        "best_cut": [
            best_cut(CUTS, *row) for row in zip(cut_brier, by_cut.frequency_bias(), strict=True)
        ],
    }
    variables: dict[str, Any] = {name: ("threshold", row) for name, row in by_threshold.items()}
    variables["cut_brier_score"] = ("threshold", "cut"), cut_brier
    for name, score in _CATEGORICAL.items():
        variables[f"cut_{name}"] = ("threshold", "cut"), score(by_cut)

    pairs = tallies.observed_pairs[:, :3].sum(1)
    filled = pairs.any(0)
    distances = tallies.observed_pairs[:, 3].sum(0)[filled] / pairs.sum(0)[filled]
    by_distance = {
        "lorelogram": lorelogram(tallies.forecast_pairs),
        "observed_lorelogram": lorelogram(tallies.observed_pairs),
        "pairs": pairs.astype(np.int64),
    }
    for name, values in by_distance.items():
        variables[name] = ("threshold", "distance"), values[:, filled]
    coords: dict[str, Any] = {
        "threshold": ("threshold", scoring.thresholds, {"units": "mm"}),
        "cut": CUTS,
        "distance": ("distance", distances, {"units": "km"}),
    }
    if len(scoring.windows):
        coords["window"] = ("window", scoring.windows, {"long_name": "width in cells"})
        variables["fss"] = ("threshold", "window"), fractions_skill(tallies.fractions)
    return xr.Dataset(variables, coords)
