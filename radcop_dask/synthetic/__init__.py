"""A synthetic archive with known truth."""
