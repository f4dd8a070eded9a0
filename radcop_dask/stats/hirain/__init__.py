"""The mathematics of HIRAIN (Pscheidt 2017): a spatial logit model, its sampler and its fields."""
