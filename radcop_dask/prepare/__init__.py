"""Bringing radar and gauges together in time and space."""
