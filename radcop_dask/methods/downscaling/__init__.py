"""Copula downscaling: its fitted model, and fine cubes from coarse ones."""
