"""Fine rain and sub-pixel distributions from a coarse cube."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.sources import origins, remember
from radcop_dask.io.steps import step_numbers
from radcop_dask.io.stores import describe
from radcop_dask.io.writing.fingerprint import digest_of_loaded
from radcop_dask.methods.downscaling import blocks
from radcop_dask.methods.downscaling.model import Downscaling, Parts, settings_of
from radcop_dask.methods.downscaling.options import check_draws
from radcop_dask.methods.options import sorted_quantiles
from radcop_dask.prepare.geometry import with_crs_of
from radcop_dask.stats.downscaling.fields import Fields
from radcop_dask.stats.downscaling.subpixel import SubPixel

_COARSE_DIMS = ("time", "y_coarse", "x_coarse")
_RAIN = {
    "standard_name": "lwe_thickness_of_precipitation_amount",
    "long_name": "downscaled rainfall",
    "units": "mm",
    "cell_methods": "time: sum",
}
_QUANTILE = {"long_name": "quantile of the fine depths within a coarse cell", "units": "mm"}
_DRY = {"long_name": "share of a coarse cell that is dry", "units": "1"}


def downscale(
    coarse: xr.DataArray,
    model: Downscaling,
    *,
    members: int | None = None,
    quantiles: Iterable[float] | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Make fine rain fields that average back to a coarse cube, lazily.

    Parameters
    ----------
    coarse
        As `open_radar` returns it, with the step and the coarse cell size of `model`.
    model
        From `fit_downscaling` or `Downscaling.open`.
    members
        The size of an ensemble, up to 10,000. Without it there is one field, which is member 0.
    quantiles
        Probabilities, such as [0.5, 0.99], at which to give each coarse cell's distribution.
    seed
        Chooses the fields. A member is the same under any chunks, period and member count.

    Returns
    -------
    xarray.Dataset
        ``precipitation (time, y, x)`` in mm on the fine grid, with ``member`` in front for an
        ensemble. With `quantiles`, also ``subpixel_quantile (quantile, time, y_coarse, x_coarse)``
        and ``dry_fraction (time, y_coarse, x_coarse)``. A missing coarse cell is missing in all.
    """
    check_draws(members, seed)
    levels = list(sorted_quantiles(quantiles))
    parts, coarse = Parts.of(model), open_radar(coarse)
    grid = parts.check_cube(coarse, "coarse")
    depths = blocks.in_blocks(coarse.data, parts.factor)
    origin = grid.y.origin, grid.x.origin
    maker = blocks.Maker(Fields.of(parts.scales), parts.texture, int(seed), origin)
    rain = blocks.fine_rain(depths, step_numbers(coarse), members or 1, maker)

    labelled: dict[str, Any] = {"time": coarse["time"].variable}
    for dim, axis in (("y", grid.y), ("x", grid.x)):
        labelled[dim] = (dim, axis.refined(parts.factor), coarse[dim].attrs)
    if members is None:
        labelled["precipitation"] = (coarse.dims, rain[0], _RAIN)
    else:
        labelled["member"] = ("member", np.arange(members), {"standard_name": "realization"})
        labelled["precipitation"] = (("member", *coarse.dims), rain, _RAIN)
    if levels:
        labelled |= _distributions(coarse, depths, parts.scales.subpixel(), levels)
    result = with_crs_of(coarse, xr.Dataset(labelled))
    # A transform that the coarse cube brought along would give the wrong cell size.
    reference = result.variables["spatial_ref"]
    reference.attrs = {k: v for k, v in reference.attrs.items() if k != "GeoTransform"}
    settings = {**settings_of(model), "members": members, "quantiles": levels, "seed": seed}
    digest = digest_of_loaded(model.dataset, sorted(map(str, model.dataset.variables)))
    result.attrs = describe("downscaled", settings, model=digest)
    return remember(result, origins(coarse, model.dataset))


def _distributions(
    coarse: xr.DataArray, depths: da.Array, subpixel: SubPixel, levels: list[float]
) -> dict[str, Any]:
    meta = np.empty((0, 0, 0), np.float32)
    quantiles = [
        depths.map_blocks(partial(blocks.quantile_block, subpixel=subpixel, level=level), meta=meta)
        for level in levels
    ]
    dry = depths.map_blocks(partial(blocks.dry_block, subpixel=subpixel), meta=meta)
    labelled = {
        "quantile": ("quantile", levels, {"units": "1"}),
        "subpixel_quantile": (("quantile", *_COARSE_DIMS), da.stack(quantiles), _QUANTILE),
        "dry_fraction": (_COARSE_DIMS, dry, _DRY),
    }
    for dim in "yx":
        # With `axis` or `standard_name`, readers would find two grids to choose from.
        attrs = {
            "long_name": f"{dim} of the coarse cells",
            "units": coarse[dim].attrs.get("units", ""),
        }
        labelled[f"{dim}_coarse"] = (f"{dim}_coarse", coarse[dim].values, attrs)
    return labelled
