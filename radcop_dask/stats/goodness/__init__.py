"""Goodness of fit, with p-values that allow for estimated parameters and for ties."""
