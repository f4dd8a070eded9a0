"""Theta maps, and the Maximum Theta and Multiple Theta corrections (Vogl et al. 2012)."""
