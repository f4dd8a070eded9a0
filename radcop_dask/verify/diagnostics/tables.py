"""The columns of the tables, and how their parts are put together."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from radcop_dask.stats.selection import CRITERIA, information_criterion

OK = "ok"

# Some rows of a table: each column as an array, or as one value for all of them.
Rows = dict[str, Any]
Parts = dict[str, list[Rows]]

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


def assemble(parts: Iterable[Parts]) -> dict[str, pd.DataFrame]:
    """Join the parts into tables, which have all their columns whatever could be computed."""
    frames: dict[str, list[pd.DataFrame]] = {name: [] for name in _COLUMNS}
    for part in parts:
        for name, blocks in part.items():
            frames[name] += [_frame({"status": OK} | rows) for rows in blocks]
    tables = {}
    for name, columns in _COLUMNS.items():
        table = pd.concat(frames[name] or [pd.DataFrame()], ignore_index=True)
        table = table.reindex(columns=[*columns.split(), "status"])
        tables[name] = table.astype({key: kind for key, kind in _TYPES.items() if key in table})
    return tables


def labelled(parts: Parts, **labels: str) -> Parts:
    """Add the same columns to all rows."""
    return {name: [labels | rows for rows in blocks] for name, blocks in parts.items()}


def skipped(tables: Iterable[str], reason: str) -> Parts:
    """Give each of the tables one row that says why there are no others."""
    return {name: [{"status": reason}] for name in tables}


def with_criteria(fits: Iterable[Mapping[str, Any]], n: int, criterion: str) -> Rows:
    """Rank rival fits, each with a `log_likelihood` and a `parameter_count`, and mark the best."""
    table = pd.DataFrame(fits).assign(n=n)
    for name in CRITERIA:
        table[name] = information_criterion(
            name, table["log_likelihood"], table["parameter_count"], table["n"]
        )
    eligible = table[table["status"] == OK] if "status" in table else table
    table["best"] = table.index == eligible[criterion].idxmin()
    return {name: column.to_numpy() for name, column in table.items()}


def _frame(rows: Rows) -> pd.DataFrame:
    is_single = all(map(pd.api.types.is_scalar, rows.values()))
    return pd.DataFrame([rows] if is_single else rows)
