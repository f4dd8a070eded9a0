"""Uncertainty ensembles: many plausible rain fields for each step."""
