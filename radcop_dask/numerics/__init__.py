"""Numerical building blocks on NumPy arrays, and how kernels are compiled."""
