"""Fitting the theta maps of a whole grid on Dask, tile by tile.

`MapPlan` fits the gauges' marginals and the pooled pair on the client, and plans one task for each
tile. A tile is one chunk of the model. Its task reads the tile's staged series, and then decodes
and fits them with `fit_cells`, one subtile at a time.
"""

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
from radcop_dask.methods.theta.curves import CellCorrection, PairParameters, Parameters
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
    Box,
    Packed,
    StagedFiles,
    Staging,
    TileIndex,
    read_byte_ranges,
)

_GAUGES_FILE = "gauges"

_STAGE = "Fitting theta maps"  # It is stored in the journal, so it never changes.
# A subtile should stay in the processor's cache, yet be large enough to repay preparing its gauges.
_SUBTILE_VALUES, _FEWEST_SUBTILE_CELLS, _MOST_SUBTILE_CELLS = 2**22, 2**8, 2**12
# How many blocks a tile counts as. It takes so long that one for each thread makes a batch.
BLOCKS_A_TILE = 4


class _Season(NamedTuple):
    """The steps that a season is fitted on, and its pooled pair."""

    steps: Mask
    pooled: Parameters


class _StagedGauges(NamedTuple):
    """The usable gauges: their places, their numbers in the model, and their ranges of bytes."""

    lon: Floats
    lat: Floats
    index_in_model: Integers
    ranges: Integers


class MapPlan:
    """The theta maps' layout, and the tasks that fit their tiles."""

    def __init__(self, aligned: Aligned, record: Record, staging: Staging, blind: Mask) -> None:
        self._radar, self._gauges, self._settings = aligned.radar, aligned.gauges, record.settings
        self._staging, self._blind = staging, blind
        self._usable = np.flatnonzero(record.usable())
        steps, self._has_own_fit = zip(*record.season_steps(), strict=True)
        fitted = [_fit_season(record, some) for some in steps]
        self._seasons, self._gauge_variables = zip(*fitted, strict=True)
        record.warn_if_few_pairs()
        self._warn_of_fallbacks()
        series = (record.gauges[number].astype("<f4").tobytes() for number in self._usable)
        self._offsets = staging.put(_GAUGES_FILE, Packed.of(series))

    def template(self) -> xr.Dataset:
        """Return the variables, with the maps lazy and unfilled."""
        maps, at_gauges = self._empty_maps(), xr.Dataset(self._gauge_variables[0])
        if names := self._settings.seasons:
            maps = maps.expand_dims(season=len(names)).chunk(season=1)
            at_gauges = xr.concat(
                map(xr.Dataset, self._gauge_variables), "season", data_vars="all"
            ).assign(
                season=np.array(names, object),
                season_has_own_fit=("season", np.array(self._has_own_fit, np.int8)),
            )
        return with_crs_of(self._radar, maps).assign(at_gauges.variables)

    def fill(self, model: xr.Dataset) -> None:
        """Fit the maps of a model in memory."""
        for variable in model.variables.values():
            if variable.chunks:
                variable.data = np.empty(variable.shape, variable.dtype)
        tiles = self._staging.tiles()
        batches = plan_batches(range(len(tiles)), BLOCKS_A_TILE)
        for batch, fitted in run_batches(_STAGE, batches, self._tasks()):
            for number, maps in zip(batch, fitted, strict=True):
                for name, variable in maps.items():
                    model.variables[name][tiles[number]] = variable

    def write(self, model: xr.Dataset, group: zarr.Group, partial_store: PartialStore) -> None:
        """Fit the tiles that a partial store still lacks."""
        tiles, fit = self._staging.tiles(), self._tasks()
        arrays = dask.delayed(lazy_arrays(group, model), traverse=False)

        def build(batch: range) -> list[Delayed]:
            tasks = zip(batch, fit(batch), strict=True)
            return [
                dask.delayed(_write)(maps, tiles[n], arrays, partial_store.guard)
                for n, maps in tasks
            ]

        batches = plan_batches(partial_store.missing(_STAGE, len(tiles)), BLOCKS_A_TILE)
        for batch, _ in run_batches(_STAGE, batches, build):
            partial_store.record(_STAGE, batch)

    def _tasks(self) -> Callable[[range], list[Delayed]]:
        radar, staging, tiles = self._radar, self._staging, self._staging.tiles()
        lon, lat = (self._gauges[name].values[self._usable] for name in ("lon", "lat"))
        ranges = np.column_stack([self._offsets[:-1], self._offsets[1:]])
        fitter = TileFitter(
            *(crs_of(radar), radar["y"].values, radar["x"].values),
            *(_StagedGauges(lon, lat, self._usable, ranges), self._seasons, self._settings),
            cells_at_once(radar.sizes["time"]),
        )
        shared, files = dask.delayed(fitter, traverse=False), staging.files

        def task(tile: Region) -> Delayed:
            index = dask.delayed(staging.index_of(tile), traverse=False)
            return shared.fit(index, self._blind[tile["y"], tile["x"]], files)

        return lambda batch: [task(tiles[number]) for number in batch]

    def _empty_maps(self) -> xr.Dataset:
        pooled, settings = self._seasons[0].pooled, self._settings
        examples = _map_variables(pooled, pooled.pairs, pooled, settings, (1, 1))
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
        failed = sum(
            variables["gauge_prefilter_failed"].values for variables in self._gauge_variables
        )
        stations = self._gauges["station"].values
        without_own_fit = [name for name, has_own_fit in named if not has_own_fit]
        left_out = np.delete(stations, self._usable).tolist()
        unfiltered = stations[np.flatnonzero(failed)].tolist()
        fallbacks = {
            "seasons with too few wet pairs are fitted on the whole record": without_own_fit,
            "gauges with too few or too alike wet values are left out": left_out,
            "gauges that the prefilter cannot fit are ranked unfiltered": unfiltered,
        }
        for what, names in fallbacks.items():
            if names:
                warnings.warn(f"{what}: {listed(names)}", RadcopWarning, stacklevel=5)


class TileFitter(NamedTuple):
    """Fits one tile. It holds all that the tiles of one fit share."""

    crs: CRS
    y: Floats
    x: Floats
    gauges: _StagedGauges
    seasons: Sequence[_Season]
    settings: FitSettings
    subtile_cells: int

    def fit(self, index: TileIndex, blind: Mask, files: StagedFiles) -> dict[str, xr.Variable]:
        """Return a tile's maps, with `season` first if there are seasons."""
        radar, corner = index.load(files), index.box[1:, :1]
        neighbours = self._neighbours(index.box)
        in_reach = np.flatnonzero(np.bincount(neighbours.station_index.ravel()))
        names, ranges = [_GAUGES_FILE] * len(in_reach), self.gauges.ranges[in_reach]
        segments = zip(in_reach, read_byte_ranges(files, names, ranges), strict=True)
        series = {number: np.frombuffer(segment, "<f4") for number, segment in segments}
        cells = np.arange(blind.size).reshape(blind.shape)
        maps: dict[str, xr.Variable] = {}
        for subtile in self._subtiles(blind.shape):
            area = subtile["y"], subtile["x"]
            within = np.array([[axis.start, axis.stop] for axis in area])
            values = radar.decode(np.vstack([index.box[:1], corner + within]))
            values[blind[area].ravel()] = np.nan
            used, own = neighbours.of_cells(cells[area].ravel())
            gauges = np.stack([series[number] for number in used])
            for position, season in enumerate(self.seasons):
                fitted = self._fit_subtile(values, gauges, used, own, season, cells[area].shape)
                for name, variable in fitted.items():
                    if name not in maps:
                        maps[name] = self._allocate(variable, blind.shape)
                    maps[name].data[position][..., *area] = variable.values
        return maps if self.settings.seasons else {name: maps[name][0] for name in maps}

    def _fit_subtile(
        self,
        cells: Floats,
        gauges: Floats,
        used: Integers,
        neighbours: Neighbours,
        season: _Season,
        shape: tuple[int, ...],
    ) -> dict[str, xr.Variable]:
        if not season.steps.all():
            cells, gauges = (np.compress(season.steps, side, axis=1) for side in (cells, gauges))
        fitted = fit_cells(cells, gauges, neighbours, self.settings)
        in_model = self.gauges.index_in_model[used[neighbours.station_index]].astype(np.int32)
        pairs = fitted.pairs._replace(station_index=in_model)
        return _map_variables(fitted, pairs, season.pooled, self.settings, shape)

    def _neighbours(self, box: Box) -> Neighbours:
        x, y = np.meshgrid(self.x[slice(*box[2])], self.y[slice(*box[1])])
        cells, gauges = to_lon_lat(self.crs, x.ravel(), y.ravel()), self.gauges
        return Neighbours(*nearest_gauges(*cells, gauges.lon, gauges.lat, self.settings.neighbours))

    def _subtiles(self, shape: tuple[int, ...]) -> list[Region]:
        sides = tile_shape((shape[0], shape[1]), self.subtile_cells)
        return regions(dict(zip("yx", shape, strict=True)), dict(zip("yx", sides, strict=True)))

    def _allocate(self, like: xr.Variable, shape: tuple[int, ...]) -> xr.Variable:
        values = np.empty((len(self.seasons), *like.shape[:-2], *shape), like.dtype)
        return xr.Variable(("season", *like.dims), values)


def cells_at_once(steps: int) -> int:
    """Return the cells in a subtile. Fitting them takes a few times the memory of their series."""
    wanted = min(max(_SUBTILE_VALUES // steps, _FEWEST_SUBTILE_CELLS), _MOST_SUBTILE_CELLS)
    return max(1, min(wanted, workers().task_bytes // 8 // (4 * steps)))


def _fit_season(record: Record, steps: Mask) -> tuple[_Season, dict[str, xr.Variable]]:
    """Fit what needs the gauges and their own cells alone."""
    record = record.at_steps(steps)
    pooled, (marginals, _) = record.pooled(), fit_series(record.gauges, record.settings)
    return _Season(steps, pooled), gauge_variables(marginals) | pooled_variables(pooled)


def _map_variables(
    fitted: Parameters,
    pairs: PairParameters,
    pooled: Parameters,
    settings: FitSettings,
    shape: tuple[int, ...],
) -> dict[str, xr.Variable]:
    """Label some cells. `pairs` are the fitted ones, with the gauges numbered as in the model."""
    correction = CellCorrection(fitted, pooled, MULTIPLE_THETA, settings.wet_threshold)
    return grid_variables(fitted.radar, pairs, shape) | table_variables(correction, shape)


def _write(
    maps: Mapping[str, xr.Variable],
    tile: Region,
    arrays: Mapping[str, zarr.Array[Any]],
    guard: Callable[[], None],
) -> None:
    guard()
    for name, variable in maps.items():
        array = arrays[name].with_config({"write_empty_chunks": True})
        array[..., tile["y"], tile["x"]] = variable.values
