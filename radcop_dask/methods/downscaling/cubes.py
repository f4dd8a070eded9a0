"""`downscale`: fine rain and sub-pixel distributions from a coarse cube, block by block.

The tiles depend on the grid and the factor alone. Each is read with a halo of coarse cells, so its
values are those that the whole map would give.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.chunks import tile_shape
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.sources import origins, with_sources
from radcop_dask.io.steps import step_numbers
from radcop_dask.io.store.fingerprint import digest_of_loaded
from radcop_dask.io.store.opening import describe
from radcop_dask.methods.downscaling.fields import HALO, MARGIN, FieldGenerator, NoiseIndex, Texture
from radcop_dask.methods.downscaling.interpolation import SHIFT_RADIUS
from radcop_dask.methods.downscaling.model import Downscaling, ModelParameters, settings_of
from radcop_dask.methods.downscaling.options import MEMBERS, QUANTILES, SEED
from radcop_dask.methods.downscaling.scales import SubPixel
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.preprocess.geometry import with_crs_of

BLOCK_VALUES = 2048**2  # 16 MiB of float32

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
    seed: int = SEED.default,
) -> xr.Dataset:
    """Make fine rain fields that average back to a coarse cube.

    The result is lazy: its values are computed only when they are written or used.

    Parameters
    ----------
    coarse
        As `open_radar` returns it, with the step and the coarse cell size of `model`.
    model
        From `fit_downscaling` or `Downscaling.open`.
    members
        The number of fields to draw for each step, up to 10,000. By default there is one field,
        which equals member 0 of an ensemble.
    quantiles
        Probabilities, such as [0.5, 0.99]. The result then also holds these quantiles of the fine
        amounts within each coarse cell.
    seed
        Fixes the random numbers. A member does not depend on the chunks, the period or the number
        of members.

    Returns
    -------
    xarray.Dataset
        ``precipitation (time, y, x)`` in mm on the fine grid, with ``member`` in front for an
        ensemble. With `quantiles`, also ``subpixel_quantile (quantile, time, y_coarse, x_coarse)``
        and ``dry_fraction (time, y_coarse, x_coarse)``. A missing coarse cell is missing in all.

    References
    ----------
    van den Berg, M. J., Vandenberghe, S., De Baets, B. and Verhoest, N. E. C. (2011). Copula-based
    downscaling of spatial rainfall: a proof of concept. Hydrology and Earth System Sciences, 15,
    1445-1457. https://doi.org/10.5194/hess-15-1445-2011

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> model = rc.fit_downscaling(archive.radar, factor=4)
    >>> coarse = archive.radar.coarsen(y=4, x=4).mean()
    >>> fine = rc.downscale(coarse, model)["precipitation"]
    >>> coarse.shape, fine.shape
    ((1000, 5, 5), (1000, 20, 20))
    >>> round(float(fine.mean() / coarse.mean()), 3)
    1.0
    """
    MEMBERS.check(members)
    SEED.check(seed)
    levels = list(QUANTILES.sorted_numbers(quantiles))
    parameters, coarse = ModelParameters.of(model), open_radar(coarse)
    grid = parameters.check_cube(coarse, "coarse")
    depths = _rechunk(coarse.data, parameters.factor)
    origin = grid.y.origin, grid.x.origin
    generator = FieldGenerator.of(parameters.scales)
    inputs = _BlockInputs(generator, parameters.texture, int(seed), origin)
    rain = _fine_rain(depths, step_numbers(coarse), members or 1, inputs)

    variables: dict[str, Any] = {"time": coarse["time"].variable}
    for dim, axis in (("y", grid.y), ("x", grid.x)):
        variables[dim] = (dim, axis.refined(parameters.factor), coarse[dim].attrs)
    if members is None:
        variables["precipitation"] = (coarse.dims, rain[0], _RAIN)
    else:
        variables["member"] = (
            "member",
            np.arange(members),
            {"standard_name": "realization", "units": "1"},
        )
        variables["precipitation"] = (("member", *coarse.dims), rain, _RAIN)
    if levels:
        variables |= _distributions(coarse, depths, parameters.scales.subpixel(), levels)
    result = with_crs_of(coarse, xr.Dataset(variables))
    # A transform that the coarse cube brought along would give the wrong cell size.
    reference = result.variables["spatial_ref"]
    reference.attrs = {k: v for k, v in reference.attrs.items() if k != "GeoTransform"}
    settings = {**settings_of(model), "members": members, "quantiles": levels, "seed": seed}
    digest = digest_of_loaded(model.dataset, sorted(map(str, model.dataset.variables)))
    result.attrs = describe("downscaled", settings, model=digest)
    return with_sources(result, origins(coarse, model.dataset))


def _rechunk(coarse: da.Array, factor: int) -> da.Array:
    """Chunk a coarse cube so that each chunk gives at most `BLOCK_VALUES` fine values."""
    rows, columns = tile_shape(coarse.shape[1:], BLOCK_VALUES // factor**2)
    steps = max(BLOCK_VALUES // (rows * columns * factor**2), 1)
    return coarse.rechunk((steps, rows, columns))


class _Span(NamedTuple):
    """A tile's coarse cells along an axis of `size` cells."""

    start: int
    stop: int
    size: int

    def widened(self, cells: int) -> Self:
        """Add cells on both sides, as far as the grid goes."""
        return type(self)(max(self.start - cells, 0), min(self.stop + cells, self.size), self.size)


class _BlockInputs(NamedTuple):
    """All that a block of fine rain needs besides its coarse cells."""

    generator: FieldGenerator
    texture: Texture
    seed: int
    origin: tuple[int, int]


def _fine_rain(coarse: da.Array, steps: Integers, members: int, inputs: _BlockInputs) -> da.Array:
    """Return `(member, time, y, x)` from the result of `_rechunk`."""
    lengths, *tiles = coarse.chunks
    rows, columns = (_spans(sizes) for sizes in tiles)
    with_halo = coarse
    for axis, spans in ((1, rows), (2, columns)):
        windows = (slice(*span.widened(HALO)[:2]) for span in spans)
        windowed = [with_halo[(slice(None),) * axis + (window,)] for window in windows]
        with_halo = da.concatenate([tile.rechunk({axis: -1}) for tile in windowed], axis)
    factor = inputs.generator.factor
    return da.blockwise(
        partial(_fine_block, inputs=inputs),
        "mtyx",
        *(with_halo, "tyx"),
        *(da.arange(members, chunks=1), "m"),
        *(da.from_array(steps, (lengths,)), "t"),
        *(da.from_array(np.array(rows), (1, -1)), "yc"),
        *(da.from_array(np.array(columns), (1, -1)), "xc"),
        adjust_chunks={
            dim: tuple(size * factor for size in sizes)
            for dim, sizes in zip("yx", tiles, strict=True)
        },
        align_arrays=False,
        concatenate=True,
        token="downscale",
        meta=np.empty((0, 0, 0, 0), np.float32),
    )


def _spans(sizes: tuple[int, ...]) -> list[_Span]:
    stops = np.cumsum(sizes).tolist()
    return [_Span(stop - size, stop, stops[-1]) for size, stop in zip(sizes, stops, strict=True)]


def _fine_block(
    coarse: Floats,
    member: Integers,
    steps: Integers,
    y: Integers,
    x: Integers,
    *,
    inputs: _BlockInputs,
) -> Floats:
    """Downscale one member of one tile. `y` and `x` each hold the tile's `_Span`."""
    factor = inputs.generator.factor
    padding, first, kept = [], [], []
    for span, origin in zip((_Span(*y[0]), _Span(*x[0])), inputs.origin, strict=True):
        read, output = span.widened(HALO), span.widened(SHIFT_RADIUS)
        padding.append((MARGIN - output.start + read.start, MARGIN - read.stop + output.stop))
        first.append(origin + output.start)
        kept.append(
            slice((span.start - output.start) * factor, (span.stop - output.start) * factor)
        )
    block = np.empty((1, len(steps), *(side.stop - side.start for side in kept)), np.float32)
    for fine, depths, step in zip(block[0], coarse, steps, strict=True):
        padded = np.pad(depths, padding, constant_values=np.nan)
        index = NoiseIndex(inputs.seed, int(member[0]), int(step), *first)
        fine[:] = inputs.generator.generate(padded, inputs.texture, index)[*kept]
    return block


def _distributions(
    coarse: xr.DataArray, depths: da.Array, subpixel: SubPixel, levels: list[float]
) -> dict[str, Any]:
    """Return the sub-pixel quantiles and the dry fraction, with their coordinates."""
    meta = np.empty((0, 0, 0), np.float32)
    quantiles = [
        depths.map_blocks(partial(_quantile_block, subpixel=subpixel, level=level), meta=meta)
        for level in levels
    ]
    dry = depths.map_blocks(partial(_dry_block, subpixel=subpixel), meta=meta)
    variables = {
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
        variables[f"{dim}_coarse"] = (f"{dim}_coarse", coarse[dim].values, attrs)
    return variables


def _quantile_block(coarse: Floats, subpixel: SubPixel, level: float) -> Floats:
    """Return one quantile of each coarse cell's fine values."""
    quantile = coarse.copy()
    quantile[coarse > 0] = subpixel.quantiles(coarse[coarse > 0], np.array([level]))[:, 0]
    return quantile


def _dry_block(coarse: Floats, subpixel: SubPixel) -> Floats:
    """Return the dry fraction of each coarse cell."""
    return subpixel.dry_fraction(coarse).astype(np.float32)
