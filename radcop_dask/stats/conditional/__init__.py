"""The mathematics of the conditional method, in square roots of scaled rain."""
