"""The skill of any cube at rain thresholds, against gauges or a grid (Pscheidt 2017)."""
