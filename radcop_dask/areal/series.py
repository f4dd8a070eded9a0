"""`catchments`: from a cube and polygons to each polygon's series of areal rain."""

import importlib.util
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, overload

import numpy as np
import xarray as xr

from radcop_dask.areal.cubes import MEMBER, Averaging, areal_means, open_rain
from radcop_dask.areal.sums import Weights
from radcop_dask.areal.tables import writer_for
from radcop_dask.errors import RadcopError
from radcop_dask.io.fields import FieldSource
from radcop_dask.io.outputs import atomic_file, check_file_output, check_outside
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import Location, expand, origins, repeatable
from radcop_dask.io.steps import step_of, time_coordinate
from radcop_dask.io.store.opening import describe
from radcop_dask.io.times import Moment, select_period
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.options import AREAL_COVERAGE, AREAL_QUANTILES, CATCHMENTS, Values, pick

if TYPE_CHECKING:
    import geopandas as gpd

AreaSource: TypeAlias = "Location | gpd.GeoDataFrame | gpd.GeoSeries"

_EXTRA = ("geopandas", "pyogrio", "shapely")
_RAIN = {
    "standard_name": "lwe_thickness_of_precipitation_amount",
    "long_name": "mean rainfall over the part of the catchment that has values",
    "units": "mm",
    "cell_methods": "area: mean time: sum",
    "ancillary_variables": "coverage",
}
_COVERAGE = {"long_name": "share of the catchment's area that has values", "units": "1"}
_CATCHMENT = {"long_name": "name of the catchment", "cf_role": "timeseries_id"}
_AREA = {"long_name": "area of the whole catchment", "units": "km2"}


@overload
def catchments(
    cube: FieldSource, areas: AreaSource, output: None = None, **options: Any
) -> xr.Dataset: ...
@overload
def catchments(cube: FieldSource, areas: AreaSource, output: Location, **options: Any) -> None: ...
@with_storage_options
def catchments(
    cube: FieldSource,
    areas: AreaSource,
    output: Location | None = None,
    *,
    name_column: str | None = None,
    layer: str | None = None,
    areas_crs: object = None,
    variable: str | None = None,
    quantiles: float | Sequence[float] | None = None,
    min_coverage: float = AREAL_COVERAGE.default,
    start: Moment | None = None,
    end: Moment | None = None,
    months: Iterable[int] | None = None,
    overwrite: bool = False,
) -> xr.Dataset | None:
    """Average the rain over polygons, weighting each cell by its exact share of their area.

    Parameters
    ----------
    cube
        Radar as for `open_radar`, a corrected cube or an ensemble: a path, a URL or an xarray
        object.
    areas
        A GeoDataFrame, or the path or URL of GeoJSON, a GeoPackage or a Shapefile, in any CRS.
    output
        A path or URL that ends in .csv, .parquet or .nc. The series are then written a few steps
        at a time, and need not fit in memory.
    name_column
        The column that names the areas. By default it is ``catchment``, ``name``, ``basin`` or
        ``id``. Without any of these, it is the first column of text or whole numbers that has a
        different value for every area.
    layer
        The layer to read, in a file that has several with polygons.
    areas_crs
        The coordinate reference system (CRS) of the areas, such as "EPSG:25832". It replaces the
        one that they state.
    variable
        The rain variable, where there are several.
    quantiles
        Of an ensemble, give these quantiles of the members' areal means instead of each member's.
    min_coverage
        The share of an area that must have values at a step. With less, its mean is missing.
    start, end, months
        A selection, as in `open_radar`.
    overwrite
        Replace an existing output, once the new one is complete.

    Returns
    -------
    xarray.Dataset or None
        Without `output`: ``precipitation (time, catchment)`` in mm per step, which is the mean of
        the part that has values, and that part's share as ``coverage``. An ensemble adds
        ``member`` or ``quantile``. ``.to_dataframe()`` gives the long table.

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> import geopandas, shapely
    >>> outline = shapely.box(10.9, 47.78, 11.05, 47.86)
    >>> areas = geopandas.GeoDataFrame({"name": ["Ammer"]}, geometry=[outline], crs="EPSG:4326")
    >>> series = rc.catchments(archive.radar, areas)
    >>> rain = series["precipitation"].sel(catchment="Ammer")
    >>> print(f"{rain.sum():.0f} mm in {rain.size} hours")
    300 mm in 1000 hours
    """
    series = plan_series(cube, areas, output, pick(locals(), CATCHMENTS), overwrite=overwrite)
    if output is None:
        return series.compute()
    series.write(output)
    return None


class Series(NamedTuple):
    """Checked inputs, of which no rain is read yet. `axes` has the result's coordinates."""

    rain: xr.DataArray
    steps: Integers
    weights: Weights
    averaging: Averaging
    axes: xr.Dataset
    name_column: str | None

    def compute(self) -> xr.Dataset:
        """Return all series in memory."""
        parts = areal_means(self.rain, self.steps, self.weights, self.averaging)
        return _labelled(self.axes, *map(np.concatenate, zip(*parts, strict=True)))

    def write(self, output: Location) -> None:
        """Write a file, which takes its place only when it is complete."""
        with atomic_file(target := os.fspath(output)) as path:
            writer_for(target)(self.axes, self._parts(), path)

    def _parts(self) -> Iterator[xr.Dataset]:
        done = 0
        for means, coverage in areal_means(self.rain, self.steps, self.weights, self.averaging):
            steps = slice(done, done := done + len(means))
            yield _labelled(self.axes.isel(time=steps), means, coverage)


def plan_series(
    cube: FieldSource,
    areas: AreaSource,
    output: Location | None,
    options: Values,
    *,
    overwrite: bool,
) -> Series:
    """Check the inputs, the options and the output of `catchments`, and find the weights."""
    _require_extra()
    from radcop_dask.areal.areas import read_areas
    from radcop_dask.areal.weights import weights_of

    cube, quantiles = repeatable(cube), AREAL_QUANTILES.sorted_numbers(options["quantiles"])
    AREAL_COVERAGE.check(min_coverage := options["min_coverage"])
    if output is not None:
        _check_output(output, cube, areas, overwrite)
    found = read_areas(areas, options["name_column"], options["layer"], options["areas_crs"])
    rain = open_rain(cube, options["variable"])
    if quantiles and rain.sizes.get(MEMBER, 1) < 2:
        raise RadcopError(
            "quantiles of an areal mean need an ensemble's members, since the cells' quantiles do "
            "not average; draw an ensemble, or leave out ",
            AREAL_QUANTILES,
        )
    steps = _selected_steps(rain, options)
    weights, sizes = weights_of(found, rain)
    averaging = Averaging(len(found.names), min_coverage, quantiles)
    settings = {"name_column": found.name_column, "min_coverage": min_coverage}
    axes = _axes(rain, steps, found.names, sizes, quantiles)
    axes.attrs = describe("catchments", settings) | {"featureType": "timeSeries"}
    return Series(rain, steps, weights, averaging, axes, found.name_column)


def _require_extra() -> None:
    if missing := [name for name in _EXTRA if importlib.util.find_spec(name) is None]:
        raise RadcopError(
            f"catchments need the extra radcop_dask[catchments]; pip install {' '.join(missing)}"
        )


def _check_output(output: Location, cube: FieldSource, areas: AreaSource, overwrite: bool) -> None:
    writer_for(os.fspath(output))
    check_outside(output, cube)
    files = [areas] if isinstance(areas, str | os.PathLike) else []
    check_file_output(output, overwrite=overwrite, inputs=[*origins(*expand(cube)), *files])


def _selected_steps(rain: xr.DataArray, options: Values) -> Integers:
    """Select step numbers and not the rain, which Dask would shuffle into other chunks."""
    numbers = xr.DataArray(np.arange(rain.sizes["time"]), {"time": rain["time"].variable})
    months = repeatable(options["months"])
    return select_period(numbers, options["start"], options["end"], months).values


def _axes(
    rain: xr.DataArray,
    steps: Integers,
    names: list[str],
    sizes: Floats,
    quantiles: tuple[float, ...],
) -> xr.Dataset:
    coords = {
        "time": time_coordinate(rain.indexes["time"][steps], step_of(rain)),
        "catchment": ("catchment", np.array(names, object), _CATCHMENT),
        "area": ("catchment", sizes, _AREA),
    }
    if quantiles:
        coords["quantile"] = ("quantile", list(quantiles), {"long_name": "quantile", "units": "1"})
    elif MEMBER in rain.dims:
        coords[MEMBER] = (
            MEMBER,
            rain[MEMBER].values,
            {"standard_name": "realization", "units": "1"},
        )
    return xr.Dataset(coords=coords)


def _labelled(axes: xr.Dataset, means: Floats, coverage: Floats) -> xr.Dataset:
    dims = [dim for dim in ("time", "catchment", MEMBER, "quantile") if dim in axes.dims]

    def variable(values: Floats, dims: list[str], attrs: dict[str, str]) -> xr.Variable:
        return xr.Variable(dims, values.reshape([axes.sizes[dim] for dim in dims]), attrs)

    return axes.assign(
        precipitation=variable(means, dims, _RAIN),
        coverage=variable(coverage, [dim for dim in dims if dim != "quantile"], _COVERAGE),
    )
