"""Distributions of wet amounts. A new family is one module and one entry in `MARGINALS`."""

from radcop_dask.stats.marginals.exponential import Exponential
from radcop_dask.stats.marginals.family import Marginal, MarginalParameters
from radcop_dask.stats.marginals.gamma import Gamma
from radcop_dask.stats.marginals.normal import Normal
from radcop_dask.stats.marginals.weibull import Weibull

__all__ = ["MARGINALS", "Marginal", "MarginalParameters"]

MARGINALS: dict[str, Marginal] = {
    family.name: family for family in (Weibull(), Gamma(), Exponential(), Normal())
}
