"""The report as one page."""

import os
from collections.abc import Sequence
from importlib.resources import files

import jinja2
import numpy as np
import xarray as xr

from radcop_dask.engine.progress import Stage
from radcop_dask.errors import RadcopError, unknown_station
from radcop_dask.io.gauges.merging import stations_of
from radcop_dask.io.outputs import check_file_output
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import Location, locate, origins, put
from radcop_dask.io.steps import describe_period
from radcop_dask.methods.settings import THETA_METHODS
from radcop_dask.model import Model
from radcop_dask.options import STATION
from radcop_dask.preprocess.geometry import OUTSIDE, cells_of
from radcop_dask.preprocess.networks import Gauges, Inputs
from radcop_dask.reporting.choice import better_without_gauges, choice_section
from radcop_dask.reporting.evidence import Evidence, gather
from radcop_dask.reporting.extremes import extremes_sections
from radcop_dask.reporting.sections import (
    findings_section,
    model_sections,
    settings_section,
    totals_section,
    wettest_section,
)
from radcop_dask.reporting.verdict import (
    calibration_section,
    mismatches,
    require_same_rain,
    skill_section,
    verdict_on,
)
from radcop_dask.verification.validation import Validation


@with_storage_options
def report(
    radar: xr.DataArray,
    gauges: Gauges,
    output: Location,
    *,
    model: Model | None = None,
    corrected: xr.Dataset | Location | None = None,
    validation: Validation | Location | None = None,
    station: str | Sequence[str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write one self-contained HTML page on a correction. Whatever is not given is computed.

    Parameters
    ----------
    radar, gauges
        As for `fit`.
    output
        A path or URL, such as "report.html".
    model
        From `fit` or `Model.open`. Without it, one is fitted with the default options.
    corrected
        What `correct` made with that model, or its store. Without it, the page shows what
        `correct` gives with these gauges and the model's `qc`.
    validation
        What `validate` returned, or the predictions.nc of `radcop validate`. Without it, all
        methods are scored in ten folds, with the model's options.
    station
        The gauges whose theta maps and fits to show. By default, three gauges are chosen that are
        often wet and lie far apart.
    overwrite
        Replace the file, if it exists.

    Examples
    --------
    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> validation = rc.validate(archive.radar, archive.gauges, folds=3)
    >>> rc.report(archive.radar, archive.gauges, "report.html", validation=validation)
    >>> from pathlib import Path
    >>> "is better than the raw radar" in Path("report.html").read_text("utf-8")
    True
    """
    write_report(
        Inputs.opened(radar, gauges),
        output,
        model=model,
        corrected=corrected,
        validation=validation,
        station=station,
        overwrite=overwrite,
    )


def write_report(
    inputs: Inputs,
    output: Location,
    *,
    model: Model | None,
    corrected: xr.Dataset | Location | None,
    validation: Validation | Location | None,
    station: str | Sequence[str] | None,
    overwrite: bool,
) -> None:
    """Do what `report` does, on normalised inputs."""
    stations = [] if station is None else [str(each) for each in np.ravel(station)]
    for name in stations:
        _check_station(name, inputs.radar, stations_of(inputs.networks))
    given = [model.dataset if isinstance(model, Model) else None, corrected, validation]
    read: list[str | xr.Dataset] = [each for each in given if isinstance(each, xr.Dataset)]
    read += [os.fspath(each) for each in given if isinstance(each, str | os.PathLike)]
    check_file_output(
        output, overwrite=overwrite, inputs=origins(inputs.radar, *inputs.networks, *read)
    )
    evidence = gather(inputs, model, corrected, validation)
    if validation is not None:
        require_same_rain(evidence)
    put(*locate(output), render(evidence, stations))


def render(evidence: Evidence, stations: Sequence[str] = ()) -> bytes:
    """Return the page."""
    sections = [choice_section(evidence), skill_section(evidence)]
    sections += extremes_sections(evidence.method, evidence.validation)
    sections += [wettest_section(evidence), totals_section(evidence)]
    (drawing := Stage("Drawing the report")).report(0.5)
    sections += model_sections(evidence, list(dict.fromkeys(stations)))
    sections += [calibration_section(evidence.validation), findings_section(evidence)]
    sections += [settings_section(evidence)]
    drawing.report()
    source = files(__package__).joinpath("page.html.jinja").read_text("utf-8")
    template = jinja2.Template(
        source, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    return template.render(
        period=describe_period(evidence.raw),
        verdict=verdict_on(evidence.method, evidence.validation, mismatches(evidence)),
        advice=better_without_gauges(evidence.validation)
        if evidence.method in THETA_METHODS
        else "",
        sections=sections,
    ).encode(errors="replace")


def _check_station(name: str, radar: xr.DataArray, gauges: xr.Dataset) -> None:
    if name not in gauges.indexes["station"]:
        raise unknown_station(name, gauges.indexes["station"], "the gauge data")
    place = gauges["station"].sel(station=[name])
    if cells_of(radar, place["lon"].values, place["lat"].values)[0][0] == OUTSIDE:
        raise RadcopError(f"{name!r} is outside the radar grid; name another ", STATION)
