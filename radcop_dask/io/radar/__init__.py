"""Radar files of every format, as one lazy cube.

`opening` drives the work. A reader in `formats` turns a file's `contents` into one of the
`headers`, `timeline` puts all maps on one grid and time axis, and `cubes` builds the Dask array.
"""
