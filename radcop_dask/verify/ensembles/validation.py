"""Cross-validation of ensembles, with all, half and an eighth of the other gauges."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import xarray as xr

from radcop_dask.errors import RadcopError, RadcopWarning
from radcop_dask.io.gauges.opening import open_gauges
from radcop_dask.io.stores import describe
from radcop_dask.methods.conditional.calibration import rainy_steps
from radcop_dask.methods.ensembles.settings import ENSEMBLE_METHODS, EnsembleSettings
from radcop_dask.prepare.alignment import meet
from radcop_dask.stats.arrays import Floats, Integers, Mask
from radcop_dask.stats.lookup import rounded
from radcop_dask.stats.sampling import generator, some_of
from radcop_dask.stats.wet import lowest_wet
from radcop_dask.verify.ensembles.members import Sites, draw_held_out
from radcop_dask.verify.ensembles.scores import DESCRIPTIONS, Observations, score_members
from radcop_dask.verify.folds import assign_folds, each_fold
from radcop_dask.verify.knowledge import Source, observe
from radcop_dask.verify.scoring import Sample

_SHARES = (1.0, 0.5, 0.125)
# Of one method's members at the gauges. A longer record is scored at some of its rainy steps.
_MOST_VALUES = 2**24


def validate_ensemble(
    radar: xr.DataArray,
    gauges: xr.DataArray,
    *,
    members: int = 100,
    method: str | Sequence[str] | None = None,
    folds: int | str = 10,
    seed: int = EnsembleSettings.seed,
    wet_threshold: float = EnsembleSettings.wet_threshold,
    qc: bool = EnsembleSettings.qc,
) -> xr.Dataset:
    """Score ensembles at held-out gauges, given all, half and an eighth of the other gauges.

    Parameters
    ----------
    radar, gauges, members, seed, wet_threshold
        As for `ensemble`. The seed also chooses the gauges of the smaller networks.
    method
        One or several of the methods of `ensemble`; by default all.
    folds, qc
        As for `validate`.

    Returns
    -------
    xarray.Dataset
        On ``(method, gauge_share)``: ``n``, ``crps``, ``coverage_90``, the share ``outside`` the
        ensemble, ``spearman_error`` and ``extremes_error``, the last two also against the radar.
        ``rank_histogram`` counts the values by how many members lie below them.
    """
    names = dict.fromkeys([method] if isinstance(method, str) else method or ENSEMBLE_METHODS)
    each = [EnsembleSettings(members, name, seed, wet_threshold, qc) for name in names]
    gauges = open_gauges(gauges)
    all_folds = assign_folds(gauges, folds)
    whole = None, None
    source, periods = observe(
        meet(radar, gauges).warn_of_outside(), (whole, whole), each[0].for_fit()
    )
    observed, raw = periods.validation.gauges, periods.validation.at_gauges.values
    fold = all_folds.sel(station=observed["station"].values).values
    steps = rainy_steps(observed.values, raw, wet_threshold)
    steps = steps[some_of(len(steps), max(_MOST_VALUES // (members * len(fold)), 1))]
    sites = Sites.of(periods.validation, steps)

    scored = []
    for share in _SHARES:
        drawn = _draw_by_fold(source, fold, share, sites, each)
        seen = _observations(rounded(observed.values[steps]), raw[steps], drawn, wet_threshold)
        scored.append([score_members(one, seen, seed) for one in drawn])
    scores, ranks = (np.array([[pair[k] for pair in row] for row in scored]).T for k in (0, 1))
    if not scores[0].any():
        raise RadcopError(
            "no held-out gauge can be scored; validation needs rain, and two gauges on the grid"
        )
    if np.ptp(scores[0]):
        message = "some folds are too seldom wet to be fitted, so the samples differ; compare n"
        warnings.warn(message, RadcopWarning, stacklevel=2)
    return _labelled(scores, ranks, list(names)).assign_attrs(
        describe("ensemble_scores", asdict(each[0]) | {"method": list(names), "folds": folds})
    )


def _draw_by_fold(
    source: Source, fold: Integers, share: float, sites: Sites, each: list[EnsembleSettings]
) -> Floats:
    """Return `(method, member, step, gauge)`, each gauge's cell drawn without its fold."""
    drawn = np.empty((len(each), each[0].members, len(sites.steps), len(fold)), np.float32)
    order = generator(each[0].seed, "network").permutation(len(fold))

    def draw(held_out: Mask) -> None:
        others = order[~held_out[order]]
        unknown = ~np.isin(np.arange(len(fold)), others[: math.ceil(share * len(others))])
        known = source.without(unknown)
        for members, settings in zip(drawn, each, strict=True):
            members[..., held_out] = draw_held_out(known, unknown, held_out, sites, settings)

    stage = f"Cross-validating with {share:.0%} of the gauges"
    list(each_fold(stage, draw, fold, source.met.record))
    return drawn


def _observations(gauges: Floats, radar: Floats, drawn: Floats, threshold: float) -> Observations:
    """Find the sample that the methods share, but for those that could not be fitted at all."""
    has_values = np.isfinite(drawn[:, 0])
    valid = np.isfinite(gauges + radar) & has_values[has_values.any(axis=(1, 2))].all(axis=0)
    wet = valid & (np.fmax(gauges, radar) >= lowest_wet(threshold))
    return Observations(gauges, radar, Sample(valid, wet), threshold)


def _labelled(scores: Floats, ranks: Integers, methods: list[str]) -> xr.Dataset:
    dims = "method", "gauge_share"
    variables: dict[str, object] = {
        name: (dims, values.astype(int) if name == "n" else values, {"long_name": description})
        for (name, description), values in zip(DESCRIPTIONS.items(), scores, strict=True)
    }
    variables["rank_histogram"] = (*dims, "rank"), np.moveaxis(ranks, 0, -1)
    coords = {"method": methods, "gauge_share": list(_SHARES), "rank": np.arange(len(ranks))}
    return xr.Dataset(variables, coords)
