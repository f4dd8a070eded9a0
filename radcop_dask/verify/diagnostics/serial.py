"""The tables on the serial dependence of one wet series."""

import itertools

import numpy as np

from radcop_dask.stats.arma_garch import ArmaGarch
from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.marginals.family import is_constant
from radcop_dask.stats.orders import OrderFit, fit_arma_orders, fit_garch_orders
from radcop_dask.stats.serial import autocorrelation, ljung_box
from radcop_dask.verify.diagnostics.settings import DiagnosisSettings
from radcop_dask.verify.diagnostics.tables import OK, Parts, Rows, with_criteria

SERIAL_TABLES = ("filters", "autocorrelation", "ljung_box", "orders")

_LAGS = np.arange(1, 21)
_TESTED = np.isin(_LAGS, (1, 5, 10, 15, 20))
_PARAMETERS = ("mean", "ar", "ma", "omega", "alpha", "beta")


def serial_tables(values: Floats, fitted: ArmaGarch, settings: DiagnosisSettings) -> Parts:
    """Describe a series that the filter has fitted, before and after it."""
    n = len(values)
    parameters = {name: getattr(fitted, name) for name in _PARAMETERS}
    parts: Parts = {name: [] for name in SERIAL_TABLES}
    parts["filters"].append({"n": n} | parameters)
    if settings.searches_orders:
        parts["orders"] += _search_orders(values, settings.criterion)
    stages = {"before": values, "after": fitted.residuals}
    for stage, (series, power) in itertools.product(stages, (("values", 1), ("squares", 2))):
        labels: Rows = {"stage": stage, "series": series, "n": n}
        tested = stages[stage] ** power
        if is_constant(tested):
            correlations, test = ({"status": f"the {series} are all the same"},) * 2
        else:
            correlations, test = _correlate(tested)
        parts["autocorrelation"].append(labels | correlations)
        parts["ljung_box"].append(labels | test)
    return parts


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
        return {"model": model} | with_criteria(rows, len(values), criterion)

    fits, errors = fit_arma_orders(values)
    arma = compare("arma", fits)
    return [arma, compare("garch", fit_garch_orders(errors[arma["best"].argmax()]))]
