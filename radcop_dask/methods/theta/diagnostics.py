"""`diagnose`: how well the statistical model suits an archive, at every gauge and over the grid."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.array.core import slices_from_chunks

from radcop_dask.engine.chunks import tile_shape
from radcop_dask.engine.progress import Stage, compute
from radcop_dask.methods.settings import FitSettings
from radcop_dask.methods.theta.copulas import COPULAS, Copula, fit_copulas
from radcop_dask.methods.theta.diagnostic_tables import (
    DiagnosisSettings,
    Rows,
    RowsByTable,
    assemble,
    diagnose_station,
)
from radcop_dask.methods.theta.fit import fit_series
from radcop_dask.methods.theta.likelihood import NO_FAMILY
from radcop_dask.methods.theta.marginals import MARGINALS, Marginal
from radcop_dask.methods.theta.ranks import rank_pairs
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.wet import WetSeries
from radcop_dask.options import (
    DIAGNOSIS_CRITERION,
    DIAGNOSIS_PREFILTER,
    DIAGNOSIS_SEED,
    MIN_PAIRS,
    NEIGHBOURS,
    QC,
    REPLICATES,
    WET_THRESHOLD,
)
from radcop_dask.preprocess.collocation import by_station, open_collocated
from radcop_dask.preprocess.geometry import crs_of, nearest_gauges, to_lon_lat
from radcop_dask.qc.control import run_quality_control
from radcop_dask.summary import Summarised, Summary

# Batches are small, since the stations' series are embedded in the graph.
_STATIONS_PER_BATCH = 64
_SETTINGS_FROM_FIT = ("copula", "criterion", "prefilter", "wet_threshold", "min_pairs")

MOST_CELLS = 2500
_CELLS_PER_TASK = 100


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
        The autocorrelation of the wet values and of their squares, before and after the filter, and
        the Ljung-Box test of whether it is zero.
    orders
        Akaike's and the Bayesian information criterion (AIC and BIC) for filters of orders 0 to 3.
    marginals, marginal_cdfs
        Each marginal's fit and tests, and its distribution function beside the empirical one.
    copulas, copula_grids, k_functions
        Each copula's fit and tests, and its distribution function, density and Kendall function
        beside the empirical ones.
    family_shares
        The share of the cells, gauges and pairs for which each family fits best.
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
    wet_threshold: float = WET_THRESHOLD.default,
    min_pairs: int = MIN_PAIRS.default,
    neighbours: int = NEIGHBOURS.default,
    prefilter: str = DIAGNOSIS_PREFILTER.default,
    criterion: str = DIAGNOSIS_CRITERION.default,
    bootstrap: int = REPLICATES.default,
    seed: int = DIAGNOSIS_SEED.default,
    qc: bool = QC.default,
) -> Diagnosis:
    """Test how well the prefilter, the marginals and the copulas fit each gauge and its cell.

    Parameters
    ----------
    radar, gauges, wet_threshold, min_pairs, neighbours, qc
        As for `fit`.
    prefilter
        "arma-garch" fits the copulas to the filter's residuals, and "none" to the rain itself.
    criterion
        The information criterion that picks the best filter order and the best family: "aic" for
        Akaike's, or "bic" for the Bayesian one.
    bootstrap
        The number of simulated samples behind each p-value. The smallest possible p-value is
        ``1 / (bootstrap + 1)``.
    seed
        Fixes the random numbers. A station's samples depend only on the seed and on its id.

    Returns
    -------
    Diagnosis
        Tables of the fits and their tests.

    References
    ----------
    Vogl, S., Laux, P., Qiu, W., Mao, G. and Kunstmann, H. (2012). Copula-based assimilation of
    radar and gauge information to derive bias-corrected precipitation fields. Hydrology and Earth
    System Sciences, 16, 2311-2328. https://doi.org/10.5194/hess-16-2311-2012

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> diagnosis = rc.diagnose(archive.radar, archive.gauges[:, :2], bootstrap=19)
    >>> diagnosis.copulas.query("best")[["station", "family"]]
             station    family
    3  synthetic-001  gaussian
    6  synthetic-002     frank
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
    aligned = run_quality_control(open_collocated(radar, gauges), wet_threshold, qc=qc).aligned
    rows = _diagnose_stations(aligned.radar_at_gauges, aligned.gauges, settings)
    return Diagnosis(**assemble([*rows, _family_shares(aligned.radar, aligned.gauges, settings)]))


def diagnose_briefly(cells: xr.DataArray, gauges: xr.DataArray, fit: FitSettings) -> Diagnosis:
    """Diagnose for the plots of a fit: only its own copula, and no orders or family shares."""
    own = {name: getattr(fit, name) for name in _SETTINGS_FROM_FIT}
    settings = DiagnosisSettings(**own, bootstrap=int(REPLICATES.limits[0]), searches_orders=False)
    groups = [
        group
        for arguments in _records(cells, gauges)
        for group in diagnose_station(*arguments, settings)
    ]
    return Diagnosis(**assemble(groups))


def _records(
    cells: xr.DataArray, gauges: xr.DataArray
) -> Iterator[tuple[str, Rows, Floats, Floats]]:
    labels = (gauges[name].values.tolist() for name in ("station", "lon", "lat"))
    records = by_station(cells), by_station(gauges)
    for station, lon, lat, cell, record in zip(*labels, *records, strict=True):
        yield station, {"lon": lon, "lat": lat}, cell, record


def _diagnose_stations(
    cells: xr.DataArray, gauges: xr.DataArray, settings: DiagnosisSettings
) -> list[RowsByTable]:
    tasks = [dask.delayed(diagnose_station)(*each, settings) for each in _records(cells, gauges)]
    starts = range(0, len(tasks), _STATIONS_PER_BATCH)
    groups: list[RowsByTable] = []
    for index, start in enumerate(starts):
        stage = Stage("Diagnosing stations", index, len(starts))
        for of_station in compute(stage, *tasks[start : start + _STATIONS_PER_BATCH]):
            groups += of_station
    return groups


def _family_shares(
    radar: xr.DataArray, gauges: xr.DataArray, settings: DiagnosisSettings
) -> RowsByTable:
    """Count the families that `fit` chooses with "auto", on an even sample of the grid."""
    records = by_station(gauges)
    gauge_codes = fit_series(records, settings)[0].family
    usable = gauge_codes != NO_FAMILY
    _, gauge_values = fit_series(records[usable], settings)
    positions = gauges["lon"].values[usable], gauges["lat"].values[usable]
    shared = dask.delayed((gauge_values, positions), traverse=False)

    sample = _thinned(radar)
    centres = np.stack(
        to_lon_lat(crs_of(radar), *np.meshgrid(sample["x"].values, sample["y"].values))
    )
    tile = tile_shape((sample.sizes["y"], sample.sizes["x"]), _CELLS_PER_TASK)
    series = sample.data.rechunk((-1, *tile), method="tasks")
    blocks = zip(series.to_delayed().ravel(), slices_from_chunks(series.chunks), strict=True)
    tasks = [
        dask.delayed(_choose_families)(block, centres[:, rows, columns], shared, settings)
        for block, (_, rows, columns) in blocks
    ]
    radar_codes, copula_codes = zip(*compute(Stage("Choosing families"), *tasks), strict=True)
    return {
        "family_shares": [
            _count("radar marginal", np.concatenate(radar_codes), MARGINALS),
            _count("gauge marginal", gauge_codes, MARGINALS),
            _count("copula", np.concatenate(copula_codes), COPULAS),
        ]
    }


def _thinned(radar: xr.DataArray) -> xr.DataArray:
    """Keep every so many rows and columns, as densely as `MOST_CELLS` allows."""
    stride = 1
    while radar[0, ::stride, ::stride].size > MOST_CELLS:
        stride += 1
    return radar[:, ::stride, ::stride]


def _choose_families(
    tile: Floats,
    centres: Floats,
    gauges: tuple[WetSeries, tuple[Floats, Floats]],
    settings: DiagnosisSettings,
) -> tuple[Integers, Integers]:
    """Return the family of each cell's marginal, and of its copulas with the nearest gauges."""
    gauge_values, positions = gauges
    marginals, cell_values = fit_series(tile.reshape(len(tile), -1).T, settings)
    if not len(gauge_values.counts):
        return marginals.family, np.empty(0, int)
    lon, lat = centres.reshape(2, -1)
    nearest, _ = nearest_gauges(lon, lat, *positions, settings.neighbours)
    # `fit_cells` would go on to fit the volumes, which no choice depends on.
    batches = rank_pairs(cell_values, gauge_values, nearest, settings.min_pairs)
    choices = settings.copula, settings.estimation, settings.criterion
    return marginals.family, np.concatenate([fit_copulas(pairs, *choices)[0] for pairs in batches])


def _count(part: str, codes: Integers, families: Mapping[str, Marginal | Copula]) -> Rows:
    wins = np.array([np.sum(codes == family.code) for family in families.values()])
    rows: Rows = {"part": part, "family": list(families), "wins": wins}
    rows |= {"fitted": wins.sum(), "candidates": len(codes)}
    return rows | (
        {"share": wins / wins.sum()} if wins.any() else {"status": "none could be fitted"}
    )
