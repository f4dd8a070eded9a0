"""The tables on the marginals of one wet series."""

import numpy as np

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.goodness.marginal import assess_marginal, marginal_cdf, readings
from radcop_dask.stats.marginals import MARGINALS, MarginalParameters
from radcop_dask.verify.diagnostics.settings import DiagnosisSettings
from radcop_dask.verify.diagnostics.tables import Parts, Rows, with_criteria

MARGINAL_TABLES = ("marginals", "marginal_cdfs")

_CURVE_POINTS = 50


def marginal_tables(values: Floats, settings: DiagnosisSettings, rng: np.random.Generator) -> Parts:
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
        "marginals": [with_criteria(fits, len(values), settings.criterion)],
        "marginal_cdfs": curves,
    }
