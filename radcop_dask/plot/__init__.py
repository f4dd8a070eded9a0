"""The report's pictures. Each function draws on the axes `ax`, or on new ones, and returns them."""

from radcop_dask.plot.fields import field, ratio
from radcop_dask.plot.fits import autocorrelation, copula_density, k_plot, marginal_fit
from radcop_dask.plot.skill import calibration, scores
from radcop_dask.plot.theta import max_theta, theta_map, winning_gauge

__all__ = [
    "autocorrelation",
    "calibration",
    "copula_density",
    "field",
    "k_plot",
    "marginal_fit",
    "max_theta",
    "ratio",
    "scores",
    "theta_map",
    "winning_gauge",
]
