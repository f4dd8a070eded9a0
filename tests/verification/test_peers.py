"""The benchmarks give wradlib and mergeplg a fair trial. They need the extra `benchmarks`."""

import warnings

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from radcop_dask.geostat.variogram import fit_variogram

with warnings.catch_warnings(action="ignore"):
    pytest.importorskip("wradlib")
    pytest.importorskip("mergeplg")
    from benchmarks import peers

GAUGES, CELLS, STEPS = 12, 3, 200


def kriged(variogram, gauge_km, cell_km, values, drift=None):
    """Solve the textbook system, with `drift` as the pair (at the gauges, in the cells)."""

    def covariance(targets):
        return (1 - variogram.nugget) * np.exp(-cdist(gauge_km, targets) / variogram.scale_km)

    trend, wanted = np.ones((1, GAUGES)), np.ones((1, CELLS))
    if drift is not None:
        trend, wanted = np.vstack([trend, drift[0]]), np.vstack([wanted, drift[1]])
    among = covariance(gauge_km) + variogram.nugget * np.eye(GAUGES)
    system = np.block([[among, trend.T], [trend, np.zeros((len(trend),) * 2)]])
    return values @ np.linalg.solve(system, np.vstack([covariance(cell_km), wanted]))[:GAUGES]


def test_the_fitted_peers_krige_with_the_fitted_variogram_even_where_gauges_coincide():
    random = np.random.default_rng(0)
    gauge_km, cell_km = random.uniform(0, 50, (GAUGES, 2)), random.uniform(0, 50, (CELLS, 2))
    gauge_km[1] = gauge_km[0]
    covariance = 0.8 * np.exp(-cdist(gauge_km, gauge_km) / 15) + 0.2 * np.eye(GAUGES)
    radar, cells = random.uniform(8, 12, (STEPS, GAUGES)), random.uniform(8, 12, CELLS)
    rain = 1.5 * radar + random.multivariate_normal(np.zeros(GAUGES), covariance, STEPS)
    points = np.column_stack([gauge_km, np.zeros(GAUGES)])

    differences = fit_variogram(points, rain - radar)
    additive = cells + kriged(differences, gauge_km, cell_km, rain[0] - radar[0])
    residuals = fit_variogram(points, rain, radar)
    drift = kriged(residuals, gauge_km, cell_km, rain[0], (radar[0], cells))

    made = peers.adjustments(1000 * cell_km, 1000 * gauge_km, rain, radar)
    for name, expected in zip(peers.FITTED, (additive, additive, drift), strict=True):
        np.testing.assert_allclose(made[name](cells, rain[0], radar[0]), expected, rtol=1e-5)
