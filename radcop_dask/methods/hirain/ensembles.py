"""Rain ensembles from gauges and covariates: the public function."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict

import numpy as np
import xarray as xr

from radcop_dask.io.fields.opening import FieldSource, open_grid
from radcop_dask.io.gauges.opening import GaugeSource, open_gauges
from radcop_dask.io.period import Moment, select_period
from radcop_dask.io.sources import origins, remember
from radcop_dask.io.steps import step_of
from radcop_dask.io.stores import describe
from radcop_dask.io.writing.fingerprint import digest_of, digest_of_loaded
from radcop_dask.methods.cleaning import clean_gauges
from radcop_dask.methods.hirain.covariates import Covariates, PerCovariate, open_covariates
from radcop_dask.methods.hirain.cubes import lazy_cube
from radcop_dask.methods.hirain.gauges import gauges_within, with_estimated_priors
from radcop_dask.methods.hirain.lattice import Plane
from radcop_dask.methods.hirain.settings import (
    PROBABILITY_CUT,
    THRESHOLDS,
    Settings,
    read_prior,
    read_thresholds,
)
from radcop_dask.methods.options import check_choice, check_switch
from radcop_dask.prepare.geometry import crs_of


def hirain(
    gauges: GaugeSource | Sequence[GaugeSource],
    grid: FieldSource,
    *,
    covariate: Covariates | None = None,
    covariate_kind: PerCovariate = None,
    covariate_variable: PerCovariate = None,
    covariate_label: PerCovariate = None,
    covariate_first_time: PerCovariate = None,
    members: int = 10,
    thresholds: Sequence[float] = THRESHOLDS,
    occurrence: str = "thr",
    probability_cut: float = PROBABILITY_CUT,
    member_probability: bool = False,
    min_wet_gauges: int = 3,
    priors: str = "thesis",
    variance_prior: Sequence[float] | None = None,
    range_prior: Sequence[float] | None = None,
    iterations: int = 15_000,
    burn_in: int = 5_000,
    thinning: int = 100,
    seed: int = 0,
    qc: bool = True,
    start: Moment | None = None,
    end: Moment | None = None,
    months: Iterable[int] | None = None,
    crs: object = None,
    bbox: Sequence[float] | None = None,
) -> xr.Dataset:
    """Simulate rain fields from gauges and covariates, without radar (Pscheidt 2017), lazily.

    Parameters
    ----------
    gauges
        As for `open_gauges`. They give the steps.
    grid
        Zarr, NetCDF, GeoTIFF, a radar archive or an xarray object. Only its cells and CRS are used.
    covariate
        A field on any grid and step or a static one, in the forms of `grid`; or a list or a dict
        of such. The files of one covariate are a pattern, or a list within the list.
    covariate_kind
        "infrared" (each step's minimum), "rain" (its sum) or "other" (its mean). By default the
        units decide. This and the next three take one value for all covariates, or one for each.
    covariate_variable
        The variable, where a file has several.
    covariate_label
        Whether stamps mark the "start" or, by default, the "end" of their interval.
    covariate_first_time
        The stamp of the first of a GeoTIFF's bands, which follow at the gauges' step.
    members
        How many fields to draw for each step.
    thresholds
        The rising lower limits of the rain classes, in mm per step.
    occurrence
        "thr": it rains where a member's probability reaches `probability_cut`. "bns": each cell
        draws with that probability.
    member_probability
        Also give each member's own probabilities, from which `skill` chooses the cut.
    min_wet_gauges
        How many gauges must reach a threshold for it to be fitted.
    priors
        "thesis" for those of Germany, or "lorelogram" to estimate them from the gauges.
    variance_prior, range_prior
        Degrees of freedom and scale of the scaled inverse chi-squared; shape and scale in km of the
        inverse gamma. Each replaces its part of `priors`.
    iterations, burn_in, thinning
        The length of each chain, how much of its start is dropped, and the spacing of its draws.
    seed
        With a step's time and a member's number, it fixes the random numbers.
    qc
        Leave out the values that the gauges prove false, judged on their whole record.
    start, end, months
        The steps to simulate, as for `open_gauges`.
    crs, bbox
        As for `open_radar`, and of `grid` alone.

    Returns
    -------
    xarray.Dataset
        ``probability (threshold, time, y, x)``; ``precipitation`` in mm and ``rain_class`` on
        ``(member, time, y, x)``; ``fit_flag`` and the chains' diagnostics on ``(threshold, time)``.
    """
    check_choice("priors", priors, ("thesis", "lorelogram"))
    check_switch("qc", qc)
    check_switch("member_probability", member_probability)
    settings = Settings(
        members=members,
        thresholds=read_thresholds(thresholds),
        occurrence=occurrence,
        probability_cut=probability_cut,
        member_probability=bool(member_probability),
        min_wet_gauges=min_wet_gauges,
        variance_prior=read_prior("variance_prior", variance_prior, "degrees of freedom and scale"),
        range_prior=read_prior("range_prior", range_prior, "shape and scale in km"),
        iterations=iterations,
        burn_in=burn_in,
        thinning=thinning,
        seed=seed,
    )
    cells = open_grid(grid, crs=crs, bbox=bbox)
    axes = crs_of(cells), cells["y"].values, cells["x"].values
    plane = Plane.of(*axes)
    plane.check_reach(*axes)
    record = gauges_within(cells, open_gauges(gauges))
    rain = select_period(record, start, end, months)
    cleaned, removed = clean_gauges(record, rain, []) if qc else (rain, {})
    rain = rain.copy(data=cleaned.values)
    covariates = open_covariates(
        covariate,
        step_of(rain),
        covariate_kind=covariate_kind,
        covariate_variable=covariate_variable,
        covariate_label=covariate_label,
        covariate_first_time=covariate_first_time,
    )
    if priors == "lorelogram":
        settings = with_estimated_priors(settings, rain)
    cube = lazy_cube(rain, cells, plane, covariates, settings)
    kinds = {found.name: found.kind for found in covariates}
    # How stamps were read moves every map, so a store is neither resumed nor extended otherwise.
    starts = {found.name: "start" for found in covariates if found.field.label == "start"}
    clocks = (np.asarray(found.field.stamps) for found in covariates)
    cube.attrs = describe(
        "hirain",
        {**asdict(settings), "covariate": kinds, "covariate_label": starts, "qc": qc},
        gauges=digest_of_loaded(rain),
        covariates=digest_of(*clocks, [found.field.name for found in covariates]),
    )
    cube.attrs |= removed
    read = (path for found in covariates for path in found.field.sources)
    return remember(cube, origins(cells, rain, *read))
