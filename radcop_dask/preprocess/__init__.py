"""Bringing radar and gauges together in time and space, and the first pass over the radar."""
