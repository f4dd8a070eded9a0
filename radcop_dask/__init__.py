"""Correct radar rainfall archives with rain gauges."""
