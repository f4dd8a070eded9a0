"""`hirain`: lazy rain ensembles from gauges and covariates.

A Dask task simulates a few whole steps, and returns all their variables at once.
"""

import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from operator import itemgetter
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from radcop_dask.engine.budget import block_values
from radcop_dask.errors import RadcopError, RadcopWarning, listed
from radcop_dask.io.fields import FieldSource, open_grid
from radcop_dask.io.gauges.opening import GaugeSource, open_gauges
from radcop_dask.io.remote import with_storage_options
from radcop_dask.io.sources import Location, origins, with_sources
from radcop_dask.io.steps import step_of
from radcop_dask.io.store.fingerprint import digest_of, digest_of_loaded
from radcop_dask.io.store.opening import attributes_of, describe
from radcop_dask.io.store.write import is_appended_to
from radcop_dask.io.times import Moment, months_of, select_period
from radcop_dask.methods.cleaning import clean_gauges
from radcop_dask.methods.hirain import options
from radcop_dask.methods.hirain.covariates import (
    Covariate,
    Covariates,
    PerCovariate,
    interpolate_covariate,
    open_covariates,
)
from radcop_dask.methods.hirain.lattice import MOST_SITES, Lattice, Plane
from radcop_dask.methods.hirain.priors import LEAST_OF_EACH, estimate_priors
from radcop_dask.methods.hirain.settings import (
    Settings,
    Variable,
    allocate_block,
    cube_layout,
    read_prior,
    read_thresholds,
    step_views,
)
from radcop_dask.methods.hirain.simulation import Simulation, Step
from radcop_dask.numerics.arrays import Floats, Integers, Numbers
from radcop_dask.numerics.wet import lowest_wet
from radcop_dask.preprocess.collocation import SWAPPED, looks_swapped
from radcop_dask.preprocess.geometry import OUTSIDE, cells_of, crs_of, gauge_points, with_crs_of

_MOST_STEPS_PER_TASK = 8


@with_storage_options
def hirain(
    gauges: GaugeSource | Sequence[GaugeSource],
    grid: FieldSource,
    *,
    covariate: Covariates | None = None,
    covariate_kind: PerCovariate = None,
    covariate_variable: PerCovariate = None,
    covariate_label: PerCovariate = None,
    covariate_first_time: PerCovariate = None,
    members: int = options.MEMBERS.default,
    thresholds: Sequence[float] = options.THRESHOLDS.default,
    occurrence: str = options.OCCURRENCE.default,
    probability_cut: float = options.PROBABILITY_CUT.default,
    member_probability: bool = options.MEMBER_PROBABILITY.default,
    min_wet_gauges: int = options.MIN_WET_GAUGES.default,
    priors: str = options.PRIORS.default,
    variance_prior: Sequence[float] | None = None,
    range_prior: Sequence[float] | None = None,
    iterations: int = options.ITERATIONS.default,
    burn_in: int = options.BURN_IN.default,
    thinning: int = options.THINNING.default,
    seed: int = options.SEED.default,
    qc: bool = options.QC.default,
    start: Moment | None = None,
    end: Moment | None = None,
    months: Iterable[int] | None = None,
    crs: object = None,
    bbox: Sequence[float] | None = None,
    append_to: Location | None = None,
) -> xr.Dataset:
    """Simulate rain fields from gauges and covariates such as satellite images, without radar.

    For each step and threshold, a Markov chain fits the probability that the rain reaches the
    threshold. The result is lazy: its values are computed only when they are written or used.

    Parameters
    ----------
    gauges
        As for `open_gauges`. The result has their time steps.
    grid
        Zarr, NetCDF, GeoTIFF, a radar archive or an xarray object. Only its cells and its
        coordinate reference system are used.
    covariate
        A field that helps to tell where it rains, on any grid and step or constant in time, in any
        of the forms of `grid`. Pass several as a list or a dict. If one covariate has several
        files, give them as a pattern, or as a list within the list.
    covariate_kind
        How a covariate is brought to the gauges' step: "infrared" takes each step's minimum, "rain"
        its sum and "other" its mean. By default the units decide. This option and the next three
        take one value for all covariates, or one for each with "auto" for the default.
    covariate_variable
        The variable, where a file has several.
    covariate_label
        Whether stamps mark the "start" or, by default, the "end" of their interval.
    covariate_first_time
        The time stamp of a GeoTIFF's first band. The other bands follow at the gauges' step.
    members
        How many fields to draw for each step. It cannot exceed the number of draws of a chain,
        which is ``(iterations - burn_in) / thinning``.
    thresholds
        The lower limits of the rain classes in mm per step, in rising order. The defaults suit
        hourly rain.
    occurrence
        How a probability becomes rain or no rain. With "thr" (thresholding), it rains where a
        member's probability reaches `probability_cut`. With "bns" (Bernoulli sampling), each cell
        is drawn at random with that probability, which needs no cut but gives speckled fields.
    probability_cut
        The least probability at which a cell has rain, with ``occurrence="thr"``.
    member_probability
        Also give each member's own probabilities. `skill` needs them to find the best
        `probability_cut`.
    min_wet_gauges
        How many gauges must reach a threshold for it to be fitted.
    priors
        "thesis" takes the priors that Pscheidt (2017) found for hourly rain in Germany.
        "lorelogram" estimates them from how the gauges' agreement on rain falls with distance.
    variance_prior, range_prior
        Two numbers each, which replace that part of `priors`. For the variance of the underlying
        Gaussian field, they are the degrees of freedom and the scale of a scaled inverse
        chi-squared distribution. For its range, they are the shape and the scale in km of an
        inverse gamma distribution.
    iterations, burn_in, thinning
        The length of each Markov chain, the number of iterations that are dropped at its start, and
        the number of iterations between two draws that are kept.
    seed
        Fixes the random numbers. A field depends only on it, on the step's time and on the member's
        number, unless the priors are estimated.
    qc
        Leave out the gauge values that fail quality control, which uses their whole record.
    start, end, months
        The steps to simulate, as for `open_gauges`.
    crs, bbox
        As for `open_radar`. They apply to `grid` only.
    append_to
        The store that `write` will append the result to. If it exists, ``priors="lorelogram"``
        takes its priors and estimates no new ones.

    Returns
    -------
    xarray.Dataset
        ``probability (threshold, time, y, x)``; ``precipitation`` in mm and ``rain_class`` on
        ``(member, time, y, x)``; ``fit_flag`` and the chains' diagnostics on ``(threshold, time)``.

    References
    ----------
    Pscheidt, I. (2017). Generating high resolution precipitation conditional on rainfall
    observations and satellite data. Dissertation, University of Bonn. Bonner Meteorologische
    Abhandlungen, 79.

    Examples
    --------
    Simulate three fields for one hour. The radar only provides the grid.

    >>> import radcop_dask as rc
    >>> archive = rc.synthetic_archive(shape=(20, 20), steps=1000, stations=10)
    >>> hour = "2006-06-10T02:00"
    >>> fields = rc.hirain(archive.gauges, archive.radar, members=3, start=hour, end=hour)
    >>> dict(fields["precipitation"].compute().sizes)
    {'member': 3, 'time': 1, 'y': 20, 'x': 20}
    """
    options.PRIORS.check(priors)
    options.QC.check(qc)
    options.MEMBER_PROBABILITY.check(member_probability)
    if priors == "lorelogram" and append_to is not None:
        earlier = _stored_settings(append_to)
        variance_prior = earlier.get("variance_prior") if variance_prior is None else variance_prior
        range_prior = earlier.get("range_prior") if range_prior is None else range_prior
    settings = Settings(
        members=members,
        thresholds=read_thresholds(thresholds),
        occurrence=occurrence,
        probability_cut=probability_cut,
        member_probability=bool(member_probability),
        min_wet_gauges=min_wet_gauges,
        variance_prior=read_prior(
            options.VARIANCE_PRIOR, variance_prior, "degrees of freedom and scale"
        ),
        range_prior=read_prior(options.RANGE_PRIOR, range_prior, "shape and scale in km"),
        iterations=iterations,
        burn_in=burn_in,
        thinning=thinning,
        seed=seed,
    )
    cells = open_grid(grid, crs=crs, bbox=bbox)
    axes = crs_of(cells), cells["y"].values, cells["x"].values
    plane = Plane.of(*axes)
    plane.check_extent(*axes)
    record = _gauges_within(cells, open_gauges(gauges))
    rain = select_period(record, start, end, months)
    [cleaned], removed = clean_gauges([record], rain, []) if qc else ([rain], {})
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
        settings = _with_estimated_priors(settings, rain)
    cube = _lazy_cube(rain, cells, plane, covariates, settings)
    kinds = {each.name: each.kind for each in covariates}
    # The label shifts every map in time. It is stored, so that resuming or appending with another
    # one is refused.
    starts = {each.name: "start" for each in covariates if each.field.label == "start"}
    stamps = (np.asarray(each.field.stamps) for each in covariates)
    cube.attrs = describe(
        "hirain",
        {**asdict(settings), "covariate": kinds, "covariate_label": starts, "qc": qc},
        gauges=digest_of_loaded(rain),
        covariates=digest_of(*stamps, [each.field.name for each in covariates]),
    )
    cube.attrs |= removed
    read = (path for each in covariates for path in each.field.sources)
    return with_sources(cube, origins(cells, rain, *read))


def _stored_settings(store: Location) -> dict[str, Any]:
    """Return the settings of a finished store, or none if appending would create the store."""
    if not is_appended_to(store, overwrite=False, append=True):
        return {}
    return json.loads(attributes_of(store).get("radcop_settings", "{}"))


def _gauges_within(grid: xr.DataArray, gauges: xr.DataArray) -> xr.DataArray:
    """Leave out the gauges beyond the grid."""
    is_outside = cells_of(grid, gauges["lon"].values, gauges["lat"].values)[0] == OUTSIDE
    if is_outside.all():
        check_crs = "check its CRS", options.CRS.in_brackets
        raise RadcopError(
            f"none of the gauges (around lon {gauges['lon'].median():.2f}, lat "
            f"{gauges['lat'].median():.2f}) lies within the grid; ",
            *(SWAPPED if looks_swapped(grid, gauges) else check_crs),
        )
    if is_outside.any():
        outside = listed(gauges["station"].values[is_outside].tolist())
        warnings.warn(f"gauges outside the grid are left out: {outside}", RadcopWarning, 3)
    return gauges.isel(station=~is_outside)


def _with_estimated_priors(settings: Settings, gauges: xr.DataArray) -> Settings:
    """Fill in the priors that are not set, from the lorelograms at the lowest threshold."""
    if settings.variance_prior and settings.range_prior:
        return settings
    gauges = gauges.isel(station=slice(None, None, 1 + gauges.sizes["station"] // (2 * MOST_SITES)))
    wet = (gauges.values >= lowest_wet(settings.thresholds[0])).astype(np.float32)
    wet[np.isnan(gauges.values)] = np.nan
    if (priors := estimate_priors(gauge_points(gauges), wet)) is None:
        raise RadcopError(
            f"no step has {LEAST_OF_EACH} wet and {LEAST_OF_EACH} dry gauges to estimate priors "
            "from; pass a longer record, or set ",
            options.RANGE_PRIOR,
            " instead of priors",
        )
    return replace(
        settings,
        variance_prior=settings.variance_prior or priors[:2],
        range_prior=settings.range_prior or priors[2:],
    )


def _lazy_cube(
    gauges: xr.DataArray,
    grid: xr.DataArray,
    plane: Plane,
    covariates: Sequence[Covariate],
    settings: Settings,
) -> xr.Dataset:
    """Return the labelled variables, all in the same chunks of time."""
    layout = cube_layout(
        settings.thresholds,
        has_covariates=bool(covariates),
        has_member_probability=settings.member_probability,
    )
    coords: dict[str, Any] = {
        "member": (
            "member",
            np.arange(settings.members),
            {"standard_name": "realization", "units": "1"},
        ),
        "threshold": ("threshold", list(settings.thresholds), {"units": "mm"}),
        "time": gauges["time"].variable,
        **{dim: grid[dim].variable for dim in "yx"},
        **({"covariate": [each.name for each in covariates]} if covariates else {}),
    }
    sizes = {str(dim): size for dim, size in xr.Dataset(coords=coords).sizes.items()}
    maps = max(settings.members, len(settings.thresholds))
    if settings.member_probability:
        maps = settings.members * len(settings.thresholds)
    steps = min(max(block_values() // (maps * grid.size), 1), _MOST_STEPS_PER_TASK)

    rain = da.from_array(gauges.values, (steps, -1))
    stamps = gauges["time"].values.astype("datetime64[s]").astype(np.int64)
    coordinates = [grid["y"].values, grid["x"].values, gauges["lon"].values, gauges["lat"].values]
    lattice = dask.delayed(partial(Lattice.of, plane, crs_of(grid)), pure=True)(*coordinates)
    fields = [interpolate_covariate(each, grid, gauges, rain.chunks[0]) for each in covariates]
    blocks = da.blockwise(
        partial(_simulate_block, settings, layout, sizes | {"time": 0}),
        "t",
        *(lattice, None, rain, "tg"),
        *(da.from_array(np.column_stack([stamps, months_of(gauges)]), (steps, -1)), "tk"),
        *(argument for field in fields for argument in (field, "tp")),
        concatenate=True,
        meta=np.empty(0, object),
    )
    variables = {
        name: _extract_variable(blocks, name, variable, sizes) for name, variable in layout.items()
    }
    cube = with_crs_of(grid, xr.Dataset(variables, coords))
    for name, variable in layout.items():
        if "x" not in variable.dims:
            cube.variables[name].encoding = {}
    return cube


def _extract_variable(
    blocks: da.Array, name: str, variable: Variable, sizes: Mapping[str, int]
) -> xr.Variable:
    """Take one variable out of the dictionaries that the tasks return."""
    values = da.blockwise(
        itemgetter(name),
        variable.dims,
        *(blocks, ("time",)),
        new_axes={dim: sizes[dim] for dim in variable.dims if dim != "time"},
        meta=np.empty((0,) * len(variable.dims), variable.fill_value.dtype),
        token=name,
    )
    return xr.Variable(variable.dims, values, variable.attrs)


def _simulate_block(
    settings: Settings,
    layout: Mapping[str, Variable],
    sizes: dict[str, int],
    lattice: Lattice,
    rain: Floats,
    times: Integers,
    *covariates: Floats,
) -> dict[str, Numbers]:
    block = allocate_block(layout, sizes | {"time": len(rain)})
    simulation, cells = Simulation(lattice, settings), len(lattice.cells)
    for index, (stamp, month) in enumerate(times.tolist()):
        values = np.array([field[index] for field in covariates]).reshape(-1, cells + rain.shape[1])
        step = Step(stamp, month, rain[index], values[:, :cells], values[:, cells:])
        simulation.run(step, step_views(layout, block, index))
    return block
