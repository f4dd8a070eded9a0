"""The theta maps of all seasons: what is fitted at once, and what patch by patch."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.delayed import Delayed

from radcop_dask.engine.batches import plan_batches, run_batches
from radcop_dask.engine.budget import workers
from radcop_dask.engine.tiling import Region
from radcop_dask.errors import RadcopWarning, listed
from radcop_dask.io.writing.cubes import lazy_arrays
from radcop_dask.io.writing.draft import Draft
from radcop_dask.methods.theta.calibration import fit_series
from radcop_dask.methods.theta.layout import gauge_variables, pooled_variables
from radcop_dask.methods.theta.maps import GAUGES_FILE, Gauges, PatchFitter, Season, map_variables
from radcop_dask.methods.theta.record import Record
from radcop_dask.prepare.alignment import Aligned
from radcop_dask.prepare.geometry import crs_of, with_crs_of
from radcop_dask.prepare.slabs import Packed
from radcop_dask.prepare.staging import Staging
from radcop_dask.stats.arrays import Mask

_STAGE = "Fitting theta maps"
# A tile is decoded and fitted at once. It should stay in the cache, yet be worth preparing its
# gauges for.
_TILE_VALUES, _FEWEST_TILE_CELLS, _MOST_TILE_CELLS = 2**22, 2**8, 2**12
# A patch takes so long that one for each thread makes a batch.
BLOCKS_A_PATCH = 4


def tile_cells(steps: int) -> int:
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
        patches = self._staging.patches()
        batches = plan_batches(range(len(patches)), BLOCKS_A_PATCH)
        for batch, fitted in run_batches(_STAGE, batches, self._tasks()):
            for number, maps in zip(batch, fitted, strict=True):
                for name, variable in maps.items():
                    model.variables[name][patches[number]] = variable

    def write(self, model: xr.Dataset, group: zarr.Group, draft: Draft) -> None:
        """Fit the patches that a draft still lacks."""
        patches, fit = self._staging.patches(), self._tasks()
        arrays = dask.delayed(lazy_arrays(group, model), traverse=False)

        def build(batch: range) -> list[Delayed]:
            tasks = zip(batch, fit(batch), strict=True)
            return [
                dask.delayed(_write)(maps, patches[n], arrays, draft.guard) for n, maps in tasks
            ]

        batches = plan_batches(draft.missing(_STAGE, len(patches)), BLOCKS_A_PATCH)
        for batch, _ in run_batches(_STAGE, batches, build):
            draft.record(_STAGE, batch)

    def _tasks(self) -> Callable[[range], list[Delayed]]:
        radar, staging, patches = self._radar, self._staging, self._staging.patches()
        lon, lat = (self._gauges[name].values[self._usable] for name in ("lon", "lat"))
        ranges = np.column_stack([self._offsets[:-1], self._offsets[1:]])
        fitter = PatchFitter(
            *(crs_of(radar), radar["y"].values, radar["x"].values),
            *(Gauges(lon, lat, self._usable, ranges), self._seasons, self._settings),
            tile_cells(radar.sizes["time"]),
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
        chunks = dict(zip("yx", self._staging.patch, strict=True))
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
