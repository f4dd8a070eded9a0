"""Other grids, read at the gauges so that they can be scored beside the methods."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import xarray as xr

from radcop_dask.engine.tiling import as_slice
from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.radar.opening import RadarSource, open_radar
from radcop_dask.io.steps import offset_of, step_of, to_step
from radcop_dask.prepare.alignment import Aligned, read_cells
from radcop_dask.prepare.geometry import OUTSIDE, cells_of
from radcop_dask.stats.arrays import Floats

Grid = RadarSource | Sequence[RadarSource]
References = Grid | Mapping[str, Grid]

_NOTABLE_LOSS = 0.1


def name_references(reference: References | None, taken: Collection[str]) -> Mapping[str, Grid]:
    """Name a single grid "reference" and those of a list "reference-1" on, or check given names."""
    if reference is None:
        return {}
    if isinstance(reference, list | tuple):
        if len(reference) == 1:
            return {"reference": reference[0]}
        return {f"reference-{number}": grid for number, grid in enumerate(reference, start=1)}
    if not isinstance(reference, Mapping) or isinstance(reference, xr.Dataset):
        return {"reference": reference}
    for name in reference:
        # A name becomes that of a NetCDF variable.
        if name in taken or not isinstance(name, str) or not re.fullmatch(r"\w[\w.+-]*", name):
            raise RadcopError(
                f"a reference (--reference) cannot be named {name!r}; choose a word of letters, "
                "digits and hyphens that names no method or coordinate"
            )
    return reference


def read_references(grids: Mapping[str, Grid], aligned: Aligned) -> dict[str, Floats]:
    """Return each grid as `(time, station)`, and say what its gaps cost the common sample."""
    series = {}
    paired = common = ~np.isnan(aligned.gauges.values + aligned.at_gauges.values)
    for name, grid in grids.items():
        try:
            series[name] = _at_gauges(open_radar(grid), aligned.gauges)
        except RadcopError as error:
            detour = ", in radcop ingest, and score its store" * ("(--" in str(error))
            raise RadcopError(f"{name} (--reference): {error}{detour}") from error
        common = common & ~np.isnan(series[name])
        if not common.any():
            raise RadcopError(
                f"{name} (--reference) has no value where and when the gauges and the other grids "
                "have one; pass a grid of the same area and period"
            )
    if common.sum() < (1 - _NOTABLE_LOSS) * paired.sum():
        message = (
            f"only {common.sum() / paired.sum():.0%} of the radar and gauge pairs have a value in "
            f"{' and '.join(series)}; all methods are scored on those alone"
        )
        warnings.warn(message, RadcopWarning, stacklevel=3)
    return series


def _at_gauges(grid: xr.DataArray, gauges: xr.DataArray) -> Floats:
    grid = to_step(grid, step_of(gauges), offset=offset_of(gauges))
    steps = np.flatnonzero(np.isin(grid["time"].values, gauges["time"].values))
    rows, columns = cells_of(grid, gauges["lon"].values, gauges["lat"].values)
    if not steps.size or (rows == OUTSIDE).all():
        return np.full(gauges.shape, np.nan, np.float32)
    grid = grid.isel(time=as_slice(steps))
    placed = gauges.assign_coords(row=("station", rows), column=("station", columns))
    covered = placed.isel(station=rows != OUTSIDE).sel(time=grid["time"].values)
    return read_cells(grid, covered).at_gauges.reindex_like(gauges).values
