"""The geometry of a coarse grid and of the fine one inside it."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from radcop_dask.errors import RadcopError
from radcop_dask.prepare.geometry import crs_of, in_space, to_lon_lat
from radcop_dask.stats.arrays import Floats

_UNEVENNESS = 0.05  # Allows for Gaussian latitudes, and for axes that were stored in float32.
_SIZE_TOLERANCE = 1.15  # Allows for a projection's scale, which changes from place to place.


class Axis(NamedTuple):
    """Cell centres, and their mean, signed distance."""

    centres: Floats
    spacing: float

    @property
    def origin(self) -> int:
        """The first cell's number, counted from coordinate 0 so that a cut-out keeps it."""
        # Centres tend to lie at whole or half spacings, where rounding would be a toss-up.
        return int(np.floor(self.centres[0] / self.spacing + 0.26))

    def coarsened(self, factor: int) -> Self:
        """Return the axis of cells that are `factor` times as wide."""
        return type(self)(self.centres.reshape(-1, factor).mean(axis=1), self.spacing * factor)

    def refined(self, factor: int) -> Floats:
        """Return the centres of the fine cells."""
        widths = np.gradient(self.centres) if len(self.centres) > 1 else np.array([self.spacing])
        offsets = (np.arange(factor) + 0.5) / factor - 0.5
        return (self.centres[:, None] + widths[:, None] * offsets).ravel()


class EvenGrid(NamedTuple):
    """The axes of a cube whose cells have one size."""

    y: Axis
    x: Axis
    cell_km: float  # The longer side in the grid's middle. In degrees, only that one is constant.

    @classmethod
    def of(cls, cube: xr.DataArray) -> Self:
        """Measure a grid. The cells of a single row or column are taken as square."""
        spacings = {dim: _spacing(cube, dim) for dim in "yx" if cube.sizes[dim] > 1}
        if not spacings:
            raise RadcopError(
                "the grid has a single cell, whose size is unknown; pass a larger area"
            )
        square = abs(next(iter(spacings.values())))
        y, x = (Axis(cube[dim].values.astype(float), spacings.get(dim, square)) for dim in "yx")
        across, down = np.array([[-0.5, 0.5, 0, 0], [0, 0, -0.5, 0.5]])
        sides = x.centres.mean() + across * x.spacing, y.centres.mean() + down * y.spacing
        points = in_space(*to_lon_lat(crs_of(cube), *sides))
        return cls(y, x, float(np.linalg.norm(points[1::2] - points[::2], axis=1).max()))

    def check_size(self, scale: str, fine_km: float, factor: int) -> None:
        """Refuse cells that are not those of a downscaling's "coarse" or "fine" scale."""
        expected = fine_km * (factor if scale == "coarse" else 1)
        if not 1 / _SIZE_TOLERANCE <= self.cell_km / expected <= _SIZE_TOLERANCE:
            cure = (
                "fit one whose factor (--factor) times the training's cell size is the coarse one"
                if scale == "coarse"
                else "compare with fields of the training's cell size"
            )
            raise RadcopError(
                f"the {scale} cube has cells of {self.cell_km:.3g} km, and the downscaling goes "
                f"from {fine_km * factor:.3g} km to {fine_km:.3g} km; {cure}"
            )


def whole_cells(fine: xr.DataArray, factor: int) -> xr.DataArray:
    """Leave out the last rows and columns, where they fill no coarse cell."""
    rows, columns = fine.sizes["y"], fine.sizes["x"]
    if factor > min(rows, columns):
        raise RadcopError(
            f"a coarse cell of {factor} x {factor} does not fit into the {rows} x {columns} fine "
            "cells; use a smaller factor (--factor) or a larger area"
        )
    return fine.isel(y=slice(rows - rows % factor), x=slice(columns - columns % factor))


def _spacing(cube: xr.DataArray, dim: str) -> float:
    steps = np.diff(cube[dim].values.astype(float))
    if np.abs(steps - steps.mean()).max() > _UNEVENNESS * abs(steps.mean()):
        raise RadcopError(
            f"the cells are {np.abs(steps).min():g} to {np.abs(steps).max():g} apart along {dim}; "
            "downscaling needs an even grid, so regrid it first"
        )
    return float(steps.mean())
