"""The conditional method: each cell's rain, given the radar and the gauges of the same step.

The method works on square roots of rain. At every step it has four quantities at each gauge: the
gauge's value z, the radar in its cell x, the 3 x 3 mean of the radar b (the "box"), and the rain θ
that Multiple Theta estimates from the radar alone (see `methods.theta`; without theta maps, θ = x).
Before the square root, z and θ are divided by the mean wet gauge value s, and x and b by the radar
amount that corresponds to it. A z that far exceeds both its neighbours and the radar is capped.

Any other cell has x, b and θ too, but no z. With K for ordinary kriging from the nearest gauges,
a cell's rain is a censored, squared logistic variable::

    rain = s V max(location + spread L, 0)²,  with L standard logistic
    location = g (a0 + a1 Kz + a2 (x - Kx) + a3 (b - Kb) + a4 (θ - Kθ) + a5 (Kx + Kb) / 2 + a6 w)
    spread = g (c0 + c1 d + c2 sqrt(w (1 - w)) + c3 |x + b - Kx - Kb| / 2)

So the kriged gauges set the level, and the radar adds how the cell differs from the gauges' cells.
In the differences, x, b, Kx and Kb are adjusted for the cell's long-term bias. Further:

- w is the kriged fraction of wet gauges.
- d is a kriging standard deviation whose sill comes from this step's gauges; see `kriging`.
- g = min((Kz + d + (x + b) / 2) / 0.05, 1) is 0 where all is dry, and 1 from the lightest rain on.
- V is the factor that makes the totals match.

The coefficients come from predicting each gauge from the others. They minimise the continuous
ranked probability score (CRPS), with a little likelihood and a pull towards a prior; the spread is
then widened by 10 %. Away from all gauges, a taper weight falls from 1 to 0, and the distribution
fades into one whose mean is Multiple Theta.

The modules, in reading order:

distribution
    The squared logistic distribution: its mean, quantiles and exceedance probabilities.
kriging
    K, w, d and the taper weight, from the nearest gauges that report.
climatology
    The radar's long-term bias in a cell, relative to the gauges' cells, which adjusts x and b.
regression
    The terms of location and spread, and the fit of their coefficients.
cells
    The kernel that applies them to a block's cells, and passes over the dry ones.
predict
    Prediction on NumPy arrays: screen the gauges, krige them to a lattice, apply the regression.
matching
    The "matched" estimator, which turns a distribution into rain with the gauges' own frequencies.
predictors
    The regression on radar and gauges, on the gauges alone for gaps, and on the radar alone.
networks
    Splitting the totals of gauges that are read less often, such as daily ones, over the steps.
leave_one_out
    The fit of the nuggets and of a regression, by predicting each gauge from the others.
elevation
    The factor for a cell's height above the gauges around it.
fit
    The whole fit, its variables in the model, and prediction at held-out gauges.
gauge_series, cubes
    The gauges, and then the prediction, as a Dask graph over a whole cube. `correct` calls these.
"""
