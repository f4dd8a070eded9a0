"""Fitting the theta maps of a whole grid on Dask, tile by tile."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.delayed import Delayed
from pyproj import CRS

from radcop_dask.engine.batches import plan_batches, run_batches
from radcop_dask.engine.budget import workers
from radcop_dask.engine.chunks import Region, regions, tile_shape
from radcop_dask.errors import RadcopWarning, listed
from radcop_dask.io.store.partial import PartialStore, lazy_arrays
from radcop_dask.methods.settings import MULTIPLE_THETA, FitSettings
from radcop_dask.methods.theta.curves import CellCorrection, Links, Parameters
from radcop_dask.methods.theta.fit import Neighbours, Record, fit_cells, fit_series
from radcop_dask.methods.theta.layout import (
    gauge_variables,
    grid_variables,
    pooled_variables,
    table_variables,
)
from radcop_dask.numerics.arrays import Floats, Integers, Mask
from radcop_dask.preprocess.collocation import Aligned
from radcop_dask.preprocess.geometry import crs_of, nearest_gauges, to_lon_lat, with_crs_of
from radcop_dask.preprocess.rechunking import (
    Packed,
    StagedFiles,
    Staging,
    TileIndex,
    read_byte_ranges,
)

# JOINED: Theta maps of one patch of the grid: `fit_cells` applied tile by tile to its staged series.

GAUGES_FILE = "gauges"


class Season(NamedTuple):
    """The steps that a season is fitted on, and its pooled pair."""

    steps: Mask
    pooled: Parameters


class Gauges(NamedTuple):
    """The usable gauges: their places, their numbers in the model, and their staged bytes."""

    lon: Floats
    lat: Floats
    index_in_model: Integers
    ranges: Integers


class TileFitter(NamedTuple):
    """All that the patches of one fit share."""

    crs: CRS
    y: Floats
    x: Floats
    gauges: Gauges
    seasons: Sequence[Season]
    settings: FitSettings
    tile_cells: int

    def fit(self, record: TileIndex, blind: Mask, shelf: StagedFiles) -> dict[str, xr.Variable]:
        """Return a patch's maps, with `season` first if there are seasons."""
        radar, corner = record.load(shelf), record.patch[1:, :1]
        neighbours = self._neighbours(record.patch)
        in_reach = np.unique(neighbours.station_index)
        pieces = read_byte_ranges(
            shelf, [GAUGES_FILE] * len(in_reach), self.gauges.ranges[in_reach]
        )
        series = {n: np.frombuffer(piece, "<f4") for n, piece in zip(in_reach, pieces, strict=True)}
        cells = np.arange(blind.size).reshape(blind.shape)
        maps: dict[str, xr.Variable] = {}
        for tile in self._tiles(blind.shape):
            area = tile["y"], tile["x"]
            within = np.array([[part.start, part.stop] for part in area])
            values = radar.tile(np.vstack([record.patch[:1], corner + within]))
            values[blind[area].ravel()] = np.nan
            used, own = neighbours.of_cells(cells[area].ravel())
            gauges = np.stack([series[number] for number in used])
            for index, season in enumerate(self.seasons):
                fitted = self._fit_tile(values, gauges, used, own, season, cells[area].shape)
                for name, variable in fitted.items():
                    if name not in maps:
                        maps[name] = self._blank(variable, blind.shape)
                    maps[name].data[index][..., *area] = variable.values
        return maps if self.settings.seasons else {name: maps[name][0] for name in maps}

    def _fit_tile(
        self,
        cells: Floats,
        gauges: Floats,
        used: Integers,
        neighbours: Neighbours,
        season: Season,
        shape: tuple[int, ...],
    ) -> dict[str, xr.Variable]:
        if not season.steps.all():
            cells, gauges = (np.compress(season.steps, side, axis=1) for side in (cells, gauges))
        fitted = fit_cells(cells, gauges, neighbours, self.settings)
        in_model = self.gauges.index_in_model[used[neighbours.station_index]].astype(np.int32)
        links = fitted.links._replace(station_index=in_model)
        return map_variables(fitted, links, season.pooled, self.settings, shape)

    def _neighbours(self, patch: Integers) -> Neighbours:
        x, y = np.meshgrid(self.x[slice(*patch[2])], self.y[slice(*patch[1])])
        cells, gauges = to_lon_lat(self.crs, x.ravel(), y.ravel()), self.gauges
        return Neighbours(*nearest_gauges(*cells, gauges.lon, gauges.lat, self.settings.neighbours))

    def _tiles(self, shape: tuple[int, ...]) -> list[Region]:
        tile = tile_shape((shape[0], shape[1]), self.tile_cells)
        return regions(dict(zip("yx", shape, strict=True)), dict(zip("yx", tile, strict=True)))

    def _blank(self, like: xr.Variable, shape: tuple[int, ...]) -> xr.Variable:
        values = np.empty((len(self.seasons), *like.shape[:-2], *shape), like.dtype)
        return xr.Variable(("season", *like.dims), values)


def map_variables(
    fitted: Parameters,
    links: Links,
    pooled: Parameters,
    settings: FitSettings,
    shape: tuple[int, ...],
) -> dict[str, xr.Variable]:
    """Label a tile. `links` are the fitted ones, with the gauges numbered as in the model."""
    correction = CellCorrection(fitted, pooled, MULTIPLE_THETA, settings.wet_threshold)
    return grid_variables(fitted.radar, links, shape) | table_variables(correction, shape)


# JOINED: The theta maps of all seasons: what is fitted at once, and what patch by patch.

_STAGE = "Fitting theta maps"
# A tile is decoded and fitted at once. It should stay in the cache, yet be worth preparing its
# gauges for.
_TILE_VALUES, _FEWEST_TILE_CELLS, _MOST_TILE_CELLS = 2**22, 2**8, 2**12
# A patch takes so long that one for each thread makes a batch.
BLOCKS_A_TILE = 4


def cells_at_once(steps: int) -> int:
    """Return the cells in a tile. Fitting holds a few times their series."""
    wanted = min(max(_TILE_VALUES // steps, _FEWEST_TILE_CELLS), _MOST_TILE_CELLS)
    return max(1, min(wanted, workers().task_bytes // 8 // (4 * steps)))


class MapPlan:
    """The theta maps' layout, and the tasks that fit their patches."""

    def __init__(self, aligned: Aligned, record: Record, staging: Staging, blind: Mask) -> None:
        self._radar, self._gauges, self._settings = aligned.radar, aligned.gauges, record.settings
        self._staging, self._blind = staging, blind
        self._usable = np.flatnonzero(record.usable())
        steps, self._has_own_fit = zip(*record.season_steps(), strict=True)
        self._seasons, self._small = zip(
            *(_fit_season(record, some) for some in steps), strict=True
        )
        record.warn_if_thin()
        self._warn_of_fallbacks()
        series = (record.gauges[number].astype("<f4").tobytes() for number in self._usable)
        self._offsets = staging.put(GAUGES_FILE, Packed.of(series))

    def template(self) -> xr.Dataset:
        """Return the variables, with the maps lazy and unfilled."""
        maps, small = self._empty_maps(), xr.Dataset(self._small[0])
        if names := self._settings.seasons:
            maps = maps.expand_dims(season=len(names)).chunk(season=1)
            small = xr.concat(map(xr.Dataset, self._small), "season", data_vars="all").assign(
                season=np.array(names, object),
                season_has_own_fit=("season", np.array(self._has_own_fit, np.int8)),
            )
        return with_crs_of(self._radar, maps).assign(small.variables)

    def fill(self, model: xr.Dataset) -> None:
        """Fit the maps of a model in memory."""
        for variable in model.variables.values():
            if variable.chunks:
                variable.data = np.empty(variable.shape, variable.dtype)
        patches = self._staging.tiles()
        batches = plan_batches(range(len(patches)), BLOCKS_A_TILE)
        for batch, fitted in run_batches(_STAGE, batches, self._tasks()):
            for number, maps in zip(batch, fitted, strict=True):
                for name, variable in maps.items():
                    model.variables[name][patches[number]] = variable

    def write(self, model: xr.Dataset, group: zarr.Group, partial_store: PartialStore) -> None:
        """Fit the patches that a draft still lacks."""
        patches, fit = self._staging.tiles(), self._tasks()
        arrays = dask.delayed(lazy_arrays(group, model), traverse=False)

        def build(batch: range) -> list[Delayed]:
            tasks = zip(batch, fit(batch), strict=True)
            return [
                dask.delayed(_write)(maps, patches[n], arrays, partial_store.guard)
                for n, maps in tasks
            ]

        batches = plan_batches(partial_store.missing(_STAGE, len(patches)), BLOCKS_A_TILE)
        for batch, _ in run_batches(_STAGE, batches, build):
            partial_store.record(_STAGE, batch)

    def _tasks(self) -> Callable[[range], list[Delayed]]:
        radar, staging, patches = self._radar, self._staging, self._staging.tiles()
        lon, lat = (self._gauges[name].values[self._usable] for name in ("lon", "lat"))
        ranges = np.column_stack([self._offsets[:-1], self._offsets[1:]])
        fitter = TileFitter(
            *(crs_of(radar), radar["y"].values, radar["x"].values),
            *(Gauges(lon, lat, self._usable, ranges), self._seasons, self._settings),
            cells_at_once(radar.sizes["time"]),
        )
        shared, shelf = dask.delayed(fitter, traverse=False), staging.shelf

        def task(patch: Region) -> Delayed:
            record = dask.delayed(staging.record_of(patch), traverse=False)
            return shared.fit(record, self._blind[patch["y"], patch["x"]], shelf)

        return lambda batch: [task(patches[number]) for number in batch]

    def _empty_maps(self) -> xr.Dataset:
        pooled, settings = self._seasons[0].pooled, self._settings
        examples = map_variables(pooled, pooled.links, pooled, settings, (1, 1))
        neighbours = min(settings.neighbours, len(self._usable))
        sizes = {**examples["curve"].sizes, **self._radar.sizes, "neighbour": neighbours}
        chunks = dict(zip("yx", self._staging.tile_shape, strict=True))
        unfilled = {
            (dims, dtype): da.empty(
                [sizes[d] for d in dims], chunks=[chunks.get(str(d), -1) for d in dims], dtype=dtype
            )
            for dims, dtype in {(example.dims, example.dtype) for example in examples.values()}
        }
        variables = {
            name: xr.Variable(example.dims, unfilled[example.dims, example.dtype], example.attrs)
            for name, example in examples.items()
        }
        return xr.Dataset(variables, {dim: self._radar[dim].variable for dim in "yx"})

    def _warn_of_fallbacks(self) -> None:
        named = zip(self._settings.seasons, self._has_own_fit, strict=False)
        failed = sum(variables["gauge_prefilter_failed"].values for variables in self._small)
        stations = self._gauges["station"].values
        fallbacks = {
            "seasons with too few wet pairs are fitted on the whole record": [
                name for name, has_own_fit in named if not has_own_fit
            ],
            "gauges with too few or too alike wet values are left out": np.delete(
                stations, self._usable
            ).tolist(),
            "gauges that the prefilter cannot fit are ranked unfiltered": stations[
                np.flatnonzero(failed)
            ].tolist(),
        }
        for what, names in fallbacks.items():
            if names:
                warnings.warn(f"{what}: {listed(names)}", RadcopWarning, stacklevel=5)


def _fit_season(record: Record, steps: Mask) -> tuple[Season, dict[str, xr.Variable]]:
    """Fit what needs the gauges and their own cells alone."""
    record = record.at_steps(steps)
    pooled, (marginals, _) = record.pooled(), fit_series(record.gauges, record.settings)
    return Season(steps, pooled), gauge_variables(marginals) | pooled_variables(pooled)


def _write(
    maps: Mapping[str, xr.Variable],
    patch: Region,
    arrays: Mapping[str, zarr.Array[Any]],
    guard: Callable[[], None],
) -> None:
    guard()
    for name, variable in maps.items():
        array = arrays[name].with_config({"write_empty_chunks": True})
        array[..., patch["y"], patch["x"]] = variable.values
