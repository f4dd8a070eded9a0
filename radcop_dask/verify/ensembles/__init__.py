"""Ensembles at held-out gauges: their members there, and the scores of those."""
