"""Correcting radar with a model: checking and cleaning the inputs, and applying a method."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from datetime import timedelta
from typing import NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from radcop_dask.engine.chunks import as_slice, split_for_workers
from radcop_dask.errors import AdviceWarning, RadcopError, RadcopWarning, message_of
from radcop_dask.geostat.holes import BLEND_CELLS, fill_holes
from radcop_dask.io.gauges.merging import merge
from radcop_dask.io.radar.grid import select_bbox
from radcop_dask.io.sources import origins, reading_of, with_reading, with_sources
from radcop_dask.io.steps import Intervals, describe_step, offset_of, step_of, to_step
from radcop_dask.io.store.fingerprint import digest_of_networks
from radcop_dask.io.store.opening import CORRECTED_KIND, describe
from radcop_dask.io.times import with_absent_steps
from radcop_dask.methods.cleaning import CleanRadar, clean_gauges
from radcop_dask.methods.conditional.climatology import RadarClimatology
from radcop_dask.methods.conditional.cubes import Conditioning
from radcop_dask.methods.conditional.elevation import factors_of
from radcop_dask.methods.conditional.fit import WITHOUT_GAUGES, ConditionalParameters
from radcop_dask.methods.conditional.gauge_series import GaugeInputs, GaugeSeries
from radcop_dask.methods.disaggregation import OutputSteps, delayed
from radcop_dask.methods.results import Cubes, label
from radcop_dask.methods.settings import (
    CONDITIONAL,
    MATCHED,
    CorrectionSettings,
    FitSettings,
    season_of_steps,
)
from radcop_dask.methods.theta.cubes import theta_cubes
from radcop_dask.methods.theta.lookup import rounded
from radcop_dask.model import (
    READING_OFFSET_ATTRIBUTE,
    Model,
    digest_of_model,
    intervals_of_model,
    output_step_of,
    require_model,
    require_theta_maps,
    settings_of,
)
from radcop_dask.options import (
    BBOX,
    FILL_GAPS,
    IDW_POWER,
    METHOD,
    OUTPUT_STEP,
    QC,
    QUANTILES,
    SEED,
    THRESHOLDS,
)
from radcop_dask.preprocess.collocation import BEYOND_COORDINATE, Collocation, are_split, collocate
from radcop_dask.preprocess.geometry import cells_within, select_cells_of
from radcop_dask.preprocess.halos import map_with_halo
from radcop_dask.preprocess.networks import Gauges, Inputs, checked_output_step, collocate_networks
from radcop_dask.qc.findings import read_findings
from radcop_dask.qc.gaps import warn_of_ended_gauges

# Screening one gauge takes as much memory as correcting this many cells.
_VALUES_PER_GAUGE = 8
# A cell's result depends on the radar this far around it: spikes, box means and the edges of holes.
_HALO_CELLS = 2 + 2 * BLEND_CELLS


class Correction(NamedTuple):
    """The lazy results at the model's step, before they are labelled.

    `radar` is in the results' chunks, and `conditioning` exists where gauges are used. `digests`
    identify the model and the gauges, and `removed` is the attribute on gauge values left out.
    """

    radar: xr.DataArray
    cubes: Cubes
    conditioning: Conditioning | None
    digests: dict[str, str]
    removed: dict[str, str]


def correct(
    radar: xr.DataArray,
    model: Model,
    *,
    gauges: Gauges | None = None,
    method: str | None = None,
    output_step: str | timedelta | None = None,
    fill_gaps: bool = FILL_GAPS.default,
    bbox: Sequence[float] | None = None,
    quantiles: Iterable[float] | None = None,
    thresholds: Iterable[float] | None = None,
    estimator: str | None = None,
    idw_power: float = IDW_POWER.default,
    draws: int | None = None,
    seed: int = SEED.default,
    qc: bool = QC.default,
) -> xr.Dataset:
    """Correct radar of any period with a fitted model.

    The result is lazy: its values are computed only when they are written or used.

    Parameters
    ----------
    radar
        As `open_radar` returns it, on the model's grid or a part of it.
    model
        From `fit` or `Model.open`.
    gauges
        The gauges of the radar's period, or a list of networks, for the conditional method and for
        `fill_gaps`. They may have gaps, and need not be the gauges that the model was fitted on.
    method
        "conditional" combines the radar with the gauges of the same step, and is the default if
        `gauges` are given. Without them it uses the radar alone, and still has a smaller error than
        the theta methods. "maximum-theta" converts each cell's radar value with the long-term
        relation to the gauge that depends most strongly on that cell. It is the default without
        `gauges`, and with the preset "vogl2012". "multiple-theta" takes a weighted mean over all
        the gauges that the cell was fitted against.
    output_step
        The step of the result, which may be any multiple of the radar's step. By default it is the
        one that the model was fitted for. Steps that are shorter than the model's add up to its
        corrected totals, and have no quantiles or probabilities.
    fill_gaps
        Fill missing steps and cells from the gauges within reach, and flag them.
    bbox
        The area to return, as west, south, east and north in degrees. The values are the same as if
        the whole radar were corrected, since the gauges around the box are used too.
    quantiles
        Probabilities, such as [0.05, 0.5, 0.95], at which to give each cell's distribution.
    thresholds
        Amounts in mm per step. The result then holds the probability that the rain exceeds each of
        them. Only the conditional method gives these.
    estimator
        Which single value to give for each cell. "mean" is the expected amount. It has the least
        error and keeps totals, but is smoother than real rain. "matched", for the conditional
        method, is dry and has heavy rain as often as the gauges, and agrees with each gauge at its
        position. "rank-mean", for the theta methods, is the amount at the expected rank as in Vogl
        et al. (2012), and underestimates totals. The default is "mean", unless the model's preset
        sets another.
    idw_power
        The power in the theta methods' inverse distance weights.
    draws, seed
        With `draws`, the theta methods average this many random draws, as the paper does with 100,
        and `seed` fixes them. By default the expectation is integrated numerically.
    qc
        Run quality control: replace and flag radar spikes, leave out false gauge values, and give
        special treatment to the model's blind cells, in which the radar misses nearly all rain.

    Returns
    -------
    xarray.Dataset
        ``precipitation (time, y, x)`` in mm and its ``quality_flag``, chunked like the radar, and
        on request ``precipitation_quantile`` and ``exceedance_probability``. Without `fill_gaps`,
        missing radar stays missing.

    References
    ----------
    Vogl, S., Laux, P., Qiu, W., Mao, G. and Kunstmann, H. (2012). Copula-based assimilation of
    radar and gauge information to derive bias-corrected precipitation fields. Hydrology and Earth
    System Sciences, 16, 2311-2328. https://doi.org/10.5194/hess-16-2311-2012

    Examples
    --------
    The correction restores the rain that the radar misses.

    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> model = rc.fit(archive.radar, archive.gauges)
    >>> corrected = rc.correct(archive.radar, model, gauges=archive.gauges)
    >>> for rain in (archive.radar, corrected["precipitation"]):
    ...     print(f"{float(rain.sum() / archive.truth.sum()):.0%} of the true total")
    71% of the true total
    99% of the true total
    """
    settings = CorrectionSettings.from_options(
        settings_of(require_model(model)),
        method=method,
        has_gauges=gauges is not None,
        quantiles=quantiles,
        thresholds=thresholds,
        estimator=estimator,
        idw_power=idw_power,
        draws=draws,
        seed=seed,
        qc=qc,
        output_step=output_step,
        fill_gaps=fill_gaps,
    )
    inputs = Inputs.opened(radar, gauges)
    corrected = corrected_cube(inputs, model, settings, bbox)
    advise_on_defaults(inputs, model, settings, method)
    return corrected


def advise_on_defaults(
    inputs: Inputs, model: Model, settings: CorrectionSettings, method: str | None
) -> None:
    """Say if the radar loses its step, or if no `method` was named where a better one exists."""
    if method is None and settings.method != CONDITIONAL and not settings_of(model).preset:
        again = "" if WITHOUT_GAUGES in model.dataset else "fit the model again and "
        message = message_of(
            f"without gauges the default is {settings.method}, which is often worse than ",
            *(f"the raw radar; for a smaller error, {again}set ", METHOD, " to conditional"),
        )
        warnings.warn(message, AdviceWarning, stacklevel=3)
    if not (settings.output_step or output_step_of(model)):
        inputs.warn_of_coarsening(intervals_of_model(model).step)


def check_correctable(
    inputs: Inputs, collocation: Collocation, fit: FitSettings, settings: CorrectionSettings
) -> None:
    """Refuse before a fit what `correct` would refuse with its model."""
    step, offset = working = Intervals.of(collocation.radar)
    season_of_steps(inputs.in_period(to_step(inputs.radar, step, offset=offset)), fit.seasons)
    _require_distribution(
        settings, working.step, collocation.output_step or step, collocation.gauges
    )


def on_model_step(
    radar: xr.DataArray, model: Model, min_coverage: float | None = None
) -> xr.DataArray:
    """Sum the radar to the step that the model was fitted on."""
    (step, offset), own_step = intervals_of_model(model), step_of(radar)
    if step % own_step:
        raise RadcopError(
            f"the model was fitted on steps of {describe_step(step)}, and the radar's steps of "
            f"{describe_step(own_step)} do not add up to those; fit a model at the radar's step"
        )
    # The model is valid at any offset of the steps, but its own offset matches the gauges' steps.
    can_align = not (offset - offset_of(radar)) % own_step
    return to_step(radar, step, offset=offset if can_align else None, min_coverage=min_coverage)


def collocate_for(
    model: Model, radar: xr.DataArray, networks: Sequence[xr.DataArray], *, may_split: bool = False
) -> Collocation:
    """Collocate gauges with radar at the model's step, and keep those around a cropped radar."""
    select_cells_of(radar, model.dataset)  # Another grid is the likelier cause of no overlap.
    grid = RadarClimatology.read(model.dataset, qc=False).mean_sqrt
    extent = None if grid.shape == radar.shape[1:] else grid
    if may_split:
        collocation = collocate_networks(radar, networks, extent)
    elif (step := max(map(step_of, networks))) > step_of(radar):
        raise RadcopError(
            f"gauges with steps of {describe_step(step)} cannot correct steps of "
            f"{describe_step(step_of(radar))}; fit a model at the gauges' step, or set ",
            OUTPUT_STEP,
        )
    else:
        collocation = collocate(radar, merge(networks), extent)
    if extent is not None and (around := np.count_nonzero(collocation.gauges[BEYOND_COORDINATE])):
        message = message_of(
            f"the radar is a part of the model's grid, so its rain at {around} gauges around it is "
            "estimated; for the same values as on the whole grid, pass all the radar to correct, "
            "and select the area with ",
            BBOX,
        )
        warnings.warn(message, RadcopWarning, stacklevel=4)
    return collocation.warn_of_outside()


def corrected_cube(
    inputs: Inputs,
    model: Model,
    settings: CorrectionSettings,
    bbox: Sequence[float] | None = None,
    collocation: Collocation | None = None,
) -> xr.Dataset:
    """Do what `correct` does, on normalised inputs. `collocation` is theirs, if it is at hand."""
    settings = replace(settings, output_step=settings.output_step or output_step_of(model))
    radar, area = _with_gauges_around(inputs.radar, model, bbox)
    radar = with_absent_steps(radar) if settings.fill_gaps else radar
    lead = (model.lead if settings.output_step else None) or pd.Timedelta(0)
    steps = _output_steps(inputs._replace(radar=delayed(radar, lead)), model, settings)
    if collocation is None and settings.uses_gauges:
        may_split = settings.output_step is not None
        collocation = collocate_for(model, steps.context, inputs.networks, may_split=may_split)
        _require_distribution(
            settings, step_of(steps.working), step_of(steps.output), collocation.gauges
        )

    halo = {dim: _widened(cells, radar.sizes[dim]) for dim, cells in area.items()}
    target = steps.working.isel(halo)
    correction = correction_of(target, model, collocation, settings, steps.context)
    cubes, result = correction.cubes, correction.radar
    if settings.output_step:
        fine = _cleaned(steps.fine.isel(halo), model, settings)
        cubes = steps.resampled(cubes, fine, _gain_of(model), settings)
        result = with_reading(steps.output.isel(halo), **reading_of(result.to_dataset()))
    corrected = label(cubes, result, settings)
    corrected = corrected.isel({dim: _within(area[dim], halo[dim]) for dim in area})
    if settings.output_step:
        networks = inputs.networks if settings.uses_gauges else []
        corrected = corrected.assign(steps.provisional(networks, lead))
    options = asdict(settings_of(model)) | settings.as_stored()
    corrected.attrs = describe(CORRECTED_KIND, options, **correction.digests) | correction.removed
    return with_sources(corrected, origins(radar, model.dataset, *inputs.networks))


def correction_of(
    radar: xr.DataArray,
    model: Model,
    collocation: Collocation | None,
    settings: CorrectionSettings,
    context: xr.DataArray | None = None,
    *,
    with_distribution: bool = False,
) -> Correction:
    """Clean the inputs and apply the method at the model's step.

    `context` is the radar that the gauges are collocated with, if `radar` is only a part of it.
    `with_distribution` is for a caller that also computes the conditional method's distribution.
    """
    per_step = 0 if collocation is None else _VALUES_PER_GAUGE * collocation.given.sizes["station"]
    radar = radar.copy(data=split_for_workers(radar.data, per_step))
    dataset, fitted_with = model.dataset, settings_of(model)
    clean, digests = _cleaned(radar, model, settings), {"model": digest_of_model(model)}
    removed: dict[str, str] = {}
    gauges = None
    if collocation is not None and settings.uses_gauges:
        around = clean.despiked
        if context is not None and context.shape != radar.shape:
            context = context.copy(data=split_for_workers(context.data, per_step))
            around = _cleaned(context, model, settings).despiked
        networks = [network.record for network in collocation.each_network]
        warn_of_ended_gauges(radar, networks)
        digests["gauges"] = digest_of_networks(networks)
        if settings.qc:
            networks, removed = clean_gauges(networks, around, read_findings(dataset))
        inputs = GaugeInputs(around, *collocation.joined(networks, around))
        gauges = GaugeSeries(radar, inputs, dataset, fitted_with, qc=settings.qc)
    elif settings.method != CONDITIONAL:
        return Correction(
            radar, clean.flagged(_by_theta(clean, model, settings)), None, digests, {}
        )

    conditioning = Conditioning(clean.despiked, gauges, dataset, fitted_with, qc=settings.qc)
    if settings.method == CONDITIONAL:
        cubes = conditioning.cubes(settings, with_distribution=with_distribution)
    else:
        cubes = _by_theta(clean, model, settings)
    if settings.fill_gaps:
        fillings = conditioning.cubes_without_radar(cubes.rain, settings)
        cubes = _filled(cubes, fillings)
        if settings.estimator == MATCHED:  # It meets the gauges, also near the edge of a hole.
            cubes = cubes._replace(rain=conditioning.kept_at_gauges(fillings.rain, cubes.rain))
    return Correction(radar, clean.flagged(cubes), conditioning, digests, removed)


def _cleaned(radar: xr.DataArray, model: Model, settings: CorrectionSettings) -> CleanRadar:
    cells = select_cells_of(radar, model.dataset)
    if not settings.qc:
        return CleanRadar(radar)
    return CleanRadar.of(radar, RadarClimatology.read(cells, qc=True).blind)


def _by_theta(clean: CleanRadar, model: Model, settings: CorrectionSettings) -> Cubes:
    radar = clean.without_blind_cells
    cells = require_theta_maps(select_cells_of(radar, model.dataset))
    cubes = theta_cubes(radar, cells, settings, settings_of(model))
    if (factors := factors_of(cells, radar)) is None:
        return cubes
    rain, *quantiles = (
        da.map_blocks(rounded, cube * factors, meta=cube._meta)
        for cube in (cubes.rain, *cubes.quantiles)
    )
    return Cubes(cubes.flags, rain, quantiles)


def _filled(cubes: Cubes, fillings: Cubes) -> Cubes:
    """Fill the holes of each result. The mixing at their edges keeps the quantiles in order."""

    def fill(cube: da.Array, filling: da.Array) -> da.Array:
        filled = map_with_halo(fill_holes, BLEND_CELLS, cube, filling)
        return da.map_blocks(rounded, filled, meta=cube._meta)

    return Cubes(
        cubes.flags | fillings.flags,
        fill(cubes.rain, fillings.rain),
        list(map(fill, cubes.quantiles, fillings.quantiles)),
        list(map(fill, cubes.exceedances, fillings.exceedances)),
    )


def _with_gauges_around(
    radar: xr.DataArray, model: Model, bbox: Sequence[float] | None
) -> tuple[xr.DataArray, dict[str, slice]]:
    """Return the radar that is needed for a box, and the box's rows and columns in it."""
    if bbox is None:
        return radar, {}
    crop = select_bbox(radar, bbox)
    select_cells_of(crop, model.dataset)
    radar = cells_within(radar, model.dataset)
    area = {dim: as_slice(radar.indexes[dim].get_indexer(crop.indexes[dim])) for dim in "yx"}
    slices = {d: at for d, at in area.items() if isinstance(at, slice) and at.start >= 0}
    # A box across the seam of a global grid has no rows and columns in it.
    return (radar, slices) if len(slices) == len(area) else (crop, {})


def _widened(cells: slice, size: int) -> slice:
    return slice(max(cells.start - _HALO_CELLS, 0), min(cells.stop + _HALO_CELLS, size))


def _within(cells: slice, outer: slice) -> slice:
    return slice(cells.start - outer.start, cells.stop - outer.start)


def _output_steps(inputs: Inputs, model: Model, settings: CorrectionSettings) -> OutputSteps:
    """Find the steps of the result. Long ones end when the least frequent gauges are read."""
    summed = on_model_step(inputs.radar, model, inputs.min_coverage)
    working = output = Intervals.of(summed)
    if settings.output_step:
        step = checked_output_step(settings.output_step, inputs.radar)
        seconds = model.dataset.attrs.get(READING_OFFSET_ATTRIBUTE, 0)
        offset = pd.Timedelta(seconds=seconds)
        is_usable = not (offset - working.offset) % working.step
        output = Intervals(step, (offset if is_usable else working.offset) % step)
    _require_distribution(settings, working.step, output.step, model.dataset["station"])
    return OutputSteps.select(inputs, summed, output)


def _require_distribution(
    settings: CorrectionSettings, working: pd.Timedelta, output: pd.Timedelta, gauges: xr.DataArray
) -> None:
    """Refuse quantiles and probabilities that a model fitted on these gauges cannot give."""
    if not (settings.quantiles or settings.thresholds):
        return
    option, step = QUANTILES if settings.quantiles else THRESHOLDS, describe_step(working)
    if output != working:
        raise RadcopError(
            *(option, f" are known only at the model's step of {step}, and cannot be split or "),
            *("summed as amounts are; leave them out, or set ", OUTPUT_STEP, f" to {step}"),
        )
    is_split = are_split(gauges)
    if is_split.all() or (is_split.any() and settings.method != CONDITIONAL):
        raise RadcopError(
            option,
            f" would rest on gauge totals that were split into steps of {step}, and so understate "
            "the uncertainty; leave them out, or fit and correct with gauges that have one step "
            "and reading hour",
        )


def _gain_of(model: Model) -> float:
    regression = ConditionalParameters.read(model.dataset).regression
    return regression.gauge_scale / regression.radar_scale
