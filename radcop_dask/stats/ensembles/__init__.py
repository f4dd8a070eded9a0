"""The mathematics of the ensembles: noise, its fit to normal scores, and rain made of it."""
