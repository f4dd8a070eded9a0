"""Members on a whole cube. A block is some members at some steps, of whole maps."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple, Self

import dask.array as da
import numpy as np
import xarray as xr
from scipy.ndimage import distance_transform_edt

from radcop_dask.engine.budget import block_values
from radcop_dask.geostat.random_fields import GaussianFields
from radcop_dask.io.steps import step_numbers
from radcop_dask.methods.conditional.cubes import Conditioning
from radcop_dask.methods.ensemble.correlation import Correlation, far_weight, persistent_fields
from radcop_dask.methods.ensemble.fit import EnsembleSettings, ErrorFit, NoiseFit, wet_only
from radcop_dask.methods.ensemble.generators import GridNoise, Perturbation, rain_at_scores
from radcop_dask.methods.theta.lookup import rounded
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.random import generator
from radcop_dask.preprocess.collocation import BEYOND_COORDINATE
from radcop_dask.preprocess.geometry import cell_points, crs_of

# On a small grid, the number of maps sets a task's run time, and not their size.
_MOST_MAPS = 4096


class _Grid(NamedTuple):
    """The size of a map and of its cells, and the gauges' cells, counted row by row.

    Tasks carry only this. Each worker derives the spectra and weight maps from it, and caches them.
    """

    shape: tuple[int, int]
    spacing: tuple[float, float]
    gauges: tuple[int, ...]

    @classmethod
    def of(cls, radar: xr.DataArray, gauges: xr.DataArray) -> Self:
        """Measure the cells in the middle of the grid. Those of a single row count as square."""
        middle = (radar[dim].values[(radar.sizes[dim] - 1) // 2 :][:2] for dim in "xy")
        x, y = np.meshgrid(*middle)
        points = cell_points(crs_of(radar), x, y).reshape(*x.shape, 3)
        down, across = np.linalg.norm([points[-1, 0], points[0, -1]] - points[0, 0], axis=1)
        shape = radar.sizes["y"], radar.sizes["x"]
        if BEYOND_COORDINATE in gauges.coords:
            gauges = gauges.isel(station=gauges[BEYOND_COORDINATE].values == 0)
        cells = np.ravel_multi_index((gauges["row"].values, gauges["column"].values), shape)
        return cls(shape, (float(down or across), float(across or down)), tuple(cells.tolist()))


def in_whole_maps(radar: xr.DataArray) -> xr.DataArray:
    """Rechunk the radar into the whole maps that the functions below expect.

    Call this before any other work, which each batch would otherwise repeat on a long chunk of
    time. Such a chunk is cut into a few equal ones, since the steps of a block reuse their layers
    of noise.
    """
    longest = radar.data.chunksize[0]
    steps = math.ceil(longest / math.ceil(longest / _most_maps(radar)))
    return radar.copy(data=radar.data.rechunk((steps, -1, -1), method="tasks"))


def draw_conditional(
    radar: xr.DataArray, conditioned: Conditioning, fitted: NoiseFit, settings: EnsembleSettings
) -> da.Array:
    """Return members of the conditional method's distributions."""
    assert conditioned.gauges is not None
    grid, spacing = _Grid.of(radar, conditioned.gauges.measured), conditioned.gauges.network.spacing
    draw = partial(_conditional_block, grid, spacing, fitted, settings.seed)
    maps = conditioned.distribution.rechunk((-1, *radar.data.chunks), method="tasks")
    return _members(draw, radar, settings.members, maps, "ptyx")


def draw_perturbed(
    radar: xr.DataArray, gauges: xr.DataArray, fitted: ErrorFit, settings: EnsembleSettings
) -> da.Array:
    """Return members of the paper's generator. The gauges have their `row` and `column`."""
    draw = partial(_perturbed_block, _Grid.of(radar, gauges), fitted, settings)
    rain = da.from_array(gauges.values, (radar.data.chunks[0], -1))
    return _members(draw, radar, settings.members, radar.data, "tyx", rain, "tg")


def repeat_radar(radar: xr.DataArray, members: int) -> da.Array:
    """Return members that all equal the radar, in the blocks of real ones."""
    return _members(_repeated_block, radar, members, radar.data, "tyx")


def _most_maps(radar: xr.DataArray) -> int:
    return int(np.clip(block_values() // math.prod(radar.shape[1:]), 1, _MOST_MAPS))


def _members(
    draw: Callable[..., Floats], radar: xr.DataArray, members: int, *inputs: object
) -> da.Array:
    """Map `draw(members, steps, *blocks)` over `inputs`, given as for `dask.array.blockwise`."""
    steps = radar.data.chunksize[0]
    return da.blockwise(
        draw,
        "mtyx",
        *(da.arange(members, chunks=max(_most_maps(radar) // steps, 1)), "m"),
        *(da.from_array(step_numbers(radar), steps), "t"),
        *inputs,
        concatenate=False,
        meta=np.empty((0, 0, 0, 0), np.float32),
    )


@lru_cache(maxsize=2)
def _fields(grid: _Grid, correlation: Correlation) -> GaussianFields:
    return GaussianFields.of(correlation.__call__, grid.shape, grid.spacing, correlation.long_range)


@lru_cache(maxsize=1)
def _noise(grid: _Grid, correlation: Correlation) -> GridNoise:
    return GridNoise.of(_fields(grid, correlation))


@lru_cache(maxsize=1)
def _near_and_far_weights(grid: _Grid, spacing: float) -> Floats:
    """Return the weights of the near and far noise as `(2, y, x)`. Their squares add up to 1."""
    is_empty = np.ones(grid.shape, bool)
    is_empty.flat[list(grid.gauges)] = False
    km = (
        distance_transform_edt(is_empty, grid.spacing)
        if grid.gauges
        else np.full(grid.shape, np.inf)
    )
    share = far_weight(km, spacing)
    return np.sqrt([1 - share, share], dtype=np.float32)


def _conditional_block(
    grid: _Grid,
    spacing: float,
    fitted: NoiseFit,
    seed: int,
    members: Integers,
    steps: Integers,
    distribution: list[Floats],
) -> Floats:
    location, spread = distribution[0][:2]
    block = np.empty((len(members), *location.shape), np.float32)
    is_uncertain = (spread > 0).any(axis=(1, 2))
    block[:, ~is_uncertain] = rounded(np.maximum(location[~is_uncertain], 0) ** 2)
    drawn, weights = np.flatnonzero(is_uncertain), _near_and_far_weights(grid, spacing)
    for maps, member in zip(block, members, strict=True):
        near, far = (
            persistent_fields(
                _fields(grid, correlation), fitted.persistence, (seed, name, member), steps[drawn]
            )
            for name, correlation in (("near", fitted.near), ("far", fitted.far))
        )
        for step in drawn:
            scores = weights[0] * next(near) + weights[1] * next(far)
            maps[step] = rounded(rain_at_scores(location[step], spread[step], scores))
    return block


def _perturbed_block(
    grid: _Grid,
    fitted: ErrorFit,
    settings: EnsembleSettings,
    members: Integers,
    steps: Integers,
    radar: Floats,
    gauges: list[Floats],
) -> Floats:
    noise, cells = _noise(grid, fitted.correlation), np.array(grid.gauges)
    perturbation = Perturbation(fitted.errors, fitted.degrees_of_freedom, noise)
    block = np.empty((len(members), len(steps), math.prod(grid.shape)), np.float32)
    for at, (step, rain) in enumerate(zip(steps, gauges[0], strict=True)):
        wet = wet_only(radar[at].ravel(), settings.wet_threshold)
        draw = perturbation.of_step(wet, cells, rain)
        for maps, member in zip(block, members, strict=True):
            maps[at] = rounded(draw(generator(settings.seed, "errors", member, step)))
    return block.reshape(len(members), *radar.shape)


def _repeated_block(members: Integers, _: Integers, radar: Floats) -> Floats:
    return np.broadcast_to(radar, (len(members), *radar.shape))
