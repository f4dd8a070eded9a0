"""Radar files of every format, as one lazy cube."""
