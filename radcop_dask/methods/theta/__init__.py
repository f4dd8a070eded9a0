"""Theta maps, and the Maximum Theta and Multiple Theta corrections (Vogl et al. 2012).

Every cell and every gauge gets a marginal distribution of its wet amounts. Every pair of a cell and
a nearby gauge gets a copula, whose parameter theta measures their dependence; one gauge's thetas
over all cells are its theta map. Given a radar amount, a pair's copula and marginals tell what the
gauge is expected to catch. Maximum Theta corrects a cell by the pair with the largest theta, and
Multiple Theta by all its pairs, weighted by inverse distance. Neither needs gauges after the fit.

Fitting, in reading order:

    fit                 `fit_cells` fits cells against their gauges, on NumPy arrays. Start here.
    marginals           The distributions of wet amounts.
    prefilter           The optional ARMA-GARCH filter, applied before ranking.
    ranks               Each pair's ranks and Kendall's tau, at its common wet steps.
    copulas             The families. A theta is fitted in `fit_copulas`, by `Copula.fit`.
    likelihood          The Newton search for a maximum, and AIC and BIC.
    maps                `fit_cells` over a whole grid on Dask, tile by tile.
    layout              The fitted parameters as variables of the model.

Correcting:

    expectation         A gauge's conditional mean, quantiles and chance of rain, given the radar.
    curves              Maximum Theta and Multiple Theta, as one curve for each cell.
    lookup              Looking radar amounts up in those curves.
    cubes               The correction of a whole cube on Dask.

Diagnosing:

    diagnostics         `diagnose`, over all stations and a sample of the grid.
    diagnostic_tables   The tables of one station.
    goodness            The goodness-of-fit statistics and their bootstraps.
"""
