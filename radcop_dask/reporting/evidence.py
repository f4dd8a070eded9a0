"""What a report rests on, gathered from what the user has and made where it is lacking."""

import json
import math
import os
import warnings
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from radcop_dask.correction import corrected_cube, on_model_step
from radcop_dask.engine.chunks import as_slice
from radcop_dask.errors import RadcopError, SmallSampleWarning
from radcop_dask.fitting import fit_model
from radcop_dask.io.gauges.merging import merge
from radcop_dask.io.radar.opening import open_radar
from radcop_dask.io.sources import Location
from radcop_dask.io.steps import Intervals, offset_of, step_of, to_step
from radcop_dask.io.store.opening import CORRECTED_KIND, INPUTS, open_cube
from radcop_dask.methods.conditional.elevation import terrain_of
from radcop_dask.methods.settings import (
    CONDITIONAL,
    CONDITIONAL_WITHOUT_GAUGES,
    MATCHED,
    THETA_METHODS,
    CorrectionSettings,
    FitSettings,
)
from radcop_dask.model import (
    Model,
    digest_of_model,
    output_step_of,
    require_model,
    settings_of,
    step_of_model,
)
from radcop_dask.options import (
    BBOX,
    CORRECTED,
    CORRECTION,
    ESTIMATOR,
    FILL_GAPS,
    MODEL,
    OUTPUT_STEP,
    PREDICTIONS,
    THETA_ESTIMATE,
    Values,
    pick,
)
from radcop_dask.preprocess.collocation import collocate
from radcop_dask.preprocess.geometry import select_cells_of
from radcop_dask.preprocess.networks import Inputs, collocate_networks
from radcop_dask.verification.validation import (
    CrossValidation,
    Validation,
    open_predictions,
    score_predictions,
)

# A picture has no more pixels than this along a side.
_LONGEST_SIDE = 512


class Evidence(NamedTuple):
    """Raw and corrected cubes at the model's step, and the settings of the correction.

    Of several networks, `gauges` is the one with the shortest step.
    """

    raw: xr.DataArray
    corrected: xr.DataArray
    gauges: xr.DataArray
    model: Model
    validation: Validation
    settings: dict[str, Any]
    used_gauges: bool

    @property
    def method(self) -> str:
        """What made the corrected cube, by the name of its scores."""
        method = str(self.settings["method"])
        return (
            CONDITIONAL_WITHOUT_GAUGES if method == CONDITIONAL and not self.used_gauges else method
        )

    @property
    def is_matched(self) -> bool:
        """Whether the corrected cube is the one that keeps the gauges' distribution."""
        return self.settings[ESTIMATOR.name] == MATCHED

    @property
    def stride(self) -> int:
        """Of so many rows and columns, a map shows one."""
        return math.ceil(max(self.raw.shape[1:]) / _LONGEST_SIDE)

    def thinned(self, data: Any) -> Any:
        """Keep the cells that maps show."""
        return data.thin(y=self.stride, x=self.stride)


def gather(
    inputs: Inputs,
    model: Model | None,
    corrected: xr.Dataset | Location | None,
    validation: Validation | Location | None,
) -> Evidence:
    """Check what is given, before making the rest."""
    if model is None and corrected is not None:
        raise RadcopError("a corrected cube needs the model that made it; set ", MODEL)
    if not isinstance(validation, Validation | str | os.PathLike | None):
        raise RadcopError(
            f"validation is a {type(validation).__name__}; pass all that validate returns"
        )
    with warnings.catch_warnings(action="ignore", category=SmallSampleWarning):  # The page says so.
        if not (validation is None or isinstance(validation, Validation)):
            validation = score_predictions(open_predictions(validation))
        if model is None:
            model, validation = _fit_with_defaults(inputs, validation)
        radar = inputs.in_period(
            on_model_step(inputs.radar, require_model(model), inputs.min_coverage)
        )
        cube = _corrected(inputs, model) if corrected is None else _made_with(model, corrected)
        settings = json.loads(cube.attrs["radcop_settings"])
        used_gauges = "gauges" in json.loads(cube.attrs[INPUTS])
        if not Intervals.of(cube).add_up_to(Intervals.of(radar)) and OUTPUT_STEP.name in settings:
            cube = _corrected(inputs, model, settings, has_gauges=used_gauges)
        raw, rain = _on_common_steps(radar, cube)
        if validation is None:
            validation = _validated(inputs, radar, model, settings)
    if step_of(validation.predictions) != step_of(raw):
        raise RadcopError(
            "the validation has another step than the model; leave ", PREDICTIONS, " out"
        )
    gauges = inputs.networks[0] if OUTPUT_STEP.name in settings else merge(inputs.networks)
    return Evidence(raw, rain, gauges, model, validation, settings, used_gauges)


def _fit_with_defaults(inputs: Inputs, validation: Validation | None) -> tuple[Model, Validation]:
    collocation, settings = inputs.collocate(), FitSettings()
    if validation is None:
        return CrossValidation.for_report(CONDITIONAL, collocation, settings).run_with_fit()
    return fit_model(collocation, settings), validation


def _validated(inputs: Inputs, radar: xr.DataArray, model: Model, settings: Values) -> Validation:
    """Score fits like the model's, on the radar at its step."""
    if output_step_of(model):
        collocation = collocate_networks(radar, inputs.networks).warn_of_outside()
    else:
        collocation = collocate(radar, merge(inputs.networks)).warn_of_outside()
    collocation = collocation._replace(terrain=terrain_of(select_cells_of(radar, model.dataset)))
    method = settings["method"]
    options = pick(settings, THETA_ESTIMATE) if method in THETA_METHODS else {}
    if settings[ESTIMATOR.name] == MATCHED:
        options = {ESTIMATOR.name: MATCHED}
    further = CONDITIONAL_WITHOUT_GAUGES  # The page tells whether it is the better choice.
    return CrossValidation.for_report(
        method, collocation, settings_of(model), further, **options
    ).run()


def _corrected(
    inputs: Inputs, model: Model, stored: Values | None = None, *, has_gauges: bool = True
) -> xr.Dataset:
    """Correct at the model's step, with the settings of a stored cube or else the usual ones."""
    fitted_with = settings_of(model)
    options: dict[str, Any] = {"method": None, "qc": fitted_with.qc}
    if stored is not None:
        options = pick({FILL_GAPS.name: False, **stored}, CORRECTION)
    if output_step_of(model) or stored is not None:
        options[OUTPUT_STEP.name] = step_of_model(model)
    settings = CorrectionSettings.from_options(fitted_with, has_gauges=has_gauges, **options)
    return corrected_cube(inputs if has_gauges else inputs._replace(networks=[]), model, settings)


def _made_with(model: Model, corrected: xr.Dataset | Location) -> xr.Dataset:
    if isinstance(corrected, xr.DataArray):
        raise RadcopError("corrected is one variable; pass the whole Dataset that correct returns")
    cube = corrected if isinstance(corrected, xr.Dataset) else open_cube(corrected, CORRECTED_KIND)
    if json.loads(cube.attrs.get(INPUTS, "{}")).get("model") != digest_of_model(model):
        raise RadcopError(
            "the corrected cube was not made with this model; name its own, or leave ",
            CORRECTED,
            " out",
        )
    return cube


def _on_common_steps(radar: xr.DataArray, cube: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    try:
        cells = select_cells_of(radar, cube)
    except RadcopError as error:
        raise RadcopError(
            "the corrected cube does not cover the radar's cells; use the same area",
            BBOX.in_brackets,
        ) from error
    rain = open_radar(cells["precipitation"])
    rain = rain.assign_coords({name: radar[name].variable for name in ("y", "x", "spatial_ref")})
    ends = cube.indexes["time"]  # Opening has filled the cube's gaps.
    if step_of(rain) < step_of(radar):
        rain = to_step(rain, step_of(radar), offset=offset_of(radar), min_coverage=1)
        ends = Intervals.of(radar).ends_of(ends)
    common = np.intersect1d(radar["time"], ends)
    if not common.size:
        raise RadcopError(
            "the radar and the corrected cube have no step in common; pass those of one period"
        )
    raw, rain = (c[as_slice(c.indexes["time"].get_indexer(common))] for c in (radar, rain))
    return raw, rain
