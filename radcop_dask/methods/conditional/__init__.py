"""The conditional method: each cell's rain, given the radar and the gauges of the same step.

The method works on square roots of rain. At every step it has four quantities at each gauge: the
gauge's value z, the radar in its cell x, the 3 x 3 mean of the radar b (the "box"), and the
Multiple Theta estimate θ. Each is divided by a typical wet amount before its square root is taken.
Any other cell has x, b and θ too, but no z. With K for ordinary kriging from the nearest gauges,
a cell's rain is a censored, squared logistic variable::

    rain = s V max(location + spread L, 0)²,  with L standard logistic
    location = g (a0 + a1 Kz + a2 (x - Kx) + a3 (b - Kb) + a4 (θ - Kθ) + a5 (Kx + Kb) / 2 + a6 w)
    spread = g (c0 + c1 d + c2 sqrt(w (1 - w)) + c3 |x + b - Kx - Kb| / 2)

So the kriged gauges set the level, and the radar adds how the cell differs from the gauges' cells.
Here w is the kriged fraction of wet gauges, and d the kriging standard deviation. The ramp g is 0
where radar and gauges are dry, and 1 from the lightest rain on. s is the mean wet gauge value, and
the volume factor V makes the totals match. The coefficients minimise the continuous ranked
probability score (CRPS) of predicting each gauge from the others. Away from all gauges, a taper
weight falls from 1 to 0, and the distribution fades into one whose mean is Multiple Theta.

The modules, in reading order:

distribution
    The squared logistic distribution: its mean, quantiles and exceedance probabilities.
kriging
    K, w, d and the taper weight, from the nearest gauges that report.
climatology
    The radar's long-term bias in a cell, relative to the gauges' cells, which adjusts x and b.
regression
    The terms of location and spread, the fit of their coefficients, and the kernel for the cells.
predict
    Prediction on NumPy arrays: screen the gauges, krige them to a lattice, apply the regression.
fit
    The leave-one-out fit, its variables in the model, and prediction at held-out gauges.
cubes
    The prediction as a Dask graph over a whole cube, which is what `correct` calls.
"""
