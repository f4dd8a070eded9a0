"""The tables on the copula of one gauge and its cell."""

import numpy as np

from radcop_dask.stats.arrays import Floats
from radcop_dask.stats.copulas import COPULAS
from radcop_dask.stats.goodness.copula import K_LEVELS, assess_copula, empirical_copula
from radcop_dask.stats.ranks import RankedPairs
from radcop_dask.stats.selection import AUTO
from radcop_dask.verify.diagnostics.settings import DiagnosisSettings
from radcop_dask.verify.diagnostics.tables import Parts, Rows, with_criteria

COPULA_TABLES = ("copulas", "copula_grids", "k_functions")

_GRID = np.arange(1, 11) / 10


def copula_tables(
    pair: RankedPairs, settings: DiagnosisSettings, rng: np.random.Generator
) -> Parts:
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
        "copulas": [with_criteria(fits, len(pair.u), settings.criterion)],
        "copula_grids": grids,
        "k_functions": k_functions,
    }


def _on_grid(kind: str, cdf: Floats) -> Rows:
    """Return a CDF, and its mean density in the square that ends at each point."""
    mass = np.diff(np.diff(cdf, axis=0, prepend=0), axis=1, prepend=0)
    return {f"{kind}_cdf": cdf.ravel(), f"{kind}_density": np.maximum(mass, 0).ravel() * cdf.size}
