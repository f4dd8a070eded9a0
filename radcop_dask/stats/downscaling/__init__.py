"""Rain inside coarse cells: its distribution, and fields that follow it."""
