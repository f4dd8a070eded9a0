"""Rain fields from the gauges alone, by ordinary kriging."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from pyproj import CRS

from radcop_dask.geostat.kriging import krige_points
from radcop_dask.geostat.variogram import Variogram, fit_variogram
from radcop_dask.io.sources import origins, with_sources
from radcop_dask.io.store.fingerprint import digest_of_loaded
from radcop_dask.io.store.opening import describe
from radcop_dask.methods.cleaning import clean_gauges
from radcop_dask.numerics.arrays import Floats
from radcop_dask.options import KRIGING_NEIGHBOURS, QC
from radcop_dask.preprocess.collocation import Collocation, open_collocated
from radcop_dask.preprocess.geometry import cell_points, crs_of, gauge_points, with_crs_of

_RAIN_ATTRIBUTES = {
    "standard_name": "lwe_thickness_of_precipitation_amount",
    "long_name": "gauge rainfall interpolated by ordinary kriging",
    "units": "mm",
    "cell_methods": "time: sum",
    "ancillary_variables": "standard_deviation",
}
_DEVIATION_ATTRIBUTES = {
    "standard_name": "lwe_thickness_of_precipitation_amount standard_error",
    "long_name": "kriging standard deviation",
    "units": "mm",
}


def krige(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    *,
    neighbours: int = KRIGING_NEIGHBOURS.default,
    qc: bool = QC.default,
) -> xr.Dataset:
    """Interpolate the gauges to the radar's cell centres by ordinary kriging.

    The result is lazy: its values are computed only when they are written or used.

    Parameters
    ----------
    radar, gauges
        As for `fit`. The radar gives the grid, the steps and the chunks; its rain is not read.
    neighbours
        How many of the nearest reporting gauges a cell uses at each step.
    qc
        Leave out the gauge values that fail those tests of quality control that need no radar.

    Returns
    -------
    xarray.Dataset
        ``precipitation (time, y, x)`` and its ``standard_deviation``, in mm, on the common steps.
        Both are missing at a step without any gauge, and the deviation also with only one.

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> kriged = rc.krige(archive.radar, archive.gauges)
    >>> share = float(kriged["precipitation"].sum() / archive.truth.sum())
    >>> print(f"{share:.0%} of the true total")
    101% of the true total
    """
    KRIGING_NEIGHBOURS.check(neighbours)
    QC.check(qc)
    return krige_collocated(open_collocated(radar, gauges), neighbours=neighbours, qc=qc)


def krige_collocated(
    collocation: Collocation, *, neighbours: int = KRIGING_NEIGHBOURS.default, qc: bool
) -> xr.Dataset:
    """Do what `krige` does, on collocated inputs."""
    grid = collocation.radar
    [gauges], removed = (
        clean_gauges([collocation.record], grid, []) if qc else ([collocation.gauges], {})
    )
    points = gauge_points(gauges)
    variogram = fit_variogram(points, gauges.values)
    steps, rows, columns = grid.data.chunks
    fields = da.blockwise(
        partial(_krige_block, crs=crs_of(grid), variogram=variogram, neighbours=neighbours),
        "ftyx",
        *(da.from_array(gauges.values, (steps, -1)), "tg"),
        *(da.from_array(points, -1), "gc"),
        *(da.from_array(grid["y"].values, (rows,)), "y"),
        *(da.from_array(grid["x"].values, (columns,)), "x"),
        new_axes={"f": 2},
        concatenate=True,
        meta=np.empty((0, 0, 0, 0), np.float32),
    )
    variables = {
        "precipitation": (grid.dims, fields[0], _RAIN_ATTRIBUTES),
        "standard_deviation": (grid.dims, fields[1], _DEVIATION_ATTRIBUTES),
    }
    kriged = with_crs_of(grid, xr.Dataset(variables, {d: grid[d].variable for d in grid.dims}))
    settings = {"neighbours": neighbours, "qc": qc, **variogram._asdict()}
    kriged.attrs = (
        describe("kriged", settings, gauges=digest_of_loaded(collocation.record)) | removed
    )
    return with_sources(kriged, origins(grid, gauges))


def _krige_block(
    values: Floats,
    points: Floats,
    y: Floats,
    x: Floats,
    *,
    crs: CRS,
    variogram: Variogram,
    neighbours: int,
) -> Floats:
    cells = cell_points(crs, *np.meshgrid(x, y))
    mean, variance = krige_points(cells, points, values, variogram, neighbours)
    fields = np.stack([np.maximum(mean, 0), np.sqrt(variance)])
    return fields.reshape(2, len(values), len(y), len(x))
