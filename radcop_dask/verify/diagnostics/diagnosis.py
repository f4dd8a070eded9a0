"""Diagnosing an archive: every station as one task, and then the grid."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import dask
import pandas as pd
import xarray as xr

from radcop_dask.engine.progress import Stage, compute
from radcop_dask.methods.settings import FitSettings
from radcop_dask.prepare.alignment import by_station, meet
from radcop_dask.prepare.quality.control import control_and_warn
from radcop_dask.stats.arrays import Floats
from radcop_dask.summary import Summarised, Summary
from radcop_dask.verify.diagnostics.settings import FEWEST_REPLICATES, DiagnosisSettings
from radcop_dask.verify.diagnostics.shares import family_shares
from radcop_dask.verify.diagnostics.station import diagnose_station
from radcop_dask.verify.diagnostics.tables import Parts, Rows, assemble

# A batch's records travel in its graph.
_STATIONS_PER_BATCH = 64
_OF_THE_FIT = ("copula", "criterion", "prefilter", "wet_threshold", "min_pairs")


@dataclass(frozen=True, repr=False)
class Diagnosis(Summarised):
    """What `diagnose` found. Each table has a column ``status``: "ok", or why values are missing.

    Attributes
    ----------
    stations
        Positions, counts, and the means and standard deviations of the wet pairs.
    filters
        The parameters of the ARMA(1,1)-GARCH(1,1) filter.
    autocorrelation, ljung_box
        Of the wet values and their squares, before and after the filter.
    orders
        AIC and BIC of the ARMA and GARCH orders 0 to 3.
    marginals, marginal_cdfs
        Each marginal's fit and tests, and its CDF beside the empirical one.
    copulas, copula_grids, k_functions
        Each copula's fit and tests, and its CDF, density and K-function beside the empirical ones.
    family_shares
        The share of the cells, gauges and pairs that each family wins.
    """

    stations: pd.DataFrame
    filters: pd.DataFrame
    autocorrelation: pd.DataFrame
    ljung_box: pd.DataFrame
    orders: pd.DataFrame
    marginals: pd.DataFrame
    marginal_cdfs: pd.DataFrame
    copulas: pd.DataFrame
    copula_grids: pd.DataFrame
    k_functions: pd.DataFrame
    family_shares: pd.DataFrame

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """All tables, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _summary(self) -> Summary:
        facts = {"Stations": f"{len(self.stations):,}"}
        for part, rows in self.family_shares.groupby("part", sort=False):
            won = rows.dropna(subset="share").itertuples()
            shares = ", ".join(f"{row.family} {row.share:.0%}" for row in won)
            facts[f"Best {part}"] = shares or rows["status"].iloc[0]
        return Summary(facts | {"Tables": ", ".join(self.tables)})


def diagnose(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    *,
    wet_threshold: float = DiagnosisSettings.wet_threshold,
    min_pairs: int = DiagnosisSettings.min_pairs,
    neighbours: int = DiagnosisSettings.neighbours,
    prefilter: str = DiagnosisSettings.prefilter,
    criterion: str = DiagnosisSettings.criterion,
    bootstrap: int = DiagnosisSettings.bootstrap,
    seed: int = DiagnosisSettings.seed,
    qc: bool = DiagnosisSettings.qc,
) -> Diagnosis:
    """Test the filter, the marginals and the copulas on every gauge and its cell.

    Parameters
    ----------
    radar, gauges, wet_threshold, min_pairs, neighbours, qc
        As for `fit`.
    prefilter
        "arma-garch" fits the copulas to the filter's residuals, and "none" to the rain itself.
    criterion
        "aic" or "bic": what picks the best order and the best family.
    bootstrap
        The number of replicates behind each p-value, which is at least ``1 / (bootstrap + 1)``.
    seed
        With a station's id, it fixes that station's replicates.
    """
    settings = DiagnosisSettings(
        wet_threshold=wet_threshold,
        min_pairs=min_pairs,
        neighbours=neighbours,
        prefilter=prefilter,
        criterion=criterion,
        bootstrap=bootstrap,
        seed=seed,
        qc=qc,
    )
    met = meet(radar, gauges).warn_of_outside()
    aligned = control_and_warn(met, met.survey(wet_threshold, qc=qc), wet_threshold, qc=qc).aligned
    parts = _diagnose_stations(aligned.at_gauges, aligned.gauges, settings)
    return Diagnosis(**assemble([*parts, family_shares(aligned.radar, aligned.gauges, settings)]))


def diagnose_briefly(cells: xr.DataArray, gauges: xr.DataArray, fit: FitSettings) -> Diagnosis:
    """Give what pictures of a fit need: its own copula, and neither orders nor shares."""
    own = {name: getattr(fit, name) for name in _OF_THE_FIT}
    settings = DiagnosisSettings(**own, bootstrap=FEWEST_REPLICATES, searches_orders=False)
    parts = [
        part
        for arguments in _records(cells, gauges)
        for part in diagnose_station(*arguments, settings)
    ]
    return Diagnosis(**assemble(parts))


def _records(
    cells: xr.DataArray, gauges: xr.DataArray
) -> Iterator[tuple[str, Rows, Floats, Floats]]:
    labels = (gauges[name].values.tolist() for name in ("station", "lon", "lat"))
    records = by_station(cells), by_station(gauges)
    for station, lon, lat, cell, record in zip(*labels, *records, strict=True):
        yield station, {"lon": lon, "lat": lat}, cell, record


def _diagnose_stations(
    cells: xr.DataArray, gauges: xr.DataArray, settings: DiagnosisSettings
) -> list[Parts]:
    tasks = [dask.delayed(diagnose_station)(*each, settings) for each in _records(cells, gauges)]
    starts = range(0, len(tasks), _STATIONS_PER_BATCH)
    parts: list[Parts] = []
    for index, start in enumerate(starts):
        stage = Stage("Diagnosing stations", index, len(starts))
        for of_station in compute(stage, *tasks[start : start + _STATIONS_PER_BATCH]):
            parts += of_station
    return parts
