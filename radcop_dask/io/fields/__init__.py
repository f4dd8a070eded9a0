"""Grids and covariates: maps of anything, on any grid and step."""
