"""Gauge files of every format, as one table."""
