"""`fit_downscaling`: one pass over a fine archive, and a second read of a few patches.

The pass accumulates the joint histogram of the two scales, and draws a sample of rainy patches. The
sub-pixel distribution is fitted to the histogram, and the rank field to the patches.
"""

from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, Self

import dask
import numpy as np
import xarray as xr

from radcop_dask.engine.batches import plan_batches, run_batches
from radcop_dask.engine.progress import Stage, compute
from radcop_dask.errors import RadcopError
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.sources import origins, with_sources
from radcop_dask.io.steps import step_numbers, step_of
from radcop_dask.methods.downscaling.fields import (
    FieldGenerator,
    Texture,
    fit_texture,
    noise_scales,
)
from radcop_dask.methods.downscaling.model import (
    Downscaling,
    EvenGrid,
    ModelParameters,
    whole_cells,
)
from radcop_dask.methods.downscaling.options import COPULA, FACTOR
from radcop_dask.methods.downscaling.scales import (
    EMPIRICAL,
    LEAST_CELLS,
    JointHistogram,
    Scales,
    coarsen,
    without_traces,
)
from radcop_dask.methods.theta.copulas import COPULAS
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.random import noise_key, uniform_noise

_SAMPLE_CELLS = 600_000  # The fine cells in all sampled patches together.
_LEAST_PATCHES = 4
_PATCH_SIDE = 96
_LEAST_COARSE_SIDE = 5


def fit_downscaling(
    fine: xr.DataArray, *, factor: int, copula: str = COPULA.default
) -> Downscaling:
    """Learn from a fine archive how rain is distributed within coarser cells.

    Parameters
    ----------
    fine
        As `open_radar` returns it, with the step and the cell size that the result shall have.
        It may be of any area and period. Coarse cells with a missing value are left out, and so
        are the last rows and columns where the factor does not divide the grid.
    factor
        The number of fine cells along the side of a coarse cell, from 2 to 128.
    copula
        The copula between the two scales: "empirical", or one of "gumbel", "frank", "clayton",
        "gaussian" and "student".

    Returns
    -------
    Downscaling
        The fitted model, for `downscale`.

    Raises
    ------
    RadcopError
        If the factor is impossible, or fewer than 30 coarse cells are wet.

    References
    ----------
    van den Berg, M. J., Vandenberghe, S., De Baets, B. and Verhoest, N. E. C. (2011). Copula-based
    downscaling of spatial rainfall: a proof of concept. Hydrology and Earth System Sciences, 15,
    1445-1457. https://doi.org/10.5194/hess-15-1445-2011

    Examples
    --------
    Learn how to go from cells of 4 km to the radar's cells of 1 km:

    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> model = rc.fit_downscaling(archive.radar, factor=4)
    >>> coarse = archive.radar.coarsen(y=4, x=4).mean()
    >>> coarse.shape, rc.downscale(coarse, model)["precipitation"].shape
    ((1000, 5, 5), (1000, 20, 20))
    """
    check_fit(factor, copula)
    factor = int(factor)
    fine = whole_cells(open_radar(fine), factor)
    cell_km = EvenGrid.of(fine).cell_km
    first_pass = _run_first_pass(fine, factor)
    if (wet_cells := int(first_pass.histogram.cells.sum())) < LEAST_CELLS:
        raise RadcopError(
            f"the training data have {wet_cells} wet and complete cells of {factor} x {factor} "
            f"fine cells, and a fit needs {LEAST_CELLS}; train on more rain, or use a smaller ",
            FACTOR,
        )
    scales = Scales.fit(first_pass.histogram, factor, copula)
    generator = FieldGenerator.of(scales)
    texture = fit_texture(generator, *_read_patches(fine, first_pass.sample, factor))
    parameters = ModelParameters(scales, texture, step_of(fine), cell_km)
    return Downscaling(with_sources(parameters.to_dataset(copula, wet_cells), origins(fine)))


def check_fit(factor: int, copula: str) -> None:
    """Refuse impossible options of `fit_downscaling`."""
    replace(FACTOR, required=True).check(factor)
    COPULA.check(copula, [EMPIRICAL, *COPULAS])


def unfitted(fine: xr.DataArray, factor: int) -> Downscaling:
    """Return a model with the geometry that a fit would have, to check and plan without reading."""
    cell_km = EvenGrid.of(whole_cells(fine, factor)).cell_km
    uniform = JointHistogram.of(np.ones((factor, factor * LEAST_CELLS)), factor)
    scales = Scales.fit(uniform, factor, EMPIRICAL)
    texture = Texture(np.zeros(len(noise_scales(factor))), 0.0)
    dataset = ModelParameters(scales, texture, step_of(fine), cell_km).to_dataset(EMPIRICAL, 0)
    return Downscaling(with_sources(dataset, origins(fine)))


class _PatchSample(NamedTuple):
    """A weighted random sample of at most `size` rainy patches, the same under any chunks.

    Each patch draws an exponential key whose rate is its number of wet coarse cells. The sample is
    the patches with the smallest keys.
    """

    sort_keys: Floats
    corners: Integers  # (patch, 3): the step number, the first fine row and the first fine column
    size: int

    @classmethod
    def of(cls, fine: Floats, steps: Integers, corner: tuple[int, int], factor: int) -> Self:
        """Sample maps `(step, y, x)`, whose first cell, `corner`, is the corner of a patch."""
        side = _patch_side(factor)
        wet = (coarsen(fine, factor) > 0).astype(np.int32)
        for axis in (1, 2):
            wet = np.add.reduceat(wet, range(0, wet.shape[axis], side // factor), axis)
        rows, columns = (corner[axis] + side * np.arange(wet.shape[axis + 1]) for axis in (0, 1))
        uniform = uniform_noise(noise_key(0, "patches"), steps.astype(np.int64), rows, columns)
        t, y, x = np.nonzero(wet)
        sort_keys = -np.log1p(-uniform[t, y, x].astype(np.float64)) / wet[t, y, x]
        size = max(_SAMPLE_CELLS // side**2, _LEAST_PATCHES)
        return cls._smallest(sort_keys, np.column_stack([steps[t], rows[y], columns[x]]), size)

    def merged(self, other: Self) -> Self:
        """Return the sample of both."""
        sort_keys = np.concatenate([self.sort_keys, other.sort_keys])
        return self._smallest(sort_keys, np.concatenate([self.corners, other.corners]), self.size)

    @classmethod
    def _smallest(cls, sort_keys: Floats, corners: Integers, size: int) -> Self:
        kept = np.lexsort([*corners.T, sort_keys])[:size]
        return cls(sort_keys[kept], corners[kept], size)


class _FirstPass(NamedTuple):
    """The summary of some blocks. Its size does not grow with their number."""

    histogram: JointHistogram
    sample: _PatchSample

    @classmethod
    def of(cls, block: Floats, steps: Integers, corner: tuple[int, int], factor: int) -> Self:
        block = without_traces(block)
        return cls(JointHistogram.of(block, factor), _PatchSample.of(block, steps, corner, factor))

    def merged(self, other: Self) -> Self:
        return type(self)(self.histogram.merged(other.histogram), self.sample.merged(other.sample))


def _run_first_pass(fine: xr.DataArray, factor: int) -> _FirstPass:
    side = _patch_side(factor)
    _, height, width = fine.data.chunksize
    rows, columns = (max(round(length / side), 1) * side for length in (height, width))
    # A block must hold whole patches. Where that makes it much larger, it gets fewer steps.
    area = min(rows, fine.sizes["y"]) * min(columns, fine.sizes["x"])
    longest = max(fine.data.chunksize[0] * height * width // area, 1)
    lengths = fine.data.chunks[0] if area <= 2 * height * width else longest
    values = fine.data.rechunk((lengths, rows, columns))
    steps = np.split(step_numbers(fine), np.cumsum(values.chunks[0])[:-1])
    blocks = values.to_delayed()
    indices = list(np.ndindex(blocks.shape))

    def tasks(batch: range) -> list[Any]:
        return [
            dask.delayed(_FirstPass.of)(blocks[t, y, x], steps[t], (y * rows, x * columns), factor)
            for t, y, x in indices[batch.start : batch.stop]
        ]

    batches = run_batches("Counting", plan_batches(range(len(indices))), tasks)
    return reduce(_FirstPass.merged, (result for _, results in batches for result in results))


def _read_patches(fine: xr.DataArray, sample: _PatchSample, factor: int) -> tuple[Floats, Floats]:
    """Return the patches, and the same ones a step earlier. What the cube lacks is NaN."""
    side = _patch_side(factor)
    positions = {step: position for position, step in enumerate(step_numbers(fine).tolist())}
    lazy = {
        (earlier, index): fine.data[positions[step - earlier], y : y + side, x : x + side]
        for index, (step, y, x) in enumerate(sample.corners.tolist())
        for earlier in (0, 1)
        if step - earlier in positions
    }
    side = min(side, max(fine.shape[1:]))
    patches = np.full((2, len(sample.corners), side, side), np.nan, np.float32)
    # A copy, since a view would keep its whole block in memory.
    read = compute(Stage("Sampling"), *(patch.map_blocks(np.copy) for patch in lazy.values()))
    for key, patch in zip(lazy, read, strict=True):
        patches[key][: patch.shape[0], : patch.shape[1]] = without_traces(patch)
    return patches[0], patches[1]


def _patch_side(factor: int) -> int:
    """Return the side of a patch in fine cells."""
    return max(_PATCH_SIDE // factor, _LEAST_COARSE_SIDE) * factor
