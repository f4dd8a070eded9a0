"""The geostatistics that the methods share: neighbours, Cholesky, kriging and random fields."""
