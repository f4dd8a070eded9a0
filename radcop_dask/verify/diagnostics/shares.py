"""The share of cells, gauges and pairs that each family wins, on an even sample of the grid."""

from collections.abc import Mapping

import dask
import numpy as np
import xarray as xr
from dask.array.core import slices_from_chunks

from radcop_dask.engine.progress import Stage, compute
from radcop_dask.engine.tiling import tile_shape
from radcop_dask.methods.theta.calibration import fit_series
from radcop_dask.prepare.alignment import by_station
from radcop_dask.prepare.geometry import crs_of, nearest_gauges, to_lon_lat
from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.copulas import COPULAS, Copula
from radcop_dask.stats.copulas.fitted import fit_copulas
from radcop_dask.stats.marginals import MARGINALS, Marginal
from radcop_dask.stats.ranks import rank_pairs
from radcop_dask.stats.selection import NO_FAMILY
from radcop_dask.stats.wet import WetSeries
from radcop_dask.verify.diagnostics.settings import DiagnosisSettings
from radcop_dask.verify.diagnostics.tables import Parts, Rows

MOST_CELLS = 2500
_CELLS_PER_TASK = 100


def family_shares(radar: xr.DataArray, gauges: xr.DataArray, settings: DiagnosisSettings) -> Parts:
    """Count the choices that `fit` makes with "auto", given aligned radar and gauges."""
    records = by_station(gauges)
    gauge_codes = fit_series(records, settings)[0].family
    usable = gauge_codes != NO_FAMILY
    _, gauge_values = fit_series(records[usable], settings)
    positions = gauges["lon"].values[usable], gauges["lat"].values[usable]
    shared = dask.delayed((gauge_values, positions), traverse=False)

    sample = _thinned(radar)
    centres = np.stack(
        to_lon_lat(crs_of(radar), *np.meshgrid(sample["x"].values, sample["y"].values))
    )
    tile = tile_shape((sample.sizes["y"], sample.sizes["x"]), _CELLS_PER_TASK)
    series = sample.data.rechunk((-1, *tile), method="tasks")
    blocks = zip(series.to_delayed().ravel(), slices_from_chunks(series.chunks), strict=True)
    tasks = [
        dask.delayed(_choose)(block, centres[:, rows, columns], shared, settings)
        for block, (_, rows, columns) in blocks
    ]
    radar_codes, copula_codes = zip(*compute(Stage("Choosing families"), *tasks), strict=True)
    return {
        "family_shares": [
            _count("radar marginal", np.concatenate(radar_codes), MARGINALS),
            _count("gauge marginal", gauge_codes, MARGINALS),
            _count("copula", np.concatenate(copula_codes), COPULAS),
        ]
    }


def _thinned(radar: xr.DataArray) -> xr.DataArray:
    """Keep every so many rows and columns, as densely as `MOST_CELLS` allows."""
    stride = 1
    while radar[0, ::stride, ::stride].size > MOST_CELLS:
        stride += 1
    return radar[:, ::stride, ::stride]


def _choose(
    tile: Floats,
    centres: Floats,
    gauges: tuple[WetSeries, tuple[Floats, Floats]],
    settings: DiagnosisSettings,
) -> tuple[Integers, Integers]:
    """Return the family of each cell's marginal, and of its copulas with the nearest gauges."""
    gauge_values, positions = gauges
    marginals, cell_values = fit_series(tile.reshape(len(tile), -1).T, settings)
    if not len(gauge_values.counts):
        return marginals.family, np.empty(0, int)
    lon, lat = centres.reshape(2, -1)
    nearest, _ = nearest_gauges(lon, lat, *positions, settings.neighbours)
    # `fit_cells` would go on to fit the volumes, which no choice depends on.
    batches = rank_pairs(cell_values, gauge_values, nearest, settings.min_pairs)
    choices = settings.copula, settings.estimation, settings.criterion
    return marginals.family, np.concatenate([fit_copulas(pairs, *choices)[0] for pairs in batches])


def _count(part: str, codes: Integers, families: Mapping[str, Marginal | Copula]) -> Rows:
    wins = np.array([np.sum(codes == family.code) for family in families.values()])
    rows: Rows = {"part": part, "family": list(families), "wins": wins}
    rows |= {"fitted": wins.sum(), "candidates": len(codes)}
    return rows | (
        {"share": wins / wins.sum()} if wins.any() else {"status": "none could be fitted"}
    )
