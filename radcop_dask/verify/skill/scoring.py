"""`skill`: tallying a cube chunk by chunk."""

import math
from collections.abc import Sequence
from functools import partial, reduce

import dask
import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.batches import run_batches
from radcop_dask.engine.budget import block_values
from radcop_dask.errors import RadcopError
from radcop_dask.io.fields.opening import FieldSource
from radcop_dask.io.gauges.opening import GaugeSource, open_gauges
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.stores import describe
from radcop_dask.methods.hirain.lattice import Plane
from radcop_dask.methods.hirain.settings import THRESHOLDS, read_numbers, read_thresholds
from radcop_dask.prepare.geometry import crs_of, gauge_points
from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.lorelogram import Lags, Pairs
from radcop_dask.verify.skill import matching
from radcop_dask.verify.skill.results import scores_of
from radcop_dask.verify.skill.tallies import Forecast, Scoring, Tallies, tally

WINDOWS = (1, 3, 5, 11, 21)

_CHUNKS_PER_BATCH = 128
_WIDEST_WINDOW = 2001
_VARIABLES = ("precipitation", "probability", "member_probability")


def skill(
    cube: matching.Cube | Sequence[matching.Cube],
    *,
    gauges: GaugeSource | Sequence[GaugeSource] | None = None,
    truth: FieldSource | None = None,
    thresholds: Sequence[float] | None = None,
    climatology: float | Sequence[float] | None = None,
    windows: Sequence[int] = WINDOWS,
) -> xr.Dataset:
    """Score how well a cube tells where the rain reaches thresholds.

    Parameters
    ----------
    cube
        Radar, or a result of this package or its store: one field, members, or probabilities.
    gauges, truth
        Give one: gauges that the cube has not seen, or a true grid as for `open_radar`.
        The shorter step is summed to the longer. A grid is read at the cube's cell centres.
    thresholds
        In mm per step. By default those of the cube's probabilities, or else those of `hirain`.
    climatology
        The probability that Brier skill is measured against, one for all thresholds or one for
        each. By default it is the observed frequency.
    windows
        The odd widths in cells of the squares of the fractions skill score, which needs a grid.

    Returns
    -------
    xarray.Dataset
        Brier and categorical scores by ``threshold``; the same by probability ``cut``, with the
        ``best_cut``; the lorelograms by ``distance``; and ``fss`` by ``window``.
    """
    if (gauges is None) == (truth is None):
        raise RadcopError("give either gauges (--gauges) or a grid as the truth (--truth)")
    forecast = matching.open_cube(cube)
    limits, positions = _thresholds_in(forecast, thresholds)
    chances, widths = _read_climatology(climatology, len(limits)), _read_windows(windows)
    actual: da.Array | Floats
    if gauges is not None:
        forecast, observed = matching.on_common_steps(forecast, open_gauges(gauges))
        observed, cells = matching.cells_of_gauges(forecast, observed)
        scoring = Scoring(limits, positions, widths[:0], Pairs.of_points(gauge_points(observed)))
        actual, count = observed.values, _tally_at_gauges
    elif truth is not None:
        forecast, observed = matching.on_common_steps(forecast, open_radar(truth))
        actual, cells = matching.cells_of_truth(forecast, observed)
        spacing = Plane.of(crs_of(forecast), forecast["y"].values, forecast["x"].values).spacing
        scoring = Scoring(limits, positions, widths, Lags.of_grid(cells.shape, spacing))
        count = _tally_on_grid

    parts = [forecast[name].data if name in forecast else None for name in _VARIABLES]
    shared = dask.delayed(partial(count, scoring, cells), pure=False)
    tallies = _tally_all(shared, parts, actual, Tallies.empty(scoring))
    if not tallies.totals[:, 0].any():
        raise RadcopError(
            "the cube and the observations never have a value at the same place and time"
        )
    settings = {"thresholds": limits.tolist(), "windows": scoring.windows.tolist()}
    settings["climatology"] = None if chances is None else chances.tolist()
    return scores_of(tallies, scoring, chances).assign_attrs(describe("skill", settings))


def _tally_all(
    count: object, parts: list[da.Array | None], truth: da.Array | Floats, total: Tallies
) -> Tallies:
    """Go through runs of whole maps, in batches. A run lies within a chunk of the cube."""
    arrays = [part for part in parts if part is not None]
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
            for part in (truth, *parts)
            for argument in _in_runs(None if part is None else da.asarray(part[steps]), runs)
        ]
        blocks = da.blockwise(
            _tally_block,
            ("time",),
            count,
            None,
            *arguments,
            concatenate=True,
            adjust_chunks={"time": 1},
            meta=np.empty(0, object),
        )
        return [blocks]

    for _, (found,) in run_batches("Scoring", range(0, len(lengths), _CHUNKS_PER_BATCH), build):
        total = reduce(Tallies.merged, found, total)
    return total


def _in_runs(part: da.Array | None, runs: tuple[int, ...]) -> tuple[object, object]:
    if part is None:
        return None, None
    others = tuple(f"{part.name}-{axis}" for axis in range(1, part.ndim))
    return part.rechunk((runs, *(-1 for _ in others)), method="tasks"), ("time", *others)


def _tally_block(count: "partial[Tallies]", truth: Floats, *parts: Floats | None) -> Floats:
    block = np.empty(1, object)
    block[0] = count(Forecast(*parts), truth)
    return block


def _tally_at_gauges(
    scoring: Scoring, cells: Integers, forecast: Forecast, truth: Floats
) -> Tallies:
    picked = (None if p is None else p.reshape(*p.shape[:-2], -1)[..., cells] for p in forecast)
    return tally(Forecast(*picked), truth, scoring)


def _tally_on_grid(scoring: Scoring, cells: Integers, forecast: Forecast, truth: Floats) -> Tallies:
    observed = np.where(cells >= 0, truth.reshape(len(truth), -1)[:, cells], np.nan)
    return tally(forecast, observed, scoring)


def _thresholds_in(cube: xr.Dataset, wanted: Sequence[float] | None) -> tuple[Floats, Integers]:
    """Return the thresholds, and where the cube's probabilities have each, or -1."""
    own = cube["threshold"].values.astype(float) if "threshold" in cube.dims else np.empty(0)
    usual = np.unique(own[own > 0]).tolist() or THRESHOLDS
    limits = np.array(read_thresholds(usual if wanted is None else wanted))
    positions = np.array(
        [next(iter(np.flatnonzero(np.isclose(own, limit))), -1) for limit in limits]
    )
    if "precipitation" not in cube and ((positions < 0).any() or "probability" not in cube):
        raise RadcopError(
            f"the cube has no rain, and probabilities for {own.tolist()} mm only; "
            "choose thresholds (--thresholds) among these"
        )
    return limits, positions


def _read_climatology(climatology: float | Sequence[float] | None, count: int) -> Floats | None:
    if climatology is None:
        return None
    chances = np.array(read_numbers(climatology))
    if len(chances) not in (1, count) or ((chances < 0) | (chances > 1)).any():
        raise RadcopError(
            f"climatology (--climatology) must be one probability, or one for each of the {count} "
            f"thresholds, not {climatology!r}"
        )
    return chances


def _read_windows(windows: Sequence[int]) -> Integers:
    widths = np.array(read_numbers(windows))
    if not widths.size or ((widths % 2 != 1) | (widths < 1) | (widths > _WIDEST_WINDOW)).any():
        raise RadcopError(
            f"windows (--windows) must be odd numbers of cells up to {_WIDEST_WINDOW}, such as "
            f"1,5,21, not {windows!r}"
        )
    return widths.astype(np.int64)
