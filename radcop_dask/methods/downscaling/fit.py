"""Fitting a downscaling to a fine archive, in one pass and a second look at a few patches."""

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
    Candidates,
    Fields,
    Texture,
    fit_texture,
    noise_scales,
    patch_side,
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
    without_traces,
)
from radcop_dask.methods.theta.copulas import COPULAS
from radcop_dask.numerics.arrays import Floats, Integers


def fit_downscaling(
    fine: xr.DataArray, *, factor: int, copula: str = COPULA.default
) -> Downscaling:
    """Learn from a fine archive how rain lies within cells that are `factor` times as wide.

    Parameters
    ----------
    fine
        As `open_radar` returns it, with the step and the cell size that the result shall have.
        Its place and period are free. Coarse cells with a missing value are left out, and so are
        the last rows and columns where the factor does not divide the grid.
    factor
        Fine cells along a coarse cell's side, from 2 to 128.
    copula
        What links the two scales: "empirical", or one of "gumbel", "frank", "clayton", "gaussian"
        and "student".

    Raises
    ------
    RadcopError
        If the factor is impossible, or fewer than 30 coarse cells are wet.
    """
    check_fit(factor, copula)
    factor = int(factor)
    fine = whole_cells(open_radar(fine), factor)
    cell_km = EvenGrid.of(fine).cell_km
    first_pass = _survey(fine, factor)
    if (wet_cells := int(first_pass.tally.cells.sum())) < LEAST_CELLS:
        raise RadcopError(
            f"the training has {wet_cells} wet and complete cells of {factor} x {factor}, and a "
            f"fit needs {LEAST_CELLS}; train on more rain, or use a smaller ",
            FACTOR,
        )
    scales = Scales.fit(first_pass.tally, factor, copula)
    texture = fit_texture(Fields.of(scales), *_read_patches(fine, first_pass.candidates, factor))
    dataset = ModelParameters(scales, texture, step_of(fine), cell_km).labelled(copula, wet_cells)
    return Downscaling(with_sources(dataset, origins(fine)))


def check_fit(factor: int, copula: str) -> None:
    """Refuse impossible options of `fit_downscaling`."""
    replace(FACTOR, required=True).check(factor)
    COPULA.check(copula, [EMPIRICAL, *COPULAS])


def unfitted(fine: xr.DataArray, factor: int) -> Downscaling:
    """Return a model with the geometry that a fit would have, to check and plan without reading."""
    cell_km = EvenGrid.of(whole_cells(fine, factor)).cell_km
    even = Scales.fit(
        JointHistogram.of(np.ones((factor, factor * LEAST_CELLS)), factor), factor, EMPIRICAL
    )
    texture = Texture(np.zeros(len(noise_scales(factor))), 0.0)
    dataset = ModelParameters(even, texture, step_of(fine), cell_km).labelled(EMPIRICAL, 0)
    return Downscaling(with_sources(dataset, origins(fine)))


class _FirstPass(NamedTuple):
    """What some blocks tell, in a size that does not grow with their number."""

    tally: JointHistogram
    candidates: Candidates

    @classmethod
    def of(cls, block: Floats, steps: Integers, corner: tuple[int, int], factor: int) -> Self:
        block = without_traces(block)
        return cls(JointHistogram.of(block, factor), Candidates.of(block, steps, corner, factor))

    def merged(self, other: Self) -> Self:
        return type(self)(self.tally.merged(other.tally), self.candidates.merged(other.candidates))


def _survey(fine: xr.DataArray, factor: int) -> _FirstPass:
    side = patch_side(factor)
    _, height, width = fine.data.chunksize
    rows, columns = (max(round(length / side), 1) * side for length in (height, width))
    # Blocks of whole patches. Where that widens them, they get shorter.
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
    return reduce(
        _FirstPass.merged, (first_pass for _, surveys in batches for first_pass in surveys)
    )


def _read_patches(fine: xr.DataArray, chosen: Candidates, factor: int) -> tuple[Floats, Floats]:
    """Return the patches, and the same places a step earlier. What the cube lacks is missing."""
    side = patch_side(factor)
    positions = {step: position for position, step in enumerate(step_numbers(fine).tolist())}
    wanted = {
        (earlier, index): fine.data[positions[step - earlier], y : y + side, x : x + side]
        for index, (step, y, x) in enumerate(chosen.places.tolist())
        for earlier in (0, 1)
        if step - earlier in positions
    }
    side = min(side, max(fine.shape[1:]))
    patches = np.full((2, len(chosen.places), side, side), np.nan, np.float32)
    # A copy, since a view would keep its whole block in memory.
    read = compute(Stage("Sampling"), *(patch.map_blocks(np.copy) for patch in wanted.values()))
    for place, patch in zip(wanted, read, strict=True):
        patches[place][: patch.shape[0], : patch.shape[1]] = without_traces(patch)
    return patches[0], patches[1]
