"""Uncertainty ensembles: many plausible rain fields for each step.

A member turns a correlated random field Z into rain, in one of two ways::

    conditional:        rain = Q(Φ(Z))
    gaussian, student:  rain = bias radar (1 + E(F(Z)))

In the first, Q is the quantile function of the cell's distribution under the conditional method,
and Z is standard Gaussian with the distribution function Φ. The members thus have the marginal
distributions that `correct` gives. Z is correlated in time, and in space by one correlation among
the gauges and another far from them.

The second is the generator of AghaKouchak et al. (2010), "the paper" in these modules. E is the
empirical quantile function of the radar's relative errors, and Z is a Gaussian or t field with the
distribution function F. Simple kriging conditions Z on the errors at the gauges, and steps are
independent.

Random numbers are keyed by seed, member and step, so a member does not depend on the chunks.

The modules, in reading order:

options
    The options of `ensemble` and `validate_ensemble`.
correlation
    The dependence of Z: its correlation in space and time, and the t copula's degrees of freedom.
generators
    From Z to rain by either formula, on NumPy arrays.
fit
    Fitting the parameters at the gauges, and storing them with the members.
cubes
    Members of a whole cube, as a Dask graph.
members
    `ensemble`, which checks the inputs, fits and draws.
validation
    `validate_ensemble`, which draws and scores members at held-out gauges.
"""
