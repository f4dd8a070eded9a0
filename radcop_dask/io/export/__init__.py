"""Cubes and maps as GeoTIFF or NetCDF, for GIS programs."""
