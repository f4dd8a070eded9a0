"""HIRAIN: rain ensembles from gauges and gridded covariates, for times without radar.

The method is that of Pscheidt (2017), "Generating high resolution precipitation conditional on
rainfall observations and satellite data". For each step and threshold, the logit of the probability
of reaching the threshold is a linear trend in the covariates plus a Gaussian field. A Markov chain
samples it at the gauges. Conditional simulation extends each draw to the grid, and the nested
thresholds give rain classes and depths. See docs/methods/hirain.md.

The modules, in reading order:

- `priors`: the priors of the field's variance and range, from the thesis or from the gauges.
- `sampler`: the Markov chain at the gauges, and its convergence diagnostics.
- `lattice`: the plane on which fields are simulated, and the nodes of the cells and gauges.
- `fields`: from the posterior at the gauges to probabilities and rain on the grid.
- `settings`: the checked settings, the fit's flags and the layout of the result.
- `simulation`: one whole step, on NumPy arrays.
- `covariates`: opening the covariates, and interpolating them to the steps, cells and gauges.
- `cubes`: `hirain`, which runs the steps on Dask.
- `options`: the options of `hirain`.
"""
