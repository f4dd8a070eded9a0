"""Copula downscaling: its fitted state, and fine cubes from coarse ones."""
