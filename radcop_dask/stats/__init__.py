"""Mathematics on NumPy arrays, with the compiled kernels."""
