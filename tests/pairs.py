"""Pairs of series, ranked by our kernels and by the references."""

import numpy as np
import pyvinecopulib as pv
from scipy import stats

from radcop_dask.methods.theta.ranks import rank_pairs
from radcop_dask.numerics.wet import wet_series

SCIPY_MARGINALS = {
    "weibull": lambda shape, location, scale: stats.weibull_min(shape, location, scale),
    "gamma": lambda shape, location, scale: stats.gamma(shape, location, scale),
    "exponential": lambda _, location, scale: stats.expon(location, scale),
    "normal": lambda _, location, scale: stats.norm(location, scale),
}


def ranked(x, y, threshold=0.1, min_pairs=2):
    series = (wet_series(np.array([side], np.float32), threshold) for side in (x, y))
    return next(rank_pairs(*series, np.zeros((1, 1), int), min_pairs))


def pseudo_observations(x, y):
    return np.asfortranarray(np.column_stack([stats.rankdata(x), stats.rankdata(y)]) / (len(x) + 1))


def bicop(name, *parameters):
    given = {"parameters": np.array(parameters, float)[:, None]} if parameters else {}
    return pv.Bicop(family=getattr(pv.families, name), **given)


def reference_theta(name, x, y):
    copula = bicop(name)
    copula.fit(pseudo_observations(x, y))
    return copula.parameters[0, 0]
