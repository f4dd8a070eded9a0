"""The goodness-of-fit tables of one gauge and its cell, which are one task's work.

Each side has tables on its serial dependence and its marginals, and the pair has tables on its
copulas. What cannot be fitted gets one row that gives the reason.
"""

import hashlib
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from radcop_dask.methods.settings import FitSettings
from radcop_dask.methods.theta.copulas import COPULAS
from radcop_dask.methods.theta.goodness import (
    K_LEVELS,
    OrderFit,
    assess_copula,
    assess_marginal,
    autocorrelation,
    empirical_copula,
    fit_arma_orders,
    fit_garch_orders,
    ljung_box,
    marginal_cdf,
    readings,
)
from radcop_dask.methods.theta.likelihood import AUTO, information_criterion
from radcop_dask.methods.theta.marginals import MARGINALS, MarginalParameters, is_constant
from radcop_dask.methods.theta.prefilter import MIN_LENGTH, ArmaGarch, fit_arma_garch
from radcop_dask.methods.theta.ranks import RankedPairs, rank_pairs
from radcop_dask.numerics.arrays import Floats
from radcop_dask.numerics.wet import wet_series
from radcop_dask.options import CRITERION, DIAGNOSIS_PREFILTER, DIAGNOSIS_SEED, REPLICATES

OK = "ok"

# Some rows of a table: each column as an array, or as one value for all of them.
Rows = dict[str, Any]
RowsByTable = dict[str, list[Rows]]

_COLUMNS = {
    "stations": "station lon lat valid_steps gauge_wet radar_wet wet_pairs "
    "gauge_mean gauge_std radar_mean radar_std",
    "filters": "station side n mean ar ma omega alpha beta",
    "autocorrelation": "station side stage series n lag autocorrelation",
    "ljung_box": "station side stage series n lag statistic p_value",
    "orders": "station side model p q n log_likelihood aic bic best",
    "marginals": "station side family n shape location scale log_likelihood aic bic best "
    "ks ks_p_value chi_squared chi_squared_p_value",
    "marginal_cdfs": "station side family amount empirical fitted",
    "copulas": "station family filtered n tau theta degrees_of_freedom log_likelihood aic bic best "
    "cramer_von_mises p_value k_distance",
    "copula_grids": "station family u v empirical_cdf fitted_cdf empirical_density fitted_density",
    "k_functions": "station family w empirical fitted",
    "family_shares": "part family wins fitted candidates share",
}
# Nullable types, so that a row which only gives a reason does not turn a column into floats.
_TYPES = dict.fromkeys(("n", "lag", "p", "q"), "Int64") | {"best": "boolean"}

_SERIAL_TABLES = ("filters", "autocorrelation", "ljung_box", "orders")

_LAGS = np.arange(1, 21)
_TESTED = np.isin(_LAGS, (1, 5, 10, 15, 20))
_PARAMETERS = ("mean", "ar", "ma", "omega", "alpha", "beta")

_MARGINAL_TABLES = ("marginals", "marginal_cdfs")

_CURVE_POINTS = 50

_COPULA_TABLES = ("copulas", "copula_grids", "k_functions")

_GRID = np.arange(1, 11) / 10


@dataclass(frozen=True, kw_only=True)
class DiagnosisSettings(FitSettings):
    """The options of `diagnose`, checked."""

    marginal: str = AUTO
    copula: str = AUTO
    prefilter: str = DIAGNOSIS_PREFILTER.default
    bootstrap: int = REPLICATES.default
    seed: int = DIAGNOSIS_SEED.default
    searches_orders: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        REPLICATES.check(self.bootstrap)
        DIAGNOSIS_SEED.check(self.seed)

    def generator(self, station: str) -> np.random.Generator:
        """Return a station's random numbers, which do not depend on the other stations."""
        digest = hashlib.sha256(station.encode()).digest()
        return np.random.default_rng([self.seed, int.from_bytes(digest)])


def diagnose_station(
    station: str, place: Rows, cell: Floats, record: Floats, settings: DiagnosisSettings
) -> list[RowsByTable]:
    """Return the station's rows of every table but the family shares."""
    rng = settings.generator(station)
    gauge, radar = _Side("gauge", record, settings), _Side("radar", cell, settings)
    groups: list[RowsByTable] = [{"stations": [place | _summarise(gauge, radar)]}]
    groups += [_labelled(_diagnose_side(s, settings, rng), side=s.name) for s in (gauge, radar)]
    groups.append(_diagnose_pair(gauge, radar, settings, rng))
    return [_labelled(group, station=station) for group in groups]


def assemble(groups: Iterable[RowsByTable]) -> dict[str, pd.DataFrame]:
    """Join the rows into tables, which have all their columns whatever could be computed."""
    frames: dict[str, list[pd.DataFrame]] = {name: [] for name in _COLUMNS}
    for group in groups:
        for name, blocks in group.items():
            frames[name] += [_frame({"status": OK} | rows) for rows in blocks]
    tables = {}
    for name, columns in _COLUMNS.items():
        table = pd.concat(frames[name] or [pd.DataFrame()], ignore_index=True)
        table = table.reindex(columns=[*columns.split(), "status"])
        tables[name] = table.astype({key: kind for key, kind in _TYPES.items() if key in table})
    return tables


class _Side:
    """The record of a gauge, or of its cell."""

    def __init__(self, name: str, record: Floats, settings: DiagnosisSettings) -> None:
        self.name, self.record = name, record
        self.wet = wet_series(record[None], settings.wet_threshold)
        self.filter = fit_arma_garch(self.wet.samples)
        self.is_filtered = settings.prefilter != "none" and not self.filter.failed[0]
        residuals = self.wet._replace(values=self.filter.residuals)
        self.to_rank = residuals if self.is_filtered else self.wet

    def reason_to_skip(self, least: int) -> str | None:
        """Say why the wet values cannot be fitted, where at least `least` are needed."""
        if np.isnan(self.record).all():
            return f"no {self.name} data"
        if not len(self.wet.values):
            return f"the {self.name} is never wet"
        if len(self.wet.values) < least:
            return f"fewer than {least} wet {self.name} values"
        if is_constant(self.wet.values):
            return f"the wet {self.name} values are all the same"
        return None


def _summarise(gauge: _Side, radar: _Side) -> Rows:
    common = np.intersect1d(gauge.wet.steps, radar.wet.steps)
    row: Rows = {
        "valid_steps": np.isfinite(gauge.record + radar.record).sum(),
        "gauge_wet": len(gauge.wet.values),
        "radar_wet": len(radar.wet.values),
        "wet_pairs": len(common),
        "status": OK,
    }
    if len(common) < 2:
        reason = gauge.reason_to_skip(1) or radar.reason_to_skip(1)
        return row | {"status": reason or "fewer than 2 wet pairs"}
    for side in (gauge, radar):
        values = side.record[common].astype(np.float64)
        row |= {f"{side.name}_mean": values.mean(), f"{side.name}_std": values.std(ddof=1)}
    return row


def _diagnose_side(
    side: _Side, settings: DiagnosisSettings, rng: np.random.Generator
) -> RowsByTable:
    if side.filter.failed[0]:
        tables = _skipped(_SERIAL_TABLES, side.reason_to_skip(MIN_LENGTH) or "the filter failed")
    else:
        tables = _serial_tables(side.wet.values, side.filter, settings)
    if reason := side.reason_to_skip(settings.min_pairs):
        return tables | _skipped(_MARGINAL_TABLES, reason)
    return tables | _marginal_tables(side.wet.values, settings, rng)


def _diagnose_pair(
    gauge: _Side, radar: _Side, settings: DiagnosisSettings, rng: np.random.Generator
) -> RowsByTable:
    least = settings.min_pairs
    if reason := gauge.reason_to_skip(least) or radar.reason_to_skip(least):
        return _skipped(_COPULA_TABLES, reason)
    (pair,) = rank_pairs(radar.to_rank, gauge.to_rank, np.zeros((1, 1), int), least)
    if pair.counts[0] < least:
        return _skipped(_COPULA_TABLES, f"fewer than {least} wet pairs")
    if np.isnan(pair.tau[0]):
        return _skipped(_COPULA_TABLES, "one side is constant over the wet pairs")
    filtered = " and ".join(side.name for side in (gauge, radar) if side.is_filtered)
    return _labelled(_copula_tables(pair, settings, rng), filtered=filtered or "neither")


def _serial_tables(values: Floats, fitted: ArmaGarch, settings: DiagnosisSettings) -> RowsByTable:
    """Describe a series that the filter has fitted, before and after it."""
    n = len(values)
    parameters = {name: getattr(fitted, name) for name in _PARAMETERS}
    tables: RowsByTable = {name: [] for name in _SERIAL_TABLES}
    tables["filters"].append({"n": n} | parameters)
    if settings.searches_orders:
        tables["orders"] += _search_orders(values, settings.criterion)
    stages = {"before": values, "after": fitted.residuals}
    for stage, (series, power) in itertools.product(stages, (("values", 1), ("squares", 2))):
        labels: Rows = {"stage": stage, "series": series, "n": n}
        tested = stages[stage] ** power
        if is_constant(tested):
            correlations, test = ({"status": f"the {series} are all the same"},) * 2
        else:
            correlations, test = _correlate(tested)
        tables["autocorrelation"].append(labels | correlations)
        tables["ljung_box"].append(labels | test)
    return tables


def _correlate(series: Floats) -> tuple[Rows, Rows]:
    correlations = autocorrelation(series, len(_LAGS))
    statistic, p_value = ljung_box(correlations, len(series))
    return (
        {"lag": _LAGS, "autocorrelation": correlations},
        {"lag": _LAGS[_TESTED], "statistic": statistic[_TESTED], "p_value": p_value[_TESTED]},
    )


def _search_orders(values: Floats, criterion: str) -> list[Rows]:
    """Search the ARMA orders, then the GARCH orders on the errors of the best of those."""

    def compare(model: str, fits: list[OrderFit]) -> Rows:
        rows = [
            fit._asdict() | {"status": OK if fit.converged else "not converged"} for fit in fits
        ]
        return {"model": model} | _with_criteria(rows, len(values), criterion)

    fits, errors = fit_arma_orders(values)
    arma = compare("arma", fits)
    return [arma, compare("garch", fit_garch_orders(errors[arma["best"].argmax()]))]


def _marginal_tables(
    values: Floats, settings: DiagnosisSettings, rng: np.random.Generator
) -> RowsByTable:
    """Fit and test every family on values that are not all the same."""
    amounts, up_to = readings(values)
    # Evenly many of the distinct readings, so that the tail is drawn as well as the bulk.
    shown = np.unique(np.linspace(0, len(amounts) - 1, _CURVE_POINTS).round().astype(int))
    curve: Rows = {"amount": amounts[shown], "empirical": up_to[shown] / len(values)}
    fits, curves = [], []
    for name, family in MARGINALS.items():
        test = assess_marginal(family, values, settings.bootstrap, rng)
        fits.append({"family": name, "parameter_count": family.parameter_count} | test._asdict())
        parameters = MarginalParameters(*np.array([test.shape, test.location, test.scale]))
        fitted = marginal_cdf(family, curve["amount"], parameters)
        curves.append(curve | {"family": name, "fitted": fitted})
    return {
        "marginals": [_with_criteria(fits, len(values), settings.criterion)],
        "marginal_cdfs": curves,
    }


def _copula_tables(
    pair: RankedPairs, settings: DiagnosisSettings, rng: np.random.Generator
) -> RowsByTable:
    """Fit and test every family on a pair that has a tau."""
    u, v = (axis.ravel() for axis in np.meshgrid(_GRID, _GRID, indexing="ij"))
    empirical = _on_grid("empirical", empirical_copula(pair.u, pair.v, _GRID))
    inner = np.minimum(_GRID, 1 - 1e-12)  # The families' formulas hold on the open square.
    fits, grids, k_functions = [], [], []
    for name in COPULAS if settings.copula == AUTO else [settings.copula]:
        family = COPULAS[name]
        test = assess_copula(family, pair, settings.bootstrap, rng)
        labels: Rows = {"family": name, "parameter_count": family.parameter_count}
        fits.append(labels | test._asdict() | {"tau": pair.tau[0], "k_distance": test.k_distance})
        fitted = family.with_freedom(test.degrees_of_freedom)
        cdf = fitted.cdf(inner[:, None], inner, np.array(test.theta))
        grids.append({"family": name, "u": u, "v": v} | empirical | _on_grid("fitted", cdf))
        k_functions.append(
            {"family": name, "w": K_LEVELS, "empirical": test.empirical_k, "fitted": test.fitted_k}
        )
    return {
        "copulas": [_with_criteria(fits, len(pair.u), settings.criterion)],
        "copula_grids": grids,
        "k_functions": k_functions,
    }


def _on_grid(kind: str, cdf: Floats) -> Rows:
    """Return a CDF, and its mean density in the square that ends at each point."""
    mass = np.diff(np.diff(cdf, axis=0, prepend=0), axis=1, prepend=0)
    return {f"{kind}_cdf": cdf.ravel(), f"{kind}_density": np.maximum(mass, 0).ravel() * cdf.size}


def _with_criteria(fits: Iterable[Mapping[str, Any]], n: int, criterion: str) -> Rows:
    """Add AIC and BIC to fits with a `log_likelihood` and `parameter_count`, and mark the best."""
    table = pd.DataFrame(fits).assign(n=n)
    for name in CRITERION.choices:
        table[name] = information_criterion(
            name, table["log_likelihood"], table["parameter_count"], table["n"]
        )
    eligible = table[table["status"] == OK] if "status" in table else table
    table["best"] = table.index == eligible[criterion].idxmin()
    return {name: column.to_numpy() for name, column in table.items()}


def _labelled(tables: RowsByTable, **labels: str) -> RowsByTable:
    """Add the same columns to all rows."""
    return {name: [labels | rows for rows in blocks] for name, blocks in tables.items()}


def _skipped(tables: Iterable[str], reason: str) -> RowsByTable:
    """Give each of the tables one row that says why there are no others."""
    return {name: [{"status": reason}] for name in tables}


def _frame(rows: Rows) -> pd.DataFrame:
    is_single = all(map(pd.api.types.is_scalar, rows.values()))
    return pd.DataFrame([rows] if is_single else rows)
