"""The correction methods: plain functions on one block, and their Dask wrappers."""
