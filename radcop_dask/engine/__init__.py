"""Tiling, clusters, progress and batched writing. Knows no rainfall."""
