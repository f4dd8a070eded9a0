"""Bivariate copulas. A new family is one module and one entry in `COPULAS`."""

from radcop_dask.stats.copulas.clayton import Clayton
from radcop_dask.stats.copulas.family import Copula
from radcop_dask.stats.copulas.frank import Frank
from radcop_dask.stats.copulas.gaussian import Gaussian
from radcop_dask.stats.copulas.gumbel import Gumbel
from radcop_dask.stats.copulas.student import Student

__all__ = ["COPULAS", "Copula"]

COPULAS: dict[str, Copula] = {
    family.name: family for family in (Gumbel(), Frank(), Clayton(), Gaussian(), Student())
}
