"""A fitted downscaling, its stored layout, and the coarse and fine grids that it applies to."""

import json
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.errors import RadcopError, listed
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import Location
from radcop_dask.io.steps import STEP_ATTRIBUTE, describe_step, parse_step, step_of
from radcop_dask.io.store.opening import DOWNSCALING_KIND, describe, open_store
from radcop_dask.io.store.write import write
from radcop_dask.methods.downscaling.fields import Texture, noise_scales
from radcop_dask.methods.downscaling.options import FACTOR
from radcop_dask.methods.downscaling.scales import PROBABILITIES, Marginals, Scales
from radcop_dask.numerics.arrays import Floats
from radcop_dask.options import STEP
from radcop_dask.preprocess.geometry import crs_of, in_space, to_lon_lat
from radcop_dask.summary import Summarised, Summary

_SPACING_TOLERANCE = (
    0.05  # Allows for Gaussian latitudes, and for axes that were stored in float32.
)
_SIZE_TOLERANCE = 1.15  # Allows for a projection's scale, which changes from place to place.

_MAY_BE_MISSING = ("theta", "degrees_of_freedom")
_VARIABLES = {
    "gamma_shape": ((), "1", "shape of the wet depths at both scales"),
    "gamma_scale": ((), "mm", "scale of the wet coarse depths"),
    "scaling_exponent": ((), "1", "H: the fine scale is factor**-H times the coarse one"),
    "dry_rate": ((), "mm-1", "a: the dry fraction of a coarse cell is exp(a * depth)"),
    "copula": (
        ("depth", "probability"),
        "1",
        "log(1 - u) of the fine rank u, given the rank of the coarse depth",
    ),
    "theta": ((), "1", "parameter of a parametric copula"),
    "degrees_of_freedom": ((), "1", "degrees of freedom of a Student-t copula"),
    "noise_weight": (("noise_scale",), "1", "standard deviation of each part of the rank field"),
    "noise_persistence": ((), "1", "correlation of the smooth parts from step to step"),
    "detection_limit": ((), "mm", "fine depth at which rain sets in"),
    "cell_size": ((), "km", "longer side of a fine cell"),
    "wet_cells": ((), "1", "wet coarse cells in the training"),
}


class Downscaling(Summarised):
    """How fine rain lies within coarse cells, from `fit_downscaling` or `Downscaling.open`.

    It holds for one step, cell size and factor, and is tied to no place or period.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @classmethod
    @with_storage_options
    def open(cls, store: Location) -> Self:
        """Open a saved downscaling.

        Parameters
        ----------
        store
            The path or URL that `Downscaling.save` wrote to.

        Examples
        --------
        >>> import radcop_dask as rc
        >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
        >>> rc.fit_downscaling(archive.radar, factor=4).save("downscaling.zarr")
        >>> model = rc.Downscaling.open("downscaling.zarr")
        >>> coarse = archive.radar.coarsen(y=4, x=4).mean()
        >>> rc.downscale(coarse, model)["precipitation"].shape
        (1000, 20, 20)
        """
        dataset = open_store(store, DOWNSCALING_KIND)
        if unusable := [name for name in _VARIABLES if not _is_usable(dataset, name)]:
            raise RadcopError(
                f"{store} lacks values of {listed(unusable)}; save it whole, with Downscaling.save"
            )
        return cls(dataset)

    @with_storage_options
    def save(self, store: Location, *, overwrite: bool = False) -> None:
        """Write the model as a Zarr store.

        Parameters
        ----------
        store
            A path or URL.
        overwrite
            Replace a store that this package wrote, once the new one is complete.

        Examples
        --------
        >>> import radcop_dask as rc
        >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
        >>> rc.fit_downscaling(archive.radar, factor=4).save("downscaling.zarr")
        >>> rc.verify_store("downscaling.zarr").is_whole
        True
        """
        write(self._dataset, store, overwrite=overwrite)

    @property
    def dataset(self) -> xr.Dataset:
        """All parameters, laid out as in the store."""
        return self._dataset

    def _summary(self) -> Summary:
        return Summary(self._facts())

    def _facts(self) -> dict[str, str]:
        scales, texture, step, cell_km = ModelParameters.of(self)
        shape, scale, exponent, factor = scales.marginals
        copula = str(settings_of(self)["copula"])
        if not np.isnan(scales.theta):
            copula += f", theta {scales.theta:.3g}"
        if not np.isnan(scales.degrees_of_freedom):
            copula += f", {scales.degrees_of_freedom:g} degrees of freedom"
        return {
            "Cells": f"{cell_km * factor:.3g} km to {cell_km:.3g} km (factor {factor})",
            "Fitted on": f"{int(self._dataset['wet_cells']):,} wet coarse cells, "
            f"in steps of {describe_step(step)}",
            "Marginals": f"gamma, shape {shape:.3g}, scale {scale:.3g} mm, H = {exponent:.2f}",
            "Copula": copula,
            "Dry fraction": f"exp({scales.dry_rate:.3g} x depth in mm)",
            "Fine detail": f"correlation {texture.persistence:.2f} from step to step, "
            f"detection limit {texture.detection_limit:.3g} mm",
        }


def settings_of(model: Downscaling) -> dict[str, int | str]:
    """Return the options that a model was fitted with."""
    return json.loads(model.dataset.attrs["radcop_settings"])


def _is_usable(dataset: xr.Dataset, name: str) -> bool:
    return name in dataset and (name in _MAY_BE_MISSING or bool(np.isfinite(dataset[name]).all()))


class ModelParameters(NamedTuple):
    """A model's parameters as plain numbers and arrays, for the numerical code."""

    scales: Scales
    texture: Texture
    step: pd.Timedelta
    cell_km: float

    @classmethod
    def of(cls, model: Downscaling) -> Self:
        """Read a model."""
        if not isinstance(model, Downscaling):
            raise RadcopError(
                f"model is a {type(model).__name__}; pass what fit_downscaling or "
                "Downscaling.open returns"
            )
        dataset = model.dataset
        number = {name: float(value) for name, value in dataset.items() if not value.ndim}
        gamma = number["gamma_shape"], number["gamma_scale"], number["scaling_exponent"]
        scales = Scales(
            Marginals(*gamma, int(settings_of(model)["factor"])),
            number["dry_rate"],
            dataset["depth"].values,
            dataset["copula"].values,
            number["theta"],
            number["degrees_of_freedom"],
        )
        texture = Texture(
            dataset["noise_weight"].values, number["noise_persistence"], number["detection_limit"]
        )
        return cls(scales, texture, parse_step(dataset.attrs[STEP_ATTRIBUTE]), number["cell_size"])

    @property
    def factor(self) -> int:
        """Fine cells along a coarse cell's side."""
        return self.scales.marginals.factor

    def to_dataset(self, copula: str, wet_cells: int) -> xr.Dataset:
        """Lay the parameters out as in the store."""
        scales, marginals = self.scales, self.scales.marginals
        values = {
            "gamma_shape": marginals.shape,
            "gamma_scale": marginals.coarse_scale,
            "scaling_exponent": marginals.exponent,
            "dry_rate": scales.dry_rate,
            "copula": scales.slices,
            "theta": scales.theta,
            "degrees_of_freedom": scales.degrees_of_freedom,
            "noise_weight": self.texture.weights,
            "noise_persistence": self.texture.persistence,
            "detection_limit": self.texture.detection_limit,
            "cell_size": self.cell_km,
            "wet_cells": wet_cells,
        }
        variables = {
            name: (dims, values[name], {"long_name": long_name, "units": units})
            for name, (dims, units, long_name) in _VARIABLES.items()
        }
        axes = {
            "depth": (scales.depths, "mm", "coarse depth"),
            "probability": (PROBABILITIES, "1", "probability among the cell's wet values"),
            "noise_scale": (noise_scales(self.factor), "1", "correlation length in fine cells"),
        }
        coords = {
            name: (name, centres, {"long_name": long_name, "units": units})
            for name, (centres, units, long_name) in axes.items()
        }
        attrs = describe(DOWNSCALING_KIND, {"factor": self.factor, "copula": copula})
        return xr.Dataset(variables, coords, attrs | {STEP_ATTRIBUTE: describe_step(self.step)})

    def check_cube(self, cube: xr.DataArray, scale: str) -> "EvenGrid":
        """Refuse a cube of the "coarse" or "fine" scale that has another step or cell size."""
        if (step := step_of(cube)) != self.step:
            found, fitted = describe_step(step), describe_step(self.step)
            summing = ("sum it with step (", STEP.as_flag, f" {fitted}), or ")
            raise RadcopError(
                f"the {scale} cube has steps of {found} and the downscaling was fitted on "
                f"{fitted}; ",
                *(() if self.step % step else summing),
                f"fit one on steps of {found}",
            )
        grid = EvenGrid.of(cube)
        grid.check_size(scale, self.cell_km, self.factor)
        return grid


class _Axis(NamedTuple):
    """Cell centres, and their mean, signed distance."""

    centres: Floats
    spacing: float

    @property
    def origin(self) -> int:
        """The first cell's number, counted from coordinate 0 so that a subset keeps it."""
        # Centres tend to lie at whole or half spacings. The offset keeps both clear of a tie.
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

    y: _Axis
    x: _Axis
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
        y, x = (_Axis(cube[dim].values.astype(float), spacings.get(dim, square)) for dim in "yx")
        across, down = np.array([[-0.5, 0.5, 0, 0], [0, 0, -0.5, 0.5]])
        sides = x.centres.mean() + across * x.spacing, y.centres.mean() + down * y.spacing
        points = in_space(*to_lon_lat(crs_of(cube), *sides))
        return cls(y, x, float(np.linalg.norm(points[1::2] - points[::2], axis=1).max()))

    def check_size(self, scale: str, fine_km: float, factor: int) -> None:
        """Refuse cells that are not those of a downscaling's "coarse" or "fine" scale."""
        expected = fine_km * (factor if scale == "coarse" else 1)
        if not 1 / _SIZE_TOLERANCE <= self.cell_km / expected <= _SIZE_TOLERANCE:
            cure = (
                ("fit one whose ", FACTOR, " times the training's cell size is the coarse one")
                if scale == "coarse"
                else ("compare with fields of the training's cell size",)
            )
            raise RadcopError(
                f"the {scale} cube has cells of {self.cell_km:.3g} km, and the downscaling goes "
                f"from {fine_km * factor:.3g} km to {fine_km:.3g} km; ",
                *cure,
            )


def whole_cells(fine: xr.DataArray, factor: int) -> xr.DataArray:
    """Leave out the last rows and columns, where they fill no coarse cell."""
    rows, columns = fine.sizes["y"], fine.sizes["x"]
    if factor > min(rows, columns):
        raise RadcopError(
            f"a coarse cell of {factor} x {factor} does not fit into the {rows} x {columns} fine "
            "cells; use a smaller ",
            FACTOR,
            " or a larger area",
        )
    return fine.isel(y=slice(rows - rows % factor), x=slice(columns - columns % factor))


def _spacing(cube: xr.DataArray, dim: str) -> float:
    steps = np.diff(cube[dim].values.astype(float))
    if np.abs(steps - steps.mean()).max() > _SPACING_TOLERANCE * abs(steps.mean()):
        raise RadcopError(
            f"the cells are {np.abs(steps).min():g} to {np.abs(steps).max():g} apart along {dim}; "
            "downscaling needs an even grid, so regrid it first"
        )
    return float(steps.mean())
