"""Opening radar and gauges together, on one step or for a model."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from radcop_dask.correction import on_model_step
from radcop_dask.errors import (
    RadcopError,
)
from radcop_dask.io.gauges.merging import merge
from radcop_dask.io.gauges.opening import GaugeSource, read_networks
from radcop_dask.io.radar.opening import RadarSource, read_radar
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.steps import describe_step, parse_step
from radcop_dask.model import Model, require_model, step_of_model
from radcop_dask.options import (
    GAUGE_READING,
    MIN_COVERAGE,
    PERIOD,
    RADAR_READING,
    READING,
    STEP,
    Values,
    pick,
    with_keywords,
)
from radcop_dask.preprocess.networks import Inputs

Radar = RadarSource | Sequence[RadarSource]
Gauges = GaugeSource | Sequence[GaugeSource]


@with_storage_options
@with_keywords(READING)
def open_inputs(
    radar: Radar, gauges: Gauges, *, model: Model | None = None, **options: Any
) -> tuple[xr.DataArray, xr.DataArray]:
    """Open radar and gauges together, as the commands do.

    Both are summed to `step`, or by default to the longer of their steps. The sums end when the
    intervals of the longer step end. So 5-minute radar is summed from 06:00 to 06:00 if daily
    gauges are read at 06:00.

    Parameters
    ----------
    radar, gauges
        Anything that `open_radar` and `open_gauges` read.
    model
        Sum the radar to this model's step and interval ends instead. The gauges keep their step.
    **options
        The options of `open_radar` and `open_gauges`. `start`, `end` and `months` select only the
        radar's steps, since quality control makes use of the gauges' whole record.

    Returns
    -------
    radar, gauges : xarray.DataArray
        As `open_radar` and `open_gauges` return them.

    Examples
    --------
    Hourly radar is summed to the step of 6-hourly gauges:

    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> six_hourly = rc.open_gauges(archive.gauges, step="6h")
    >>> radar, gauges = rc.open_inputs(archive.radar, six_hourly)
    >>> radar["time"].dt.hour.values[:4].tolist()
    [6, 12, 18, 0]
    """
    inputs = read_inputs(radar, gauges, options)
    if model is None:
        return inputs.on_one_step()
    check_step_of(require_model(model), options)
    summed = on_model_step(inputs.radar, model, inputs.min_coverage)
    return inputs.in_period(summed), merge(inputs.networks)


def read_inputs(radar: Radar, gauges: Gauges | None, options: Values) -> Inputs:
    """Read both unsummed, since the radar may have to follow the gauges' clock, or a model's."""
    step, of_gauges = options["step"], pick(options, GAUGE_READING)
    networks = [] if gauges is None else read_networks(gauges, step=step, **of_gauges)
    radar = read_radar(radar, step=step, **pick(options, RADAR_READING))
    return Inputs(radar, networks, **pick(options, PERIOD))


def check_step_of(model: Model, options: Values) -> None:
    """Refuse a `step` other than the model's."""
    step = step_of_model(model)
    if options["step"] and parse_step(options["step"]) != step:
        raise RadcopError(
            f"the model was fitted on steps of {describe_step(step)}; leave out ",
            STEP,
            ", or fit a model at that step",
        )


def open_for_check(
    radar: Radar, gauges: Gauges, options: Values
) -> tuple[xr.DataArray, Sequence[xr.DataArray]]:
    """Open both unsummed unless sums are asked for, so that lags are found at the finer step."""
    inputs = read_inputs(radar, gauges, options)
    is_summed = options["step"] or options["min_coverage"] != MIN_COVERAGE.default
    if is_summed and not options["output_step"] and inputs.have_common_sums():
        summed, summed_gauges = inputs.on_one_step()
        return summed, [summed_gauges]
    return inputs.in_period(inputs.radar), inputs.networks
