"""Gauges that are read less often than the method's step, such as daily ones among hourly ones.

Each total is split over its steps by a guide: the rain that the more frequent gauges and the radar
suggest at that place. The split values then count as those of any gauge, with a larger nugget.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.io.steps import Intervals, step_of
from radcop_dask.methods.conditional.kriging import (
    NUGGET,
    Candidates,
    Network,
    median_spacing,
)
from radcop_dask.methods.conditional.predict import AtGauges, screen
from radcop_dask.methods.conditional.regression import PRIOR, CensoredRegression
from radcop_dask.methods.disaggregation import Subdivision
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.preprocess.collocation import Aligned, are_split
from radcop_dask.preprocess.geometry import gauge_points
from radcop_dask.preprocess.spikes import Limits
from radcop_dask.preprocess.splitting import split
from radcop_dask.qc.buddies import Buddies
from radcop_dask.qc.gauges import without_unconfirmed

# A split value has this many times the nugget of a measured one.
_NUGGET_FACTOR = 4.0
# The guide is the gauges' estimate, with this share of the radar as it is.
_RADAR_SHARE = 0.3
_VALUES_AT_ONCE = 2**18


class Series(NamedTuple):
    """The gauges, their radar cells and those cells' box means, lazily on `(time, gauge)`."""

    rain: da.Array
    cell: da.Array
    box: da.Array


def network_of(gauges: xr.DataArray, nuggets: Floats, spacing: float) -> Network:
    """Return the gauges as they are kriged, with less weight on those whose values are split."""
    is_split = are_split(gauges)
    factors = np.where(is_split & ~is_split.all(), _NUGGET_FACTOR, 1.0)
    return Network(gauge_points(gauges), nuggets * factors, spacing)


def with_totals(
    series: Series,
    gauges: xr.DataArray,
    totals: Sequence[xr.DataArray],
    scales: tuple[float, float],
    *,
    qc: bool,
) -> da.Array:
    """Return the rain of `series`, with the split `totals` where no gauge has measured the step.

    `gauges` label the series, and `scales` are the regression's of gauges and radar.
    """
    points = gauge_points(gauges)
    network = Network(points, np.full(len(points), NUGGET), median_spacing(points))
    others = network.candidates()._replace(are_gauges=False)
    regression = CensoredRegression(PRIOR, *scales, volume=1, far_shape=0, bias_tolerance=0)
    of_block = partial(_guide, regression, network, others)
    guide, rain = da.map_blocks(of_block, *series, meta=series.cell._meta), series.rain
    for coarser in totals:
        columns = gauges.indexes["station"].get_indexer(coarser.indexes["station"])
        parts = Subdivision.of(gauges.indexes["time"], step_of(gauges), Intervals.of(coarser))
        weights, cell, box = (parts.in_intervals(s[:, columns]) for s in (guide, *series[1:]))
        weights, cell, box = (each.rechunk({1: -1}) for each in (weights, cell, box))
        amounts = coarser.reindex(time=parts.ends).values
        amounts = da.from_array(amounts, parts.chunks_of_totals(weights))
        test = (Buddies.of(gauge_points(coarser)), Limits.of(coarser)) if qc else None
        values = da.map_blocks(
            partial(_split_block, test),
            *(weights, cell, box, amounts),
            chunks=weights.chunks,
            meta=guide._meta,
        )
        values = parts.unpadded(values).rechunk((rain.chunks[0], -1))
        rain = da.blockwise(
            partial(_where_missing, columns),
            "tg",
            rain,
            "tg",
            values,
            "th",
            concatenate=True,
            meta=rain._meta,
        )
    return rain


def with_split_gauges(
    aligned: Aligned, totals: Sequence[xr.DataArray], scales: tuple[float, float], *, qc: bool
) -> Aligned:
    """Do what `with_totals` does, on series that are in memory."""
    if not totals:
        return aligned
    chunks = max(_VALUES_AT_ONCE // aligned.gauges.sizes["station"], 1), -1
    series = Series(*(da.from_array(each.values, chunks, name=False) for each in aligned[1:]))
    rain = with_totals(series, aligned.gauges, totals, scales, qc=qc)
    return aligned._replace(gauges=aligned.gauges.copy(data=rain.compute(scheduler="synchronous")))


def _guide(
    regression: CensoredRegression,
    network: Network,
    others: Candidates,
    rain: Floats,
    cell: Floats,
    box: Floats,
) -> Floats:
    """Return each gauge's rain in mm as the others and the radar suggest it; NaN if none does."""
    has_radar, cell, box = ~np.isnan(cell), np.nan_to_num(cell), np.nan_to_num(box)
    at_gauges = AtGauges(rain, cell, box, np.full_like(cell, np.nan))
    _, expected, _, taper = screen(at_gauges, regression, network, others)
    by_gauges = regression.gauge_scale * expected**2
    by_radar = regression.gauge_scale / regression.radar_scale * (cell + box) / 2
    radar_share = np.where(has_radar, 1 - (1 - _RADAR_SHARE) * taper, 0)
    guide = by_gauges + radar_share * (by_radar - by_gauges)
    return np.where(has_radar | (taper > 0), guide, np.nan).astype(np.float32)


def _split_block(
    outlier_test: tuple[Buddies, Limits] | None,
    guide: Floats,
    cell: Floats,
    box: Floats,
    totals: Floats,
) -> Floats:
    """Split the totals, less the high ones that neither their neighbours nor the radar confirm."""
    if outlier_test is not None:
        cell, box = (
            each.reshape(len(totals), -1, each.shape[1]).sum(axis=1) for each in (cell, box)
        )
        totals = without_unconfirmed(totals, cell, box, *outlier_test)
    return split(totals, guide)


def _where_missing(columns: Integers, rain: Floats, split_values: Floats) -> Floats:
    rain = rain.copy()
    rain[:, columns] = np.where(np.isnan(rain[:, columns]), split_values, rain[:, columns])
    return rain
