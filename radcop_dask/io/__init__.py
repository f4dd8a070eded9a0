"""Readers into the radar and gauge forms, and the stores."""
