"""Copula downscaling: fine rain fields that average back to a coarse cube.

The method is that of van den Berg et al. (2011, doi:10.5194/hess-15-1445-2011). Gamma marginals at
both scales, a copula between them and a dry fraction give the distribution of the fine depths in a
coarse cell of known depth. The paper stops at that distribution. Here it is also sampled at
spatially correlated random ranks, which gives continuous fields. See docs/methods/downscaling.md.

The modules, in reading order:

- `scales`: the sub-pixel distribution, and its fit to a joint histogram of the two scales.
- `interpolation`: smooth interpolation to the fine grid, and conservation of the coarse means.
- `fields`: one fine map from a coarse one and a random rank field, and the fit of that field.
- `model`: `Downscaling`, its stored layout, and the grids that it applies to.
- `fit`: `fit_downscaling`, which passes over a fine archive on Dask.
- `cubes`: `downscale`, which generates the fields block by block on Dask.
- `validation`: `validate_downscaling`, the paper's evaluation.
- `options`: the options of these three functions.
"""
