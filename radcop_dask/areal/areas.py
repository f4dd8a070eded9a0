"""Reading catchments: a valid polygon and a name for each, and their CRS."""

import json
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pyproj
import shapely
from numpy.typing import NDArray

from radcop_dask.errors import RadcopError, RadcopWarning, listed
from radcop_dask.io.sources import is_url, locate, url_of, wrap_read_errors
from radcop_dask.io.units import parse_crs
from radcop_dask.options import AREAS, AREAS_CRS, LAYER, NAME_COLUMN

Polygons = NDArray[np.object_]

_USUAL_NAMES = ("catchment", "name", "basin", "id")
_SIDECARS = (".shx", ".dbf", ".prj", ".cpg")
_POLYGON_TYPES = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)


class Areas(NamedTuple):
    """Valid polygons with distinct names, and the column that gave those, if any."""

    names: list[str]
    polygons: Polygons
    crs: pyproj.CRS
    name_column: str | None


def read_areas(source: Any, name_column: str | None, layer: str | None, crs: object) -> Areas:
    """Read a file, a GeoDataFrame or a GeoSeries. `crs` replaces the source's own."""
    if isinstance(source, str | os.PathLike):
        label, frame = os.fspath(source), _read_file(url_of(source), layer)
    else:
        label, frame = f"the {type(source).__name__}", _as_frame(source)
    if not len(frame):
        raise RadcopError(f"{label} holds no areas; give polygons as ", AREAS)
    column = _name_column(frame, name_column, label)
    names = _names(frame.index if column is None else frame[column], column, label)
    polygons = _valid_polygons(frame.geometry.to_numpy(), names)
    crs = _checked_crs(parse_crs(crs, AREAS_CRS.name) or frame.crs, polygons, label)
    if crs.is_geographic:
        _refuse_uncut(polygons, names)
    return Areas(names, polygons, crs, column)


def quoted(names: Any) -> str:
    """Name a few areas in a message."""
    return listed([repr(str(name)) for name in names])


def _as_frame(source: Any) -> gpd.GeoDataFrame:
    if isinstance(source, gpd.GeoSeries):
        source = gpd.GeoDataFrame(geometry=source.rename("geometry"))
    if not isinstance(source, gpd.GeoDataFrame) or source.active_geometry_name is None:
        raise RadcopError(
            f"a {type(source).__name__} is no table of polygons; give a file or a GeoDataFrame as ",
            AREAS,
        )
    # After `dissolve` or `set_index`, the names are in the index.
    if any(name is not None and name not in source for name in source.index.names):
        source = source.reset_index(allow_duplicates=True)
    return source.rename(columns=str)


def _read_file(location: str, layer: str | None) -> gpd.GeoDataFrame:
    with wrap_read_errors(location), _local_copy(location) as path, warnings.catch_warnings():
        # GDAL remarks on options that a format lacks, and on rings that are checked below.
        warnings.simplefilter("ignore", RuntimeWarning)
        warnings.filterwarnings("ignore", "Measured .M. geometry|Could not parse column")
        frame = pyogrio.read_dataframe(
            path,
            layer=_choose_layer(path, layer, location),
            fid_as_index=True,
            force_2d=True,
            on_invalid="ignore",
            DATE_AS_STRING="YES",  # GeoJSON: a code such as 2310-01-04 is no date.
        )
        if (unread := _count_features(path) - len(frame)) > 0:
            raise RadcopError(
                f'{location} has features whose type is not "Feature" ({unread}); correct them'
            )
    return frame


def _count_features(path: Path) -> int:
    """Count the entries of GeoJSON, of which GDAL drops malformed ones in silence. Else give 0."""
    if path.suffix.lower() in (".geojson", ".json"):
        with suppress(ValueError, TypeError):
            return len(json.loads(path.read_bytes(), object_hook=lambda each: each.get("features")))
    return 0


@contextmanager
def _local_copy(location: str) -> Iterator[Path]:
    """Yield a local path, since GDAL knows neither our URLs nor their credentials."""
    filesystem, path = locate(location)
    if not is_url(location):
        if not filesystem.exists(path):
            raise RadcopError(f"{location} does not exist; check the path of ", AREAS)
        yield Path(path)
        return
    stem, mark, query = path.partition("?")
    suffix = PurePosixPath(stem).suffix
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, f"areas{suffix}")).write_bytes(filesystem.cat_file(path))
        for sidecar in _SIDECARS if suffix.lower() == ".shp" else ():
            name = stem.removesuffix(suffix) + (sidecar.upper() if suffix.isupper() else sidecar)
            with suppress(FileNotFoundError):
                copy.with_suffix(sidecar).write_bytes(filesystem.cat_file(name + mark + query))
        yield copy


def _choose_layer(path: Path, layer: str | None, label: str) -> str:
    """Return the layer that is asked for, or the only one that may hold polygons."""
    kinds = {name: kind for name, kind in pyogrio.list_layers(path) if kind}
    if not kinds:
        raise RadcopError(f"{label} has no geometries; give polygons as ", AREAS)
    candidates = [name for name, kind in kinds.items() if not re.search("Point|Line", kind)]
    candidates = candidates or list(kinds)
    if layer is None and len(candidates) == 1:
        return candidates[0]
    if layer not in kinds:
        problem = "has several layers" if layer is None else f"has no layer {layer!r}"
        raise RadcopError(f"{label} {problem}; set ", LAYER, f" to one of {candidates}")
    return str(layer)


def _name_column(frame: gpd.GeoDataFrame, wanted: str | None, label: str) -> str | None:
    """Choose a column by its heading, or else the first that tells the areas apart."""
    columns = [name for name, kind in frame.dtypes.items() if kind.name != "geometry"]
    if wanted is not None:
        if wanted not in columns:
            raise RadcopError(
                f"{label} has no column {wanted!r}; set ", NAME_COLUMN, f" to one of {columns}"
            )
        return wanted
    filled = [name for name in columns if frame[name].notna().any()]
    usual = [name for heading in _USUAL_NAMES for name in filled if name.lower() == heading]
    texts = [name for name in filled if frame[name].dtype.kind == "O"]
    labels = [name for name in filled if name in texts or frame[name].dtype.kind in "iu"]
    distinct = [name for name in labels if frame[name].astype(str).is_unique]
    return next(iter(usual or distinct or texts), None)


def _names(values: pd.Series | pd.Index, column: str | None, label: str) -> list[str]:
    names = pd.Index([_as_name(value) for value in values])
    where, cure = f"the column {column!r} of {label}" if column else label, " to another column"
    if len(unnamed := np.flatnonzero(names == "") + 1):
        raise RadcopError(
            f"{where} has no name for area number {listed(list(map(str, unnamed)))}; "
            "name each, or set ",
            *(NAME_COLUMN, cure),
        )
    if names.has_duplicates:
        raise RadcopError(
            f"{where} repeats {quoted(names[names.duplicated()].unique())}; "
            "rename or join those areas, or set ",
            *(NAME_COLUMN, cure),
        )
    return names.tolist()


def _as_name(value: object) -> str:
    """Keep text as it is. Shapefiles often store whole numbers as floats."""
    if pd.isna(value) is True:
        return ""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _valid_polygons(geometries: Polygons, names: list[str]) -> Polygons:
    """Refuse all that has no clear area, and mend rings that only touch themselves."""
    polygons, faults, mended = geometries.copy(), [], []
    is_polygon = np.isin(shapely.get_type_id(geometries), _POLYGON_TYPES)
    with np.errstate(invalid="ignore"):
        is_sound = is_polygon & shapely.is_valid(geometries) & (shapely.area(geometries) > 0)
    for index in np.flatnonzero(~is_sound):
        geometry = geometries[index]
        if (polygon := _mended(geometry)) is None:
            faults.append(f"{names[index]!r} ({_fault_of(geometry)})")
        elif not geometry.is_valid:
            mended.append(names[index])
        polygons[index] = polygon
    if faults:
        raise RadcopError(f"no valid polygon: {listed(faults)}; correct or remove each in a GIS")
    if mended:
        message = f"invalid outlines are mended, which keeps their area: {quoted(mended)}"
        warnings.warn(message, RadcopWarning, stacklevel=2)
    return polygons


def _mended(geometry: Any) -> Any:
    """Return a valid polygon of the same area, as an outline traced from a raster has one."""
    if geometry is None or not np.isfinite(shapely.get_coordinates(geometry)).all():
        return None
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(geometry)))
    polygon = shapely.union_all(parts[shapely.area(parts) > 0])
    is_same = polygon.area > 0 and abs(polygon.area - geometry.area) <= 1e-6 * polygon.area
    return polygon if is_same else None


def _fault_of(geometry: Any) -> str:
    if geometry is None or geometry.is_empty:
        return "its geometry is empty or unreadable"
    return f"a {geometry.geom_type}" if geometry.is_valid else shapely.is_valid_reason(geometry)


def _checked_crs(crs: pyproj.CRS | None, polygons: Polygons, label: str) -> pyproj.CRS:
    cure = "; set ", AREAS_CRS, " to that of its coordinates, such as EPSG:25832"
    if crs is None or not (crs.is_geographic or crs.is_projected):
        raise RadcopError(f"{label} states no usable CRS", *cure)
    west, south, east, north = np.abs(shapely.total_bounds(polygons))
    # GeoJSON without a CRS is in degrees by its standard, but not always in fact.
    if crs.is_geographic and (max(west, east) > 360 or max(south, north) > 90):
        raise RadcopError(f"the coordinates of {label} are not longitude and latitude", *cure)
    return crs


def _refuse_uncut(polygons: Polygons, names: list[str]) -> None:
    """Refuse an edge from 179 to -179 degrees, which would run the long way round the Earth."""
    west, _, east, _ = shapely.bounds(polygons).T
    for index in np.flatnonzero(east - west > 180):
        for ring in shapely.get_rings(shapely.get_parts(polygons[index])):
            jumps = np.abs(np.diff(shapely.get_coordinates(ring)[:, 0]))
            if ((jumps > 180) & (jumps < 360)).any():
                raise RadcopError(
                    f"an edge of {names[index]!r} spans over 180 degrees; cut the area where it "
                    "crosses longitude 180, or count its longitudes on beyond that"
                )
