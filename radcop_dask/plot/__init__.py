"""The report's pictures. Each function draws on the axes `ax`, or on new ones, and returns them."""

from radcop_dask.plot.charts import (
    autocorrelation,
    calibration,
    copula_density,
    k_plot,
    marginal_fit,
    scores,
)
from radcop_dask.plot.extremes import detection, event, maxima, quantile_quantile
from radcop_dask.plot.maps import field, max_theta, ratio, theta_map, winning_gauge

__all__ = [
    "autocorrelation",
    "calibration",
    "copula_density",
    "detection",
    "event",
    "field",
    "k_plot",
    "marginal_fit",
    "max_theta",
    "maxima",
    "quantile_quantile",
    "ratio",
    "scores",
    "theta_map",
    "winning_gauge",
]
