"""Judging corrections at held-out gauges."""
