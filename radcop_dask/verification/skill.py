"""`skill`: the scores of a cube at thresholds, against gauges or a true grid.

The cube and its observations are brought to the same steps and cells, and summed chunk by chunk.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce

import dask
import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.batches import run_batches
from radcop_dask.engine.budget import block_values
from radcop_dask.engine.chunks import as_slice
from radcop_dask.engine.faults import suppress_lasting
from radcop_dask.errors import RadcopError
from radcop_dask.geostat.lorelogram import Lags, PointPairs
from radcop_dask.io.datasets import open_netcdf
from radcop_dask.io.fields import FieldSource, header_of, open_grid
from radcop_dask.io.gauges.opening import GaugeSource, open_gauges
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import Location, expand, name_of, origins, require_store, with_sources
from radcop_dask.io.steps import describe_step, offset_of, step_of, to_step
from radcop_dask.io.store.opening import describe
from radcop_dask.io.validity import masked
from radcop_dask.methods.hirain.lattice import Plane
from radcop_dask.methods.hirain.options import THRESHOLDS
from radcop_dask.methods.hirain.settings import read_numbers, read_thresholds
from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.options import CLIMATOLOGY, GAUGES, SKILL_THRESHOLDS, TRUTH, WINDOWS
from radcop_dask.preprocess.geometry import OUTSIDE, cells_of, crs_of, gauge_points, to_lon_lat
from radcop_dask.verification.skill_sums import Forecast, Scoring, SkillSums, accumulate, scores_of

Cube = Location | xr.Dataset | xr.DataArray

_CHUNKS_PER_BATCH = 128
_WIDEST_WINDOW = 2001
# The variables of `Forecast`, in its order.
_DIMS = {
    "precipitation": ("time", "member", "y", "x"),
    "probability": ("time", "threshold", "y", "x"),
    "member_probability": ("time", "threshold", "member", "y", "x"),
}


@with_storage_options
def skill(
    cube: Cube | Sequence[Cube],
    *,
    gauges: GaugeSource | Sequence[GaugeSource] | None = None,
    truth: FieldSource | None = None,
    thresholds: Sequence[float] | None = None,
    climatology: float | Sequence[float] | None = None,
    windows: Sequence[int] = WINDOWS.default,
) -> xr.Dataset:
    """Score how well a cube tells where the rain reaches thresholds.

    Parameters
    ----------
    cube
        Radar, or a result of this package or its store: one field, members, or probabilities.
    gauges, truth
        The observations to score against. Give either gauges that were not used to make the cube,
        or a grid of the true rain as for `open_radar`. The data with the shorter step are summed to
        the longer step. A grid is read at the cube's cell centres.
    thresholds
        In mm per step. By default those of the cube's probabilities, or else those of `hirain`.
    climatology
        The constant probability that Brier skill is measured against, one for all thresholds or one
        for each. By default it is the observed frequency.
    windows
        The widths of the squares over which the fractions skill score compares the rain, as odd
        numbers of cells. This score needs `truth`.

    Returns
    -------
    xarray.Dataset
        The Brier score and categorical scores by ``threshold``, and the same for each ``cut`` at
        which a probability is taken as rain, with the ``best_cut``. It also holds the lorelograms
        (log odds ratios) by ``distance``, and the fractions skill score ``fss`` by ``window``.

    References
    ----------
    Pscheidt, I. (2017). Generating high resolution precipitation conditional on rainfall
    observations and satellite data. Dissertation, University of Bonn. Bonner Meteorologische
    Abhandlungen, 79.

    Roberts, N. and Lean, H. (2008). Scale-selective verification of rainfall accumulations from
    high-resolution forecasts of convective events. Monthly Weather Review, 136, 78-97.

    Examples
    --------
    How often does the raw radar detect rain of at least 1 mm in an hour?

    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> scores = rc.skill(archive.radar, gauges=archive.gauges, thresholds=[1])
    >>> print(f"probability of detection: {scores['pod'].item():.1f}")
    probability of detection: 0.7
    """
    if (gauges is None) == (truth is None):
        raise RadcopError("give either ", GAUGES, " or a grid as the ", TRUTH)
    forecast = _open_forecast(cube)
    limits, positions = _thresholds_in(forecast, thresholds)
    reference, widths = _read_climatology(climatology, len(limits)), _read_windows(windows)
    actual: da.Array | Floats
    if gauges is not None:
        forecast, observed = _on_common_steps(forecast, open_gauges(gauges))
        observed, cells = _cells_of_gauges(forecast, observed)
        pairs = PointPairs.of_points(gauge_points(observed))
        scoring = Scoring(limits, positions, widths[:0], pairs)
        actual, sum_steps = observed.values, _sum_at_gauges
    elif truth is not None:
        forecast, observed = _on_common_steps(forecast, open_radar(truth))
        actual, cells = _cells_of_truth(forecast, observed)
        spacing = Plane.of(crs_of(forecast), forecast["y"].values, forecast["x"].values).spacing
        scoring = Scoring(limits, positions, widths, Lags.of_grid(cells.shape, spacing))
        sum_steps = _sum_on_grid

    variables = [forecast[name].data if name in forecast else None for name in _DIMS]
    shared = dask.delayed(partial(sum_steps, scoring, cells), pure=False)
    sums = _sum_all(shared, variables, actual, SkillSums.empty(scoring))
    if not sums.totals[:, 0].any():
        raise RadcopError(
            "the cube and the observations never have a value at the same place and time"
        )
    settings = {"thresholds": limits.tolist(), "windows": scoring.windows.tolist()}
    settings["climatology"] = None if reference is None else reference.tolist()
    first, last = forecast.indexes["time"][[0, -1]]
    period = {"time_coverage_start": first - step_of(forecast), "time_coverage_end": last}
    attrs = describe("skill", settings) | {k: f"{t.isoformat()}Z" for k, t in period.items()}
    return scores_of(sums, scoring, reference).assign_attrs(attrs)


def _open_forecast(source: Cube | Sequence[Cube]) -> xr.Dataset:
    """Return the variables of `Forecast` that a cube has, lazily and with their axes in order."""
    first, *others = expand(source)
    header = None
    if not others:
        # On any error fall back to the radar reader, which has more formats and better messages.
        with suppress_lasting(RadcopError), header_of(first) as header:
            pass
    if header is None or not {"member", "threshold"} & set(header.dataset.dims):
        return open_radar(source).expand_dims("member", 1).to_dataset()

    location = header.member.location
    dataset = open_netcdf(location) if header.format == "netcdf" else header.dataset
    if "probability" not in dataset and "exceedance_probability" in dataset:
        dataset = dataset.rename(exceedance_probability="probability")
    store = location if header.format == "zarr" else None
    found = {name: masked(_lazy(dataset[name], store)) for name in _DIMS if name in dataset}
    if "precipitation" in found and "member" not in found["precipitation"].dims:
        found["precipitation"] = found["precipitation"].expand_dims("member")
    if not found or any(set(data.dims) != set(_DIMS[name]) for name, data in found.items()):
        raise RadcopError(
            f"{name_of(first)} has no precipitation (member, time, y, x) or probability "
            "(threshold, time, y, x); pass a cube with these names and dimensions"
        )
    if "precipitation" in found and found["precipitation"].attrs.get("units") != "mm":
        raise RadcopError(f"{name_of(first)} is not in mm per step; convert it, and set its units")
    grid = open_grid(dataset)
    variables = {name: data.variable.transpose(*_DIMS[name]) for name, data in found.items()}
    axes = {dim: dataset[dim].variable for dim in ("time", "threshold") if dim in dataset.coords}
    return with_sources(xr.Dataset(variables, {**axes, **grid.coords}), origins(first))


def _lazy(data: xr.DataArray, store: str | None) -> xr.DataArray:
    stored = data.encoding.get("preferred_chunks") or {"time": "auto"}
    if not data.chunks:
        data = data.chunk({dim: length for dim, length in stored.items() if dim in data.dims})
    if store is None:
        return data
    return data.copy(data=data.data.map_blocks(_require_visible, store, meta=data.data._meta))


def _require_visible(block: Floats, store: str) -> Floats:
    """Fail on a worker that cannot see the store, whose chunks would else read as missing."""
    require_store(store)
    return block


def _thresholds_in(cube: xr.Dataset, wanted: Sequence[float] | None) -> tuple[Floats, Integers]:
    """Return the thresholds, and where the cube's probabilities have each, or -1."""
    stored = cube["threshold"].values.astype(float) if "threshold" in cube.dims else np.empty(0)
    default = np.unique(stored[stored > 0]).tolist() or THRESHOLDS.default
    limits = np.array(read_thresholds(default if wanted is None else wanted))
    positions = np.array(
        [next(iter(np.flatnonzero(np.isclose(stored, limit))), -1) for limit in limits]
    )
    if "precipitation" not in cube and ((positions < 0).any() or "probability" not in cube):
        raise RadcopError(
            f"the cube has no rain, and probabilities for {stored.tolist()} mm only; choose ",
            SKILL_THRESHOLDS,
            " among these",
        )
    return limits, positions


def _read_climatology(climatology: float | Sequence[float] | None, count: int) -> Floats | None:
    if climatology is None:
        return None
    probabilities = np.array(read_numbers(climatology))
    if len(probabilities) not in (1, count) or ((probabilities < 0) | (probabilities > 1)).any():
        raise RadcopError(
            CLIMATOLOGY,
            f" must be one probability, or one for each of the {count} thresholds, not "
            f"{climatology!r}",
        )
    return probabilities


def _read_windows(windows: Sequence[int]) -> Integers:
    widths = np.array(read_numbers(windows))
    if not widths.size or ((widths % 2 != 1) | (widths < 1) | (widths > _WIDEST_WINDOW)).any():
        raise RadcopError(
            WINDOWS,
            f" must be odd numbers of cells up to {_WIDEST_WINDOW}, such as 1,5,21, not "
            f"{windows!r}",
        )
    return widths.astype(np.int64)


def _on_common_steps(cube: xr.Dataset, observed: xr.DataArray) -> tuple[xr.Dataset, xr.DataArray]:
    """Sum the side with the shorter step to the other's, and keep the steps that both have."""
    if step_of(observed) > step_of(cube):
        if set(cube.data_vars) != {"precipitation"}:
            raise RadcopError(
                f"observations with steps of {describe_step(step_of(observed))} cannot verify "
                f"probabilities for {describe_step(step_of(cube))}; make the cube at that step"
            )
        summed = to_step(cube["precipitation"], step_of(observed), offset=offset_of(observed))
        cube = summed.to_dataset()
    observed = to_step(observed, step_of(cube), offset=offset_of(cube))
    _, in_cube, in_observed = np.intersect1d(cube["time"], observed["time"], return_indices=True)
    if not in_cube.size:
        raise RadcopError("the cube and the observations share no step; pass the same period")
    return cube.isel(time=as_slice(in_cube)), observed.isel(time=as_slice(in_observed))


def _cells_of_gauges(cube: xr.Dataset, gauges: xr.DataArray) -> tuple[xr.DataArray, Integers]:
    """Return the gauges within the cube, and their cells in row-major order."""
    rows, columns = cells_of(_any_of(cube), gauges["lon"].values, gauges["lat"].values)
    if not (inside := rows != OUTSIDE).any():
        raise RadcopError("none of the gauges lies within the cube; check their lon and lat")
    return gauges.isel(station=inside), (rows * cube.sizes["x"] + columns)[inside]


def _cells_of_truth(cube: xr.Dataset, truth: xr.DataArray) -> tuple[da.Array, Integers]:
    """Return the part of the truth under the cube, and its cell at each centre, or -1."""
    centres = to_lon_lat(crs_of(cube), *np.meshgrid(cube["x"].values, cube["y"].values))
    rows, columns = cells_of(truth, *centres)
    if not (inside := rows != OUTSIDE).any():
        raise RadcopError("the cube and the ", TRUTH, " share no cell; check their CRS")
    top, left = rows[inside].min(), columns[inside].min()
    window = truth.data[:, top : rows.max() + 1, left : columns.max() + 1]
    return window, np.where(inside, (rows - top) * window.shape[2] + columns - left, -1)


def _any_of(cube: xr.Dataset) -> xr.DataArray:
    return next(iter(cube.data_vars.values()))


def _sum_all(
    sum_steps: object, variables: list[da.Array | None], truth: da.Array | Floats, total: SkillSums
) -> SkillSums:
    """Accumulate runs of whole maps, in batches. A run lies within one time chunk of the cube."""
    arrays = [array for array in variables if array is not None]
    longest = max(block_values() // max(math.prod(a.shape[1:]) for a in (*arrays, truth)), 1)
    lengths = tuple(
        min(longest, length - start)
        for length in arrays[0].chunks[0]
        for start in range(0, length, longest)
    )
    starts = np.cumsum([0, *lengths]).tolist()

    def build(first: int) -> list[da.Array]:
        runs = lengths[first : first + _CHUNKS_PER_BATCH]
        steps = slice(starts[first], starts[first + len(runs)])
        arguments = [
            argument
            for array in (truth, *variables)
            for argument in _in_runs(None if array is None else da.asarray(array[steps]), runs)
        ]
        blocks = da.blockwise(
            _sum_block,
            ("time",),
            sum_steps,
            None,
            *arguments,
            concatenate=True,
            adjust_chunks={"time": 1},
            meta=np.empty(0, object),
        )
        return [blocks]

    batches = range(0, len(lengths), _CHUNKS_PER_BATCH)
    for _, (block_sums,) in run_batches("Scoring", batches, build):
        total = reduce(SkillSums.merged, block_sums, total)
    return total


def _in_runs(array: da.Array | None, runs: tuple[int, ...]) -> tuple[object, object]:
    """Return an array in runs of whole maps and its index, as `da.blockwise` takes them."""
    if array is None:
        return None, None
    others = tuple(f"{array.name}-{axis}" for axis in range(1, array.ndim))
    return array.rechunk((runs, *(-1 for _ in others)), method="tasks"), ("time", *others)


def _sum_block(sum_steps: "partial[SkillSums]", truth: Floats, *variables: Floats | None) -> Floats:
    block = np.empty(1, object)
    block[0] = sum_steps(Forecast(*variables), truth)
    return block


def _sum_at_gauges(
    scoring: Scoring, cells: Integers, forecast: Forecast, truth: Floats
) -> SkillSums:
    picked = (None if p is None else p.reshape(*p.shape[:-2], -1)[..., cells] for p in forecast)
    return accumulate(Forecast(*picked), truth, scoring)


def _sum_on_grid(scoring: Scoring, cells: Integers, forecast: Forecast, truth: Floats) -> SkillSums:
    observed = np.where(cells >= 0, truth.reshape(len(truth), -1)[:, cells], np.nan)
    return accumulate(forecast, observed, scoring)
